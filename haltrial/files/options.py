"""What a file may leave ambiguous."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    """How to read a file. Each field is the command line's flag of the same name."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    date_order: str | None = None
    date_format: str | None = None
    where: Sequence[str] | None = None
    missing: Sequence[str] | None = None
