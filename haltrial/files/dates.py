"""Read dates and times."""

import re
import warnings

import pandas as pd

from hal.common.errors import InputError
from hal.common.vectors import refuse_rows

_NUMERIC = re.compile(r"^(\d{1,2})[./-] ?(\d{1,2})[./-] ?(\d{4}|\d{2})(?!\d),?")
_DATE_LIKE = re.compile(
    r"\d{1,4}[./-] ?\d{1,2}[./-] ?\d{1,4}"
    r"|\d[ -][A-Za-z]{3,9}\.?[ -]\d\d|[A-Za-z]{3,9}\.? \d{1,2},? \d{4}"
)
_ZONED = re.compile(r"\d:\d\d.*(?:Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)$")


def looks_like_dates(cells: pd.Series) -> bool:
    sample = cells.dropna().iloc[:50]
    return bool(len(sample)) and all(_DATE_LIKE.search(text) for text in sample)


def _read(cells: pd.Series, order: str) -> pd.Series:
    def year_first(found: re.Match[str]) -> str:
        day, month = (found[1], found[2]) if order == "dmy" else (found[2], found[1])
        year = (
            found[3] if len(found[3]) == 4 else ("19" if int(found[3]) >= 69 else "20") + found[3]
        )
        return f"{year}-{month:0>2}-{day:0>2}" if int(month) <= 12 else "no date"

    text = cells.map(lambda cell: _NUMERIC.sub(year_first, cell))
    times = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
    if times.isna().any():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            times = pd.to_datetime(text, format="mixed", utc=True, errors="coerce")
    return times.where(cells.map(lambda cell: any(map(str.isdigit, cell))))


def likely_dates(cells: pd.Series) -> pd.Series:
    """Guess the reading that jumps about least. This may prompt a question, never order rows."""
    readings = [_read(cells, order) for order in ("dmy", "mdy")]
    return min(readings, key=lambda times: (-times.count(), times.rank().diff().abs().sum()))


def read_dates(cells: pd.Series, order: str | None, form: str | None = None) -> pd.Series:
    """Read a column with no gaps. ``order`` is "dmy" or "mdy", and is needed only if it matters."""
    where = f"Time column {cells.name!r}"
    if form is not None:
        try:
            times = pd.to_datetime(cells, format=form, utc=True, errors="coerce")
        except (ValueError, re.error) as error:
            raise InputError(f"--date-format {form!r} is not a format ({error}).") from None
        refuse_rows(where, cells, times.isna().to_numpy(), f"must match --date-format {form}")
        return times
    zoned = cells.map(lambda cell: bool(_ZONED.search(cell))).to_numpy(bool)
    refuse_rows(where, cells, zoned != zoned[0], "must give a time zone in every row or in none")
    first, *other = sorted(
        (_read(cells, option) for option in ([order] if order else ["dmy", "mdy"])),
        key=pd.Series.count,
        reverse=True,
    )
    refuse_rows(
        where, cells, first.isna().to_numpy(), "must hold numbers or dates (see --date-format)"
    )
    if other and other[0].notna().all() and not first.rank().equals(other[0].rank()):
        row = (first != other[0]).idxmax()
        raise InputError(
            f"{where} has {cells[row]!r} in row {row}, which could be day first or month first. "
            "Pass --date-order dmy or --date-order mdy, or else --date-format."
        )
    return first
