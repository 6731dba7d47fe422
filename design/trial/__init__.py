"""Internal: the trial loop, its protocol and its file."""
