"""Findings in words, and HTML pages."""
