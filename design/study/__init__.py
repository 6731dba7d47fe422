"""Internal: scenarios, simulated trials and Monte Carlo studies."""
