"""The command line. It reads files and prints; the statistics live elsewhere."""
