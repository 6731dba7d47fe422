"""A real server on loopback: under load, and killed."""
