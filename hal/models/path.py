"""The fits along a path of alphas."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.optimize import root
from scipy.sparse import csr_array

from hal.basis.terms import Terms, merge
from hal.common.arrays import Floats
from hal.common.errors import InputError
from hal.models.function import FittedFunction
from hal.solver.path import Trace, fitted_values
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
        terms = self.terms.take(self.coefs.indices[entries])
        coef = self.coefs.data[entries]
        return FittedFunction(terms, coef.copy(), float(self.intercepts[index]))

    @property
    def terms(self) -> Terms:
        """Internal: the terms behind ``coefs``."""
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
        upper = int(place)
        share = place % 1
        linear = self.function(upper)(X)
        return linear + share * (self.function(upper + 1)(X) - linear) if share else linear


def make_paths(trace: Trace, task: Task) -> list[HALPath]:
    """Put a solver's trace back on the outcome's own scale, as a path for each output."""
    columns, coef = (np.concatenate(part) for part in zip(*trace.solutions, strict=True))
    n_alphas = len(trace.alphas)
    basis = trace.layout.basis
    row = np.repeat(np.arange(n_alphas), [len(solution.coef) for solution in trace.solutions])
    coef = coef * task.scale
    section = basis.column_section[columns]
    norms = np.bincount(row, np.abs(coef) * trace.penalty[columns], n_alphas).astype(float)
    alphas = np.array(trace.alphas) * task.scale
    risk = risk_and_error(trace.risks, task)
    paths = []
    for output in range(task.n_outputs):
        is_own = basis.section_output[section] == output
        is_term = basis.section_degree[section] > 0
        intercepts = task.centre + np.bincount(row, coef * (is_own & ~is_term), n_alphas)
        order = np.lexsort([columns, row])
        order = order[(is_own & is_term)[order]]
        used, index = np.unique(columns[order], return_inverse=True)
        starts = np.searchsorted(row[order], np.arange(n_alphas + 1))
        coefs = csr_array((coef[order], index, starts), shape=(n_alphas, len(used)))
        terms = trace.layout.terms(used)
        paths.append(HALPath(alphas, intercepts.astype(float), norms, coefs, *risk, terms))
    return paths


def risk_and_error(risks: Sequence[Floats], task: Task) -> tuple[Floats | None, Floats | None]:
    if not risks:
        return None, None
    by_fold = 2 * task.scale**2 * np.array(risks)
    sizes = task.fold_sizes
    risk = np.average(by_fold, axis=1, weights=sizes)
    spread = np.average((by_fold - risk[:, None]) ** 2, axis=1, weights=sizes)
    return risk, np.sqrt(spread / max(len(sizes) - 1, 1))


def average_paths(members: Sequence[tuple[Trace, float]], task: Task, step: float) -> list[HALPath]:
    """Average traces whose alphas fall by the same step, lined up at each one's best.

    A trace that starts later, or ends sooner, keeps its first or last fit. Alphas are the last's.
    """
    shifts = np.arange(
        -max(trace.best for trace, _ in members),
        max(len(trace.alphas) - trace.best for trace, _ in members),
    )
    lined_up = [
        (trace, weight, np.clip(trace.best + shifts, 0, len(trace.alphas) - 1))
        for trace, weight in members
    ]
    risks = []
    levels = np.zeros((len(shifts), task.n_outputs))
    for place in range(len(shifts)):
        whole, *folds = task.offset + sum(
            weight * fitted_values(task, trace.layout, trace.by_lane[indices[place]])
            for trace, weight, indices in lined_up
        )
        risks.append(task.fold_risks(folds))
        if len(members) > 1:
            levels[place] = best_level(task, whole)

    averaged = []
    lead = members[-1][0]
    by_output = zip(*(make_paths(trace, task) for trace, _ in members), strict=True)
    for intercepts, paths in zip(levels.T.copy(), by_output, strict=True):
        terms, places = merge([path.terms for path in paths])
        coefs = np.zeros((len(shifts), len(terms.feature)))
        for path, where, (_, weight, indices) in zip(paths, places, lined_up, strict=True):
            np.add.at(coefs.T, where, weight * path.coefs[indices].toarray().T)
            intercepts += weight * path.intercepts[indices]
        averaged.append((intercepts, coefs, terms))
    alphas = task.scale * lead.alphas[lead.best] * step ** shifts.astype(float)
    norms = np.sum([np.abs(coefs).sum(axis=1) for _, coefs, _ in averaged], axis=0)
    risk = risk_and_error(risks, task)
    return [
        HALPath(alphas, intercepts, norms, csr_array(coefs), *risk, terms)
        for intercepts, coefs, terms in averaged
    ]


def best_level(task: Task, eta: Floats) -> Floats:
    """Return what to add to each intercept. An average of log odds is too sure of a rare event."""
    shifts = np.zeros(task.n_outputs)
    if task.loss.quadratic or len(task.follow_up):
        return shifts  # least squares is level already, and Cox's model has no intercept
    every = np.ones(len(task.y), np.int16)
    total = task.rows.weight.sum()

    def excess(shifts: Floats) -> Floats:
        residual = task.summed_loss(eta + shifts.repeat(len(every)), every)[1]
        # The slight pull to zero settles what the data leave open, such as a shift of every class.
        return residual.reshape(len(shifts), -1).sum(axis=1) / total - 1e-9 * shifts

    return np.asarray(root(excess, shifts, method="lm").x)
