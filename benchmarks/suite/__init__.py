"""The asv suite. With HALTRIAL_SMALLEST set, each benchmark has only its smallest size."""

import os


def sizes(*all_sizes: int) -> list[int]:
    return list(all_sizes[:1] if os.environ.get("HALTRIAL_SMALLEST") else all_sizes)
