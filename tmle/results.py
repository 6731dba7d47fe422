"""The result of `estimate_value`."""

import html
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hal import Estimate, HALBlip
from hal.blip.nuisance import pseudo_outcome
from hal.common import checks
from hal.common.arrays import Floats, Integers
from hal.common.errors import InputError
from tmle.diagnostics import Diagnostics, diagnose
from tmle.rules import Rule, describe_rule
from tmle.sequence import FIRST_LOOK, confidence_sequence
from tmle.targeting import Steps, Targeted, target, untargeted


@dataclass(frozen=True, eq=False)
class Scoring:
    """The scored steps and the rules on them: all that an estimate on any first part needs."""

    rules: tuple[Rule, ...]  # the rule, and the baseline if there is one
    steps: tuple[Steps, ...]  # for each rule, as `final` has a Q of its own
    decisions: tuple[Floats, ...]
    contexts: pd.DataFrame
    position: Integers
    people: Integers
    seed: int
    # These two cover the warm-up too, and fit only when asked.
    forward_arms: Callable[[], Floats]
    latest_rule: Callable[[], Floats]

    def fit(self, count: int, method: Any = target) -> Targeted:
        fits: list[Targeted] = [
            method(s.head(count), d[:count])
            for s, d in zip(self.steps, self.decisions, strict=True)
        ]
        return fits[0] - fits[1] if len(fits) > 1 else fits[0]

    @property
    def in_sample(self) -> bool:
        return "final" in self.rules


def summarise(fit: Targeted) -> Estimate:
    n_steps = len(fit.values)
    return Estimate(
        float(fit.values.mean()), math.sqrt((fit.influence**2).sum()) / n_steps, n_steps
    )


@dataclass(frozen=True, eq=False, repr=False)
class ValueEstimate(Estimate):
    """A rule's mean outcome at the observed contexts, or its difference from a baseline rule's.

    Attributes
    ----------
    estimate, std_error, n
        On the outcome's own scale, from ``n`` scored steps.
    influence_curve : Series
        On the same scale, indexed like the table.
    notes
        Sentences on the rows left out and on what was assumed.
    """

    influence_curve: pd.Series
    notes: tuple[str, ...]
    _scoring: Scoring = field(repr=False)
    _fit: Targeted = field(repr=False)

    def _series(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, self.contexts.index, name=name)

    def _decisions(self, number: int) -> pd.Series:
        treat = self._scoring.decisions[number]
        return self._series(
            treat.astype(int) if np.isin(treat, (0, 1)).all() else treat.copy(), "decision"
        )

    @property
    def contexts(self) -> pd.DataFrame:
        """The context of each scored step."""
        return self._scoring.contexts

    @property
    def decisions(self) -> pd.Series:
        """The rule's treatment, or probability of treating, at each scored step."""
        return self._decisions(0)

    @property
    def baseline_decisions(self) -> pd.Series | None:
        """The same for the baseline rule."""
        return self._decisions(1) if len(self._scoring.rules) > 1 else None

    @cached_property
    def latest_decisions(self) -> pd.Series:
        """What the rule learnt from all the data would do at each scored step."""
        return self._series(self._scoring.latest_rule()[-self.n :].astype(int), "decision")

    @property
    def propensity(self) -> pd.Series:
        """The logged or estimated probability of treatment at each scored step."""
        return self._series(self._scoring.steps[0].propensity.copy(), "propensity")

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """Checks on the conditions behind the interval."""
        scoring = self._scoring
        return diagnose(
            scoring.steps[0],
            list(scoring.decisions),
            self._fit,
            self.contexts.index,
            scoring.in_sample,
        )

    @property
    def description(self) -> str:
        """What is estimated, in words."""
        rule, *baseline = map(describe_rule, self._scoring.rules)
        return f"Mean outcome under {rule}" + (
            f", minus that under {baseline[0]}" if baseline else ""
        )

    def across_participants(self) -> Estimate:
        """Return the estimate with a standard error for people like these, not just these."""
        people = np.unique(self._scoring.people, return_inverse=True)[1]
        totals = np.bincount(people, self._fit.influence + self._fit.values - self.estimate)
        if len(totals) < 2:
            raise InputError("There is one participant only. Pass id= if the table holds several.")
        error = math.sqrt((totals**2).sum() * len(totals) / (len(totals) - 1)) / self.n
        return Estimate(self.estimate, error, self.n, degrees_of_freedom=len(totals) - 1)

    def _refuse_final(self, what: str) -> None:
        if self._scoring.in_sample:
            raise InputError(f"{what} needs a rule that uses no later step. Use rule='sequential'.")

    def over_time(self, looks: Iterable[int], level: float = 0.95) -> pd.DataFrame:
        """Return the estimate from the first so many rows, for each number in ``looks``.

        Each interval is valid for one look chosen in advance. To look freely, use
        `confidence_sequence`.
        """
        self._refuse_final("An estimate over time")
        table = {}
        for look in looks:
            count = int(
                np.searchsorted(self._scoring.position, checks.check_count("looks", look, 1))
            )
            if not count:
                raise InputError(
                    f"looks has {look}, but the first scored step is row "
                    f"{self._scoring.position[0] + 1}."
                )
            own = summarise(self._scoring.fit(count))
            table[look] = (count, own.estimate, own.std_error, *own.conf_int(level))
        columns = ["n", "estimate", "std_error", "lower", "upper"]
        return pd.DataFrame(list(table.values()), pd.Index(table, name="rows"), columns)

    def confidence_sequence(self, level: float = 0.95, horizon: int = 500) -> pd.DataFrame:
        """Return intervals after every step that hold all at once, so that one may stop at will.

        Each is for the average over the steps so far, and the first comes after 30 scored steps.
        They are tightest near ``horizon`` steps, which must be chosen in advance. Their centre is
        the running doubly robust mean, which differs slightly from the targeted estimate.
        """
        self._refuse_final("A confidence sequence")
        checks.check_between("level", level, 0, 1)
        steps, parts = self._scoring.steps[0], self._scoring.fit(self.n, untargeted)
        centre, half = confidence_sequence(
            parts, steps.y, steps.bounds, level, checks.check_count("horizon", horizon, 1)
        )
        table = {
            "rows": self._scoring.position + 1,
            "estimate": centre,
            "lower": centre - half,
            "upper": centre + half,
        }
        return pd.DataFrame(table, self.contexts.index).iloc[FIRST_LOOK - 1 :]

    def fit_blip(self, **options: Any) -> HALBlip:
        """Fit the blip on `contexts`, from this analysis's own models. Options go to `HALBlip`."""
        steps, arms = self._scoring.steps[0], self._scoring.forward_arms()[:, -self.n :]
        if not self.contexts.shape[1]:
            raise InputError(
                "The context is empty, so the blip is a constant. Use rule=1, baseline=0."
            )
        arms = np.nan_to_num(arms, nan=sum(steps.bounds) / 2)
        values = pseudo_outcome(
            steps.y, steps.treatment, steps.propensity, arms, steps.taken(steps.seen)
        )
        options.setdefault("random_state", self._scoring.seed)
        return HALBlip(**options).fit_pseudo_outcome(self.contexts, values)

    def summary(self, level: float = 0.95) -> str:
        """Describe the estimate, its assumptions and its diagnostics."""
        (lower, upper), checks = self.conf_int(level), self.diagnostics
        lines = [
            f"{self.description}: {self.estimate:.4g}",
            f"{100 * level:g}% interval {lower:.4g} to {upper:.4g}; standard error "
            f"{self.std_error:.3g}; {self.n:,} steps scored",
            str(checks),
            *self.notes,
            *(f"Warning: {warning}" for warning in checks.warnings),
        ]
        return _Text("\n".join(lines))

    def __repr__(self) -> str:
        return str(self.summary())


class _Text(str):
    """Text that shows as itself, without quotes, at a prompt and in a notebook."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"
