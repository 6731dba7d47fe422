"""The result of `estimate_value`."""

import html
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hal import Estimate, HALBlip
from hal.blip.nuisance import pseudo_outcome
from hal.common import checks
from hal.common.arrays import Floats, Integers
from hal.common.errors import InputError
from hal.common.estimate import clustered_mean
from tmle.diagnostics import Diagnostics, diagnose
from tmle.rules import Rule, describe_rule
from tmle.sequence import FIRST_LOOK, confidence_sequence
from tmle.targeting import Nuisance, Targeted, target, untargeted


@dataclass(frozen=True, eq=False)
class Scoring:
    """The scored steps and the rules on them: all that an estimate on any first part needs."""

    rules: tuple[Rule, ...]  # the rule, and the baseline if there is one
    fitted: tuple[Nuisance, ...]  # for each rule, as `final` has a Q of its own
    decisions: tuple[Floats, ...]
    contexts: pd.DataFrame
    position: Integers
    seed: int
    # These two cover the warm-up too, and fit only when asked.
    forward_arms: Callable[[], Floats]
    latest_rule: Callable[[], Floats]

    def fit(self, count: int, method: Callable[[Nuisance, Floats], Targeted] = target) -> Targeted:
        fits = [
            method(fitted.take(slice(count)), treat[:count])
            for fitted, treat in zip(self.fitted, self.decisions, strict=True)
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
        return self._series(self._scoring.fitted[0].data.propensity.copy(), "propensity")

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """Checks on the conditions behind the interval."""
        scoring = self._scoring
        return diagnose(
            scoring.fitted[0],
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
        if self.n_participants < 2:
            raise InputError("There is one participant only. Pass id= if the table holds several.")
        people = self._scoring.fitted[0].data.participant
        clustered = clustered_mean(self._fit.influence + self._fit.values, people)
        return replace(clustered, estimate=self.estimate)

    @property
    def n_participants(self) -> int:
        """How many people the scored steps come from."""
        return len(np.unique(self._scoring.fitted[0].data.participant))

    @property
    def rules(self) -> tuple[Rule, ...]:
        """The rule as it was given, and then the baseline if there is one."""
        return self._scoring.rules

    @property
    def in_sample(self) -> bool:
        """Whether a rule is "final", and so is scored on the steps that it was learnt from."""
        return self._scoring.in_sample

    @property
    def row_numbers(self) -> Integers:
        """Each scored step's place among all the rows in time order, from 1."""
        return self._scoring.position + 1

    @property
    def first_look(self) -> int:
        """The fewest rows that give an estimate: they include a step that followed each rule."""
        pairs = zip(self._scoring.fitted, self._scoring.decisions, strict=True)
        first = max(int(np.argmax(fitted.weights(treat) > 0)) for fitted, treat in pairs)
        return int(self.row_numbers[first])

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
            early = summarise(self._scoring.fit(count))
            table[look] = (count, early.estimate, early.std_error, *early.conf_int(level))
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
        fitted, parts = self._scoring.fitted[0], self._scoring.fit(self.n, untargeted)
        centre, half = confidence_sequence(
            parts, fitted.data.y, fitted.bounds, level, checks.check_count("horizon", horizon, 1)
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
        fitted, arms = self._scoring.fitted[0], self._scoring.forward_arms()[:, -self.n :]
        if not self.contexts.shape[1]:
            raise InputError(
                "The context is empty, so the blip is a constant. Use rule=1, baseline=0."
            )
        arms = np.nan_to_num(arms, nan=sum(fitted.bounds) / 2)
        values = pseudo_outcome(fitted.data, arms, fitted.data.taken(fitted.seen))
        options.setdefault("random_state", self._scoring.seed)
        return HALBlip(**options).fit_pseudo_outcome(self.contexts, values)

    def summary(self, level: float = 0.95) -> str:
        """Describe the estimate, its assumptions and its diagnostics."""
        lower, upper = self.conf_int(level)
        lines = [
            f"{self.description}: {self.estimate:.4g}",
            f"{100 * level:g}% interval {lower:.4g} to {upper:.4g}; standard error "
            f"{self.std_error:.3g}; {self.n:,} steps scored",
            str(self.diagnostics),
            *self.notes,
            *(f"Warning: {warning}" for warning in self.diagnostics.warnings),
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
