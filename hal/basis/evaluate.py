"""Evaluate chosen basis functions at many rows."""

import numpy as np

from hal.basis.terms import Terms
from hal.common.arrays import Floats
from hal.common.jit import helper, integer, kernel

_BLOCK = 512  # rows: 4 kB, so a term's values and the running total stay in the first-level cache


def evaluate(terms: Terms, X: Floats) -> Floats:
    """Return the values of every term, with shape (n_terms, n_rows)."""
    values = np.empty((len(terms.feature), len(X)))
    _evaluate(terms, np.array(X.T, order="C"), values)
    return values


def combine(terms: Terms, X: Floats, coef: Floats) -> Floats:
    """Return the terms' weighted sum. A row's value does not depend on the other rows."""
    total = np.zeros(len(X))
    _combine(terms, np.array(X.T, order="C"), coef, np.empty(min(len(X), _BLOCK)), total)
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
