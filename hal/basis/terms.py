"""Chosen basis functions, in a form that can be evaluated at new rows."""

from typing import NamedTuple

import numpy as np

from hal.common.arrays import Booleans, Floats, Integers
from hal.common.jit import helper, integer, kernel

_BLOCK = 512


class Terms(NamedTuple):
    """Products of factors ``1(x >= knot) * ((x - knot) / span) ** order``."""

    feature: Integers  # (n_terms, max_degree); -1 where a term has no factor
    order: Integers  # (n_terms, max_degree)
    knot: Floats  # (n_terms, max_degree)
    straight: Booleans  # (n_terms,) a plain linear term, which continues below its knot
    span: Floats  # (n_features,) range of each feature in training

    def take(self, which: Integers | Booleans) -> "Terms":
        return Terms(
            self.feature[which],
            self.order[which],
            self.knot[which],
            self.straight[which],
            self.span,
        )

    def evaluate(self, X: Floats) -> Floats:
        """Return the values of every term, with shape (n_terms, n_rows)."""
        values = np.empty((len(self.feature), len(X)))
        _evaluate(self, np.array(X.T, order="C"), values)
        return values

    def combine(self, X: Floats, coef: Floats) -> Floats:
        """Return the terms' weighted sum. A row's value does not depend on the other rows."""
        total = np.zeros(len(X))
        _combine(self, np.array(X.T, order="C"), coef, np.empty(min(len(X), _BLOCK)), total)
        return total


@helper
def _term(terms: Terms, term: int, features: Floats, start: int, out: Floats) -> None:
    """Write one term's values for ``len(out)`` rows from ``start``."""
    for i in range(len(out)):
        out[i] = 1.0
    for slot in range(terms.feature.shape[1]):
        feature, knot = terms.feature[term, slot], terms.knot[term, slot]
        if feature < 0:
            continue
        x = features[feature, start : start + len(out)]
        if terms.order[term, slot] == 0:
            for i in range(len(out)):
                out[i] = out[i] if x[i] >= knot else 0.0
        floor = -np.inf if terms.straight[term] else 0.0
        scale = 1 / terms.span[feature]
        for _ in range(terms.order[term, slot]):
            for i in range(len(out)):
                out[i] *= max((x[i] - knot) * scale, floor)


@kernel
def _evaluate(terms: Terms, features: Floats, values: Floats) -> None:
    """Fill ``values`` (n_terms, n_rows) from ``features`` (n_features, n_rows)."""
    for term in range(len(values)):
        _term(terms, term, features, integer(0), values[term])


@kernel
def _combine(terms: Terms, features: Floats, coef: Floats, block: Floats, total: Floats) -> None:
    """Add to ``total`` (n_rows,) the terms of ``features`` (n_features, n_rows) times ``coef``."""
    for start in range(0, len(total), _BLOCK):
        part = total[start : start + _BLOCK]
        for term in range(len(coef)):
            _term(terms, term, features, start, block[: len(part)])
            for i in range(len(part)):
                part[i] += coef[term] * block[i]
