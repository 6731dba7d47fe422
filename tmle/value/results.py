"""The result of `estimate_value`."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hal import ArmEffects, Estimate, HALBlip, PosteriorBlip, Ratio
from hal.blip.preparation import Prepared
from hal.common import checks
from hal.common.arrays import Integers
from hal.common.errors import InputError, TooFewRows
from hal.inference.rows import Observations, members
from hal.inference.scores import Scores
from tmle.data.later import Undoing
from tmle.data.notes import series_notes
from tmle.results import Diagnostics, StudyEstimate
from tmle.rules import Estimand, Rule
from tmle.value.checks import diagnose
from tmle.value.decisions import Decided, ScoredSteps
from tmle.value.scoring import Scoring
from tmle.value.sequence import FIRST_LOOK, confidence_sequence
from tmle.value.targeting import less_baseline, over_baseline


@dataclass(frozen=True, eq=False, repr=False)
class ValueEstimate(ScoredSteps, StudyEstimate):
    """A rule's mean outcome at the observed contexts, or its difference from a baseline rule's.

    Attributes
    ----------
    estimate, std_error, n
        On the outcome's own scale, from ``n`` scored steps.
    influence_curve : Series
        On the same scale, indexed like the table.
    notes
        Sentences on the rows left out and on what was assumed.
    phases
        None. Where treatment came in runs, the result is a `PeriodEstimate` instead.
    """

    influence_curve: pd.Series
    _decided: Decided = field(repr=False)
    _scoring: Scoring = field(repr=False)
    _plain: Scores = field(repr=False)
    _corrected: tuple[Scores, ...] = field(repr=False)
    phases: None = None

    @classmethod
    def of(cls, scoring: Scoring) -> "ValueEstimate":
        """Internal: estimate from all the scored steps."""
        decided = scoring.decided
        plain, corrected = scoring.targeted()
        spread = scoring.of_people if scoring.by_person else scoring.of_steps
        found = spread(less_baseline(corrected))
        scores = less_baseline(plain)
        return cls(
            **found.within(scoring.rows.limits(decided.estimand.is_difference)).figures(),
            doubts=scoring.doubts,
            influence_curve=pd.Series(scores.errors, decided.contexts.index, name="influence"),
            notes=(*series_notes(decided.series, decided.first), *scoring.fitted[0].notes),
            _estimand=decided.estimand,
            _decided=decided,
            _scoring=scoring,
            _plain=scores,
            _corrected=tuple(corrected),
        )

    def of_rules(self, rule: Rule, baseline: Rule | None = None) -> "ValueEstimate":
        """Estimate another rule, or another difference, with the models that are already fitted."""
        return self.of_estimand(Estimand.of(rule, baseline, self.arms))

    def of_estimand(self, estimand: Estimand) -> "ValueEstimate":
        """Internal: the same, for rules that have been read."""
        return ValueEstimate.of(self._scoring.of_rules(estimand))

    def by_arm(self, across_participants: bool = False) -> ArmEffects:
        """Return each arm's average effect, with contrasts, a joint test and a band."""
        return self._scoring.by_arm(across_participants)

    @property
    def probabilities(self) -> pd.DataFrame:
        """Each arm's logged or estimated probability at each scored step."""
        return pd.DataFrame(
            self._rows.probability.T, self.contexts.index, self.arms.labels, copy=True
        )

    @property
    def propensity(self) -> pd.Series:
        """The logged or estimated probability of any treatment at each scored step."""
        return self._by_step(self._scoring.rows.propensity, "propensity")

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """Checks on the conditions behind the interval."""
        return diagnose(self._scoring, self._plain)

    @property
    def undoing(self) -> Undoing | None:
        """The figures behind the warning, if later effects undo much of the immediate one."""
        return self._scoring.undoing

    @cached_property
    def _people(self) -> dict[int, Integers]:
        rows = self._scoring.rows
        return members(rows.participant, rows.of_people_with_outcomes())

    @property
    def n_participants(self) -> int:
        """How many people have outcomes among the scored steps."""
        return len(self._people)

    @property
    def _rows(self) -> Observations:
        return self._scoring.rows

    def _across(self) -> Estimate:
        return self._scoring.of_people(less_baseline(self._corrected))

    def _each_person(self) -> Mapping[object, Estimate]:
        labels = self._decided.series.people
        return {labels[person]: self._own(rows) for person, rows in self._people.items()}

    def _own(self, rows: Integers) -> Estimate:
        scoring = self._scoring
        unknown = Estimate(math.nan, math.nan, len(rows))
        try:
            plain, corrected = scoring.targeted(rows)
        except TooFewRows:
            return unknown
        # Where two rules differ, a person who followed only one of them shows no difference.
        differs = (scoring.decisions[0][:, rows] != scoring.decisions[-1][:, rows]).any()
        weights = less_baseline(plain).weights
        if differs and not weights.min() < 0 < weights.max():
            return unknown
        return scoring.of_steps(less_baseline(corrected), rows)

    def risk_ratio(self) -> Ratio:
        """Return the rule's mean outcome over the baseline's, for a binary outcome or a count.

        With several people, its interval is for people like them.
        """
        scoring = self._scoring
        spread = scoring.of_events if self.n_participants > 1 else scoring.of_steps
        found = over_baseline(self._corrected, scoring.rows.y, spread)
        return Ratio(replace(found.log, doubts=self.doubts))

    @property
    def first_look(self) -> int:
        """The fewest rows that give an estimate: they include a step that followed each rule."""
        scoring, rows = self._scoring, self._scoring.rows
        needed = [scores.weights > 0 for scores in scoring.untargeted()]
        if scoring.by_person:  # and an outcome of a second person
            needed.append(rows.observed & (rows.participant != rows.participant[rows.observed][0]))
        return int(self.row_numbers[max(map(np.argmax, needed))])

    def _refuse_final(self, what: str) -> None:
        if self.in_sample:
            raise InputError(f"{what} needs a rule that uses no later step. Use rule='sequential'.")

    def over_time(
        self, looks: Iterable[int], level: float = 0.95, across_participants: bool = False
    ) -> pd.DataFrame:
        """Return the estimate from the first so many rows, for each number in ``looks``.

        Each interval is valid for one look chosen in advance. To look freely, use
        `confidence_sequence`.
        """
        self._refuse_final("An estimate over time")
        scoring = self._scoring
        spread = scoring.of_people if across_participants or scoring.by_person else scoring.of_steps
        found: dict[object, Estimate] = {}
        for look in looks:
            rows = slice(self._count_up_to(look))
            _, corrected = scoring.targeted(rows)
            found[look] = spread(less_baseline(corrected), rows)
        return self._tabulate(found, "rows", level)

    def confidence_sequence(self, level: float = 0.95, horizon: int = 500) -> pd.DataFrame:
        """Return intervals after every step that hold all at once, so that one may stop at will.

        Each is for the average over the steps so far, and the first comes after 30 scored steps.
        They are tightest near ``horizon`` steps, which must be chosen in advance. Their centre is
        the running doubly robust mean, which differs slightly from the targeted estimate. If each
        person stayed in one arm, the steps give no such intervals, and the table is empty.
        """
        self._refuse_final("A confidence sequence")
        checks.check_between("level", level, 0, 1)
        checks.check_count("horizon", horizon, 1)
        scores = less_baseline(self._scoring.untargeted())
        centre, lower, upper = confidence_sequence(scores, self._scoring.rows, level, horizon)
        lower, upper = np.clip([lower, upper], *self.limits)
        table = {"rows": self.row_numbers, "estimate": centre, "lower": lower, "upper": upper}
        first = self.n if self._scoring.by_person else FIRST_LOOK - 1
        return pd.DataFrame(table, self.contexts.index).iloc[first:]

    def fit_blip(self, **options: Any) -> HALBlip:
        """Fit the blip on `contexts`, from this analysis's own models, clustered by participant.

        Options go to `HALBlip`.
        """
        if not self.contexts.shape[1]:
            raise InputError(
                "The context is empty, so the blip is a constant. Use rule=1, baseline=0."
            )
        options.setdefault("random_state", self._decided.learner.seed)
        if self.arms.are_several:
            return HALBlip(time_ordered=True, **options).fit_prepared(self.prepared())
        blip = HALBlip(**options)
        fitted = self._scoring.honest.take(slice(self._decided.first, None))
        groups = fitted.rows.participant if self.n_participants > 1 else None
        return blip.fit_pseudo_outcome(self.contexts, fitted.blip().total, groups=groups)

    def fit_posterior(self, adjust: Sequence[str] = (), **options: Any) -> PosteriorBlip:
        """As `fit_blip`, for `PosteriorBlip`. It learns from the warm-up's steps too.

        Features of the context that are named in ``adjust`` serve the outcome model only.
        """
        options.setdefault("random_state", self._decided.learner.seed)
        return PosteriorBlip(time_ordered=True, **options).fit_prepared(self.prepared(adjust))

    def prepared(self, adjust: Sequence[str] = ()) -> Prepared:
        """Internal: return the series as a blip takes it."""
        return self._scoring.prepared(adjust)
