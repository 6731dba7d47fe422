"""Chosen basis functions, in a form that can be evaluated at new rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hal.common.arrays import Booleans, Floats, Integers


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

    def at(self, row: Floats) -> Floats:
        """Return each term's value at one row, or a few. `hal.basis.evaluate` is for many."""
        x = row.take(self.feature, axis=-1)
        factors = np.where(self.feature >= 0, x >= self.knot, 1.0)
        if self.order.any():
            floor = np.where(self.straight, -np.inf, 0.0)[:, None]
            hinge = np.maximum((x - self.knot) * (1 / self.span[self.feature]), floor)
            factors = np.where(self.order > 0, hinge**self.order, factors)
        return factors.prod(axis=-1)


def merge(parts: Sequence[Terms]) -> tuple[Terms, list[Integers]]:
    """Return the distinct terms of fits to the same rows, and where each fit's are among them."""
    numbers: dict[tuple[bool, tuple[tuple[int, int, float], ...]], int] = {}
    places: list[Integers] = []
    for part in parts:
        keys = (
            (straight, tuple(factor for factor in zip(*factors, strict=True) if factor[0] >= 0))
            for *factors, straight in zip(*(array.tolist() for array in part[:4]), strict=True)
        )
        places.append(np.array([numbers.setdefault(key, len(numbers)) for key in keys], np.int64))
    width = max(1, max((len(factors) for _, factors in numbers), default=0))
    padded = [[*factors, *[(-1, 0, 0.0)] * (width - len(factors))] for _, factors in numbers]
    feature, order, knot = np.array(padded).reshape(-1, width, 3).transpose(2, 0, 1).copy()
    straight = np.array([key[0] for key in numbers], bool)
    merged = Terms(feature.astype(np.int64), order.astype(np.int64), knot, straight, parts[0].span)
    return merged, places
