"""Turn a user's table into numeric features, the same way at fit and at predict."""

import numbers
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_array

from hal.common.arrays import Floats
from hal.common.checks import finite_vector, first_row, refuse_rows, suggest
from hal.common.errors import InputError

MAX_LEVELS = 200


def label(value: Any) -> str:
    """Spell a level as text, so that 2, 2.0 and "2" are one level."""
    whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return str(int(value)) if whole else str(value)


@dataclass(frozen=True)
class Column:
    """A numeric column, or a categorical one with an indicator for each level.

    Of only two levels, the first has no indicator.
    """

    name: str
    levels: tuple[str, ...] | None = None

    @property
    def indicated(self) -> tuple[str | None, ...]:
        if self.levels is None:
            return (None,)
        return self.levels[1:] if len(self.levels) == 2 else self.levels

    def encode(self, values: pd.Series) -> list[Floats]:
        where = f"X column {self.name!r}"
        if self.levels is None:
            return [finite_vector(where, values, len(values))]
        codes, seen = pd.factorize(values)
        demand = "must have no missing values (give them a level of their own)"
        refuse_rows(where, values, codes < 0, demand)
        labels = np.array([label(level) for level in seen], object)
        unseen = [level for level in labels if level not in self.levels]
        if unseen:
            warnings.warn(
                f"{where} has levels not seen in training: {', '.join(map(repr, unseen[:5]))}. "
                "Terms that name a level of this column are off in those rows.",
                stacklevel=2,
            )
        return [(labels == level)[codes].astype(float) for level in self.indicated]


@dataclass(frozen=True)
class Encoder:
    """The columns seen at fit. If they came with names, they are found by name afterwards."""

    columns: tuple[Column, ...]
    named: bool

    @classmethod
    def learn(cls, X: Any) -> tuple["Encoder", Floats]:
        if not isinstance(X, pd.DataFrame):
            array = _numeric(X)
            return cls(tuple(Column(f"x{j}") for j in range(array.shape[1])), False), array
        if not X.size:
            raise InputError(f"X has shape {X.shape}; it needs at least one row and one column.")
        encoder = cls(tuple(describe_column(*item) for item in _by_name(X).items()), True)
        return encoder, encoder.transform(X)

    @cached_property
    def features(self) -> list[tuple[int, str | None]]:
        """List each feature's column, and the level that it indicates if any."""
        return [(j, level) for j, column in enumerate(self.columns) for level in column.indicated]

    def feature_names(self) -> list[str]:
        names = [column.name for column in self.columns]
        return [
            names[j] if level is None else f"{names[j]} = {level}" for j, level in self.features
        ]

    def locate(self, argument: str, key: Any) -> int:
        """Find a column by name or by position."""
        names = [column.name for column in self.columns]
        if isinstance(key, numbers.Integral) and 0 <= int(key) < len(names):
            return int(key)
        if key not in names:
            raise InputError(
                f"{argument} names {key!r}, which is not a column of X. {suggest(key, names)}"
            )
        return names.index(key)

    def features_of(self, column: int) -> list[int]:
        return [number for number, (own, _) in enumerate(self.features) if own == column]

    def table(self, X: Any) -> pd.DataFrame:
        """Return the columns of ``X`` seen at fit, under their names and in their order."""
        names = [column.name for column in self.columns]
        if self.named and isinstance(X, pd.DataFrame):
            given = _by_name(X)
            for name in names:
                if name not in given:
                    raise InputError(
                        f"X lacks the column {name!r} seen at fit. {suggest(name, given)}"
                    )
            return pd.DataFrame({name: given[name] for name in names}, copy=False)
        table = pd.DataFrame(X)
        self._check_width(table.shape[1], "the model")
        return table.set_axis(names, axis=1)

    def transform(self, X: Any, owner: str = "the model") -> Floats:
        plain = all(column.levels is None for column in self.columns)
        if plain and not (self.named and isinstance(X, pd.DataFrame)):
            array = _numeric(X)
            self._check_width(array.shape[1], owner)
            return array
        table = self.table(X)
        parts = [part for column in self.columns for part in column.encode(table[column.name])]
        return np.column_stack(parts)

    def _check_width(self, width: int, owner: str) -> None:
        if width != len(self.columns):
            raise InputError(
                f"X has {width} features, but {owner} is expecting {len(self.columns)} features "
                "as input."
            )


def _by_name(frame: pd.DataFrame) -> dict[str, pd.Series]:
    columns = {str(name): values for name, values in frame.items()}
    if len(columns) < frame.shape[1]:
        names = frame.columns.map(str)
        raise InputError(f"X has two columns named {names[names.duplicated()][0]!r}. Rename one.")
    return columns


def _numeric(X: Any) -> Floats:
    ready = type(X) is np.ndarray and X.dtype == np.float64 and X.ndim == 2 and X.size
    array: Floats = X if ready else check_array(X, dtype=np.float64, ensure_all_finite=False)
    if not np.isfinite(array).all():
        for j, column in enumerate(array.T):
            finite_vector(f"X column {j}", column, len(column))
    return array


def describe_column(name: str, values: pd.Series) -> Column:
    if isinstance(values.dtype, pd.CategoricalDtype):
        levels = list(values.cat.remove_unused_categories().cat.categories)
    elif values.dtype.kind != "O":
        return Column(name)
    else:
        present = values.dropna()
        is_text = present.map(lambda value: isinstance(value, str)).to_numpy(bool)
        if not is_text.any():
            return Column(name)
        if not is_text.all():
            rarer = is_text if is_text.mean() <= 0.5 else ~is_text
            raise InputError(
                f"X column {name!r} mixes text and numbers: see {present[rarer].iloc[0]!r} in "
                f"{first_row(present, rarer)}. Correct it, or make the column categorical."
            )
        levels = sorted(present.unique())
    if len(levels) > MAX_LEVELS:
        raise InputError(
            f"X column {name!r} has {len(levels):,} levels, and the limit is "
            f"{MAX_LEVELS}. Leave it "
            "out if it is an identifier, or merge its rare levels."
        )
    return Column(name, tuple(map(label, levels)))
