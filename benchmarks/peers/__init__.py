"""Time haltrial beside other solvers: ``python -m benchmarks.peers``."""
