"""Compute a context's values from a person's rows, a step at a time."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hal.common import checks
from hal.common.arrays import Floats, Integers
from hal.common.errors import InputError
from hal.models.encoding import Column, describe_column, label

if TYPE_CHECKING:
    from tmle.context import Context

Row = Mapping[str, Any]
Levels = Mapping[str, Sequence[str]]
MISSING = "(missing)"


class Features:
    """Converts a context's values to the numbers that learners see, and to a readable table."""

    def __init__(self, context: "Context", levels: Levels) -> None:
        self.context, self.levels = context, levels
        for name in (*context.running, *context.rolling, *context.ewma):
            if name in levels:
                raise InputError(
                    f"The context takes a mean of {name!r}, which holds text. Use its lags instead."
                )
        self.columns = [
            Column(name, (*levels[source], MISSING) if source and source in levels else None)
            for name, source in context._features()
        ]
        self.names: list[str] = []
        for column in self.columns:
            own = [f"{column.name} = {level}" for level in column.levels or ()]
            self.names += own or [column.name, f"{column.name}_missing"]

    def encode(self, values: Iterable[Any], previous: Sequence[float] | None) -> list[float]:
        """Encode one step's values, filling gaps from the encoding of the step before."""
        encoded: list[float] = []
        for column, value in zip(self.columns, values, strict=True):
            if column.levels is not None:
                level = MISSING if value is None else value
                encoded += [float(level == option) for option in column.levels]
            elif value is None:
                encoded += (previous[len(encoded)] if previous else 0.0, 1.0)
            else:
                encoded += (value, 0.0)
        return encoded

    def informative(self, values: Floats) -> Integers:
        """Return the encoded columns other than flags and levels that never occur."""
        measured = {column.name for column in self.columns}
        return np.flatnonzero(
            values.any(axis=0) | np.array([name in measured for name in self.names], bool)
        )

    def frame(self, values: Floats, index: Any = None) -> pd.DataFrame:
        table: dict[str, Any] = {}
        start = 0
        for column in self.columns:
            own = values[:, start : start + (len(column.levels) if column.levels else 2)]
            if column.levels is not None:
                table[column.name] = np.array(column.levels, object)[own.argmax(axis=1)]
            else:
                table[column.name] = own[:, 0]
                if own[:, 1].any():
                    table[f"{column.name}_missing"] = own[:, 1]
            start += own.shape[1]
        return pd.DataFrame(table, index=pd.RangeIndex(len(values)) if index is None else index)


class History:
    """One person's rows, from which each step's context is computed in constant time.

    A row maps columns to numbers, levels or None. Trials and analyses both use this class.
    """

    def __init__(self, features: Features, past: Callable[[int], pd.DataFrame]) -> None:
        self.rows: list[Row] = []
        self._features, self._context, self._past = features, features.context, past
        context = features.context
        self.first_step = max(context.lags.values(), default=0)
        self._means = [(column, 1.0) for column in context.running]
        self._means += [
            (column, 0.5 ** (1 / half_life)) for column, half_life in context.ewma.items()
        ]
        self._lags = [
            (column, lag + 1) for column, most in context.lags.items() for lag in range(most)
        ]
        # Entry t of each is computed from rows before t, and the current columns of row t.
        self._sums: list[list[tuple[float, float]]] = [[(0.0, 0.0)] * len(self._means)]
        self._encoded: list[list[float]] = []

    def put(self, step: int, row: Row) -> None:
        """Append a row, or replace one and forget what was computed from it."""
        self.rows[step : step + 1] = [row]
        del self._sums[step + 1 :], self._encoded[step + 1 :]

    def context(self, step: int) -> list[float]:
        while len(self._encoded) <= step:
            self._encoded.append(self._encode(len(self._encoded), self.rows[len(self._encoded)]))
        return self._encoded[step]

    def next_context(self, row: Row) -> list[float]:
        """Return the context of a row that is about to be appended."""
        if self.rows:
            self.context(len(self.rows) - 1)
        return self._encode(len(self.rows), row)

    def _encode(self, step: int, now: Row) -> list[float]:
        context, rows = self._context, self.rows
        values = [now.get(column) for column in context.current]
        values += [
            rows[step - lag].get(column) if lag <= step else None for column, lag in self._lags
        ]
        if self._means or context.rolling:
            means = [
                total / weight if weight else None for total, weight in self._sums_before(step)
            ]
            values += means[: len(context.running)]
            for column, window in context.rolling.items():
                seen = [
                    row[column]
                    for row in rows[max(step - window, 0) : step]
                    if row.get(column) is not None
                ]
                values.append(math.fsum(seen) / len(seen) if seen else None)
            values += means[len(context.running) :]
        for name, function in context.functions.items():
            values.append(_as_number(name, function(self._past(step))) if step else None)
        return self._features.encode(values, self._encoded[step - 1] if step else None)

    def _sums_before(self, step: int) -> list[tuple[float, float]]:
        while len(self._sums) <= step:
            row, sums = self.rows[len(self._sums) - 1], []
            for (column, decay), (total, weight) in zip(self._means, self._sums[-1], strict=True):
                value = row.get(column)
                sums.append((decay * total + (value or 0.0), decay * weight + (value is not None)))
            self._sums.append(sums)
        return self._sums[step]


def _as_number(name: str, value: Any) -> float | None:
    if np.ndim(value) == 0 and pd.isna(value):
        return None
    if not isinstance(value, int | float | np.number | np.bool_) or math.isinf(value):
        raise InputError(f"functions[{name!r}] must return one finite number; got {value!r}.")
    return float(value)


def _first_rows(frame: pd.DataFrame, rows: Integers, count: int) -> pd.DataFrame:
    return frame.iloc[rows[:count]]


def tabulate(
    context: "Context", frame: pd.DataFrame, people: Integers
) -> tuple[Features, Integers, Floats]:
    """Return the features, and the positions and values of the rows that have their lags."""
    context._check(list(frame.columns), None, None)
    levels, cells = {}, {}
    for name in context.columns:
        values, where = frame[name], f"Column {name!r}"
        own = describe_column(name, values).levels
        if own is None:
            numbers = checks.as_floats(where, values, len(frame))
            checks.refuse_rows(where, values, np.isinf(numbers), "must not be infinite")
            cells[name] = [None if math.isnan(number) else number for number in numbers.tolist()]
        else:
            levels[name] = sorted(set(own) - {MISSING})
            cells[name] = [None if pd.isna(value) else label(value) for value in values]
    features = Features(context, levels)
    values, complete = np.zeros((len(frame), len(features.names))), np.zeros(len(frame), bool)
    order = np.argsort(people, kind="stable")
    for own_rows in np.split(order, np.flatnonzero(np.diff(people[order])) + 1):
        history = History(features, partial(_first_rows, frame, own_rows))
        history.rows = [
            {name: cell[row] for name, cell in cells.items()} for row in own_rows.tolist()
        ]
        values[own_rows] = [history.context(step) for step in range(len(own_rows))]
        complete[own_rows[history.first_step :]] = True
    return features, np.flatnonzero(complete), values[complete]
