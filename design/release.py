"""A digest of the code and the processor that fit models, by which a later run knows them."""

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
    # Another processor rounds differently, which can send a posterior's chains another way.
    from llvmlite.binding import get_host_cpu_name

    parts.append(get_host_cpu_name().encode())
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:16]
