"""Internal: plots, findings in words, and the HTML page."""
