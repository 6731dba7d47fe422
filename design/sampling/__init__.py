"""Internal: samplers, and what they learn from."""
