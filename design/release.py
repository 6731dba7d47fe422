"""A digest of the code that fits models, by which a later run knows whether it is the same."""

import hashlib
from functools import cache
from importlib import metadata
from pathlib import Path

PACKAGES = ("hal", "tmle", "design")
_LIBRARIES = ("numpy", "scipy", "scikit-learn", "numba")


@cache
def release() -> str:
    root = Path(__file__).parents[1]
    sources = sorted(path for package in PACKAGES for path in (root / package).rglob("*.py"))
    parts = [*map(Path.read_bytes, sources), *(metadata.version(x).encode() for x in _LIBRARIES)]
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:16]
