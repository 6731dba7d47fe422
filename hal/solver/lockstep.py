"""Drive the folds and the full fit down one sequence of alphas, in threads."""

import itertools
import threading
import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from hal.basis.layout import MEMORY_LIMIT, Basis, pack_rows
from hal.basis.scan import count_additions
from hal.common.arrays import Booleans, Floats, Integers
from hal.common.errors import InputError
from hal.common.simd import LANES, aligned_zeros
from hal.solver.active_set import HEADROOM, make_batch
from hal.solver.evaluation import make_single
from hal.solver.lanes import SLOTS, STATUS, Data, Fits, Problem, make_fits
from hal.solver.products import fewest_to_scan, make_room
from hal.solver.rounds import FINISHED, FULL, LEAD, NULL_ALPHA, Work, run_rounds
from hal.solver.violators import split_into_runs

#: The most alphas that one call of `Lockstep.solve` takes, leaving slots for lanes that run ahead.
MAX_STRIDE = SLOTS - LEAD - 1
_WORK_PER_CALL = 2e7  # additions between returns to Python, where Ctrl-C is noticed
_WORTH_THREADS = 2e4  # additions in a scan; below this, handing work to a thread costs more
_GROWTH = 1.2  # of a full active set: little, as its memory is quadratic
_EXTRA_COLUMNS = 32  # so that a small one does not grow again at once


class Precision(NamedTuple):
    tolerance: float  # on the optimality conditions, relative to alpha
    #: A step on a reused factor must cut the worst violation to this share, or it is rebuilt.
    contraction: float = 0.15
    is_rough: bool = False  # whether inner products may lose some digits, to save time


@dataclass(frozen=True)
class Lane:
    """One fit: which rows train it, and which judge it."""

    train: Integers  # (n_rows,) times that each row is used
    test: Integers
    allowed: Booleans  # (n_sections,)
    intercept: float  # where to start
    precision: Precision


class Solution(NamedTuple):
    """One lane at one alpha. Column 0 is the intercept, and is repeated as padding."""

    columns: Integers
    coef: Floats


class _Group:
    """The lanes that share a scan and a thread."""

    def __init__(self, basis: Basis, problem: Problem, lanes: Sequence[Lane], largest: int) -> None:
        self.basis = basis
        self.problem = problem
        self.largest = largest
        n_rows = len(problem.y)
        n_lanes = len(lanes)
        train, test = np.zeros((2, n_rows, LANES), np.int16)
        eta = aligned_zeros(len(problem.offset), LANES)
        runs = split_into_runs(basis)
        self.status = np.zeros(n_lanes, STATUS)
        countable = problem.quadratic and len(basis.knot_bits) > 0
        for number, lane in enumerate(lanes):
            train[:, number] = lane.train
            test[:, number] = lane.test
            lane_weight = problem.weight * lane.train
            self.status["total"][number] = lane_weight.sum()
            self.status["counted"][number] = countable and np.isin(lane_weight, (0, 1)).all()
        self.status["tolerance"] = [lane.precision.tolerance for lane in lanes]
        self.status["contraction"] = [lane.precision.contraction for lane in lanes]
        rough = [lane.precision.is_rough for lane in lanes]
        self.status["fewest_to_scan"] = np.where(rough, fewest_to_scan(basis), np.inf)
        self.status["size"] = self.status["stale"] = self.status["damping"] = 1
        self.status["saved_loss"] = self.status["last_push"] = np.inf
        self.data = Data(
            train=train,
            test=test,
            mask=pack_rows(np.array([lane.train > 0 for lane in lanes])),
            allowed=np.array([lane.allowed for lane in lanes]),
            curvature=np.zeros((n_lanes, problem.n_state)),
            eta=eta,
            residual=eta if problem.quadratic else aligned_zeros(*eta.shape),
            gradient=aligned_zeros(len(problem.penalty), LANES),
            peaks=aligned_zeros(len(runs) - 1, LANES),
            first_in_run=runs,
            used=np.zeros(len(problem.section_sign), bool),
            totals=np.zeros(LANES),
        )
        self._scan_cost = count_additions(basis)
        self._room = make_room(basis, problem, any(rough))
        self._single = make_single(problem)
        self._allocate(2 * HEADROOM, None)
        self.fits.coef[:, 0] = [lane.intercept for lane in lanes]

    def _allocate(self, capacity: int, old: Fits | None) -> None:
        self.fits = make_fits(len(self.status), capacity, old)
        batch = make_batch(self.fits.coef.shape[1])
        gradient = np.zeros_like(self.fits.coef)
        self.work = Work(self._room, batch, gradient)

    def advance(self, alphas: Floats, stop: int, cancelled: threading.Event) -> None:
        while not cancelled.is_set():
            size = int(self.status["size"].max())
            # A round is a scan, some passes over the factor, and a pass over each active column.
            work = self._scan_cost + size * (8 * size + len(self.problem.y))
            state = (self.basis, self.problem, self.data, self.fits, self.status, self.work)
            outcome = run_rounds(*state, self._single, alphas, stop, int(_WORK_PER_CALL / work) + 1)
            if outcome == FINISHED:
                return
            if outcome == FULL:
                capacity = self.fits.coef.shape[1]
                if capacity - HEADROOM > self.largest:
                    raise InputError(
                        f"The fit needs more than {self.largest:,} terms, which is past the limit "
                        f"of {MEMORY_LIMIT / 1e9:g} GB. Raise alpha, or lower n_knots, max_degree "
                        "or the number of folds."
                    )
                self._allocate(int(_GROWTH * capacity) + _EXTRA_COLUMNS, self.fits)


class Lockstep:
    """A context manager: `start`, then `queue` alphas and `solve` them in turn."""

    def __init__(self, basis: Basis, problem: Problem, lanes: Sequence[Lane], threads: int) -> None:
        threads = min(threads, len(lanes)) if count_additions(basis) > _WORTH_THREADS else 1
        n_groups = max(threads, -(-len(lanes) // LANES))
        # A factor of k columns takes 4 k² bytes, and up to 10 k² while it is being enlarged.
        largest = int(np.sqrt(MEMORY_LIMIT / 10 / len(lanes)))
        # The first lane, which has all the rows, is the slowest, so its group is never the larger.
        edges = [len(lanes) * group // n_groups for group in range(n_groups + 1)]
        self._groups = [
            _Group(basis, problem, lanes[start:stop], largest)
            for start, stop in itertools.pairwise(edges)
        ]
        self._pool = ThreadPoolExecutor(threads) if threads > 1 else None
        self._cancelled = threading.Event()
        self._alphas = np.array([NULL_ALPHA])
        self._position = self._failures = 0

    def __enter__(self) -> "Lockstep":
        return self

    def __exit__(self, error: type | None, *_: object) -> None:
        self._cancelled.set()
        if self._pool is not None:
            self._pool.shutdown()
        if self._failures and error is None:
            warnings.warn(
                f"The solver could not certify the optimum of {self._failures} fits along the "
                "path. Raise alpha, or lower smoothness or n_knots.",
                ConvergenceWarning,
                stacklevel=2,
            )

    def start(self) -> float:
        """Fit the unpenalised columns, and return the first lane's highest useful alpha."""
        self.solve(1)
        first = self._groups[0].status[0]
        return float(first["largest"] / first["total"])

    def queue(self, alphas: Floats) -> None:
        """Add alphas for `solve` to take."""
        self._alphas = np.concatenate([self._alphas, alphas])

    def solve(self, count: int) -> tuple[list[list[Solution]], Floats]:
        """Solve the next alphas. Return solutions and summed risks, each by alpha and lane."""
        stop = self._position + count
        if self._pool is None:
            for group in self._groups:
                group.advance(self._alphas, stop, self._cancelled)
        else:
            arguments = (self._alphas, stop, self._cancelled)
            tasks = [self._pool.submit(group.advance, *arguments) for group in self._groups]
            for task in as_completed(tasks):  # so that an error in any thread stops the rest
                task.result()
        slots = np.arange(self._position, stop) % SLOTS
        self._position = stop
        solutions: list[list[Solution]] = [[] for _ in slots]
        for group in self._groups:
            self._failures += int(group.fits.done_failed[:, slots].sum())
            columns, coef = group.fits.done_columns[:, slots], group.fits.done_coef[:, slots]
            for number, found in enumerate(solutions):
                found.extend(map(Solution, columns[:, number], coef[:, number]))
        risks = np.concatenate([group.fits.done_risk[:, slots] for group in self._groups])
        return solutions, risks.T
