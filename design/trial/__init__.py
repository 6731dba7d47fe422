"""The protocol, the one trial loop, its file, and replay."""
