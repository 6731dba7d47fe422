"""Moderated and later effects: the pseudo-outcome, projected on a few moderators."""
