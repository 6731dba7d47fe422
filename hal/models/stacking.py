"""Weigh several fits by how well their average predicts held-out rows.

This is the stacking of Breiman (1996), and the Super Learner of van der Laan, Polley and Hubbard
(2007). Weights are pulled towards being equal, since a small study cannot tell them apart.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from hal.basis.evaluate import combine
from hal.common.arrays import Floats
from hal.models.search import Candidate
from hal.solver.path import fitted_values
from hal.solver.task import Task

# A fit gets no weight if it is clearly worse: the pull to equal weights would give it some.
_BEHIND = 0.4  # its risk is this share above the best fit's
_MOST_FOLDS = 0.75  # in this share of the folds, so that one outlier does not decide
_PARTS = 20  # weights are whole numbers of these, so that rounding errors do not move them
_LEAST = 0.09  # a fit with less weight would add many terms and next to nothing else


@dataclass(frozen=True)
class Member:
    candidate: Candidate
    values: Floats  # (n_lanes, n_predictors) at its best alpha, without the offset

    @classmethod
    def of(cls, task: Task, candidate: Candidate) -> "Member":
        trace = candidate.trace
        return cls(candidate, fitted_values(task, trace.layout, trace.best_by_lane))


@dataclass(frozen=True)
class Stack:
    members: list[Member]
    weights: Floats
    eta: Floats  # (n_lanes, n_predictors) of the average
    risk: float  # its mean held-out loss
    unit: float  # the change in that which is worth one of log-likelihood

    def weighted(self) -> list[tuple[Candidate, float]]:
        """List the members by rising weight. Of two that tie, the better fit is later."""
        pairs = zip((one.candidate for one in self.members), self.weights.tolist(), strict=True)
        return sorted(pairs, key=lambda pair: (pair[1], -pair[0].trace.best_risk))

    def extend(self, part: Task, task: Task) -> Floats:
        """Return what ``eta`` would be in all of a task's rows, having been fitted to a part."""
        X = task.rows.X.clip(part.rows.X.min(axis=0), part.rows.X.max(axis=0))
        values = np.zeros((len(self.eta), task.n_outputs, len(X)))
        for candidate, weight in self.weighted():
            layout = candidate.trace.layout
            for lane, (columns, coef) in enumerate(candidate.trace.best_by_lane if weight else ()):
                outputs = layout.basis.section_output[layout.basis.column_section[columns]]
                for output in range(task.n_outputs):
                    own = (outputs == output) & (coef != 0)
                    terms = layout.terms(columns[own])
                    values[lane, output] += weight * combine(terms, X, coef[own])
        return task.offset + part.centre + part.scale * values.reshape(len(values), -1)

    def share(self, splines: bool) -> float:
        return sum(weight for one, weight in self.weighted() if any(one.recipe.orders) == splines)


def stack(task: Task, members: list[Member], pull: float) -> Stack:
    """``pull`` is the strength of the pull to equal weights, in units of log-likelihood."""
    risks = np.array([member.candidate.trace.best_risk for member in members])
    lowest = float(risks.min())
    traces = (member.candidate.trace for member in members)
    by_fold = np.array([trace.risks[trace.best] for trace in traces])
    lead = by_fold[risks.argmin()]
    is_behind = by_fold - lead > _BEHIND * np.abs(task.loss.parameter_cost or lead)
    is_near = is_behind.mean(axis=1) < _MOST_FOLDS
    values = np.array(
        [member.values for member, near in zip(members, is_near, strict=True) if near]
    )
    count = len(values)
    size = task.fold_sizes.sum()
    floor = task.fold_floors.sum()

    def risk_and_slopes(weights: Floats) -> tuple[float, Floats]:
        total = -floor
        slopes = np.zeros(count)
        for fold in range(len(task.folds)):
            loss, residual = task.held_out_loss(task.offset + weights @ values[:, fold + 1], fold)
            total = total + loss
            slopes = slopes - values[:, fold + 1] @ residual
        return total / size, slopes / size

    # A class's or an event's loss is a log-likelihood already. Others are scaled by their noise.
    n_held_out = task.n_rows * size / task.rows.weight.sum()
    unit = (1.0 if task.loss.stratified else max(2 * lowest, 1e-14)) / n_held_out

    def objective(weights: Floats) -> tuple[float, Floats]:
        risk, slopes = risk_and_slopes(weights)
        away = weights - 1 / count
        value = risk / unit + pull * count * away @ away / 2
        gradient = slopes / unit + pull * count * away
        return value / scale, gradient / scale

    start = np.full(count, 1 / count)
    scale = pull + abs(risk_and_slopes(start)[0] - lowest) / unit
    found = minimize(
        objective,
        start,
        method="SLSQP",
        jac=True,
        bounds=[(0, 1)] * count,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like},
        tol=1e-10,
    )
    # Where noise is slight, even one part of a worse fit can spoil the best.
    best = np.eye(count)[risks[is_near].argmin()]
    weights = min(_rounded(found.x), best, key=lambda weights: objective(weights)[0])
    eta = task.offset + np.tensordot(weights, values, 1)
    every = np.zeros(len(members))
    every[is_near] = weights
    return Stack(members, every, eta, risk_and_slopes(weights)[0], unit)


def _rounded(weights: Floats) -> Floats:
    kept = np.where(weights >= min(_LEAST, weights.max()), weights, 0)
    exact = (_PARTS * kept / kept.sum()).round(2)
    parts = np.floor(exact)
    parts[np.argsort((parts - exact).round(2), kind="stable")[: _PARTS - int(parts.sum())]] += 1
    return np.asarray(parts / _PARTS)
