"""Find a batch's inner products with a lane's active columns, in the cheapest way open to it.

Multiplying out takes a pass over the rows for each active column. A scan gives the products with
the whole basis at once, so it is cheaper for a large fit. But its splines lose digits to
cancellation, which only a rough fit can spare.
"""

from typing import NamedTuple

from hal.basis.gram import (
    Blocks,
    counted_products,
    make_blocks,
    products_with,
    weighted_products,
    write_columns,
)
from hal.basis.layout import Basis
from hal.basis.scan import Scratch, correlate, count_additions, make_scratch
from hal.common.arrays import Floats, Integers
from hal.common.jit import helper
from hal.common.simd import LANES, aligned_zeros, load, multiply, splat, store
from hal.solver.active_set import N_PANELS
from hal.solver.coupled import cox_curve, multinomial_curve
from hal.solver.evaluation import Single, gather
from hal.solver.lanes import Data, LaneStatus, Problem

_SCANNED_ADDITION = 7.0  # its measured cost, in additions of a product that is multiplied out


class Room(NamedTuple):
    """One thread's working space for scans and inner products."""

    blocks: Blocks
    scratch: Scratch
    values: Floats  # (n_rows, LANES) a panel's columns, times the curvature
    products: Floats  # (n_columns, LANES) and their products with the whole basis


def make_room(basis: Basis, problem: Problem, may_scan: bool) -> Room:
    values = aligned_zeros(len(problem.y) if may_scan else 0, LANES)
    products = aligned_zeros(len(problem.penalty) if may_scan else 0, LANES)
    return Room(make_blocks(N_PANELS), make_scratch(basis), values, products)


def fewest_to_scan(basis: Basis) -> float:
    """Return the number of active columns from which a scan is the cheaper way."""
    return float(_SCANNED_ADDITION * count_additions(basis) / basis.row_cell.shape[1])


@helper
def find_products(
    basis: Basis,
    problem: Problem,
    data: Data,
    lane: int,
    state: LaneStatus,
    columns: Integers,
    n_new: int,
    single: Single | None,
    room: Room,
    panels: Floats,
) -> None:
    """Fill ``panels`` with the products of ``columns`` and their last ``n_new``."""
    for panel in range(n_new // LANES + 1):
        for i in range(len(columns)):
            store(panels, (panel * panels.shape[1] + i) * LANES, splat(0.0))
    if n_new == 0:
        return
    if state["counted"]:
        counted_products(basis, columns, n_new, data.mask[lane], room.blocks, panels)
    elif single is not None:
        _coupled_products(basis, problem, data, lane, columns, n_new, single, room.blocks, panels)
    elif len(columns) >= state["fewest_to_scan"]:
        _scanned_products(basis, columns, n_new, data.curvature[lane], room, panels)
    else:
        weighted_products(basis, columns, n_new, data.curvature[lane], room.blocks, panels)


@helper
def _scanned_products(
    basis: Basis, columns: Integers, n_new: int, weight: Floats, room: Room, panels: Floats
) -> None:
    """As `hal.basis.gram.weighted_products`, by one scan for each panel."""
    new = columns[len(columns) - n_new :]
    values = room.values
    for panel in range((n_new + LANES - 1) // LANES):
        write_columns(basis, new[panel * LANES : (panel + 1) * LANES], room.blocks, values)
        for i in range(len(values)):
            store(values, i * LANES, multiply(load(values, i * LANES), splat(weight[i])))
        correlate(basis, values, room.scratch, room.products)
        for i in range(len(columns)):
            found = load(room.products, columns[i] * LANES)
            store(panels, (panel * panels.shape[1] + i) * LANES, found)


@helper
def _coupled_products(
    basis: Basis,
    problem: Problem,
    data: Data,
    lane: int,
    columns: Integers,
    n_new: int,
    single: Single,
    blocks: Blocks,
    panels: Floats,
) -> None:
    """As `hal.basis.gram.weighted_products`, under a Hessian that is not diagonal."""
    gather(problem, data, lane, single)
    new = columns[len(columns) - n_new :]
    state = data.curvature[lane]
    for panel in range((n_new + LANES - 1) // LANES):
        values = single.columns[panel]
        write_columns(basis, new[panel * LANES : (panel + 1) * LANES], blocks, values)
        if len(problem.risk_sets):
            cox_curve(problem.y, problem.risk_sets, single.weight, state, values, single.spare)
        else:
            multinomial_curve(single.weight, state, values)
    products_with(basis, columns, n_new, single.columns, blocks, panels)
