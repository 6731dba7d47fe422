"""Checks, errors, array types, threads, progress and the way kernels are compiled."""
