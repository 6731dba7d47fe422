"""Evaluate each lane's fit: its predictors, its residuals, its loss and its curvature."""

from typing import NamedTuple

import numpy as np

from hal.basis.gram import Blocks, add_steps
from hal.basis.layout import Basis
from hal.basis.scan import Scratch, accumulate, count_visited
from hal.common.arrays import Booleans, Floats, Integers
from hal.common.jit import helper
from hal.common.simd import (
    LANES,
    aligned_zeros,
    load,
    multiply,
    multiply_add,
    splat,
    store,
    subtract,
    to_float,
)
from hal.solver.active_set import N_PANELS
from hal.solver.coupled import pin_level
from hal.solver.lanes import Data, Fits, Problem, Statuses
from hal.solver.losses import coupled_loss, pointwise

_LEAST_CURVATURE = 1e-12  # keeps the factor positive where fitted probabilities reach 0 or 1
# A few steps are added up from their bits, a vector of rows at a time, if that takes no more than
# this many additions for each one of the backward scan, which serves all lanes.
_DIRECT = 0.4


class Single(NamedTuple):
    """One lane's rows laid side by side, for a coupled loss.

    Under any other loss None takes its place, and Numba then compiles none of that code.
    """

    eta: Floats  # (n_predictors,)
    weight: Floats  # (n_rows,)
    residual: Floats  # (n_predictors,)
    state: Floats  # as `Data.curvature` has it
    columns: Floats  # (N_PANELS, n_predictors, LANES)
    spare: Floats  # (2 * n_rows, LANES) under Cox's loss


def make_single(problem: Problem) -> Single | None:
    if not problem.coupled:
        return None
    n_predictors = len(problem.offset)
    return Single(
        eta=np.zeros(n_predictors),
        weight=np.zeros(len(problem.y)),
        residual=np.zeros(n_predictors),
        state=np.zeros(problem.n_state),
        columns=aligned_zeros(N_PANELS, n_predictors, LANES),
        spare=aligned_zeros(2 * len(problem.risk_sets), LANES),
    )


@helper
def predict(
    basis: Basis,
    problem: Problem,
    data: Data,
    fits: Fits,
    status: Statuses,
    scratch: Scratch,
    blocks: Blocks,
) -> None:
    """Compute every lane's linear predictor."""
    coef = data.gradient  # borrowed: the scan that follows overwrites it
    for i in range(len(problem.offset)):
        store(data.eta, i * LANES, splat(problem.offset[i]))
    has_bits = len(basis.knot_bits) > 0 and len(problem.offset) == len(problem.y)
    scanned = 0
    for lane in range(len(status)):
        columns = fits.columns[lane, : status[lane]["size"]]
        direct = (len(columns) / LANES + 1) * len(problem.y)
        if has_bits and direct < _DIRECT * _backward_cost(basis, columns, data.used):
            add_steps(basis, columns, fits.coef[lane], blocks, data.eta, lane)
        else:
            scanned |= 1 << lane
    for section in range(len(data.used)):
        data.used[section] = False
    for lane in range(len(status)):
        columns = fits.columns[lane, : status[lane]["size"] * (scanned >> lane & 1)]
        for i in range(len(columns)):
            section = basis.column_section[columns[i]]
            if not data.used[section]:
                data.used[section] = True
                for column in range(basis.first_column[section], basis.first_column[section + 1]):
                    store(coef, column * LANES, splat(0.0))
            coef[columns[i], lane] = fits.coef[lane, i]
    accumulate(basis, coef, data.used, scratch, data.eta)


@helper
def _backward_cost(basis: Basis, columns: Integers, seen: Booleans) -> int:
    """Count the additions in a backward scan of the sections that hold these columns."""
    for section in range(len(seen)):
        seen[section] = False
    cost = 0
    for column in columns:
        section = basis.column_section[column]
        if not seen[section]:
            seen[section] = True
            cost += basis.first_step[section + 1] - basis.first_step[section]
            cost += count_visited(basis, section)
    return cost


@helper
def find_residuals(problem: Problem, data: Data, status: Statuses, single: Single | None) -> None:
    """Compute every lane's weighted residual, and its loss."""
    if problem.quadratic:
        squares = splat(0.0)
        for i in range(len(problem.y)):
            at = i * LANES
            halved = splat(problem.weight[i] / 2)
            errors = subtract(splat(problem.y[i]), load(data.eta, at))
            tested = multiply(to_float(load(data.test, at)), halved)
            squares = multiply_add(multiply(errors, errors), tested, squares)
            weight = multiply(to_float(load(data.train, at)), splat(problem.weight[i]))
            store(data.residual, at, multiply(errors, weight))
        store(data.totals, 0, squares)
        for lane in range(len(status)):
            status[lane]["loss"] = data.totals[lane]
        return
    for lane in range(len(status)):
        total = 0.0
        if single is not None:
            gather(problem, data, lane, single)
            total = _coupled_loss(problem, single, single.state)
            if len(problem.risk_sets):
                total += pin_level(single.eta, single.weight, single.residual)
            for i in range(len(single.eta)):
                data.residual[i, lane] = single.residual[i]
        else:
            for i in range(len(problem.y)):
                mass = problem.weight[i] * data.train[i, lane]
                if mass > 0:
                    loss, error, _ = pointwise(problem.loss, problem.y[i], data.eta[i, lane])
                    total += mass * loss
                    data.residual[i, lane] = mass * error
        status[lane]["loss"] = total


@helper
def gather(problem: Problem, data: Data, lane: int, single: Single) -> None:
    for i in range(len(single.eta)):
        single.eta[i] = data.eta[i, lane]
    for i in range(len(single.weight)):
        single.weight[i] = problem.weight[i] * data.train[i, lane]


@helper
def _coupled_loss(problem: Problem, single: Single, state: Floats) -> float:
    rows = problem.y, problem.risk_sets, single.eta, single.weight
    return coupled_loss(problem.loss, *rows, single.residual, state)


@helper
def note_curvature(problem: Problem, data: Data, lane: int, single: Single | None) -> None:
    """Keep the curvature at the present fit, which a factor is built on until it goes stale."""
    if single is not None:
        gather(problem, data, lane, single)
        _coupled_loss(problem, single, data.curvature[lane])
        return
    for i in range(len(problem.y)):
        curvature = pointwise(problem.loss, problem.y[i], data.eta[i, lane])[2]
        data.curvature[lane, i] = (
            problem.weight[i] * data.train[i, lane] * max(curvature, _LEAST_CURVATURE)
        )


@helper
def held_out_loss(problem: Problem, data: Data, lane: int, single: Single | None) -> float:
    """Return what a lane's validation rows add to the loss of its training rows.

    Under Cox's loss, that is the cross-validation of Verweij and van Houwelingen (1993).
    """
    if single is not None:
        gather(problem, data, lane, single)
        without = _coupled_loss(problem, single, single.state)
        for i in range(len(problem.y)):
            single.weight[i] += data.test[i, lane] * problem.weight[i]
        return _coupled_loss(problem, single, single.state) - without
    total = 0.0
    for i in range(len(problem.y)):
        if data.test[i, lane] > 0:
            loss = pointwise(problem.loss, problem.y[i], data.eta[i, lane])[0]
            total += data.test[i, lane] * problem.weight[i] * loss
    return total
