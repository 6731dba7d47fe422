"""The targeting step: move Q along a logistic submodel until the score equation holds."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from hal.common.arrays import Floats
from hal.common.errors import TooFewRows

#: The initial Q is kept this share of the outcome's range inside its bounds, for a finite logit.
MARGIN = 0.005
_FURTHEST = 60.0


@dataclass(frozen=True)
class Steps:
    """Everything about the scored steps but the rule. Arrays by arm have shape (2, n_steps)."""

    treatment: Floats
    y: Floats  # NaN if missing
    propensity: Floats
    seen: Floats  # by arm: the probability that the outcome is observed
    arms: Floats  # by arm: the initial Q, or NaN if there is none
    bounds: tuple[float, float]

    def head(self, count: int) -> "Steps":
        arrays = (self.treatment, self.y, self.propensity, self.seen, self.arms)
        treatment, y, propensity, seen, arms = (array[..., :count] for array in arrays)
        return Steps(treatment, y, propensity, seen, arms, self.bounds)

    def taken(self, by_arm: Floats) -> Floats:
        return np.where(self.treatment == 1, by_arm[1], by_arm[0])

    def clever(self, rule: Floats) -> Floats:
        """Return H by arm, for a rule's probability of treating."""
        return np.asarray(
            np.array([(1 - rule) / (1 - self.propensity), rule / self.propensity]) / self.seen
        )

    def weights(self, rule: Floats) -> Floats:
        """Return H for the treatment given, and 0 where the outcome is missing."""
        return self.taken(self.clever(rule)) * ~np.isnan(self.y)


@dataclass(frozen=True)
class Targeted:
    """One rule's targeted fit, on the outcome's own scale."""

    values: Floats  # Q*(C, d(C)) in each step
    influence: Floats  # H * (Y - Q*)

    def __sub__(self, other: "Targeted") -> "Targeted":
        return Targeted(self.values - other.values, self.influence - other.influence)


def target(steps: Steps, rule: Floats) -> Targeted:
    low, high = steps.bounds
    y = np.nan_to_num((steps.y - low) / (high - low))
    start = logit(
        np.clip(np.nan_to_num((steps.arms - low) / (high - low), nan=0.5), MARGIN, 1 - MARGIN)
    )
    weights, taken = steps.weights(rule), steps.taken(start)
    if not weights.any():
        raise TooFewRows(
            "No step with an observed outcome followed the rule, so its value cannot be estimated."
        )

    def score(epsilon: float) -> float:
        return float((weights * (y - expit(taken + epsilon * weights))).sum())

    # If every outcome that follows the rule is at one bound, the likelihood peaks at infinity.
    furthest = _FURTHEST / weights[weights > 0].min()
    if score(furthest) >= 0 or score(-furthest) <= 0:
        epsilon = furthest if score(0.0) > 0 else -furthest
    else:
        epsilon = brentq(score, -furthest, furthest, xtol=1e-14, maxiter=500)
    updated = expit(start + epsilon * steps.clever(rule))
    values = (1 - rule) * updated[0] + rule * updated[1]
    return Targeted(
        low + (high - low) * values, (high - low) * weights * (y - steps.taken(updated))
    )


def untargeted(steps: Steps, rule: Floats) -> Targeted:
    """Return the same two parts under the initial Q. Their sum in a step uses no later step."""
    arms = np.nan_to_num(steps.arms, nan=sum(steps.bounds) / 2)
    residual = np.nan_to_num(steps.y - steps.taken(arms))
    return Targeted((1 - rule) * arms[0] + rule * arms[1], steps.weights(rule) * residual)
