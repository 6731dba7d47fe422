"""What a file may leave ambiguous."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    """Settles what a file leaves ambiguous. Each is the command line's flag of the same name."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    date_order: str | None = None
    missing: Sequence[str] | None = None
