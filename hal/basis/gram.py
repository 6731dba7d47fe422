"""Inner products between the active columns and a batch of new ones.

Columns are rebuilt a block of rows at a time and never kept. Results go into *panels*, arrays of
shape (n_panels, n_columns, LANES) in which new column ``c`` is ``[c // LANES, :, c % LANES]``.
"""

from typing import NamedTuple

import numpy as np

from hal.basis.layout import Basis
from hal.common.arrays import Floats, Integers
from hal.common.jit import helper
from hal.common.simd import (
    LANES,
    add,
    aligned_zeros,
    count_common,
    load,
    multiply_add,
    splat,
    store,
    to_float,
)

# Rows, or words of 64 rows. One panel of them and one tile take 24 kB, within a first-level cache.
_BLOCK = 256
# Columns whose products are accumulated side by side, so that no multiplication waits for the one
# before it. The loops below are written out for 4.
_TILE = 4


class Blocks(NamedTuple):
    """Working space for one thread's inner products."""

    new_values: Floats  # (n_panels, _BLOCK, LANES)
    old_values: Floats  # (_TILE, _BLOCK)
    new_bits: Integers  # (n_panels, _BLOCK, LANES)
    old_bits: Integers  # (_TILE, _BLOCK)


def make_blocks(n_panels: int) -> Blocks:
    new, old = aligned_zeros(n_panels, _BLOCK, LANES), aligned_zeros(_TILE, _BLOCK)
    return Blocks(new, old, new.view(np.int64), old.view(np.int64))


@helper
def _column_values(basis: Basis, column: int, start: int, out: Floats) -> None:
    section = basis.column_section[column]
    for i in range(len(out)):
        out[i] = 1.0
    for slot in range(basis.section_degree[section]):
        axis, knot = basis.section_axes[section, slot], basis.column_knots[column, slot]
        if basis.axis_order[axis] == 0:
            level = basis.levels[axis, start:]
            for i in range(len(out)):
                out[i] = out[i] if level[i] >= knot else 0.0
        for _ in range(basis.axis_order[axis]):
            unit, at = basis.unit[basis.axis_unit[axis], start:], basis.knot_unit[knot]
            for i in range(len(out)):
                out[i] *= max(unit[i] - at, 0.0)


@helper
def _column_bits(basis: Basis, column: int, start: int, mask: Integers, out: Integers) -> None:
    degree = basis.section_degree[basis.column_section[column]]
    if degree == 0:
        for i in range(len(out)):
            out[i] = mask[i]
        return
    first = basis.knot_bits[basis.column_knots[column, 0], start:]
    last = basis.knot_bits[basis.column_knots[column, degree - 1], start:]
    for i in range(len(out)):
        out[i] = first[i] & last[i] & mask[i]
    for slot in range(1, degree - 1):
        bits = basis.knot_bits[basis.column_knots[column, slot], start:]
        for i in range(len(out)):
            out[i] &= bits[i]


@helper
def weighted_products(
    basis: Basis, columns: Integers, n_new: int, weight: Floats, blocks: Blocks, panels: Floats
) -> None:
    """Add to ``panels`` the products of ``columns`` with their last ``n_new``, under ``weight``."""
    new, old, n_old = blocks.new_values, blocks.old_values, len(columns) - n_new
    for start in range(0, len(weight), _BLOCK):
        part = weight[start : start + _BLOCK]
        for c in range(n_new):
            _column_values(basis, columns[n_old + c], start, old[0, : len(part)])
            for i in range(len(part)):
                new[c // LANES, i, c % LANES] = old[0, i] * part[i]
        for first in range(0, len(columns), _TILE):
            for j in range(min(_TILE, len(columns) - first)):
                _column_values(basis, columns[first + j], start, old[j, : len(part)])
            for panel in range((n_new + LANES - 1) // LANES):
                at = (panel * panels.shape[1] + first) * LANES
                a, b = load(panels, at), load(panels, at + LANES)
                c2, d = load(panels, at + 2 * LANES), load(panels, at + 3 * LANES)
                for i in range(len(part)):
                    values = load(new, (panel * _BLOCK + i) * LANES)
                    a = multiply_add(values, splat(old[0, i]), a)
                    b = multiply_add(values, splat(old[1, i]), b)
                    c2 = multiply_add(values, splat(old[2, i]), c2)
                    d = multiply_add(values, splat(old[3, i]), d)
                for j, total in enumerate((a, b, c2, d)):
                    store(panels, at + j * LANES, total)


@helper
def counted_products(
    basis: Basis, columns: Integers, n_new: int, mask: Integers, blocks: Blocks, panels: Floats
) -> None:
    """As `weighted_products`, for indicators on the equally weighted rows set in ``mask``."""
    new, old, n_old = blocks.new_bits, blocks.old_bits, len(columns) - n_new
    for start in range(0, len(mask), _BLOCK):
        part = mask[start : start + _BLOCK]
        for c in range(n_new):
            _column_bits(basis, columns[n_old + c], start, part, old[0, : len(part)])
            for i in range(len(part)):
                new[c // LANES, i, c % LANES] = old[0, i]
        for first in range(0, len(columns), _TILE):
            for j in range(min(_TILE, len(columns) - first)):
                _column_bits(basis, columns[first + j], start, part, old[j, : len(part)])
            for panel in range((n_new + LANES - 1) // LANES):
                a = b = c2 = d = splat(np.int64(0))
                for i in range(len(part)):
                    bits = load(new, (panel * _BLOCK + i) * LANES)
                    a = count_common(bits, splat(old[0, i]), a)
                    b = count_common(bits, splat(old[1, i]), b)
                    c2 = count_common(bits, splat(old[2, i]), c2)
                    d = count_common(bits, splat(old[3, i]), d)
                for j, count in enumerate((a, b, c2, d)):
                    at = (panel * panels.shape[1] + first + j) * LANES
                    store(panels, at, add(load(panels, at), to_float(count)))
