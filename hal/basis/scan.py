"""Multiply by the basis and by its transpose, for eight lanes at once.

A product of hinges expands into monomials of the row times monomials of the knot, so a section
makes one *pass* over its plan for each monomial. Features are on [0, 1], which bounds cancellation.
Passes whose cells fit in the cache together form a *bundle*, and share one reading of the rows.
Where there are several outputs, one's rows follow another's, and a section has those of its own.
A section that is zero in most rows, as one of a category is, visits only its *live* rows.
"""

import math
from typing import NamedTuple

import numpy as np

from hal.basis.layout import Basis
from hal.common.arrays import Booleans, Floats, Integers
from hal.common.jit import boolean, helper, integer, kernel
from hal.common.simd import (
    LANES,
    add,
    add_if,
    aligned_zeros,
    load,
    multiply,
    multiply_add,
    splat,
    store,
)

# A cell or a row is one vector, of 64 bytes.
_BUNDLE_CELLS = 8192  # 512 kB, within a second-level cache
_BLOCK = 256  # rows: 16 kB, which stay in the first-level cache for all of a bundle's passes
_CACHED_ROWS = 8192  # so few rows stay in the cache anyway, and bundling would save nothing


class Scratch(NamedTuple):
    """One thread's schedule of passes, and its working space."""

    passes: Integers  # (n_passes, 3) section, monomial, and the first of its cells
    first_pass: Integers  # (n_bundles + 1,)
    cells: Floats  # (most cells in a bundle, LANES)
    row_factor: Floats  # (_BLOCK,)
    knot_factor: Floats  # (most columns in a section,)


def make_scratch(basis: Basis) -> Scratch:
    room = _BUNDLE_CELLS if basis.row_cell.shape[1] > _CACHED_ROWS else 0
    orders = basis.axis_order.tolist()
    n_columns = np.diff(basis.first_column)
    passes: list[tuple[int, int, int]] = []
    first_pass = [0]
    used = 0
    most = 0
    for section in np.flatnonzero(n_columns).tolist():
        axes = basis.section_axes[section, : basis.section_degree[section]].tolist()
        n_cells = int(basis.section_cells[section])
        for monomial in range(math.prod(orders[axis] + 1 for axis in axes)):
            if used and used + n_cells > room:
                first_pass.append(len(passes))
                used = 0
            passes.append((section, monomial, used))
            used += n_cells
            most = max(most, used)
    schedule = np.array(passes, np.int64), np.array([*first_pass, len(passes)], np.int64)
    return Scratch(*schedule, aligned_zeros(most, LANES), np.ones(_BLOCK), np.ones(n_columns.max()))


def count_support(basis: Basis) -> Floats:
    """Count the rows at or above each column's knot."""
    steps_only = basis._replace(axis_order=np.zeros_like(basis.axis_order))
    ones = np.ones(((basis.section_output.max() + 1) * basis.row_cell.shape[1], LANES))
    counts = np.empty((len(basis.column_cell), LANES))
    correlate(steps_only, ones, make_scratch(basis), counts)
    return counts[:, 0]


def count_additions(basis: Basis) -> int:
    """Count a scan's additions: each monomial of a section visits its rows and takes its steps."""
    is_axis = np.arange(basis.section_axes.shape[1]) < basis.section_degree[:, None]
    orders = np.append(basis.axis_order, 0)[np.where(is_axis, basis.section_axes, -1)]
    n_live = np.diff(basis.first_live)
    n_visited = np.where(n_live, n_live, basis.row_cell.shape[1])
    return int((orders + 1).prod(axis=1) @ (n_visited + np.diff(basis.first_step)))


@helper
def count_visited(basis: Basis, section: int) -> int:
    n_live = int(basis.first_live[section + 1] - basis.first_live[section])
    return n_live if n_live else basis.row_cell.shape[1]


@helper
def _visit(
    basis: Basis, one_pass: Integers, start: int, scratch: Scratch, rows: Floats, forwards: bool
) -> None:
    """Add a block of a pass's rows to their cells, or else its cells to their rows."""
    section = one_pass[0]
    monomial = one_pass[1]
    count = min(_BLOCK, count_visited(basis, section) - start)
    if count <= 0:
        return
    live = basis.live_rows[basis.first_live[section] + start : basis.first_live[section + 1]]
    factor = scratch.row_factor[:count]
    for i in range(count if len(basis.unit) else 0):
        factor[i] = 1.0
    for slot in range(basis.section_degree[section]):
        axis = basis.section_axes[section, slot]
        monomial, power = divmod(monomial, basis.axis_order[axis] + 1)
        for _ in range(power):
            unit = basis.unit[basis.axis_unit[axis]]
            if len(live):
                for i in range(count):
                    factor[i] *= unit[np.uint32(live[i])]
            else:
                unit = unit[start:]
                for i in range(count):
                    factor[i] *= unit[i]

    cells = scratch.cells[one_pass[2] :]
    row_cell = basis.row_cell[section]
    rows = rows[basis.section_output[section] * len(row_cell) :]
    if len(live):
        for i in range(count):
            row = integer(live[i])
            if forwards:
                _add_multiple(rows, row, factor[i], cells, integer(row_cell[np.uint32(row)]))
            else:
                _add_multiple(cells, integer(row_cell[np.uint32(row)]), factor[i], rows, row)
    elif forwards:
        sum_rows(row_cell[start : start + count], factor, rows[start:], cells)
    else:
        spread_cells(row_cell[start : start + count], factor, cells, rows[start:])


@helper
def _add_multiple(source: Floats, row: int, factor: float, target: Floats, to: int) -> None:
    value = load(source, row * LANES)
    store(target, to * LANES, multiply_add(value, splat(factor), load(target, to * LANES)))


@helper
def _knot_factors(basis: Basis, section: int, monomial: int, out: Floats) -> None:
    """Write the monomial's coefficient in each of the section's columns."""
    knots = basis.column_knots[basis.first_column[section] : basis.first_column[section + 1]]
    for j in range(len(knots)):
        out[j] = 1.0
    for slot in range(basis.section_degree[section]):
        order = basis.axis_order[basis.section_axes[section, slot]]
        monomial, power = divmod(monomial, order + 1)
        multiple = -2.0 if order == 2 and power == 1 else -1.0
        for _ in range(order - power):
            for j in range(len(knots)):
                out[j] *= multiple * basis.knot_unit[knots[j, slot]]


@helper
def sum_rows(row_cell: Integers, factor: Floats, rows: Floats, cells: Floats) -> None:
    """Add each row, times its factor, to its cell."""
    for i in range(len(row_cell)):
        at = row_cell[i] * LANES
        value = load(rows, i * LANES)
        store(cells, at, multiply_add(value, splat(factor[i]), load(cells, at)))


@helper
def spread_cells(row_cell: Integers, factor: Floats, cells: Floats, rows: Floats) -> None:
    """Add to each row its cell, times its factor."""
    for i in range(len(row_cell)):
        value = load(cells, row_cell[i] * LANES)
        store(rows, i * LANES, multiply_add(value, splat(factor[i]), load(rows, i * LANES)))


@helper
def run_steps(steps: Integers, cells: Floats) -> None:
    """Follow a plan's steps, which leave in each knot's cell the sum at or above it."""
    total = splat(0.0)
    for step in range(len(steps)):
        source = steps[step, 0]
        at = steps[step, 1] * LANES
        total = add_if(source & 1 == 1, total, load(cells, (source >> 1) * LANES))
        store(cells, at, add(load(cells, at), total))


@kernel
def correlate(basis: Basis, residual: Floats, scratch: Scratch, out: Floats) -> None:
    """Set ``out`` (n_columns, LANES) to the transposed basis times ``residual`` (n_rows, LANES)."""
    knot_factor = scratch.knot_factor
    splines = len(basis.unit) > 0
    n_rows = basis.row_cell.shape[1]
    for bundle in range(len(scratch.first_pass) - 1):
        passes = scratch.passes[scratch.first_pass[bundle] : scratch.first_pass[bundle + 1]]
        for cell in range(passes[-1, 2] + basis.section_cells[passes[-1, 0]]):
            store(scratch.cells, cell * LANES, splat(0.0))
        for start in range(0, n_rows, _BLOCK):
            for p in range(len(passes)):
                _visit(basis, passes[p], start, scratch, residual, boolean(True))

        for p in range(len(passes)):
            section = passes[p, 0]
            monomial = passes[p, 1]
            cells = scratch.cells[passes[p, 2] :]
            run_steps(basis.steps[basis.first_step[section] : basis.first_step[section + 1]], cells)
            if splines:
                _knot_factors(basis, section, monomial, knot_factor)
            first = basis.first_column[section]
            column_cell = basis.column_cell[first : basis.first_column[section + 1]]
            for j in range(len(column_cell)):
                at = (first + j) * LANES
                value = load(cells, column_cell[j] * LANES)
                before = load(out, at) if monomial else splat(0.0)
                store(out, at, multiply_add(value, splat(knot_factor[j]), before))


@kernel
def accumulate(basis: Basis, coef: Floats, used: Booleans, scratch: Scratch, out: Floats) -> None:
    """Add to ``out`` (n_rows, LANES) the ``used`` sections times ``coef`` (n_columns, LANES).

    This is `correlate` run backwards.
    """
    knot_factor = scratch.knot_factor
    splines = len(basis.unit) > 0
    n_rows = basis.row_cell.shape[1]
    for bundle in range(len(scratch.first_pass) - 1):
        passes = scratch.passes[scratch.first_pass[bundle] : scratch.first_pass[bundle + 1]]
        for p in range(len(passes)):
            section = passes[p, 0]
            cells = scratch.cells[passes[p, 2] :]
            if not used[section]:
                continue
            for cell in range(basis.section_cells[section]):
                store(cells, cell * LANES, splat(0.0))
            if splines:
                _knot_factors(basis, section, passes[p, 1], knot_factor)
            first = basis.first_column[section]
            column_cell = basis.column_cell[first : basis.first_column[section + 1]]
            for j in range(len(column_cell)):
                value = multiply(load(coef, (first + j) * LANES), splat(knot_factor[j]))
                store(cells, column_cell[j] * LANES, value)
            steps = basis.steps[basis.first_step[section] : basis.first_step[section + 1]]
            total = splat(0.0)
            keep = False
            for back in range(len(steps)):
                step = np.uint64(len(steps) - 1 - back)
                at = (steps[step, 0] >> 1) * LANES
                total = add_if(keep, total, load(cells, steps[step, 1] * LANES))
                keep = steps[step, 0] & 1 == 1
                store(cells, at, add(load(cells, at), total))

        for start in range(0, n_rows, _BLOCK):
            for p in range(len(passes)):
                if used[passes[p, 0]]:
                    _visit(basis, passes[p], start, scratch, out, boolean(False))
