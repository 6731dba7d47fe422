"""What `estimate_value` gives when treatment was not drawn step by step, but came in runs."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import pandas as pd

from hal import HALBlip, PosteriorBlip
from hal.common.errors import InferenceWarning, InputError
from hal.inference.estimate import Estimate
from tmle.periods.estimate import compare_periods
from tmle.periods.results import PeriodEstimate
from tmle.value.decisions import Decided, ScoredSteps
from tmle.value.results import ValueEstimate
from tmle.value.scoring import Scoring

_STEP_BY_STEP = (
    "The {} is no part of that comparison. It takes each step for a fresh draw, and is not to be "
    "trusted unless each was."
)


@dataclass(frozen=True, eq=False, repr=False)
class RunsEstimate(ScoredSteps, PeriodEstimate):
    """The runs, compared as phases. It answers to the names of a `ValueEstimate` too."""

    _decided: Decided = field(repr=False)
    _scoring: Scoring = field(repr=False)

    @property
    def phases(self) -> Self:
        return self

    @property
    def propensity(self) -> pd.Series:
        return self._by_step(self._scoring.rows.propensity, "propensity")

    @property
    def first_look(self) -> int:
        """The fewest rows in which someone has two outcomes under each arm."""
        steps = self.steps.reset_index(drop=True).query("counted")
        so_far = pd.get_dummies(steps["treatment"]).groupby(steps["participant"]).cumsum()
        return int((so_far > 1).all(axis=1).idxmax()) + 1

    def over_time(
        self, looks: Iterable[int], level: float = 0.95, across_participants: bool = False
    ) -> pd.DataFrame:
        """Compare the phases in the first so many rows, for each number in ``looks``."""
        series = self._decided.series
        found: dict[object, Estimate] = {}
        for look in looks:
            self._count_up_to(look)
            early = replace(series, rows=series.rows.take(slice(look)), index=series.index[:look])
            result = compare_periods(early, randomised=False).of_rules(self.estimand)
            found[look] = result.across_participants() if across_participants else result
        return self._tabulate(found, "rows", level)

    def confidence_sequence(self, level: float = 0.95, horizon: int = 500) -> pd.DataFrame:
        """Return an empty table, with a warning. Phases give no such intervals."""
        steps = self._of_steps(
            "Phases give no confidence sequence, so this one is empty. If each step truly had its "
            "own draw, estimate the default rule, and call of_rules on that."
        )
        return steps.confidence_sequence(level, horizon).iloc[:0]

    @property
    def influence_curve(self) -> pd.Series:
        """That of the steps' own estimate, with a warning. It does not give `std_error`."""
        return self._of_steps(_STEP_BY_STEP.format("influence curve")).influence_curve

    def fit_blip(self, **options: Any) -> HALBlip:
        """As for a `ValueEstimate`, with a warning."""
        return self._of_steps(_STEP_BY_STEP.format("blip")).fit_blip(**options)

    def fit_posterior(self, adjust: Sequence[str] = (), **options: Any) -> PosteriorBlip:
        """As for a `ValueEstimate`, with a warning."""
        return self._of_steps(_STEP_BY_STEP.format("blip")).fit_posterior(adjust, **options)

    def _of_steps(self, caution: str) -> ValueEstimate:
        """Warn, and return the analysis that takes each step for a fresh draw."""
        seen = "Treatment came in runs, which this result compares as phases."
        warnings.warn(f"{seen} {caution}", InferenceWarning, stacklevel=3)
        return self._stepwise

    @cached_property
    def _stepwise(self) -> ValueEstimate:
        return ValueEstimate.of(self._scoring)


def compare_runs(scoring: Scoring) -> RunsEstimate | None:
    """Return the comparison of phases, if the design's checks call for it and it can be made."""
    decided = scoring.decided
    in_runs = any(doubt.cause == "runs" for doubt in scoring.doubts)
    if not in_runs or decided.series.data.is_adaptive or decided.estimand.gap is None:
        return None
    try:
        phases = compare_periods(decided.series, randomised=False, doubts=scoring.doubts)
    except InputError:  # the doubt stands, beside the steps' own estimate
        return None
    return RunsEstimate(
        **vars(phases.of_rules(decided.estimand)), _decided=decided, _scoring=scoring
    )
