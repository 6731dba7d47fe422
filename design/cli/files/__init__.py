"""Internal: the one reader of users' tables."""
