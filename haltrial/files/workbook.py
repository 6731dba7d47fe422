"""Open an xlsx workbook as rows of text."""

import io
import warnings
import zipfile
from collections.abc import Callable

import openpyxl

from hal.common.checks import suggest
from hal.common.errors import InputError
from haltrial.files.grid import MAX_BYTES, Grid, as_text, check_size, collect


def read_workbook(
    content: bytes, sheet: str | None, is_header: Callable[[list[str]], bool]
) -> Grid:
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
    check_size(unpacked, MAX_BYTES, "bytes when unpacked")
    for page in book.worksheets:
        page.reset_dimensions()  # some programs write them wrongly
    tops = {
        page.title: list(map(as_text, page.iter_rows(max_row=200, values_only=True)))
        for page in book.worksheets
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
    return Grid(collect(enumerate(map(as_text, rows), 1)))
