"""The state of up to eight fits that share each scan: folds, and the fit to all rows."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hal.common.arrays import Booleans, Floats, Integers
from hal.solver.cholesky import factor_length, widen

#: Solutions that a lane can hold before Python collects them. More would return to Python less
#: often, but solve further past the point at which cross-validation stops.
SLOTS = 16

STATUS = np.dtype(
    [
        ("size", "i8"),  # active columns
        ("position", "i8"),  # index of the alpha being solved
        ("rounds", "i8"),  # spent on that alpha
        ("tolerance", "f8"),  # on the optimality conditions, relative to alpha
        ("contraction", "f8"),  # the share of the worst violation that a reused factor may leave
        ("total", "f8"),  # sum of training weights
        ("counted", "i8"),  # 1 if inner products are plain counts of rows
        ("fewest_to_scan", "f8"),  # active columns, from which inner products come from a scan
        ("stale", "i8"),  # 1 if the factor must be rebuilt
        ("loss", "f8"),  # summed over the training rows; under squared error, the validation rows
        ("last_push", "f8"),  # the largest violation before the last step
        ("damping", "f8"),  # Newton steps are divided by this
        ("rebuilt", "i8"),  # 1 if the last step used a new factor
        ("saved_size", "i8"),  # these three are from before the last step, in case it is undone
        ("saved_loss", "f8"),
        ("saved_norm", "f8"),
        ("largest", "f8"),  # smallest alpha that admits no penalised column at the last solution
    ]
)

#: One lane's record, and an array of them.
LaneStatus = np.void
Statuses = NDArray[np.void]


class Problem(NamedTuple):
    """What all lanes share."""

    loss: int  # a `Loss.code`
    quadratic: bool
    coupled: bool
    y: Floats  # (n_rows,)
    risk_sets: Integers  # (n_rows, 2) under Cox's loss, and otherwise empty
    weight: Floats  # (n_rows,)
    offset: Floats  # (n_predictors,) one for each row and output
    penalty: Floats  # (n_columns,) inf bars a column
    section_sign: Floats  # (n_sections,)
    n_state: int  # numbers that describe a lane's curvature
    noise: float  # gradients below this are rounding error


class Data(NamedTuple):
    """Each lane's rows, and arrays as long as the data or the basis."""

    train: Integers  # (n_rows, LANES) times that each row trains
    test: Integers  # (n_rows, LANES) and that it validates
    mask: Integers  # (n_lanes, n_words) training rows as bits
    allowed: Booleans  # (n_lanes, n_sections)
    curvature: (
        Floats  # (n_lanes, n_state) behind the factor; for most losses, a weight for each row
    )
    eta: Floats  # (n_predictors, LANES)
    residual: Floats  # (n_predictors, LANES); under squared error, it overwrites eta
    gradient: Floats  # (n_columns, LANES) minus the summed loss's gradient
    peaks: Floats  # (n_runs, LANES) highest score in each run of neighbouring columns
    first_in_run: Integers  # (n_runs + 1,)
    used: Booleans  # (n_sections,)
    totals: Floats  # (LANES,)


class Fits(NamedTuple):
    """Each lane's active set, the one before it, and its finished solutions."""

    columns: Integers  # (n_lanes, capacity)
    coef: Floats
    sign: Floats
    saved_columns: Integers
    saved_coef: Floats
    saved_sign: Floats
    factor: Floats  # (n_lanes, factor_length(capacity))
    done_columns: Integers  # (n_lanes, SLOTS, capacity), padded with column 0
    done_coef: Floats  # (n_lanes, SLOTS, capacity), padded with zeros
    done_risk: Floats  # (n_lanes, SLOTS) summed validation loss
    done_failed: Booleans  # (n_lanes, SLOTS)


def make_fits(n_lanes: int, capacity: int, old: Fits | None = None) -> Fits:
    """Allocate room for ``capacity`` active columns, keeping what ``old`` holds.

    The factors are most of a fit's memory, so they grow in place, and ``old`` is spent.
    """
    factor = np.zeros((n_lanes, 0)) if old is None else old.factor
    old_length = factor.shape[1]
    length = factor_length(capacity)
    factor.resize((n_lanes, length), refcheck=False)
    row = (n_lanes, capacity)
    done = (n_lanes, SLOTS, capacity)
    fits = Fits(
        columns=np.zeros(row, np.int64),
        coef=np.zeros(row),
        sign=np.zeros(row),
        saved_columns=np.zeros(row, np.int64),
        saved_coef=np.zeros(row),
        saved_sign=np.zeros(row),
        factor=factor,
        done_columns=np.zeros(done, np.int64),
        done_coef=np.zeros(done),
        done_risk=np.zeros(done[:2]),
        done_failed=np.zeros(done[:2], bool),
    )
    if old is not None:
        for new_array, old_array in zip(fits, old, strict=True):
            if new_array is not fits.factor:
                new_array[tuple(map(slice, old_array.shape))] = old_array
        for lane in reversed(range(n_lanes)):
            widen(factor.reshape(-1), lane * old_length, old.coef.shape[1], lane * length, capacity)
    return fits
