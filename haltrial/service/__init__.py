"""A trial's file behind HTTP. It holds no statistics, and runs no user code."""
