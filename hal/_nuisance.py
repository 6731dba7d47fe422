"""Outcome and probability models whose prediction for a row never saw that row's outcome."""

import hashlib
import itertools
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone, is_classifier

from hal._checks import make_generator
from hal._estimators import HALClassifier, HALRegressor
from hal._folds import deal
from hal._types import Floats, Integers

#: Rows of a series before its first fit. Each later block is this much longer than all before it.
WARM_UP, _GROWTH = 20, 0.4
#: Estimated probabilities that are divided by stay this far from zero.
SMALLEST_PROBABILITY = 0.025
N_FOLDS = 5
MOST_PAIRED, _MOST_TRIPLED = 16, 5
_ARM_PENALTY = 0.6


def quick_settings(n_rows: int) -> dict[str, Any]:
    """Return HAL arguments for a model that is refitted many times on noisy outcomes."""
    n_knots = [
        min(math.ceil(factor * n_rows ** (1 / 3)), most)
        for factor, most in ((3, 64), (1.2, 32), (0.6, 12))
    ]
    return {
        "smoothness": 0,
        "n_knots": [max(2, k) for k in n_knots],
        "cv": N_FOLDS,
        "alpha_step": 0.8,
        "n_jobs": 1,
        "verbose": False,
    }


def _default_outcome_model(n_rows: int, n_covariates: int, both_arms: bool) -> HALRegressor:
    """Model the covariates, which are followed by an indicator of each arm if both occur.

    Each arm has a free intercept and terms of its own, so the fit does not depend on which arm is
    called 1, and a small average effect is not shrunk into a tie. An arm's own terms cover half the
    rows, so they are penalised less. Pairs of covariates are used while there are few.
    """
    singles: list[tuple[int, ...]] = [(column,) for column in range(n_covariates)]
    pairs = (
        list(itertools.combinations(range(n_covariates), 2)) if n_covariates <= MOST_PAIRED else []
    )
    weights: dict[tuple[int, ...], float] = {}
    if both_arms:
        modifiers = singles + pairs * (n_covariates <= _MOST_TRIPLED)
        weights = {(*own, n_covariates + arm): _ARM_PENALTY for own in modifiers for arm in (0, 1)}
        weights[n_covariates,] = 0.0
    return HALRegressor(
        sections=[*singles, *pairs, *weights], penalty_weights=weights, **quick_settings(n_rows)
    )


def _with_other_arm(X: Floats) -> Floats:
    return np.concatenate([X, 1 - X[:, -1:]], axis=1)


@dataclass(frozen=True)
class Regression:
    """A fitted learner, seen as a function from features to the mean outcome."""

    model: Any  # a number if the outcome was constant
    names: Sequence[str] | None = None  # a user's learner gets a DataFrame with these columns
    kept: Integers | None = None  # our own gets these columns of `_with_other_arm`

    def __call__(self, X: Floats) -> Floats:
        if isinstance(self.model, float):
            return np.full(len(X), self.model)
        if self.names is None:
            linear = self.model._terms.combine(_with_other_arm(X)[:, self.kept], self.model.coef_)
            return np.asarray(self.model._mean(self.model.intercept_ + linear))
        return predict_mean(self.model, pd.DataFrame(X, columns=self.names, copy=False))

    def arms(self, X: Floats) -> Floats:
        """Predict with the last feature, the treatment, set to 0 and to 1: shape (2, n_rows)."""
        both = np.zeros((2, len(X), X.shape[1] + 1))
        both[:, :, :-1], both[1, :, -1] = X, 1.0
        return self(both.reshape(2 * len(X), -1)).reshape(2, -1)


def predict_mean(model: Any, X: Any) -> Floats:
    if is_classifier(model):
        mean = np.einsum("ij,j->i", model.predict_proba(X), np.asarray(model.classes_, float))
    else:
        mean = np.asarray(model.predict(X), float).reshape(len(X))
    if not np.isfinite(mean).all():
        raise ValueError(f"The learner {model!r} predicted NaN or infinity. Use another learner.")
    return np.asarray(mean)


def seeded_copy(learner: Any, seed: int) -> Any:
    """Clone a learner, seeding each part of it that has no seed."""
    if not (hasattr(learner, "fit") and hasattr(learner, "get_params")) or isinstance(
        learner, type
    ):
        raise ValueError(
            f"A learner must be an instance of a scikit-learn estimator; got {learner!r}."
        )
    model = clone(learner)
    if is_classifier(model) and not hasattr(model, "predict_proba"):
        raise ValueError(
            f"The learner {learner!r} gives no probabilities. Use one with predict_proba."
        )
    unseeded = [
        k for k, v in model.get_params().items() if k.endswith("random_state") and v is None
    ]
    return model.set_params(**dict.fromkeys(unseeded, seed))


class Learner:
    """Fits one kind of model, and remembers its fits by the content of their training rows.

    A trial and its analysis ask for the same early blocks again and again. ``learner=None`` is HAL,
    under the log loss if ``probability`` and otherwise under squared error, with the treatment
    last.
    """

    _MEMORY = 64

    def __init__(
        self, learner: Any, seed: int, probability: bool = False, splines: bool = False
    ) -> None:
        self._learner = None if learner is None else seeded_copy(learner, seed)
        self._seed, self._probability, self._splines = seed, probability, splines
        self._fits: dict[bytes, Any] = {}

    def fit(self, X: Floats, y: Floats, names: Sequence[str]) -> Regression:
        if np.ptp(y) == 0:
            return Regression(float(y[0]))
        kept = np.flatnonzero(np.ptp(X, axis=0) > 0)
        if not len(kept):
            return Regression(float(y.mean()))
        own = self._learner is None
        both_arms = not self._probability and int(kept[-1]) == X.shape[1] - 1
        kept = np.append(kept, X.shape[1]) if both_arms else kept
        used = _with_other_arm(X)[:, kept] if own else X
        key = hashlib.sha1(used.tobytes() + y.tobytes(), usedforsecurity=False).digest()
        model = self._fits.pop(key, None)
        if model is None:
            model = self._fit_hal(used, y, both_arms) if own else self._fit_given(used, y, names)
        self._fits[key] = model
        if len(self._fits) > self._MEMORY:
            del self._fits[next(iter(self._fits))]
        return Regression(model, kept=kept) if own else Regression(model, names=pd.Index(names))

    def _fit_hal(self, X: Floats, y: Floats, both_arms: bool) -> Any:
        model: Any = HALClassifier(**quick_settings(len(y)))
        if not self._probability:
            model = _default_outcome_model(len(y), X.shape[1] - 2 * both_arms, both_arms)
        if self._splines:
            n_knots = math.ceil(len(y) ** 0.25) + 1
            model.set_params(smoothness=1, n_knots=[n_knots, max(3, n_knots // 2)])
        return model.set_params(random_state=self._seed).fit(X, y)

    def _fit_given(self, X: Floats, y: Floats, names: Sequence[str]) -> Any:
        if is_classifier(self._learner) and not np.array_equal(y, np.round(y)):
            raise ValueError(
                f"The learner {self._learner!r} is a classifier, but the outcome is continuous. "
                "Use a regressor."
            )
        try:
            return clone(self._learner).fit(pd.DataFrame(X, columns=names), y)
        except ValueError as error:
            raise ValueError(
                f"The learner {self._learner!r} failed on {len(y)} rows: {error}"
            ) from error


@dataclass(frozen=True)
class Observations:
    """Randomised rows. A missing outcome is NaN."""

    X: Floats
    treatment: Floats
    y: Floats
    names: Sequence[str]  # of X's columns, and then of the treatment

    def fit(self, learner: Learner, rows: Any = slice(None)) -> Regression:
        """Regress the observed outcomes among ``rows`` on the features and the treatment."""
        X, y = np.column_stack([self.X[rows], self.treatment[rows]]), self.y[rows]
        seen = ~np.isnan(y)
        return learner.fit(X[seen], y[seen], self.names) if seen.any() else Regression(math.nan)


def block_starts(n_rows: int, warm_up: int = WARM_UP) -> list[int]:
    """Return the rows at which a series is refitted. More rows never move the earlier ones."""
    starts, start = [], warm_up
    while start < n_rows:
        starts.append(start)
        start += math.ceil(_GROWTH * start)
    return starts


def forward_arms(data: Observations, learner: Learner, warm_up: int = WARM_UP) -> Floats:
    """Predict both arms in each row from earlier rows alone, with shape (2, n_rows).

    In the warm-up that is the mean outcome so far, and NaN until there is one.
    """
    n_rows, early = len(data.y), data.y[: min(warm_up, len(data.y)) - 1]
    arms = np.full((2, n_rows), np.nan)
    with np.errstate(invalid="ignore"):
        arms[:, 1 : len(early) + 1] = np.nancumsum(early) / np.cumsum(~np.isnan(early))
    for start, stop in itertools.pairwise([*block_starts(n_rows, warm_up), n_rows]):
        arms[:, start:stop] = data.fit(learner, slice(start)).arms(data.X[start:stop])
    return arms


def crossed_arms(
    data: Observations, learner: Learner, groups: Integers | None, seed: int
) -> Floats:
    """Predict both arms in each row from the other folds, with shape (2, n_rows)."""
    arms = np.empty((2, len(data.y)))
    for train, test in deal(N_FOLDS, len(data.y), make_generator(seed), groups):
        arms[:, test] = data.fit(learner, train).arms(data.X[test])
    return arms


def crossed_propensity(
    data: Observations, learner: Any, groups: Integers | None, seed: int
) -> Floats:
    """Estimate each row's probability of treatment from the other folds."""
    model, propensity = Learner(learner, seed, probability=True), np.empty(len(data.y))
    for train, test in deal(N_FOLDS, len(data.y), make_generator(seed), groups, data.treatment):
        propensity[test] = model.fit(data.X[train], data.treatment[train], data.names[:-1])(
            data.X[test]
        )
    return bound_probability("probability of treatment", propensity, 1 - SMALLEST_PROBABILITY)


def bound_probability(what: str, probability: Floats, highest: float) -> Floats:
    extreme = np.atleast_2d((probability < SMALLEST_PROBABILITY) | (probability > highest)).any(
        axis=0
    )
    if extreme.any():
        warnings.warn(
            f"The estimated {what} is extreme in {extreme.sum()} rows, and was limited to "
            f"[{SMALLEST_PROBABILITY}, {highest}]. The data say little about such rows, so the "
            "estimate may be biased.",
            stacklevel=4,
        )
    return np.clip(probability, SMALLEST_PROBABILITY, highest)


def pseudo_outcome(
    y: Floats, treatment: Floats, propensity: Floats, arms: Floats, seen: Floats | float = 1.0
) -> Floats:
    """Return the doubly robust pseudo-outcome D, whose conditional mean is the blip.

    ``arms`` (2, n_rows) is Q(C, 0) and Q(C, 1), and ``seen`` the probability that the outcome is
    observed. Where it is missing, D is the outcome model's own blip.
    """
    treated = treatment == 1
    weight = np.where(treated, 1 / propensity, -1 / (1 - propensity)) / seen
    residual = np.where(np.isnan(y), 0.0, y - np.where(treated, arms[1], arms[0]))
    return np.asarray(weight * residual + arms[1] - arms[0])
