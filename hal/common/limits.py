"""Stated limits on size."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from hal.common.errors import InputError

_WAIVED = ContextVar("waived", default=False)


def check_limit(subject: str, size: float, limit: int, unit: str, remedy: str) -> None:
    """Refuse, as "<subject> <size> <unit>, and the limit is ...", a size past its limit."""
    if size > limit and not _WAIVED.get():
        raise InputError(f"{subject} {size:,.0f} {unit}, and the limit is {limit:,}. {remedy}")


@contextmanager
def limits_waived() -> Iterator[None]:
    """Lift the limits while stored settings are read: they may be older than a limit."""
    token = _WAIVED.set(True)
    try:
        yield
    finally:
        _WAIVED.reset(token)
