"""A fitted function: an intercept, plus terms times coefficients."""

import operator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from hal.basis.terms import Terms
from hal.common.arrays import Floats


@dataclass(frozen=True)
class FittedFunction:
    """Evaluates terms. The kernels load on first use, so that `at` works without Numba."""

    terms: Terms
    coef: Floats
    intercept: float

    def __call__(self, X: Floats) -> Floats:
        """Return the value in each row of features. It does not depend on the other rows."""
        from hal.basis.evaluate import combine

        return self.intercept + combine(self.terms, X, self.coef)

    def at(self, row: Floats) -> float:
        """Return the value at one row of features."""
        # Added in order, as the kernel adds them, so that a fit of steps agrees to the last bit.
        return self.intercept + reduce(operator.add, (self.coef * self.terms.at(row)).tolist(), 0.0)

    def basis(self, X: Floats) -> Floats:
        """Return ones and then the terms, with shape (1 + n_terms, n_rows)."""
        from hal.basis.evaluate import evaluate

        return np.concatenate([np.ones((1, len(X))), evaluate(self.terms, X)])

    def from_basis(self, basis: Floats) -> Floats:
        """Return the values, given what `basis` returned."""
        return np.r_[self.intercept, self.coef] @ basis
