"""Advance a group of lanes down the path.

A round evaluates every lane's fit, scans the whole basis once for all of them, and then lets each
lane either certify its optimum or take an active-set step. Likelihood losses step on a stale
quadratic model, which is rebuilt when it stops contracting and damped when it overshoots. No lane
reads another's state, so results do not depend on how lanes are grouped into threads.
"""

from typing import NamedTuple

import numpy as np

from hal.basis.layout import Basis
from hal.basis.scan import correlate
from hal.common.arrays import Floats
from hal.common.jit import helper, integer, kernel
from hal.common.simd import LANES
from hal.solver.active_set import HEADROOM, MAX_BATCH, ActiveSet, Batch, admit, descend
from hal.solver.evaluation import (
    Single,
    find_residuals,
    held_out_loss,
    note_curvature,
    predict,
)
from hal.solver.lanes import SLOTS, Data, Fits, LaneStatus, Problem, Statuses
from hal.solver.products import Room, find_products
from hal.solver.violators import find_peaks, nominate

FINISHED, UNFINISHED, FULL = range(3)
#: An alpha at which only unpenalised columns enter.
NULL_ALPHA = 1e50
#: How many alphas a lane may run ahead while the others finish. Their scans cost it nothing.
LEAD = 2
_ROUND_LIMIT = 300  # per alpha, plus one for each active column; past it, the fit is uncertified
_ROUNDING = 1e-11  # a relative rise in the objective this small is no overshoot
_BRAKE = 8.0  # multiplies the damping when even a new factor overshoots; each good step halves it
# A batch gains a panel for each so many active columns: a large fit takes in many terms at each
# alpha, while a small one would waste inner products on columns that never enter.
_COLUMNS_PER_PANEL = 32


class Work(NamedTuple):
    """One thread's working space."""

    room: Room
    batch: Batch
    gradient: Floats  # (n_lanes, capacity) of the active columns


@kernel
def run_rounds(
    basis: Basis,
    problem: Problem,
    data: Data,
    fits: Fits,
    status: Statuses,
    work: Work,
    single: Single | None,
    alphas: Floats,
    stop: int,
    budget: int,
) -> int:
    """Run at most ``budget`` rounds, until every lane has solved ``alphas[:stop]``.

    Returns
    -------
    FINISHED, UNFINISHED if the budget ran out, or FULL if the active sets need more room.
    """
    limit = min(stop + LEAD, len(alphas))
    for _ in range(budget):
        waiting = False
        for lane in range(len(status)):
            waiting |= status[lane]["position"] < stop
            if status[lane]["size"] + HEADROOM > fits.coef.shape[1]:
                return FULL
        if not waiting:
            return FINISHED
        predict(basis, problem, data, fits, status, work.room.scratch, work.room.blocks)
        find_residuals(problem, data, status, single)
        correlate(basis, data.residual, work.room.scratch, data.gradient)
        for lane in range(len(status)):
            for i in range(status[lane]["size"]):
                work.gradient[lane, i] = data.gradient[fits.columns[lane, i], lane]
                data.gradient[fits.columns[lane, i], lane] = 0.0
        find_peaks(basis, problem, data)

        for lane in range(len(status)):
            state = status[lane]
            if state["position"] >= limit:
                continue
            if not _judge(basis, problem, data, fits, lane, state, work, single, alphas):
                continue
            active = ActiveSet(
                fits.columns[lane], fits.coef[lane], fits.sign[lane], fits.factor[lane]
            )
            batch = work.batch
            size = state["size"]
            # A stale factor is first rebuilt, a batch at a time, by the same steps that extend it.
            built = 0 if state["stale"] else size
            state["rebuilt"] = state["stale"]
            state["stale"] = 0
            while True:
                rebuilding = built < size
                count = min(MAX_BATCH, size - built)
                slack = -1.0
                if not rebuilding:
                    count, slack = _set_up_step(
                        basis, problem, data, fits, lane, state, work, alphas[state["position"]]
                    )
                columns = active.columns[: built + count]
                lane_state = basis, problem, data, lane, state
                find_products(*lane_state, columns, count, single, work.room, batch.panels)
                built = admit(active, built, batch, count, slack)
                if not rebuilding:
                    break
            state["size"] = descend(active, built, batch)
    return UNFINISHED


@helper
def _judge(
    basis: Basis,
    problem: Problem,
    data: Data,
    fits: Fits,
    lane: int,
    state: LaneStatus,
    work: Work,
    single: Single | None,
    alphas: Floats,
) -> bool:
    """Undo an overshoot, or record an optimum and move on. Return whether a step should follow."""
    alpha = alphas[state["position"]] * state["total"]
    size = state["size"]
    norm = worst = 0.0
    for i in range(size):
        penalty = problem.penalty[fits.columns[lane, i]]
        norm += penalty * abs(fits.coef[lane, i])
        worst = max(worst, abs(work.gradient[lane, i] - alpha * penalty * fits.sign[lane, i]))
    state["rounds"] += 1
    if not problem.quadratic:
        rise = state["loss"] - state["saved_loss"] + alpha * (norm - state["saved_norm"])
        if not rise <= _ROUNDING * (abs(state["saved_loss"]) + state["total"]):
            state["size"] = state["saved_size"]
            for i in range(state["size"]):
                fits.columns[lane, i] = fits.saved_columns[lane, i]
                fits.coef[lane, i] = fits.saved_coef[lane, i]
                fits.sign[lane, i] = fits.saved_sign[lane, i]
            state["damping"] *= _BRAKE if state["rebuilt"] else 1.0
            state["stale"] = 1
            state["saved_loss"] = np.inf
            return False
        state["saved_loss"] = state["loss"]
        state["saved_norm"] = norm
        state["damping"] = max(1.0, state["damping"] / 2)

    slack = _slack(problem, state, alphas[state["position"]])
    if worst > max(slack, state["contraction"] * state["last_push"]):
        state["stale"] = 1
    solved = worst <= slack and norm < np.inf  # false for NaN too
    if solved:
        n_new, state["largest"] = nominate(
            basis, problem, data, lane, alpha, slack, integer(1), work.batch
        )
        solved = n_new == 0
    if solved or state["rounds"] > _ROUND_LIMIT + size:
        risk = state["loss"] if problem.quadratic else held_out_loss(problem, data, lane, single)
        _record(fits, lane, state, risk, not solved)
        state["position"] += 1
        state["rounds"] = 0
        if state["position"] == len(alphas):
            state["last_push"] = np.inf
            return False
    if state["stale"] and not state["counted"]:
        note_curvature(problem, data, lane, single)
    return True


@helper
def _slack(problem: Problem, state: LaneStatus, alpha: float) -> float:
    """Return the violation that counts as none. The null fit, at a huge alpha, is the tightest."""
    relative = state["tolerance"] * alpha if alpha < NULL_ALPHA else 0.0
    return float((relative + problem.noise) * state["total"])


@helper
def _set_up_step(
    basis: Basis,
    problem: Problem,
    data: Data,
    fits: Fits,
    lane: int,
    state: LaneStatus,
    work: Work,
    alpha: float,
) -> tuple[int, float]:
    """Save the fit, and fill the batch with violators and right-hand sides."""
    batch = work.batch
    size = state["size"]
    slack = _slack(problem, state, alpha)
    alpha *= state["total"]
    limit = min(MAX_BATCH, (size // _COLUMNS_PER_PANEL + 1) * LANES - 1)
    n_new = nominate(basis, problem, data, lane, alpha, slack, limit, batch)[0]
    largest = 0.0
    for i in range(size):
        column, sign = fits.columns[lane, i], fits.sign[lane, i]
        fits.saved_columns[lane, i] = column
        fits.saved_coef[lane, i] = fits.coef[lane, i]
        fits.saved_sign[lane, i] = sign
        push = work.gradient[lane, i] - alpha * problem.penalty[column] * sign
        largest = max(largest, abs(push))
        batch.solved[i] = push / state["damping"]
    for c in range(n_new):
        fits.columns[lane, size + c] = batch.columns[c]
        largest = max(largest, abs(batch.push[c]))
        batch.push[c] /= state["damping"]
    state["saved_size"] = size
    state["last_push"] = largest
    return n_new, slack / 2 / state["damping"]


@helper
def _record(fits: Fits, lane: int, state: LaneStatus, risk: float, failed: bool) -> None:
    slot = state["position"] % SLOTS
    for i in range(fits.coef.shape[1]):
        in_use = i < state["size"]
        fits.done_columns[lane, slot, i] = fits.columns[lane, i] if in_use else 0
        fits.done_coef[lane, slot, i] = fits.coef[lane, i] if in_use else 0.0
    fits.done_risk[lane, slot] = risk
    fits.done_failed[lane, slot] = failed
