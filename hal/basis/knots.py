"""Choose the knots of one column."""

import numpy as np

from hal.common.arrays import Floats


def quantile_knots(distinct: Floats, mass: Floats, n_knots: int | None) -> Floats:
    """Return at most ``n_knots`` of the observed values, from the lowest up, evenly by weight.

    No value counts for more than one knot's share, so that a spike (many zeros, say) does not
    swallow the knots of the rest.
    """
    if n_knots is None or len(distinct) <= n_knots:
        return distinct
    mass = np.minimum(mass, mass.sum() / n_knots)
    below = np.cumsum(mass)
    # The nudge keeps a cut that falls exactly on a boundary from depending on rounding.
    cuts = (np.arange(n_knots) / n_knots + 1e-10) * below[-1]
    chosen = np.searchsorted(below, cuts)
    chosen[0] = 0
    return distinct[np.unique(chosen)]


def given_knots(distinct: Floats, wanted: Floats) -> Floats:
    """Return the user's knots that lie within the data, after the lowest observed value."""
    inside = wanted[(wanted > distinct[0]) & (wanted <= distinct[-1])]
    return np.unique(np.r_[distinct[0], inside])


def thresholds(distinct: Floats, knots: Floats) -> Floats:
    """Return where steps should switch on, so that a change of precision moves no training row.

    A knot is an observed value, and its float32 copy may be a little lower. If the value itself
    came from a float32, the original may have been. A threshold never reaches the value below.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        single = knots.astype(np.float32)
        was_rounded = (single == knots) & (knots % 1 != 0)
        halfway = (np.nextafter(single, np.float32(-np.inf)).astype(float) + knots) / 2
        lowered = np.where(was_rounded, halfway, np.minimum(knots, single))
    below = np.r_[-np.inf, distinct][np.searchsorted(distinct, knots)]
    return np.where(lowered > below, lowered, knots)
