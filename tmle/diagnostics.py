"""Check the conditions that the interval rests on, and say in plain words which fail."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from hal.common.arrays import Floats
from tmle.targeting import Nuisance, Targeted

FEWEST_EFFECTIVE_STEPS = 120
_FEWEST_EVENTS = 15
_SMALL_PROPENSITY = 0.025
_LARGEST_DRIFT = 0.3


class InferenceWarning(UserWarning):
    """The interval may not cover at its stated level."""


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """Checks on an estimate.

    Attributes
    ----------
    score_residual
        The mean of the influence curve, which targeting should make zero.
    smallest_propensity
        The smallest probability of either arm.
    effective_sample_size
        Kish's size of the weights H, for the rule or the baseline, whichever is smaller.
    running_variance
        The mean squared influence up to each step. The theory assumes that it settles.
    variance_drift
        Its relative change over the last quarter of the steps.
    warnings
        A sentence for each check that failed.
    """

    score_residual: float
    smallest_propensity: float
    effective_sample_size: float
    running_variance: pd.Series = field(repr=False)
    variance_drift: float
    warnings: tuple[str, ...]

    def __str__(self) -> str:
        return (
            f"Effective sample size {self.effective_sample_size:.0f}; smallest propensity "
            f"{self.smallest_propensity:.3g}; variance drift {self.variance_drift:.0%}; score "
            f"residual {self.score_residual:.1g}."
        )


def diagnose(
    fitted: Nuisance, rules: list[Floats], fit: Targeted, index: pd.Index, in_sample: bool
) -> Diagnostics:
    n_steps, (low, high) = len(index), fitted.bounds
    running = np.cumsum(fit.influence**2) / np.arange(1, n_steps + 1)
    varies = running[-1] > (1e-9 * (high - low)) ** 2
    drift = float(abs(running[3 * (n_steps - 1) // 4] / running[-1] - 1)) if varies else 0.0
    residual = float(fit.influence.mean())
    smallest = float(np.minimum(fitted.data.propensity, 1 - fitted.data.propensity).min())
    weights = [fitted.weights(rule) for rule in rules]
    if len(rules) > 1 and (rules[0] != rules[1]).any():
        weights = [weight * (rules[0] != rules[1]) for weight in weights]
    effective = min(float(h.sum() ** 2 / max((h**2).sum(), 1e-300)) for h in weights)
    followed = [fitted.data.y[weight > 0] for weight in weights]
    events = min(min((y > low).sum(), (y < high).sum()) for y in followed)

    checks = [
        (
            effective < FEWEST_EFFECTIVE_STEPS,
            f"The series is too short: only about {effective:.0f} steps' worth of data bear on "
            f"this estimate. With fewer than {FEWEST_EFFECTIVE_STEPS}, the interval may be too "
            "narrow.",
        ),
        (
            events < _FEWEST_EVENTS,
            f"The outcome is almost always at one bound: only {events} steps that followed the "
            "rule differ. The interval may be too narrow.",
        ),
        (
            smallest < _SMALL_PROPENSITY,
            f"One arm had a propensity as small as {smallest:.2g}, so a few steps may carry most "
            "of the weight.",
        ),
        (
            drift > _LARGEST_DRIFT,
            f"The variance has not settled: it moved by {drift:.0%} over the last quarter of the "
            "steps. Look for outliers, or for a change in the person or the design.",
        ),
        (
            abs(residual) > 1e-6 * (high - low),
            f"Targeting left a score of {residual:.2g}, so the estimate may be biased.",
        ),
        (
            in_sample,
            "The 'final' rule is scored on the steps it was learnt from, so its value is "
            "optimistic and its interval can miss badly. Report the 'sequential' rule.",
        ),
    ]
    failed = tuple(message for bad, message in checks if bad)
    return Diagnostics(
        residual,
        smallest,
        effective,
        pd.Series(running, index, name="running_variance"),
        drift,
        failed,
    )
