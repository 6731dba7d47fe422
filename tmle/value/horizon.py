"""The value of following a rule for several steps in a row, by sequential TMLE.

A *window* is a scored step and the ``horizon`` rows after it. Working back from its last row, each
row's model predicts the next row's prediction under the rule, and is then targeted. This is the
estimator of van der Laan and Gruber (2012), applied to every window.
"""

from dataclasses import replace

import numpy as np

from hal.common.arrays import Floats
from hal.common.errors import TooFewRows
from hal.inference.nuisance import fit_nuisance
from hal.inference.rows import Observations, rows_ahead
from hal.inference.scores import Scores
from hal.inference.splits import Forward
from hal.inference.variance import effective_size
from tmle.learners.line_first import WARM_UP, LineFirst
from tmle.value.decisions import Decided
from tmle.value.targeting import are_few, fluctuate


class Windows:
    def __init__(self, decided: Decided) -> None:
        horizon = decided.estimand.horizon
        self._data = data = _from_first_scored(decided)
        ahead = np.array([rows_ahead(data.participant, steps) for steps in range(horizon + 1)])
        #: (horizon + 1, n_windows) each window's rows.
        self._rows = ahead[:, data.available & (ahead[-1] >= 0)]
        if not self._rows.size:
            raise TooFewRows(f"No scored step has {horizon} more after it. Use a shorter horizon.")
        self._learner = LineFirst(decided.learner.estimator, decided.learner.seed)
        self._fitted = fit_nuisance(data, Forward(WARM_UP), self._learner)
        self.notes = self._fitted.notes
        #: The windows' first rows, each with the outcome at its end.
        self.starts = replace(data.take(self._rows[0]), y=data.y[self._rows[-1]])

    def follow(self, decisions: Floats) -> Scores:
        """Target the value of a rule, given as each arm's chance at each available row."""
        data = self._data
        rule = data.given
        rule[:, data.available] = decisions
        weights = (data.taken(rule) / data.taken(data.probability))[self._rows]
        weights[-1] = self._fitted.weights(rule)[self._rows[-1]]
        weights = np.cumprod(weights, axis=0)
        if not weights[-1].any():
            raise TooFewRows(
                f"The rule was never followed for {len(self._rows)} steps in a row with an outcome "
                "at the end. Use a shorter horizon."
            )
        if are_few(effective_size(weights[-1]) / len(weights), data):
            # Each row's targeting is a weighted mean, whose gain is one over its mean weight.
            weights /= weights.mean(axis=1, keepdims=True)
        values = self.starts.y
        errors = np.zeros(len(values))
        shift = np.ones((len(data.arms), 1))  # the weights are in the loss, and not the direction
        backwards = zip(self._rows[::-1], weights[::-1], self._initial_models(rule), strict=True)
        for rows, weight, expected in backwards:
            here = data.take(rows)
            targeted = fluctuate(expected[:, rows], values, weight, shift, here)
            errors += weight * np.nan_to_num(values - here.taken(targeted))
            values = (rule[:, rows] * targeted).sum(axis=0)
        return Scores(values, errors, weights[-1], targeted=True)

    def _initial_models(self, rule: Floats) -> list[Floats]:
        """Predict by arm the outcome 0, 1, … steps on, each row from what was known before it."""
        data = self._data
        following = rows_ahead(data.participant, 1)
        # A later row's prediction is known once its context is.
        split = Forward(WARM_UP, np.where(following >= 0, following, np.arange(len(data)) + 1))
        models = [self._fitted.expected]
        for _ in self._rows[1:]:
            onward = np.where(following >= 0, (rule * models[-1]).sum(axis=0)[following], np.nan)
            predicted = split.predict(replace(data, y=onward), self._learner)
            models.append(replace(self._fitted, predicted=predicted).expected)
        return models


def _from_first_scored(decided: Decided) -> Observations:
    """Return the rows from each person's first scored step on, available or not."""
    rows = decided.series.rows
    first = np.full(rows.participant.max() + 1, len(rows))
    np.minimum.at(first, rows.participant[decided.position], decided.position)
    data = rows.take(np.arange(len(rows)) >= first[rows.participant])
    if data.available.all():
        return data
    return replace(
        data,
        X=np.column_stack([data.X, data.available]),
        names=[*data.names[:-1], "(available)", data.names[-1]],
        # Where nothing was drawn, every rule gives the arm that was given, with a weight of 1.
        probability=np.where(data.available, data.probability, 1.0),
    )
