"""Chosen basis functions, in a form that can be evaluated at new rows."""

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
