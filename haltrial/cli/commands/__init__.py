"""Internal: the commands. Each imports the numerical packages only when it runs."""
