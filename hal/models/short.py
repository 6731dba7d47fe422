"""Cut a fit down to a stated number of terms.

The terms are chosen, and fitted by weighted least squares, to follow the full fit's own values.
Those have shed most of the noise, so no more shrinkage is needed. Each fold does the same from its
own fit and its own rows, so the held-out loss allows for the choice.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from hal.basis.evaluate import evaluate
from hal.basis.terms import Terms, merge
from hal.common.arrays import Floats, Integers
from hal.common.threads import one_thread
from hal.models.function import FittedFunction
from hal.models.path import HALPath, best_level, risk_and_error
from hal.models.subsets import best_subset
from hal.solver.lockstep import Solution
from hal.solver.path import Trace, fitted_values
from hal.solver.task import Task

_MOST_ROWS = 16_000
_MOST_OFFERED = 500  # terms, by each basis that was tried
_BLOCK = 2048  # rows at a time, which bounds the memory
# Of the mean curvature, added to each row's. A row whose class is nearly certain costs nothing to
# miss by a little, but much to miss by a lot.
_FLOOR = 0.1


def count_terms(paths: Sequence[HALPath], index: int) -> int:
    return len(merge([path.function(index).terms for path in paths])[0].feature)


def shorten(
    task: Task, members: Sequence[tuple[Trace, float]], max_terms: int, alpha: float
) -> list[HALPath]:
    """Return a path of one fit for each output. Members with no weight only offer their terms."""
    n_lanes = len(_lanes(members[-1][0]))
    full = sum(weight * fitted_values(task, x.layout, _lanes(x)) for x, weight in members if weight)
    uses = [np.ones(len(task.y), np.int16), *(train for train, _ in task.folds)]
    with one_thread():
        fits = [
            _follow(task, _offered(members, lane), np.asarray(full)[lane], uses[lane], max_terms)
            for lane in range(n_lanes)
        ]
    whole, *folds = (task.offset + np.concatenate([x(task.rows.X) for x in fit]) for fit in fits)
    risks = [task.fold_risks(folds)] if folds else []
    levels = best_level(task, whole)
    norm = task.scale * sum(np.abs(function.coef).sum() for function in fits[0])
    return [
        HALPath(
            np.array([alpha]),
            np.array([task.centre + task.scale * (function.intercept + level)]),
            np.array([norm]),
            csr_array(task.scale * function.coef[None]),
            *risk_and_error(risks, task),
            function.terms,
        )
        for function, level in zip(fits[0], levels, strict=True)
    ]


def _lanes(trace: Trace) -> list[Solution]:
    return trace.best_by_lane or [trace.solutions[-1]]


def _offered(members: Sequence[tuple[Trace, float]], lane: int) -> Terms:
    """Take each member's terms in the order in which they joined its path."""
    offers = []
    for trace, _ in members:
        earlier = [lanes[lane] for lanes in trace.by_lane[: trace.best]]
        columns = np.concatenate([x.columns for x in (*earlier, _lanes(trace)[lane])])
        columns = columns[np.sort(np.unique(columns, return_index=True)[1])]
        basis = trace.layout.basis
        columns = columns[basis.section_degree[basis.column_section[columns]] > 0]
        offers.append(trace.layout.terms(columns[:_MOST_OFFERED]))
    return merge(offers)[0]


def _follow(
    task: Task, terms: Terms, full: Floats, uses: Integers, max_terms: int
) -> list[FittedFunction]:
    rows = np.flatnonzero(uses)
    rows = rows[:: len(rows) // _MOST_ROWS + 1]
    targets = full.reshape(task.n_outputs, -1)[:, rows]
    offset = task.offset.reshape(task.n_outputs, -1)[:, rows]
    curvature = task.loss.curvature((targets + offset).T)
    weight = (task.rows.weight * uses)[rows] * (curvature + _FLOOR * curvature.mean())
    weight = weight / weight.sum()

    count = len(terms.feature)
    means = np.zeros(count + len(targets))
    moments = np.zeros((len(means), len(means)))
    for start in range(0, len(rows), _BLOCK):
        part = slice(start, start + _BLOCK)
        values = np.vstack([evaluate(terms, task.rows.X[rows[part]]), targets[:, part]])
        means += values @ weight[part]
        values *= np.sqrt(weight[part])
        moments += values @ values.T
    covariance = moments - np.outer(means, means)
    varying = np.flatnonzero((covariance.diagonal() > 1e-10 * moments.diagonal())[:count])
    gram = covariance[np.ix_(varying, varying)]
    places, coefs = best_subset(gram, covariance[varying, count:], max_terms)
    chosen = varying[places]
    intercepts = means[count:] - means[chosen] @ coefs
    return [
        FittedFunction(terms.take(chosen), coef.copy(), float(intercept))
        for coef, intercept in zip(coefs.T, intercepts, strict=True)
    ]
