"""Benchmarks, peer comparisons and statistical studies. Not part of the installed package."""
