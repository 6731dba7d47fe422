"""Outcome and propensity fits, the blip, and its intervals."""
