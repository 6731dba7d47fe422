"""Estimate the value of a treatment rule from an observed series."""

import numbers
import warnings
from dataclasses import fields, replace
from functools import partial

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.dummy import DummyRegressor

from hal.blip import nuisance
from hal.blip.confounding import adjust, compares_within
from hal.blip.design_checks import check_design
from hal.blip.learner import Learner
from hal.blip.nuisance import WARM_UP
from hal.blip.observations import Observations
from hal.common import checks
from hal.common.arrays import Floats, Table, Vector
from hal.common.errors import InferenceWarning, InputError, TooFewRows
from hal.common.estimate import Estimate
from hal.common.frames import as_study
from hal.common.limits import check_limit
from hal.common.seeds import Seed, as_seed
from tmle.context import Context
from tmle.later import LineFirst, is_measured_once
from tmle.period_estimate import PeriodEstimate, estimate_periods
from tmle.results import ValueEstimate
from tmle.rules import Rule, apply_fixed, best_arm, check_rule, describe_rules
from tmle.scoring import Scoring
from tmle.series import Series, read_series, refuse_empty
from tmle.sustained import SustainedEstimate
from tmle.targeting import Nuisance

_LONGEST_HORIZON = 20


def estimate_value(
    frame: Table,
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
    period: str | None = None,
    washout: int = 0,
    randomised: bool = True,
    horizon: int = 0,
) -> ValueEstimate | PeriodEstimate | SustainedEstimate:
    """Estimate by TMLE the mean outcome had each step, on its own, followed a rule.

    The treatments are checked against the stated design, and each doubt warns. With ``period``, or
    with ``randomised=False``, periods are compared instead, and the result is a `PeriodEstimate`.

    Parameters
    ----------
    frame
        A pandas, polars or Arrow table with a row for each step, in time order unless ``time``
        is given.
    treatment, outcome
        Column names. The treatment is 0 or 1. A missing outcome is weighted for, assuming that it
        is missing at random given the context and the treatment.
    propensity : column name, number, array or None
        The logged P(treatment = 1), the paper's g. None estimates it from the context.
    context
        What the effect may depend on. By default nothing.
    rule : "sequential", "final", "steered", 0, 1, a probability, or a function
        "sequential" scores each step under the rule learnt before it. "final" is the paper's: the
        last rule on all steps, which is optimistic. "steered" is an adaptive trial's own: the arm
        that its logged propensity favoured, from the first step at which it favoured one. A
        function takes the DataFrame of contexts and returns a treatment, or a probability of
        treating, for each row.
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
    period
        The column that names the unit that was randomised, such as the week. It is read within each
        participant. If each person had one arm, it is the participant's own column.
    washout
        Steps to leave out at the start of each period.
    randomised
        False if the treatment came in phases that were not drawn at random. They are the runs of
        one treatment, unless ``period`` names them.
    horizon
        Follow the rule for this many further steps, and take the outcome at the last. The result is
        then a `SustainedEstimate`. It needs logged propensities.

    Examples
    --------
    >>> from design import simulate
    >>> log = simulate("crossing", "balanced", steps=1000).log
    >>> context = Context(current=["stress"])
    >>> gain = estimate_value(log, "treatment", "outcome", "propensity", context, baseline=0)
    >>> lower, upper = gain.conf_int()
    >>> lower > 0  # the learnt rule beats never treating
    True
    """
    if not isinstance(context, Context | None):
        raise InputError(f"context must be a tmle.Context; got {context!r}.")
    context, table = context or Context(), as_study(frame)
    series = read_series(
        table,
        context,
        treatment=treatment,
        outcome=outcome,
        propensity=propensity,
        id=id,
        time=time,
        available=available,
        period=period,
        bounds=bounds,
    )
    refuse_empty(table, context.columns)
    seed, washout = as_seed(random_state), checks.check_count("washout", washout, 0)
    result: ValueEstimate | PeriodEstimate | SustainedEstimate
    if checks.check_count("horizon", horizon, 0):
        _check_horizon(horizon, series, (rule, baseline), period is None and randomised)
    if period is not None or not randomised:
        result = _by_period(series, rule, baseline, washout, randomised, seed)
    elif washout:
        raise InputError(
            "A washout is counted within periods. Name their column with --period (period=), or "
            "pass --not-randomised (randomised=False) for phases."
        )
    else:
        # A horizon fits models of its own, so these serve only to learn its rule.
        idle = horizon and "sequential" not in (rule, baseline)
        model = Learner(DummyRegressor() if idle else learner, seed)
        fitting = model, smaller_is_better, warm_up, seed
        steps = estimate_series(series, rule, baseline, *fitting)
        if horizon:
            result = steps.sustained(horizon, LineFirst(learner, seed))
        else:
            result = _as_the_data_show(steps, series, seed)
        if is_measured_once(table[outcome], None if id is None else table[id]):
            warnings.warn(
                f"Each person has one value of {outcome!r}, so it looks to be measured once, at "
                "the study's end. This analysis is for an outcome at each step. Use effects with "
                "--lag end (estimate_effects with lag='end').",
                InferenceWarning,
                stacklevel=2,
            )
    for message in result.diagnostics.warnings:
        warnings.warn(message, InferenceWarning, stacklevel=2)
    return result


def _check_horizon(horizon: int, series: Series, rules: tuple[object, ...], by_step: bool) -> None:
    check_limit("horizon asks for", horizon, _LONGEST_HORIZON, "steps", "Use a shorter one.")
    if not by_step:
        raise InputError("A horizon is for treatments drawn step by step, not periods or phases.")
    if not series.has_propensity:
        raise InputError("A horizon multiplies probabilities, so they must be logged. Give them.")
    if "final" in rules:
        raise InputError("A horizon needs a rule that uses no later step. Use rule='sequential'.")


def _gap(rule: Rule | None, baseline: Rule | None) -> float | None:
    """Return the difference between two rules that are both a constant chance of treating."""
    if isinstance(rule, numbers.Real) and isinstance(baseline, numbers.Real):
        return float(rule) - float(baseline)
    return None


def _by_period(
    series: Series, rule: Rule, baseline: Rule | None, washout: int, randomised: bool, seed: int
) -> PeriodEstimate:
    if rule == "sequential" and baseline in (None, 0):
        rule, baseline = 1, 0
    check_rule("rule", rule)
    if baseline is None or (gap := _gap(rule, baseline)) is None:
        raise InputError(
            "A rule cannot change within a period, so periods give the average effect only. Leave "
            "out the rule and the baseline, or make them 1 and 0."
        )
    check_rule("baseline", baseline)
    return estimate_periods(
        series, washout, randomised, gap, describe_rules([rule, baseline]), seed
    )


def _as_the_data_show(result: ValueEstimate, series: Series, seed: int) -> ValueEstimate:
    """Where the steps were plainly not the units, give the estimate that suits what was."""
    doubts = result.diagnostics.doubts
    causes, (rule, baseline) = {doubt.cause for doubt in doubts}, (*result.rules, None)[:2]
    if "one_arm_each" in causes and result.n_participants > 1:
        return replace(result, **vars(result.across_participants()))
    gap, adaptive = _gap(rule, baseline), np.ptp(series.data.propensity) > 0
    if "runs" not in causes or gap is None or adaptive:
        return result
    try:
        phases = estimate_periods(series, 0, False, gap, result.description, seed, doubts)
    except InputError:  # no such comparison can be made, and the doubt stands
        return result
    figures = {field.name: getattr(phases, field.name) for field in fields(Estimate)}
    return replace(result, **figures, notes=(phases.design, *phases.notes), phases=phases)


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
    if "steered" in rules.values():
        first = max(first, _first_steered(series))
    if n_steps <= first:
        raise TooFewRows(
            "The series is too short: the sequential rule needs more than its warm-up "
            f"of {warm_up} "
            f"randomised steps, and there are {n_steps}. Collect more, or lower warm_up."
        )
    forward = partial(nuisance.forward_arms, data, learner, warm_up)
    honest, inflation = forward, 1.0
    if not series.has_propensity:
        # Early forward fits are too rough to remove confounding, so they only make the decisions.
        adjusted = adjust(data, seed, learner.estimator)
        data, inflation = replace(data, propensity=adjusted.propensity), adjusted.inflation
        honest = partial(np.copy, adjusted.arms)
    seen = nuisance.chance_observed(data, seed)

    fitted, decisions = [], []
    for argument, given in rules.items():
        is_learnt = given in ("sequential", "final")
        if given == "steered":
            decisions.append((np.sign(data.propensity[first:] - 0.5) + 1) / 2)
        elif isinstance(given, str):
            learnt = learner.fit_outcome(data).arms(data.X) if given == "final" else forward()
            decisions.append(best_arm(learnt[:, first:], smaller_is_better))
        else:
            decisions.append(apply_fixed(argument, given, series.contexts.iloc[first:]))
        arms = learnt if is_learnt and series.has_propensity else honest()
        fitted.append(Nuisance(data, seen, arms, series.bounds).take(slice(first, None)))
    scoring = Scoring(
        series=series,
        first=first,
        rules=tuple(rules.values()),
        fitted=tuple(fitted),
        decisions=tuple(decisions),
        inflation=inflation,
        data=data,
        seen=seen,
        doubts=check_design(data, series.has_propensity, ordered=True),
        seed=seed,
        honest_arms=honest,
        latest_rule=partial(_latest_rule, data, learner, smaller_is_better),
    )
    fit = scoring.fit(slice(None))
    return ValueEstimate(
        **vars(scoring.estimate(slice(None), fit)),
        influence_curve=pd.Series(fit.influence, scoring.contexts.index, name="influence"),
        notes=_notes(series, first),
        _scoring=scoring,
        _fit=fit,
    )


def _first_steered(series: Series) -> int:
    """Count the scored steps before the trial first favoured an arm."""
    if not series.has_propensity:
        raise InputError("The 'steered' rule is read from the logged propensity. Name its column.")
    if not (steered := series.data.propensity != 0.5).any():
        raise TooFewRows("No rule has steered this trial: every probability is one half.")
    return int(steered.argmax())


def _latest_rule(data: Observations, learner: Learner, smaller_is_better: bool) -> Floats:
    return best_arm(learner.fit_outcome(data).arms(data.X), smaller_is_better)


def _notes(series: Series, n_warm_up: int) -> tuple[str, ...]:
    n_rows, n_unavailable = len(series.rows), int((~series.rows.available).sum())
    rows = series.rows
    has_outcome = (np.bincount(rows.participant, ~np.isnan(rows.y)) > 0)[rows.participant]
    counts = {
        "unavailable": n_unavailable,
        "lacking lags": (rows.available & ~rows.scored & has_outcome).sum(),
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
    notes += nuisance.missing_notes(series.rows)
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
        if compares_within(series.data):
            notes.append("Each participant's own level and chance of treatment are allowed for.")
    return tuple(notes)
