"""The fits along a path of alphas."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from hal.basis.terms import Terms
from hal.common.arrays import Floats
from hal.common.errors import InputError
from hal.models.function import FittedFunction
from hal.solver.path import Trace
from hal.solver.task import Task


@dataclass(frozen=True, repr=False, eq=False)
class HALPath:
    """Every alpha that a fit solved, from the largest down.

    Attributes
    ----------
    alphas, intercepts, l1_norms : (n_alphas,) arrays
    coefs : (n_alphas, n_terms) sparse array
        Over all terms that are non-zero somewhere on the path.
    cv_risk, cv_std_error : (n_alphas,) arrays or None
        Held-out mean squared error or mean deviance, and its standard error across folds.
    """

    alphas: Floats
    intercepts: Floats
    l1_norms: Floats
    coefs: csr_array
    cv_risk: Floats | None
    cv_std_error: Floats | None
    _terms: Terms = field(repr=False)

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each alpha."""
        table = {
            "alpha": self.alphas,
            "n_terms": np.diff(self.coefs.indptr),
            "l1_norm": self.l1_norms,
        }
        if self.cv_risk is not None:
            table |= {"cv_risk": self.cv_risk, "cv_std_error": self.cv_std_error}
        return pd.DataFrame(table)

    def __repr__(self) -> str:
        return f"HALPath\n{self.to_frame()}"

    def function(self, index: int) -> FittedFunction:
        """Internal: return the fit at one of the alphas."""
        entries = slice(*self.coefs.indptr[index : index + 2])
        terms, coef = self.terms.take(self.coefs.indices[entries]), self.coefs.data[entries]
        return FittedFunction(terms, coef.copy(), float(self.intercepts[index]))

    @property
    def terms(self) -> Terms:
        return self._terms

    def interpolate(self, X: Floats, alpha: float) -> Floats:
        """Internal: return the linear predictor at any alpha, from the nearest two solved."""
        alphas = self.alphas
        if alpha < alphas[-1] * (1 - 1e-12) or (
            alpha > alphas[0] * (1 + 1e-12) and self.l1_norms[0]
        ):
            raise InputError(
                f"alpha={alpha:g} is outside the fitted path, {alphas[-1]:g} to {alphas[0]:g}. "
                "Fit again with that alpha."
            )
        place = float(np.interp(alpha, alphas[::-1], np.arange(len(alphas))[::-1]))
        upper, share = int(place), place % 1
        linear = self.function(upper)(X)
        return linear + share * (self.function(upper + 1)(X) - linear) if share else linear


def make_path(trace: Trace, task: Task) -> HALPath:
    """Put a solver's trace back on the outcome's own scale."""
    columns, coef = (np.concatenate(part) for part in zip(*trace.solutions, strict=True))
    n_alphas = len(trace.alphas)
    row = np.repeat(np.arange(n_alphas), [len(solution.coef) for solution in trace.solutions])
    coef = coef * task.scale
    intercepts = task.centre + np.bincount(row, coef * (columns == 0), n_alphas).astype(float)
    norms = np.bincount(row, np.abs(coef) * trace.penalty[columns], n_alphas).astype(float)
    order = np.lexsort([columns, row])
    order = order[columns[order] > 0]
    used, index = np.unique(columns[order], return_inverse=True)
    starts = np.searchsorted(row[order], np.arange(n_alphas + 1))
    coefs = csr_array((coef[order], index, starts), shape=(n_alphas, len(used)))
    risk = error = None
    if trace.risks:
        by_fold, sizes = 2 * task.scale**2 * np.array(trace.risks), task.fold_sizes()
        risk = np.average(by_fold, axis=1, weights=sizes)
        spread = np.average((by_fold - risk[:, None]) ** 2, axis=1, weights=sizes)
        error = np.sqrt(spread / max(len(sizes) - 1, 1))
    alphas = np.array(trace.alphas) * task.scale
    return HALPath(alphas, intercepts, norms, coefs, risk, error, trace.layout.terms(used))
