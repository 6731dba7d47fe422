"""Tell a file's format from its content, and open it."""

from collections.abc import Callable
from pathlib import Path

from hal.common.errors import InputError
from haltrial.files import grid
from haltrial.files.delimited import read_text
from haltrial.files.grid import Grid, check_size
from haltrial.files.options import FileOptions
from haltrial.files.statistical import read_statistical


def read_grid(path: Path, options: FileOptions, is_header: Callable[[list[str]], bool]) -> Grid:
    """Read a file. ``is_header`` picks out the data among a workbook's sheets."""
    if not path.exists() or path.is_dir():
        raise FileNotFoundError(f"There is no file {path}.")
    check_size(path.stat().st_size, grid.MAX_BYTES, "bytes")
    with path.open("rb") as file:
        content = file.read(grid.MAX_BYTES + 1)
    check_size(len(content), grid.MAX_BYTES, "bytes")
    if content.startswith(b"PK\x03\x04"):
        from haltrial.files.workbook import read_workbook

        return read_workbook(content, options.sheet, is_header)
    if content.startswith(b"PAR1") and content.endswith(b"PAR1"):
        from haltrial.files.parquet import read_parquet

        return read_parquet(content)
    if (found := read_statistical(path, content, options)) is not None:
        return found
    if content.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"%PDF", b"SQLite format")):
        raise InputError(
            f"{path} is not a table that haltrial reads. Unpack it, or save it as CSV or xlsx."
        )
    return read_text(content, options)
