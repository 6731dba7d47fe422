"""The targeting step: move Q along a logistic submodel until the score equation holds."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from hal.common.advice import advise
from hal.common.arrays import Floats
from hal.common.errors import InputError, TooFewRows
from hal.inference.estimate import Estimate, Ratio
from hal.inference.nuisance import Nuisance
from hal.inference.rows import Observations
from hal.inference.scores import Scores, ratio
from hal.inference.variance import AMPLE_ROWS, effective_size

#: The initial Q is kept this share of the outcome's range inside its bounds, for a finite logit.
#: Targeting moves it on from there, so the estimate is not held inside.
MARGIN = 0.005
_FURTHEST = 60.0  # in log odds, where a probability is 0 or 1 to rounding


class Targeted(NamedTuple):
    """A rule's scores after targeting. The two differ only where the rows `are_few`."""

    plain: Scores  # with the paper's own errors and weights
    corrected: Scores  # with both multiplied by the gain, for a standard error


def _within_bounds(expected: Floats, rows: Observations) -> Floats:
    low, high = rows.bounds
    return np.clip((expected - low) / (high - low), MARGIN, 1 - MARGIN)


def fluctuate(
    expected: Floats, y: Floats, weights: Floats, direction: Floats, rows: Observations
) -> Floats:
    """Return Q*, by arm, where logit Q* = logit Q + ε direction and Σ weights (y − Q*) = 0.

    The logits are taken within the outcome's bounds.
    """
    low, high = rows.bounds
    share = np.nan_to_num((y - low) / (high - low))
    start = logit(_within_bounds(expected, rows))
    own_start = rows.taken(start)
    own_direction = rows.taken(direction)

    def score(epsilon: float) -> float:
        return float((weights * (share - expit(own_start + epsilon * own_direction))).sum())

    furthest = _FURTHEST / own_direction[weights > 0].min()
    if score(furthest) < 0 < score(-furthest):
        epsilon = brentq(score, -furthest, furthest, xtol=1e-14, maxiter=500)
    else:  # every outcome that follows the rule is at one bound, so the likelihood peaks there
        epsilon = furthest if score(0.0) > 0 else -furthest
    return np.asarray(low + (high - low) * expit(start + epsilon * direction))


def target(fitted: Nuisance, rule: Floats) -> Targeted:
    """Return a rule's scores under Q*, moved along the clever covariate H."""
    weights = fitted.weights(rule)
    if not weights.any():
        raise TooFewRows(
            "No step with an observed outcome followed the rule, so its value cannot be estimated."
        )
    rows = fitted.rows
    clever = fitted.clever(rule)
    targeted = fluctuate(fitted.expected, rows.y, weights, clever, rows)
    plain = replace(fitted.scores(rule, targeted), targeted=True)
    if not are_few(effective_size(weights), rows):
        return Targeted(plain, plain)
    share = _within_bounds(targeted, rows)
    slope = clever * share * (1 - share)  # of Q* in ε
    gain = (rule * slope).sum() / (weights * rows.taken(slope)).sum()
    corrected = replace(plain, errors=gain * plain.errors, weights=gain * plain.weights)
    return Targeted(plain, corrected)


def are_few(n_followed: float, rows: Observations) -> bool:
    """Say whether so few rows followed a rule that their errors need a gain.

    Targeting moves the estimate by the mean error times a *gain*: the estimate's slope in ε, over
    the score's. In a long series that is 1. But if the rule happened to be followed half as often
    as expected, each of those rows pulls twice as hard. A band over more arms reaches further into
    the tails, where that matters for longer.
    """
    return n_followed < AMPLE_ROWS * (len(rows.arms) - 1)


def less_baseline(each: Sequence[Scores]) -> Scores:
    """Return a rule's scores, less its baseline's if it has one."""
    return each[0] - each[1] if len(each) > 1 else each[0]


def over_baseline(each: Sequence[Scores], y: Floats, spread: Callable[[Scores], Estimate]) -> Ratio:
    if len(each) < 2:
        raise InputError(advise("no_baseline", "A ratio needs a baseline.", "Try baseline=0."))
    return ratio(each[0], each[1], y, spread)
