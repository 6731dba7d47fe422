"""Estimate the value of a treatment rule from an observed series."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from hal.blip import nuisance
from hal.blip.learner import Learner
from hal.blip.nuisance import WARM_UP
from hal.blip.observations import Observations
from hal.common import checks
from hal.common.arrays import Floats, Vector
from hal.common.errors import InputError, TooFewRows
from hal.common.seeds import Seed, as_seed
from tmle.context import Context
from tmle.diagnostics import InferenceWarning
from tmle.results import Scoring, ValueEstimate, summarise
from tmle.rules import Rule, apply_fixed, best_arm, check_rule
from tmle.series import Series, read_series
from tmle.targeting import Nuisance


def estimate_value(
    frame: pd.DataFrame,
    treatment: str,
    outcome: str,
    propensity: str | Vector | None = None,
    context: Context | None = None,
    *,
    rule: Rule = "sequential",
    baseline: Rule | None = None,
    learner: BaseEstimator | None = None,
    id: str | None = None,
    time: str | None = None,
    available: str | None = None,
    smaller_is_better: bool = False,
    bounds: tuple[float, float] | None = None,
    warm_up: int = WARM_UP,
    random_state: Seed = 0,
) -> ValueEstimate:
    """Estimate by TMLE the mean outcome had each step, on its own, followed a rule.

    Parameters
    ----------
    frame
        A row for each step, in time order unless ``time`` is given.
    treatment, outcome
        Column names. The treatment is 0 or 1. A missing outcome is weighted for, assuming that it
        is missing at random given the context and the treatment.
    propensity : column name, number, array or None
        The logged P(treatment = 1), the paper's g. None estimates it from the context.
    context
        What the effect may depend on. By default nothing.
    rule : "sequential", "final", 0, 1, a probability, or a function
        "sequential" scores each step under the rule learnt before it. "final" is the paper's: the
        last rule on all steps, which is optimistic. A function takes the DataFrame of contexts and
        returns a treatment, or a probability of treating, for each row.
    baseline
        Another rule, whose value is subtracted. Rule 1 against baseline 0 is the average effect.
    learner : scikit-learn estimator, optional
        Learns the outcome (Q) from a DataFrame of the context and, last, the treatment. HAL by
        default.
    id, time, available
        Columns for the participant, the order of steps, and whether the step was randomised.
    smaller_is_better
        Which way a learnt rule should push the outcome. Estimates keep the outcome's own sign.
    bounds
        The outcome's possible range. By default, the observed one.
    warm_up
        Steps before the first fit. The "sequential" rule leaves them out of its average.
    random_state
        Seeds the folds, and any learner that has no seed of its own.
    """
    if not isinstance(context, Context | None):
        raise InputError(f"context must be a tmle.Context; got {context!r}.")
    series = read_series(
        frame,
        context or Context(),
        treatment=treatment,
        outcome=outcome,
        propensity=propensity,
        id=id,
        time=time,
        available=available,
        bounds=bounds,
    )
    seed = as_seed(random_state)
    result = estimate_series(
        series, rule, baseline, Learner(learner, seed), smaller_is_better, warm_up, seed
    )
    for message in result.diagnostics.warnings:
        warnings.warn(message, InferenceWarning, stacklevel=2)
    return result


def estimate_series(
    series: Series,
    rule: Rule,
    baseline: Rule | None,
    learner: Learner,
    smaller_is_better: bool,
    warm_up: int,
    seed: int,
) -> ValueEstimate:
    rules = {"rule": rule} if baseline is None else {"rule": rule, "baseline": baseline}
    for argument, given in rules.items():
        check_rule(argument, given)
    data, n_steps = series.data, len(series.position)
    checks.check_count("warm_up", warm_up, 2)
    first = warm_up if "sequential" in rules.values() else 0
    if n_steps <= first:
        raise TooFewRows(
            "The series is too short: the sequential rule needs more than its warm-up "
            f"of {warm_up} "
            f"randomised steps, and there are {n_steps}. Collect more, or lower warm_up."
        )
    if not series.has_propensity:
        data = replace(data, propensity=nuisance.crossed_propensity(data, None, None, seed))
    seen = _chance_observed(data, seed)
    forward = partial(nuisance.forward_arms, data, learner, warm_up)

    contexts, fitted, decisions = series.contexts.iloc[first:], [], []
    for argument, given in rules.items():
        arms = learner.fit_outcome(data).arms(data.X) if given == "final" else forward()
        fitted.append(Nuisance(data, seen, arms, series.bounds).take(slice(first, None)))
        decisions.append(
            best_arm(fitted[-1].arms, smaller_is_better)
            if isinstance(given, str)
            else apply_fixed(argument, given, contexts)
        )
    scoring = Scoring(
        tuple(rules.values()),
        tuple(fitted),
        tuple(decisions),
        contexts,
        series.position[first:],
        seed,
        forward,
        partial(_latest_rule, data, learner, smaller_is_better),
    )
    fit = scoring.fit(len(contexts))
    point = summarise(fit)
    influence = pd.Series(fit.influence, contexts.index, name="influence")
    return ValueEstimate(
        point.estimate, point.std_error, point.n, influence, _notes(series, first), scoring, fit
    )


def _latest_rule(data: Observations, learner: Learner, smaller_is_better: bool) -> Floats:
    return best_arm(learner.fit_outcome(data).arms(data.X), smaller_is_better)


def _chance_observed(data: Observations, seed: int) -> Floats:
    """Estimate, by arm and from the other folds, the probability that each outcome is observed."""
    observed = (~np.isnan(data.y)).astype(float)
    if observed.all():
        return np.ones((2, len(observed)))
    learner = Learner(None, seed)  # gives each arm a free intercept, so its rate is not shrunk
    indicators = replace(data, y=observed)
    seen = nuisance.crossed_arms(indicators, learner, None, seed, strata=observed)
    return nuisance.bound_probability(
        "probability of observing the outcome", np.minimum(seen, 1), 1
    )


def _notes(series: Series, n_warm_up: int) -> tuple[str, ...]:
    n_rows, n_unavailable = len(series.rows), int((~series.rows.available).sum())
    counts = {
        "unavailable": n_unavailable,
        "lacking lags": n_rows - n_unavailable - len(series.position),
        "in the warm-up": n_warm_up,
    }
    left_out = ", ".join(f"{count:,} {reason}" for reason, count in counts.items() if count)
    notes = (
        [f"Of {n_rows:,} rows, these are not scored but serve as history: {left_out}."]
        if left_out
        else []
    )
    if series.gaps:
        notes.append(series.gaps)
    if n_missing := int(np.isnan(series.data.y).sum()):
        notes.append(
            f"Missing outcomes ({n_missing:,}) are weighted for, assuming that they are missing at "
            "random given the context and the treatment."
        )
    if flagged := [name for name in series.contexts if name.endswith("_missing")]:
        notes.append(
            "Missing covariates were filled with their last known value (or 0), and flagged: "
            + ", ".join(f"{name} ({int(series.contexts[name].eq(1).sum()):,})" for name in flagged)
            + "."
        )
    if not series.has_propensity:
        notes.append(
            "The propensity is estimated, assuming that the context holds everything that "
            "influenced both the treatment and the outcome."
        )
    return tuple(notes)
