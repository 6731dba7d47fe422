"""An estimand's formula, row by row."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from hal.common.arrays import Booleans, Floats, RowChoice
from hal.common.errors import InputError, TooFewRows
from hal.inference.estimate import UNLIMITED, Estimate, Ratio


@dataclass(frozen=True)
class Scores:
    """Each row's part in an estimate, which is the mean of ``values + errors``."""

    values: Floats  # what the outcome model Q says of the row
    errors: Floats  # the correction H (Y − Q), which is 0 where the outcome is missing
    weights: Floats  # H
    targeted: bool = False  # whether Q was moved until the errors add up to zero

    @property
    def total(self) -> Floats:
        return self.values + self.errors

    @property
    def mean(self) -> float:
        # Once targeted, the errors add only rounding, which could carry the mean past a bound.
        return float((self.values if self.targeted else self.total).mean())

    def take(self, rows: RowChoice) -> "Scores":
        return Scores(self.values[rows], self.errors[rows], self.weights[rows])

    def __sub__(self, other: "Scores") -> "Scores":
        return Scores(
            self.values - other.values,
            self.errors - other.errors,
            self.weights - other.weights,
            self.targeted and other.targeted,
        )

    def __truediv__(self, scale: float) -> "Scores":
        return Scores(self.values / scale, self.errors / scale, self.weights / scale, self.targeted)


def ratio(top: Scores, bottom: Scores, y: Floats, spread: Callable[[Scores], Estimate]) -> Ratio:
    """Return one mean over another, given the function that finds a difference's standard error.

    By the delta method, the log ratio's scores are ``top / its mean − bottom / its mean``.
    """
    check_ratio([top.mean, bottom.mean], y, [top.weights != 0, bottom.weights != 0])
    log = spread(top / top.mean - bottom / bottom.mean)
    return Ratio(replace(log, estimate=math.log(top.mean / bottom.mean), limits=UNLIMITED))


def check_ratio(means: Sequence[float], y: Floats, sides: Sequence[Booleans]) -> None:
    """Refuse a ratio that has no meaning. ``sides`` marks the rows behind each mean."""
    if (y < 0).any():
        raise InputError("A ratio needs an outcome that is never negative. Use the difference.")
    if min(means) <= 0 or not all((y[side] > 0).any() for side in sides):
        raise TooFewRows("A ratio needs events on both of its sides. Use the difference.")
