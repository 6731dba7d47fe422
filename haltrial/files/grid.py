"""Open CSV, TSV, xlsx and Parquet files as numbered rows of text."""

import codecs
import csv
import io
import itertools
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hal.common.checks import suggest
from hal.common.errors import InputError
from tmle.series import MAX_ROWS

MAX_BYTES, MAX_CELLS = 200_000_000, 20_000_000
_DELIMITERS = "\t;|,"  # in order of preference: a comma may be a decimal mark
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_THREE_DECIMALS = re.compile(r"^-?\d+\.\d{3}$")
Rows = list[tuple[int, list[str]]]


@dataclass(frozen=True)
class FileOptions:
    """The flags that settle what a file leaves ambiguous."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    date_order: str | None = None
    missing: Sequence[str] | None = None


@dataclass
class Grid:
    """The rows that are not empty, numbered as an editor or a spreadsheet shows them."""

    rows: Rows
    delimiter: str | None = None  # None if the file's numbers are typed
    notes: list[str] = field(default_factory=list)


def read_grid(path: Path, options: FileOptions, is_header: Callable[[list[str]], bool]) -> Grid:
    """Read a file. ``is_header`` picks out the data among a workbook's sheets."""
    if not path.exists() or path.is_dir():
        raise FileNotFoundError(f"There is no file {path}.")
    _check_size(path.stat().st_size, MAX_BYTES, "bytes")
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    _check_size(len(content), MAX_BYTES, "bytes")
    if content.startswith(b"PK\x03\x04"):
        return _read_workbook(content, options.sheet, is_header)
    if content.startswith(b"PAR1") and content.endswith(b"PAR1"):
        return _read_parquet(content)
    if content.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"%PDF", b"SQLite format")):
        raise InputError(
            f"{path} is not a table that haltrial reads. Save or export it as CSV, xlsx or Parquet."
        )
    return _read_text(content, options)


def _check_size(size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise InputError(
            f"The file has {size:,} {unit} or more, and the limit is {limit:,}. Keep only the rows "
            "and columns you need."
        )


def _collect(rows: Iterable[tuple[int, list[str]]]) -> Rows:
    kept, n_cells = [], 0
    for number, cells in rows:
        n_cells += len(cells)
        _check_size(n_cells, MAX_CELLS, "cells")
        if "".join(cells).strip():
            kept.append((number, cells))
    if not kept:
        raise InputError("The file is empty.")
    return kept


def _decode(content: bytes, encoding: str | None) -> tuple[str, list[str]]:
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:2000]
    if marked is None and encoding is None and head.count(0) > len(head) / 8:
        marked = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    stated = marked or encoding
    for name in [stated] if stated else ["utf-8", "cp1252"]:
        try:
            text = content.decode(name)
        except LookupError:
            raise InputError(
                f"--encoding {name!r} is not known. Try cp1250, cp1251, cp1252 or shift_jis."
            ) from None
        except UnicodeError:
            continue
        if "\0" in text:
            break
        guess = "The file was read as Windows-1252. If names look wrong, pass --encoding."
        return text, [guess] if name == "cp1252" and not stated else []
    raise InputError(
        f"The file is not {stated or 'UTF-8 or Windows-1252'} text. Pass --encoding, or save it "
        "as UTF-8 CSV."
    )


def _split(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"Row {line} cannot be read ({error}). Look for a quotation mark that is never closed."
        ) from None


def _agreement(sample: str, delimiter: str) -> int:
    """Count the rows that share the commonest number of cells, if that is more than one."""
    widths = Counter(len(cells) for _, cells in itertools.islice(_split(sample, delimiter), 300))
    return max((count for width, count in widths.items() if width > 1), default=0)


def _read_text(content: bytes, options: FileOptions) -> Grid:
    text, notes = _decode(content, options.encoding)
    text = text.lstrip("\ufeff").rstrip("\x1a")
    _check_size(text.count("\n"), MAX_ROWS + 100, "rows")
    delimiter = {"tab": "\t", "\\t": "\t"}.get(options.delimiter or "", options.delimiter)
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    if delimiter is None:
        delimiter = max(_DELIMITERS, key=lambda option: _agreement(text[:100_000], option))
    if len(delimiter) != 1:
        raise InputError(f"--delimiter must be one character, or 'tab'; got {delimiter!r}.")
    _check_size(text.count(delimiter), MAX_CELLS, "cells")
    rows = _collect(_split(text, delimiter))
    if text.count('"') % 2 and any(delimiter in cell and "\n" in cell for cell in rows[-1][1]):
        raise InputError(
            f"Row {rows[-1][0]} opens a quotation mark that is never closed. Close or remove it."
        )
    return Grid(rows, delimiter, notes)


def _as_text(values: Iterable[Any]) -> list[str]:
    """Spell typed cells. A fourth decimal keeps a true 1.234 from being taken for thousands."""
    return [
        ""
        if value is None
        else str(value)
        if isinstance(value, str)
        else _THREE_DECIMALS.sub(r"\g<0>0", str(value))
        for value in values
    ]


def _read_workbook(
    content: bytes, sheet: str | None, is_header: Callable[[list[str]], bool]
) -> Grid:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unpacked = sum(entry.file_size for entry in archive.infolist())
        if unpacked <= MAX_BYTES:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
                book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except Exception as error:  # openpyxl has no error class of its own for a bad file
        raise InputError(
            f"The file is not a readable xlsx workbook ({error}). Save it again as xlsx or CSV."
        ) from None
    _check_size(unpacked, MAX_BYTES, "bytes when unpacked")
    for own in book.worksheets:
        own.reset_dimensions()  # some programs write them wrongly
    tops = {
        own.title: list(map(_as_text, own.iter_rows(max_row=200, values_only=True)))
        for own in book.worksheets
    }
    filled = [title for title, top in tops.items() if any(map(any, top))]
    filled = [title for title in filled if any(map(is_header, tops[title]))] or filled
    if sheet is None and len(filled) > 1:
        raise InputError(
            f"The workbook has several sheets: {', '.join(map(repr, filled))}. Choose one "
            "with --sheet."
        )
    if sheet is not None and sheet not in book.sheetnames:
        raise InputError(
            f"--sheet {sheet!r} is not in the workbook. {suggest(sheet, book.sheetnames)}"
        )
    rows = book[sheet or (filled or book.sheetnames)[0]].iter_rows(values_only=True)
    return Grid(_collect(enumerate(map(_as_text, rows), 1)))


def _read_parquet(content: bytes) -> Grid:
    import pyarrow
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pyarrow.BufferReader(content))
        _check_size(file.metadata.num_rows, MAX_ROWS, "rows")
        _check_size(file.metadata.num_rows * file.metadata.num_columns, MAX_CELLS, "cells")
        table = file.read()
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"The file is not readable Parquet ({error}). Export it again.") from None
    names = ["" if name.startswith("__index_level_") else name for name in table.column_names]
    rows = map(_as_text, zip(*(column.to_pylist() for column in table.columns), strict=True))
    return Grid(_collect(enumerate(itertools.chain([names], rows))))
