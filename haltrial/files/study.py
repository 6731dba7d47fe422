"""Turn a table into the typed columns of a study, the same way for every command."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from hal.common.errors import InputError
from haltrial.files import numbers
from haltrial.files.dates import likely_dates, looks_like_dates
from haltrial.files.table import Table

_TIME_NAME = re.compile(
    r"(?<![a-z])(t|time|timestamp|date|datetime|day|week|step|visit|period|index|occasion)(?![a-z])"
)
_SAMPLE = 2000


@dataclass(frozen=True)
class Roles:
    """Which column is what, as the user typed it."""

    treatment: str
    outcome: str
    treated: str | None = None
    event: str | None = None
    propensity: str | None = None
    id: str | None = None
    time: str | None = None
    available: str | None = None
    categorical: Sequence[str] = ()


@dataclass(frozen=True)
class StudyData:
    """A frame under the file's own headers, and the roles spelt as those headers are."""

    frame: pd.DataFrame
    treatment: str
    outcome: str
    propensity: str | float | None
    id: str | None
    time: str | None
    available: str | None


def _constant(table: Table, propensity: str | None) -> float | None:
    if propensity is None or table.has(propensity):
        return None
    try:
        return float(propensity.replace(",", "."))
    except ValueError:
        return None


def role_columns(table: Table, roles: Roles) -> list[str]:
    propensity = roles.propensity if _constant(table, roles.propensity) is None else None
    given = (roles.treatment, roles.outcome, propensity, roles.id, roles.time, roles.available)
    names = [table.find(name) for name in given if name is not None]
    for name in names:
        if names.count(name) > 1:
            raise InputError(
                f"Column {name!r} is given for two roles. Name a different column for each."
            )
    return names


def read_study(table: Table, roles: Roles, covariates: Sequence[str]) -> StudyData:
    role_columns(table, roles)
    columns: dict[str, pd.Series] = {}

    def keep(values: pd.Series) -> str:
        columns[values.name] = values
        return str(values.name)

    treatment = keep(table.binary(roles.treatment, roles.treated, "--treated"))
    outcome = keep(table.binary(roles.outcome, roles.event, "--event", or_numbers=True))
    propensity: str | float | None = _constant(table, roles.propensity)
    if propensity is None and roles.propensity is not None:
        propensity = keep(table.numbers(roles.propensity))
    person = roles.id and keep(table.identifiers(roles.id))
    time = roles.time and keep(table.times(roles.time))
    available = roles.available and keep(table.numbers(roles.available))
    categorical = set(map(table.find, roles.categorical))
    for name in map(table.find, covariates):
        if name not in columns:
            keep(table.categories(name) if name in categorical else table.covariate(name))
    return StudyData(pd.DataFrame(columns), treatment, outcome, propensity, person, time, available)


def check_file_order(table: Table, data: StudyData) -> None:
    """With no time column named, refuse a file whose own clock runs backwards."""
    for cells in table.samples(_SAMPLE):
        dated = looks_like_dates(cells)
        if cells.isna().any() or cells.name in (data.id, data.outcome, data.treatment):
            continue
        clock = likely_dates(cells) if dated else numbers.parse(cells, ".")
        if clock.isna().any():
            continue
        ranks = clock.rank(method="dense")
        people = data.frame[data.id].iloc[:_SAMPLE] if data.id else pd.Series(0, ranks.index)
        moves = ranks.groupby(people).diff().dropna()
        falls, rises = int((moves < 0).sum()), int((moves > 0).sum())
        named = dated or bool(_TIME_NAME.search(str(cells.name).casefold()))
        if falls > 4 and (falls > 5 * rises if named else falls == len(moves)):
            raise InputError(
                f"Column {cells.name!r} runs backwards, so the rows seem to be newest first. Pass "
                f"--time {str(cells.name)!r} to sort them, or --file-order if they are in order."
            )
        if dated and falls:
            table.notes.append(
                f"Rows were taken in file order, though {cells.name!r} is not in order. See "
                "--time and --id."
            )
