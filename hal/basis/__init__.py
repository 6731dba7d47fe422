"""Sections, knots, and products with the basis that never store it."""
