"""Variances, and their small-sample corrections.

| Rows | A mean of scores | Coefficients |
| --- | --- | --- |
| Steps of a series, given their contexts | `martingale` | `serial_covariance`, with no reach |
| Steps that share outcomes with their neighbours | `overlapping` | `serial_covariance` |
| People, or other independent units | `clustered` | `BellMcCaffrey` |
| Periods | | `pooled`, `welch` |
"""

import math
from dataclasses import dataclass

import numpy as np

from hal.common.arrays import Floats, Integers
from hal.common.errors import TooFewRows
from hal.common.threads import one_thread
from hal.inference.estimate import Estimate
from hal.inference.rows import Observations, renumber
from hal.inference.scores import Scores

#: Rows' worth of the pooled variance that are added to each side's own. They keep a side with one
#: row, or with outcomes that happen to agree, from claiming to be exact. Agresti and Caffo add two
#: rows to each arm of a difference in shares for the same reason.
PRIOR_ROWS = 2.0
#: From so many rows' worth on, small-sample limits cover no better than the usual ones.
AMPLE_ROWS = 60
# Edgeworth's term in the squared skewness of a t statistic, (z⁴ + 2z² − 3) / 18, at z = 1.96.
_SKEW_TERM = 1.08
# A sum over neighbours can come out negative, so it keeps this share of the rows' own variance:
# overlap may halve a standard error, and no more.
_LEAST_SHARE = 0.25
# Degrees of freedom in an arm. With fewer, its variance often looks tiny by chance, and Welch's
# rule then counts only the other arm's.
_FEWEST_FOR_WELCH = 3.5


def effective_size(weights: Floats) -> float:
    """Return Kish's number of equally weighted rows that would be as precise."""
    return float(weights.sum() ** 2 / max((weights**2).sum(), 1e-300))


def martingale(scores: Scores, residual: Floats, binary: bool, inflation: float = 1.0) -> Estimate:
    """Return the mean, with the variance Σ errors² / n², which conditions on the contexts.

    The rows of positive and of negative weight are two samples. Each loses a degree of freedom to
    its mean, and gains `PRIOR_ROWS` of the variance of ``residual``, whose NaNs are skipped. The
    degrees of freedom are Satterthwaite's, from the weights alone.
    """
    errors, weights = scores.errors, scores.weights
    known = residual[~np.isnan(residual)]
    pooled = known.var(ddof=1) if len(known) > 1 else (known**2).sum()
    variance = (errors[weights == 0] ** 2).sum()
    inverse_freedom = 0.0
    for side in (weights > 0, weights < 0):
        if side.any():
            size = effective_size(weights[side])
            mass = (weights[side] ** 2).sum()
            squares = size * (errors[side] ** 2).sum() + PRIOR_ROWS * pooled * mass
            variance += squares / (size - 1 + PRIOR_ROWS)
            inverse_freedom += mass**2 / max(effective_size(weights[side] ** 2) - 1, 1)
    error = math.sqrt(variance) / len(weights) * inflation
    if binary:
        error *= skew_correction(errors)
    freedom = float((weights**2).sum() ** 2 / inverse_freedom) if weights.any() else math.inf
    return Estimate(scores.mean, error, len(weights), degrees_of_freedom=freedom)


def skew_correction(errors: Floats) -> float:
    """Widen a share's interval: the nearer it is to 0 or 1, the less it seems to vary."""
    squares = float((errors**2).sum())
    return 1 + _SKEW_TERM * float((errors**3).sum()) ** 2 / squares**3 if squares > 1e-20 else 1.0


def overlapping(scores: Scores, rows: Observations, reach: int) -> Estimate:
    """As `martingale`, where the errors of steps up to ``reach`` apart are correlated."""

    def overlap(values: Floats) -> float:
        """Return the sum of the products of near steps' values, over the sum of squares."""
        products = serial_covariance(values[:, None], rows, reach).item()
        return float(products / (values**2).sum()) if values.any() else 1.0

    followed = scores.weights != 0
    apart = martingale(scores, scores.errors[followed] / scores.weights[followed], rows.is_binary)
    # Overlap leaves fewer separate stretches: to spare for each mean, and to fix the variance.
    sides = [np.maximum(sign * scores.weights, 0) for sign in (1, -1)]
    spent = max(((overlap(x) - 1) / effective_size(x) for x in sides if x.any()), default=0.0)
    error = apart.std_error * math.sqrt(overlap(scores.errors) * (1 + spent))
    freedom = max(apart.degrees_of_freedom / overlap(scores.weights**2), 1.0)
    return Estimate(scores.mean, error, len(rows), degrees_of_freedom=freedom)


def serial_covariance(scores: Floats, rows: Observations, reach: int) -> Floats:
    """Return the covariance of the columns' sums, given that only near steps are correlated."""
    keys = rows.participant * (int(rows.step.max()) + reach + 1) + rows.step
    order = np.argsort(keys)
    keys = keys[order]
    scores = scores[order]
    with one_thread():
        own = total = scores.T @ scores
        for gap in range(1, reach + 1):
            near = keys[gap:] - keys[:-gap] <= reach
            cross = scores[gap:][near].T @ scores[:-gap][near]
            total = total + cross + cross.T
    sizes, vectors = np.linalg.eigh(own)
    root = vectors * np.sqrt(np.maximum(sizes, 0))
    inverse = np.linalg.pinv(root)
    shares, turn = np.linalg.eigh(inverse @ total @ inverse.T)
    return root @ (turn * np.maximum(shares, _LEAST_SHARE)) @ turn.T @ root.T


def serial_freedom(pulls: Floats, reach: int, direction: Floats) -> float:
    """Return the degrees of freedom of that covariance, along a direction.

    ``pulls`` is each row's weight in each column. The products of neighbours add noise.
    """
    apart = effective_size((pulls @ direction) ** 2) - 1 + 1e-9
    return max(1 / (1 / apart + 2 * reach / len(pulls)), 1.0)


def clustered(values: Floats, groups: Integers | None, sizes: Floats | None = None) -> Estimate:
    """Return the mean over rows, taking groups (or else rows) as independent.

    The variance is `BellMcCaffrey`'s. The degrees of freedom are Kish's number of groups, less one.
    Both go by each group's share of the rows, or of their ``sizes``.
    """
    units = np.arange(len(values)) if groups is None else renumber(groups)
    totals = np.bincount(units, values - values.mean())
    shares = np.bincount(units, sizes) / (len(units) if sizes is None else sizes.sum())
    error = math.sqrt((totals**2 / (1 - shares)).sum()) / len(values)
    freedom = math.inf if groups is None else max(round(effective_size(shares), 9) - 1, 1)
    return Estimate(float(values.mean()), error, len(values), degrees_of_freedom=freedom)


def clustered_events(values: Floats, rows: Observations) -> Estimate:
    """As `clustered`, for a ratio, on which each person pulls by their share of the events."""
    if rows.groups is None:
        return clustered(values, None)
    rows_kept = rows.of_people_with_outcomes()
    kept = rows.take(rows_kept)
    return clustered(values[rows_kept], kept.people, event_sizes(kept))


def event_sizes(rows: Observations) -> Floats:
    """Spread each person's total outcome over their rows. Everyone gets one more usual event."""
    y = np.nan_to_num(rows.y)
    totals = np.bincount(rows.people, y) / y[y > 0].mean() + 1
    return np.asarray((totals / np.bincount(rows.people))[rows.people])


def pooled(estimate: float, shares: Floats, residual: Floats, freedom: int) -> Estimate:
    """Return ``estimate = shares @ y``, given that all rows are equally noisy."""
    error = math.sqrt((shares**2).sum() * (residual**2).sum() / freedom)
    return Estimate(estimate, error, len(shares), degrees_of_freedom=freedom)


def welch(
    estimate: float, shares: Floats, residual: Floats, leverage: Floats, arm: Integers
) -> Estimate:
    """As `pooled`, with each arm's own noise, and each residual corrected for its pull (HC2)."""
    spare = np.bincount(arm, 1 - leverage)  # each arm's degrees of freedom

    def satterthwaite(parts: np.ndarray) -> float:
        return float(parts.sum() ** 2 / (parts**2 / spare).sum())

    parts = np.bincount(arm, (shares * residual) ** 2 / np.maximum(1 - leverage, 1e-12))
    freedom = if_alike = satterthwaite(np.bincount(arm, shares**2))
    if parts.any():
        freedom = satterthwaite(parts)
    if spare.min() < _FEWEST_FOR_WELCH:
        freedom = min(freedom, if_alike)
    return Estimate(estimate, math.sqrt(parts.sum()), len(arm), degrees_of_freedom=freedom)


@dataclass(frozen=True)
class BellMcCaffrey:
    """The clustered variance CR2 of Bell and McCaffrey (2002), on an orthonormal basis.

    A large group pulls the fit towards itself, so its residuals are too small. Multiplying its
    score by (I − share)^(−1/2), where its share is of the fit's information, undoes that.
    """

    shares: Floats  # (n_groups, n_terms, n_terms)
    adjustments: Floats

    @classmethod
    def of(cls, basis: Floats, groups: Integers) -> "BellMcCaffrey":
        shares = np.stack([group_totals(basis * x[:, None], groups) for x in basis.T], axis=1)
        sizes, vectors = np.linalg.eigh(shares)
        if sizes.max() > 1 - 1e-8:
            raise TooFewRows(
                "One of the moderators' terms rests on a single person, so it has no interval "
                "across people. Merge rare levels, or leave that moderator out."
            )
        return cls(shares, (vectors / np.sqrt(1 - sizes)[:, None]) @ vectors.transpose(0, 2, 1))

    def adjusted(self, totals: Floats) -> Floats:
        """Return each group's score, such that the covariance is their sum of products."""
        return np.asarray(np.einsum("gij,gj->gi", self.adjustments, totals))

    def freedom_along(self, directions: Floats, weights: Floats) -> float:
        """Return `freedom` for a combination of coefficients, given each one's direction."""
        return self.freedom(weights @ directions)

    def freedom(self, direction: Floats) -> float:
        """Return Satterthwaite's degrees of freedom along a direction."""
        adjusted = self.adjustments @ direction
        shared = np.einsum("gij,gj->gi", self.shares, adjusted)
        own = (adjusted * shared).sum(axis=1)
        lost = (shared**2).sum(axis=1)
        squares = (own**2 - 2 * own * lost).sum() + ((shared.T @ shared) ** 2).sum()
        return max(float((own - lost).sum() ** 2 / squares), 1.0)


def group_totals(columns: Floats, groups: Integers) -> Floats:
    return np.column_stack([np.bincount(groups, column) for column in columns.T])


def products(scores: Floats, groups: Integers | None) -> Floats:
    """Return the columns' sums of products, over groups or else over rows."""
    totals = scores if groups is None else group_totals(scores, groups)
    return np.asarray(np.einsum("ia,ib->ab", totals, totals))


def least_freedom(each: Floats, weights: Floats) -> float:
    """Give a combination the fewest degrees of freedom among its parts."""
    return float(each[weights != 0].min())
