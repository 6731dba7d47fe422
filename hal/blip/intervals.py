"""Intervals for a fit that is linear in its selected basis."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from hal.basis.terms import Terms
from hal.common.arrays import Floats, Integers
from hal.models import saving
from hal.models.estimators import HALRegressor

_BLOCK = 8192
_NEVER_THREADED = 8000  # multiplications; limiting threads would cost more than the product
_BAND_DRAWS = 4000
_N_QUANTILES = 201
_NEAR_COPY = 0.8  # squared correlation
# Chosen on other blips and seeds than docs/validation.md reports. The gain is in parameters' worth.
_CAP, _LOWERING, _CLEAR_GAIN, _NUDGE = 0.28, 0.85, 8.0, 4.0


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[Any]:
    """Keep BLAS and OpenMP to one thread, so that their rounding does not vary with the count."""
    limit: AbstractContextManager[Any] = _controller().limit(limits=1)
    return limit


def with_intercept(terms: Terms, X: Floats) -> Floats:
    """Return ones and then the terms, with shape (1 + n_terms, n_rows)."""
    return np.concatenate([np.ones((1, len(X))), terms.evaluate(X)])


@dataclass(frozen=True)
class Spread:
    """Coefficients, the intercept first, whose covariance is ``root.T @ root``.

    If ``mean_variance`` is set, a row's variance is averaged with it, but lowered by a fifth at
    most. A lasso's bias is no smaller where it happened to put no knot.
    """

    terms: Terms
    coef: Floats
    root: Floats
    mean_variance: float | None = None

    def at(self, X: Floats) -> tuple[Floats, Floats]:
        """Return the centre and the standard error in each row."""
        centre, error = np.empty((2, len(X)))
        with one_thread() if self.root.size * len(X) > _NEVER_THREADED else nullcontext():
            for start in range(0, len(X), _BLOCK):
                rows = slice(start, start + _BLOCK)
                values = with_intercept(self.terms, X[rows])
                scaled = self.root @ values
                centre[rows], error[rows] = (
                    self.coef @ values,
                    np.sqrt(np.einsum("ji,ji->i", scaled, scaled)),
                )
        return centre, self.pool(error)

    def pool(self, error: Any) -> Any:
        if self.mean_variance is None:
            return error
        return np.sqrt(np.maximum((error**2 + self.mean_variance) / 2, 0.8 * error**2))

    def band_multiple(self, X: Floats, level: float) -> float:
        """Return the quantile of the largest standardised Gaussian error over the rows of ``X``."""
        noise = np.random.default_rng(0).standard_normal((_BAND_DRAWS, len(self.root)))
        largest = np.zeros(_BAND_DRAWS)
        with one_thread():
            for start in range(0, len(X), 1024):
                scaled = self.root @ with_intercept(self.terms, X[start : start + 1024])
                directions = scaled / np.maximum(np.linalg.norm(scaled, axis=0), 1e-300)
                largest = np.maximum(largest, np.abs(noise @ directions).max(axis=1))
        return float(np.quantile(largest, level))

    def state(self) -> dict[str, Any]:
        return {
            "terms": saving.terms_state(self.terms),
            "coef": self.coef.tolist(),
            "root": self.root.tolist(),
            "mean_variance": self.mean_variance,
        }

    @classmethod
    def read(cls, state: dict[str, Any], n_features: int) -> "Spread":
        terms = saving.read_terms(state["terms"], n_features)
        return cls(
            terms,
            np.array(state["coef"], float),
            np.array(state["root"], float),
            state["mean_variance"],
        )


def _compact(deviations: Floats) -> Floats:
    """Return a matrix with the same cross-products, and no more rows than columns."""
    with one_thread():
        return np.ascontiguousarray(np.linalg.qr(deviations, mode="r"))


def from_resamples(terms: Terms, coef: Floats, resamples: Floats) -> Spread:
    deviations = (resamples - resamples.mean(axis=0)) / np.sqrt(len(resamples) - 1)
    return Spread(terms, coef, _compact(deviations))


def feature_quantiles(X: Floats) -> Floats:
    """Return observed values at even quantiles, with shape (_N_QUANTILES, n_features)."""
    return np.quantile(X, np.linspace(0, 1, _N_QUANTILES), axis=0, method="inverted_cdf")


def nudged(X: Floats, quantiles: Floats, features: Integers, n_rows: int) -> Iterator[Floats]:
    """Yield ``X`` with one feature at a time moved a little way down, and up, its distribution.

    Data fix the height of a jump better than its place, so a band must allow for both. A
    two-valued feature leaves no doubt about the place.
    """
    reach = _NUDGE * (len(quantiles) - 1) / math.sqrt(n_rows)
    for feature in features:
        grid, x = quantiles[:, feature], X[:, feature]
        if len(np.unique(grid)) <= 2:
            continue
        place = (np.searchsorted(grid, x, "left") + np.searchsorted(grid, x, "right") - 1) / 2
        for shift in (-reach, -reach / 2, reach / 2, reach):
            moved = X.copy()
            moved[:, feature] = grid[np.clip(np.round(place + shift), 0, len(grid) - 1).astype(int)]
            yield moved


def undersmoothed_alpha(model: HALRegressor, X: Floats, y: Floats) -> float:
    """Return a penalty low enough that whatever the noise could be hiding gets a term.

    Cross-validation often drops a weak effect altogether, and an interval around what is left
    misses it, so alpha is capped in proportion to the noise. Where the blip clearly varies, the
    bias is shrinkage, and alpha is lowered in any case. Splines have no common scale for a cap.
    """
    if model.smoothness_.any():
        return float(model.alpha_ / 2)
    alpha, risks = float(model.alpha_), model.path_.cv_risk
    if risks is None:
        noise = np.mean((y - model.intercept_ - model._terms.combine(X, model.coef_)) ** 2)
    else:
        noise = risks.min()
        if len(y) * (risks[0] - noise) > _CLEAR_GAIN * risks[0]:
            alpha *= _LOWERING
    return min(alpha, _CAP * math.sqrt(noise * math.log(len(y)) / len(y)) or math.inf)


def _distinct(values: Floats, coef: Floats) -> list[int]:
    """Pick the intercept, and of each run of near-copies the one with the largest coefficient.

    Least squares would fit the sliver between two close knots freely, from a handful of rows. The
    lasso does not, so counting both would put needless spikes in the interval.
    """
    centred = values[1:] - values[1:].mean(axis=1, keepdims=True)
    products = centred @ centred.T
    kept: list[int] = []
    for column in np.argsort(-np.abs(coef[1:]), kind="stable").tolist():
        norms = products[column, column] * products.diagonal()[kept]
        if not (products[column, kept] ** 2 > _NEAR_COPY * norms).any():
            kept.append(column)
    return [0, *(column + 1 for column in sorted(kept))]


def sandwich(
    terms: Terms,
    coef: Floats,
    X: Floats,
    y: Floats,
    weight: Floats,
    units: Integers,
    pooled: bool = False,
) -> Spread:
    """Put the robust least-squares covariance of these columns around a lasso fit.

    Scores are summed within units, and are taken as uncorrelated between them. That holds for
    independent rows, for independent groups, and for the martingale differences of a series.
    """
    values, n_units = with_intercept(terms, X), int(units.max()) + 1
    with one_thread():
        residual = weight * (y - coef @ values)
        kept = _distinct(values, coef) if pooled else list(range(len(coef)))
        values = values[kept]
        scores = np.array(
            [np.bincount(units, column * residual, n_units) for column in values], float
        ).T
        inverse = np.linalg.pinv((values * weight) @ values.T, rcond=1e-12, hermitian=True)
        freedom = n_units / (n_units - 1) * (len(y) - 1) / max(len(y) - len(values), 1)
        root = _compact(scores) @ inverse * np.sqrt(freedom)
        mean_variance = float(((root @ values) ** 2).sum() / len(y)) if pooled else None
    full_root = np.zeros((len(root), len(coef)))
    full_root[:, kept] = root
    return Spread(terms, coef, full_root, mean_variance)
