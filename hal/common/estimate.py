"""An estimate with a standard error."""

import math
from dataclasses import dataclass, field

from scipy.special import ndtri, stdtrit

from hal.common.checks import check_between


def critical_value(level: float, degrees_of_freedom: float = math.inf) -> float:
    tail = (1 + check_between("level", level, 0, 1)) / 2
    return float(
        ndtri(tail) if math.isinf(degrees_of_freedom) else stdtrit(degrees_of_freedom, tail)
    )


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
