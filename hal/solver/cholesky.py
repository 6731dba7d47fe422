"""An upper Cholesky factor ``R`` of the active Gram matrix, under insertions and deletions.

A dependent column gets a tiny positive pivot instead of special treatment. The Newton step then
runs far along the null direction and stops at the first sign change, which is the exchange that
the lasso needs. Gradients are always recomputed from the data, so the pivot biases nothing.

Only the triangle is stored, row after row: ``R[i, j]`` is ``factor[row_start(capacity, i) + j]``.
Each row has one spare place before its diagonal, which a deletion needs.
"""

import math

from hal.common.arrays import Floats
from hal.common.jit import helper, kernel
from hal.common.simd import LANES, load, multiply, multiply_add, splat, store, subtract

_SMALLEST_PIVOT = 1e-12  # squared, relative to the column's own squared norm
#: Rows of the factor that are applied in one pass. The loops below are written out for 4.
DEPTH = 4


def factor_length(capacity: int) -> int:
    """Return the triangle's ``capacity * (capacity + 1) / 2`` places, and a spare for each row."""
    return capacity * (capacity + 3) // 2


@helper
def row_start(capacity: int, row: int) -> int:
    return row * capacity - (row * (row - 1) >> 1) + 1


@kernel
def widen(memory: Floats, old_start: int, old: int, new_start: int, new: int) -> None:
    """Move a factor of capacity ``old`` up in memory, into the layout of capacity ``new``."""
    for i in range(old - 1, -1, -1):
        for j in range(old - 1, i - 1, -1):
            memory[new_start + row_start(new, i) + j] = memory[old_start + row_start(old, i) + j]


@helper
def solve_panels(factor: Floats, size: int, panels: Floats, n_panels: int) -> None:
    """Solve ``R.T @ x = panel`` in place, for ``panels`` (n_panels, capacity, LANES)."""
    capacity = panels.shape[1]
    for top in range(0, size, DEPTH):
        bottom = min(top + DEPTH, size)
        for panel in range(n_panels):
            base = panel * panels.shape[1] * LANES
            for i in range(top, bottom):
                value = load(panels, base + i * LANES)
                for j in range(top, i):
                    entry = splat(-factor[row_start(capacity, j) + i])
                    value = multiply_add(load(panels, base + j * LANES), entry, value)
                store(
                    panels,
                    base + i * LANES,
                    multiply(value, splat(1 / factor[row_start(capacity, i) + i])),
                )
            if bottom == size:
                continue
            at = base + top * LANES
            a = subtract(splat(0.0), load(panels, at))
            b = subtract(splat(0.0), load(panels, at + LANES))
            c = subtract(splat(0.0), load(panels, at + 2 * LANES))
            d = subtract(splat(0.0), load(panels, at + 3 * LANES))
            row_a = factor[row_start(capacity, top) + bottom :]
            row_b = factor[row_start(capacity, top + 1) + bottom :]
            row_c = factor[row_start(capacity, top + 2) + bottom :]
            row_d = factor[row_start(capacity, top + 3) + bottom :]
            for i in range(size - bottom):
                at = base + (bottom + i) * LANES
                value = multiply_add(a, splat(row_a[i]), load(panels, at))
                value = multiply_add(b, splat(row_b[i]), value)
                value = multiply_add(c, splat(row_c[i]), value)
                store(panels, at, multiply_add(d, splat(row_d[i]), value))


@helper
def back_substitute(factor: Floats, size: int, known: int, target: Floats, x: Floats) -> None:
    """In solving ``R @ x = target``, start the DEPTH entries before ``x[known:size]``."""
    capacity, tail = len(target), x[known:size]
    row_a = factor[row_start(capacity, known - 1) + known :]
    row_b = factor[row_start(capacity, max(known - 2, 0)) + known :]
    row_c = factor[row_start(capacity, max(known - 3, 0)) + known :]
    row_d = factor[row_start(capacity, max(known - 4, 0)) + known :]
    a = b = c = d = 0.0
    for j in range(len(tail)):
        a, b = a + row_a[j] * tail[j], b + row_b[j] * tail[j]
        c, d = c + row_c[j] * tail[j], d + row_d[j] * tail[j]
    for back, total in enumerate((a, b, c, d)):
        if back < known:
            x[known - 1 - back] = target[known - 1 - back] - total


@helper
def project(panels: Floats, size: int, n_panels: int, vector: Floats, out: Floats) -> None:
    """Set ``out`` (n_panels * LANES,) to the solved columns' products with ``vector`` (size,)."""
    for panel in range(n_panels):
        base = panel * panels.shape[1] * LANES
        even = odd = splat(0.0)
        for i in range(size):
            even, odd = odd, multiply_add(load(panels, base + i * LANES), splat(vector[i]), even)
        store(out, panel * LANES, multiply_add(even, splat(1.0), odd))


@helper
def pivot(norm: float, explained: float) -> float:
    """Return the diagonal entry for a column, given its squared norm and the part explained.

    A negative remainder measures the rounding error. A pivot below that would magnify the error
    into the next dependent column, and so on until it overflows, so it is kept at ten times the
    error's root. The last floor serves a column that is zero in every training row.
    """
    remainder = norm - explained
    return math.sqrt(max(remainder, -100 * remainder, _SMALLEST_PIVOT * norm, 1e-100))


@helper
def delete(factor: Floats, size: int, gone: int, solved: Floats) -> None:
    """Remove column ``gone``, and rotate ``solved`` (capacity,), a forward solution, with it."""
    for i in range(gone + 1):
        start = row_start(len(solved), i)
        row = factor[start + gone : start + size]
        for j in range(len(row) - 1):
            row[j] = row[j + 1]
    for i in range(gone, size - 1):
        # The upper row has already moved one place left; the lower one moves as it is rotated.
        start, next_start = row_start(len(solved), i), row_start(len(solved), i + 1)
        upper, lower = factor[start + i : start + size - 1], factor[next_start + i :]
        length = math.sqrt(upper[0] ** 2 + lower[1] ** 2)
        cos, sin = upper[0] / length, lower[1] / length
        for j in range(len(upper)):
            above, below = upper[j], lower[j + 1]
            upper[j], lower[j] = cos * above + sin * below, cos * below - sin * above
        above, below = solved[i], solved[i + 1]
        solved[i], solved[i + 1] = cos * above + sin * below, cos * below - sin * above
