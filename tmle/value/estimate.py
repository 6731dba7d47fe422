"""Estimate the value of a treatment rule from an observed series."""

import warnings
from collections.abc import Hashable
from typing import Any

from sklearn.base import BaseEstimator

from hal.common import checks
from hal.common.advice import advise
from hal.common.arrays import Table
from hal.common.errors import InferenceWarning, InputError
from hal.common.frames import as_study
from hal.common.limits import check_limit
from hal.common.seeds import Seed, as_seed
from hal.inference.arms import CONTROL
from hal.inference.learner import Learner
from hal.inference.splits import WARM_UP
from hal.inference.treatments import Propensity
from tmle.data.context import Context, as_context
from tmle.data.series import Treatment, is_measured_once, read_series
from tmle.periods.estimate import NAME_THE_PERIOD, estimate_periods
from tmle.periods.results import PeriodEstimate
from tmle.rules import Estimand, Rule, always
from tmle.value.decisions import Decided
from tmle.value.results import ValueEstimate
from tmle.value.runs import compare_runs
from tmle.value.scoring import Scoring
from tmle.value.sustained import SustainedEstimate

_LONGEST_HORIZON = 20


def estimate_value(
    frame: Table,
    treatment: Treatment,
    outcome: str,
    propensity: Propensity = None,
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
    baseline_periods: int | None = None,
    control: Hashable = None,
) -> ValueEstimate | PeriodEstimate | SustainedEstimate:
    """Estimate by TMLE the mean outcome had each step, on its own, followed a rule.

    The target is ``ψ = mean of Q(C, d(C))`` over the observed contexts C, where Q is the mean
    outcome and d the rule. With ``H = 1(A = d(C)) / g(A | C)``, targeting fits ε in
    ``logit Q* = logit Q + εH``. The estimate is the mean of ``Q*(C, d(C))``, and its variance is
    ``mean((H (Y − Q*))²) / n``, with corrections for few rows. The source is Malenica, Bibaut and
    van der Laan, *Adaptive Sequential Design for a Single Time-Series*.

    The treatments are checked against the stated design, and each doubt warns. If they came in runs
    and both rules are constant, the runs are compared as phases. The result is then a
    `PeriodEstimate`. Its confidence sequence is empty, and its blip and influence curve warn.

    Parameters
    ----------
    frame
        A pandas, polars or Arrow table with a row for each step, in time order unless ``time``
        is given.
    treatment, outcome
        Column names. The treatment is 0 or 1; or labels, with a ``control``; or a list of factors'
        columns. A missing outcome is weighted for, assuming that it is missing at random given the
        context and the treatment.
    propensity : column name, number, array, dict or None
        The logged P(treatment = 1), the paper's g. None estimates it from the context. With labels,
        a dict of each arm's, from which one arm may be left out.
    control
        The label of the arm that others are compared with. For factors, a tuple of its levels.
    context
        What the effect may depend on. By default nothing.
    rule : "sequential", "final", "steered", 0, 1, a probability, or a function
        "sequential" scores each step under the rule learnt before it. "final" is the paper's: the
        last rule on all steps, which is optimistic. "steered" is an adaptive trial's own: the arm
        that its logged propensity favoured, from the first step at which it favoured one. A
        function takes the DataFrame of contexts and returns a treatment, or a probability of
        treating, for each row. With labels, a rule may also be an arm or a dict of the arms'
        chances, a function returns labels, and learnt rules choose among all the arms.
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
    period, washout, randomised, baseline_periods
        With a period, or ``randomised=False``, this calls `estimate_periods`. No learner is fitted.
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
    seed = as_seed(random_state)
    model = Learner(learner, seed)
    checks.check_count("warm_up", warm_up, 2)
    checks.check_count("horizon", horizon, 0)
    roles: dict[str, Any] = {"id": id, "time": time, "available": available, "control": control}
    if period is not None or not randomised:
        if horizon:
            raise InputError(
                "A horizon is for treatments drawn step by step, not periods or phases."
            )
        found = estimate_periods(
            frame,
            treatment,
            outcome,
            propensity,
            context,
            period=period,
            washout=washout,
            baseline_periods=baseline_periods,
            randomised=randomised,
            bounds=bounds,
            random_state=seed,
            **roles,
        )
        return _of_constant_rules(found, Estimand.of(rule, baseline, found.arms))
    if checks.check_count("washout", washout, 0) or baseline_periods:
        seen = "A washout is counted within periods, and a baseline in periods."
        raise InputError(advise("no_period", seen, NAME_THE_PERIOD))

    table = as_study(frame)
    series = read_series(
        table, treatment, outcome, propensity, as_context(context), bounds=bounds, **roles
    )
    estimand = Estimand.of(rule, baseline, series.rows.arms, horizon)
    result = _estimate(Decided(series, estimand, model, smaller_is_better, warm_up))
    if is_measured_once(table, outcome, id):
        seen = (
            f"Each person has one value of {outcome!r}, so it looks to be measured once, at the "
            "study's end. This analysis is for an outcome at each step."
        )
        advice = advise("measured_once", seen, "Use estimate_effects with lag='end'.")
        warnings.warn(advice, InferenceWarning, stacklevel=2)
    for message in result.diagnostics.warnings:
        warnings.warn(message, InferenceWarning, stacklevel=2)
    return result


def _estimate(decided: Decided) -> ValueEstimate | PeriodEstimate | SustainedEstimate:
    horizon = decided.estimand.horizon
    if not horizon:
        scoring = Scoring(decided)
        return compare_runs(scoring) or ValueEstimate.of(scoring)
    check_limit("horizon asks for", horizon, _LONGEST_HORIZON, "steps", "Use a shorter one.")
    if not decided.series.data.has_probability:
        raise InputError("A horizon multiplies probabilities, so they must be logged. Give them.")
    if "final" in decided.estimand.rules:
        raise InputError("A horizon needs a rule that uses no later step. Use rule='sequential'.")
    return SustainedEstimate.of(decided)


def _of_constant_rules(found: PeriodEstimate, estimand: Estimand) -> PeriodEstimate:
    """Periods compare constant rules. The default rule stands for treatment against none."""
    if estimand.rules in (("sequential",), ("sequential", always(found.arms, CONTROL))):
        return found
    if estimand.gap is None:
        raise InputError(
            "A rule cannot change within a period, so periods give the average effect only. Leave "
            "out the rule and the baseline, or make them two arms, such as 1 and 0."
        )
    return found.of_rules(estimand)
