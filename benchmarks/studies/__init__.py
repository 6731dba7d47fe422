"""Statistical studies. Each prints its tables: ``python -m benchmarks.studies.NAME``."""
