"""A confidence sequence: intervals that hold at all times at once."""

import math

import numpy as np

from hal.common.arrays import Floats
from tmle.targeting import Targeted

#: Scored steps before the first interval. They set the scale of the boundary.
FIRST_LOOK = 30


def confidence_sequence(
    parts: Targeted, y: Floats, bounds: tuple[float, float], level: float, horizon: int
) -> tuple[Floats, Floats]:
    """Return the running estimate and its half-width, which is infinite before the first look.

    The errors' sum is a martingale. Robbins's normal mixture bounds it at all times, with the
    running sum of squared influence as its clock. The guarantee is asymptotic.
    """
    count = np.arange(1, len(y) + 1)
    early = y[:FIRST_LOOK][~np.isnan(y[:FIRST_LOOK])]
    variance = (bounds[1] - bounds[0]) ** 2 / 4
    if len(np.unique(early)) > 2:
        variance = early.var()
    # The mixing variance that makes the boundary tightest after `horizon` balanced steps.
    risk = -2 * math.log(1 - level)
    mixture = 2 * variance * horizon / (risk + math.log(1 + risk))
    clock = np.cumsum(parts.influence**2) + mixture
    half_width = np.sqrt(clock * (np.log(clock / mixture) + risk)) / count
    half_width[: FIRST_LOOK - 1] = np.inf
    return np.cumsum(parts.values + parts.influence) / count, half_width
