"""An estimate with a standard error."""

import math
from dataclasses import dataclass, field
from statistics import NormalDist

import numpy as np

from hal.common.arrays import Floats, Integers
from hal.common.checks import check_between


def critical_value(level: float, degrees_of_freedom: float = math.inf) -> float:
    """Return the standard errors on each side of a two-sided interval."""
    tail = (1 + check_between("level", level, 0, 1)) / 2
    if math.isinf(degrees_of_freedom):
        return NormalDist().inv_cdf(tail)
    from scipy.special import stdtrit  # slow to import, and a trial's assignment does without

    return float(stdtrit(degrees_of_freedom, tail))


@dataclass(frozen=True)
class Estimate:
    """An estimate from ``n`` rows. With few groups, its interval uses Student's t."""

    estimate: float
    std_error: float
    n: int
    degrees_of_freedom: float = field(default=math.inf, kw_only=True)

    def conf_int(self, level: float = 0.95) -> tuple[float, float]:
        """Return the lower and upper confidence limits."""
        half_width = critical_value(level, self.degrees_of_freedom) * self.std_error
        return self.estimate - half_width, self.estimate + half_width

    def __repr__(self) -> str:
        lower, upper = self.conf_int()
        return f"{self.estimate:.4g} (95% interval {lower:.4g} to {upper:.4g}; n = {self.n:,})"


def clustered_mean(values: Floats, groups: Integers | None) -> Estimate:
    """Return the mean over rows, taking groups (or else rows) as independent."""
    units = np.arange(len(values)) if groups is None else np.unique(groups, return_inverse=True)[1]
    totals, shares = np.bincount(units, values - values.mean()), np.bincount(units) / len(units)
    # A large group pulls the mean towards itself, and leaves fewer groups' worth of evidence.
    error = math.sqrt((totals**2 / (1 - shares)).sum()) / len(values)
    freedom = math.inf if groups is None else max(round(1 / float((shares**2).sum()), 9) - 1, 1)
    return Estimate(float(values.mean()), error, len(values), degrees_of_freedom=freedom)
