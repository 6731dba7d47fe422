"""The context C(t): a fixed-size summary of what was known before treatment t."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from hal.common import checks
from hal.common.errors import InputError
from tmle.history import tabulate


@dataclass(frozen=True)
class Context:
    """Says which history the treatment's effect may depend on.

    Parameters
    ----------
    lags
        ``{"Y": 2}`` gives Y one and two steps ago. A person's first steps, which lack these lags,
        serve only as history.
    current
        Columns measured *before* the treatment in their own row. Nothing else of that row is used.
    running
        Columns whose mean over all earlier steps is used.
    rolling
        ``{"Y": 7}`` gives the mean of Y over the last 7 steps.
    ewma
        ``{"Y": 5}`` gives an exponentially weighted mean with a half-life of 5 steps.
    functions
        ``{"name": function}``, where the function takes a DataFrame of the person's earlier rows
        (at least one) and returns a number.

    Notes
    -----
    Means skip missing values. A missing number is replaced by that feature's last known value, or
    by 0 if there is none, and flagged in a column "<feature>_missing". Missing text is a level.
    """

    lags: Mapping[str, int] = field(default_factory=dict)
    current: Sequence[str] = ()
    running: Sequence[str] = ()
    rolling: Mapping[str, int] = field(default_factory=dict)
    ewma: Mapping[str, float] = field(default_factory=dict)
    functions: Mapping[str, Callable[[pd.DataFrame], float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in ("current", "running"):
            given = getattr(self, name)
            object.__setattr__(
                self, name, (given,) if isinstance(given, str) else tuple(given or ())
            )
        for name in ("lags", "rolling", "ewma", "functions"):
            given = getattr(self, name) or {}
            if not isinstance(given, Mapping):
                raise InputError(f"{name} must be a mapping such as {{'Y': 2}}; got {given!r}.")
            object.__setattr__(self, name, dict(given))
            for column, value in given.items():
                if name == "ewma":
                    checks.check_between(f"ewma[{column!r}]", value, 0)
                elif name != "functions":
                    checks.check_count(f"{name}[{column!r}]", value, 1)
                elif not callable(value):
                    raise InputError(f"functions[{column!r}] must be callable; got {value!r}.")
        names = [name for name, _ in self._features()]
        for name in names:
            if names.count(name) > 1:
                raise InputError(
                    f"The context has two features named {name!r}. Drop or rename one."
                )

    @property
    def columns(self) -> list[str]:
        """The columns that the context reads, other than through ``functions``."""
        return list(
            dict.fromkeys([*self.current, *self.lags, *self.running, *self.rolling, *self.ewma])
        )

    def _features(self) -> list[tuple[str, str | None]]:
        """List each feature's name, with the column it copies if it is not a summary."""
        copies = [(column, column) for column in self.current]
        copies += [(f"{c}_lag{lag + 1}", c) for c, most in self.lags.items() for lag in range(most)]
        summaries = [f"{column}_mean" for column in self.running]
        summaries += [f"{column}_mean{window}" for column, window in self.rolling.items()]
        summaries += [f"{column}_ewma" for column in self.ewma] + list(self.functions)
        return [*copies, *((name, None) for name in summaries)]

    def _check(self, known: Collection[str], treatment: str | None, outcome: str | None) -> None:
        for column in self.columns:
            if column not in known:
                raise InputError(
                    f"The context names {column!r}, which is not a column. "
                    f"{checks.suggest(column, known)}"
                )
        for column in self.current:
            if column in (treatment, outcome):
                raise InputError(
                    f"{column!r} is not known before treatment, so it cannot be a current "
                    "covariate. Use its lags instead."
                )

    def build(self, frame: pd.DataFrame, id: str | None = None) -> pd.DataFrame:
        """Return the context of each row that has all its lags. Rows must be in time order."""
        people = (
            np.zeros(len(frame), int)
            if id is None
            else checks.check_groups(id, frame[id], len(frame))
        )
        features, rows, values = tabulate(self, frame, people)
        return features.frame(values, frame.index[rows])
