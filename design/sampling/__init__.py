"""Samplers, and what they learn from."""
