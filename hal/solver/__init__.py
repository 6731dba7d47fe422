"""Internal: the exact active-set lasso solver."""
