"""Solve a path: to a given alpha, to an L1 bound, or as far as cross-validation needs."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import brentq
from sklearn.exceptions import ConvergenceWarning

from hal.basis.layout import Layout
from hal.basis.scan import accumulate, make_scratch
from hal.common.arrays import Booleans, Floats
from hal.common.simd import LANES, aligned_zeros
from hal.solver.lockstep import MAX_STRIDE, Lockstep, Precision, Solution
from hal.solver.stopping import LAST_END, USUAL_END, StoppingRule, clear_rise, falling_alphas
from hal.solver.task import Task

_APPROACH = 0.75  # ratio of the alphas that lead down to a fixed one
_NEGLIGIBLE = 1e-11  # a coefficient this small is a zero that rounding has missed


@dataclass(frozen=True)
class Goal:
    """Where a path should go. Alphas and the bound are on the outcome's own scale."""

    alpha: float | None = None
    l1_bound: float | None = None
    alphas: int | Sequence[float] | None = None
    step: float = USUAL_END ** (1 / 99)
    cross_validate: bool = True
    early_stopping: bool = True
    precision: Precision | None = None  # in place of the exact ones
    plateau: float = 0.0  # see `StoppingRule`
    min_support: int = 1
    keep_folds: bool = False  # whether to keep the folds' solutions at every alpha
    threads: int = 1
    report: Callable[[str], None] = lambda _: None


@dataclass
class Trace:
    """A solved path. Everything is on the task's internal scale."""

    layout: Layout
    penalty: Floats
    alphas: list[float] = field(default_factory=list)
    solutions: list[Solution] = field(default_factory=list)
    risks: list[Floats] = field(default_factory=list)  # mean loss, by alpha and fold
    best: int = -1  # index of the lowest cross-validated risk, or else of the last alpha
    best_risk: float = np.inf
    best_by_lane: list[Solution] = field(default_factory=list)
    by_lane: list[list[Solution]] = field(default_factory=list)  # by alpha, if they are kept
    cut_short: bool = False  # the risk was still falling at the last of the alphas given

    def add(self, alpha: float, solution: Solution) -> None:
        keep = np.abs(solution.coef) > _NEGLIGIBLE
        self.alphas.append(alpha)
        self.solutions.append(Solution(solution.columns[keep], solution.coef[keep]))

    def norm(self, solution: Solution) -> float:
        return float((self.penalty[solution.columns] * np.abs(solution.coef)).sum())


def fitted_values(task: Task, layout: Layout, solutions: Sequence[Solution]) -> Floats:
    """Return each solution's linear predictors in the task's rows, without the offset."""
    basis = layout.basis
    scratch = make_scratch(layout.basis)
    values = np.empty((len(solutions), len(task.offset)))
    for first in range(0, len(solutions), LANES):
        coef = aligned_zeros(len(basis.column_cell), LANES)
        used = np.zeros(len(layout.sections), bool)
        for lane, (columns, entries) in enumerate(group := solutions[first : first + LANES]):
            np.add.at(coef[:, lane], columns, entries)
            used[basis.column_section[columns]] = True
        accumulate(basis, coef, used, scratch, out := aligned_zeros(len(task.offset), LANES))
        values[first : first + LANES] = out.T[: len(group)]
    return values


def trace_path(task: Task, layout: Layout, goal: Goal, allowed: Booleans | None = None) -> Trace:
    """Solve the path. ``allowed`` (n_lanes, n_sections) can bar a lane from some sections."""
    n_lanes = 1 + len(task.folds) * goal.cross_validate
    if allowed is None:
        allowed = np.ones((n_lanes, len(layout.sections)), bool)
    problem = task.problem(layout, goal.min_support)
    trace = Trace(layout, problem.penalty)
    lanes = task.lanes(allowed[:n_lanes], goal.precision)
    with Lockstep(layout.basis, problem, lanes, goal.threads) as solver:
        # With nothing to explain, any positive alpha gives the null fit.
        top = max(solver.start(), problem.noise)
        if goal.l1_bound is not None:
            _reach_bound(solver, trace, top, goal.l1_bound / task.scale)
            return trace
        alphas = _alphas(goal, top, task.scale)
        if goal.cross_validate and goal.alphas is None and (n_lanes == 1 or top == problem.noise):
            alphas = alphas[:1]
        if n_lanes > 1:
            _cross_validate(solver, trace, alphas, top, task, goal)
        else:
            for alpha, solutions, _ in _walk(solver, alphas, top, lambda: MAX_STRIDE):
                trace.add(alpha, solutions[0])
                goal.report(
                    f"alpha {alpha * task.scale:.3g}, {len(trace.solutions[-1].coef)} terms"
                )
    return trace


def _alphas(goal: Goal, top: float, scale: float) -> list[float]:
    if goal.alpha is not None:
        return [*falling_alphas(top, _APPROACH, goal.alpha / scale), goal.alpha / scale]
    if goal.alphas is None:
        return falling_alphas(
            top, goal.step, top * (LAST_END if goal.cross_validate else USUAL_END * 0.999)
        )
    if isinstance(goal.alphas, int):
        return list(np.geomspace(top, top * USUAL_END, goal.alphas))
    return [alpha / scale for alpha in goal.alphas]


def _walk(
    solver: Lockstep, alphas: list[float], top: float, stride: Callable[[], int]
) -> Iterator[tuple[float, list[Solution], Floats]]:
    """Yield each alpha with its lanes' solutions and summed validation losses."""
    lead_in = falling_alphas(top, _APPROACH, alphas[0])
    solver.queue(np.array([*lead_in, *alphas]))
    for _ in lead_in:
        solver.solve(1)
    position = 0
    while position < len(alphas):
        solutions, risks = solver.solve(min(stride(), len(alphas) - position))
        yield from zip(alphas[position : position + len(risks)], solutions, risks, strict=True)
        position += len(risks)


def _cross_validate(
    solver: Lockstep, trace: Trace, alphas: list[float], top: float, task: Task, goal: Goal
) -> None:
    rise = clear_rise(trace.layout.most_spline_knots) if goal.early_stopping else np.inf
    rule = StoppingRule(alphas, task.n_rows, rise, task.loss, goal.plateau)
    given = goal.alphas is not None
    stride = (lambda: MAX_STRIDE) if given else (lambda: rule.safe_stride(MAX_STRIDE))
    for alpha, solutions, losses in _walk(solver, alphas, top, stride):
        excess = losses[1:] - task.fold_floors
        risk = float(excess.sum() / task.fold_sizes.sum())
        trace.add(alpha, solutions[0])
        trace.risks.append(excess / task.fold_sizes)
        trace.by_lane += [solutions] * goal.keep_folds
        done = rule.is_done(risk, len(trace.solutions[-1].coef))
        if rule.best == len(trace.alphas) - 1:
            trace.best = rule.best
            trace.best_risk = risk
            trace.best_by_lane = solutions
        goal.report(
            f"alpha {alpha * task.scale:.3g}, {len(trace.solutions[-1].coef)} terms, "
            f"CV risk {2 * risk * task.scale**2:.4g}"
        )
        if done and not given:
            return
    trace.cut_short = given and trace.best == len(alphas) - 1 and rule.is_falling()


def _reach_bound(solver: Lockstep, trace: Trace, top: float, bound: float) -> None:
    """Go down until the L1 norm passes the bound, then find the alpha at which it meets it."""

    def solve(alpha: float) -> Solution:
        solver.queue(np.array([alpha]))
        return solver.solve(1)[0][0][0]

    for alpha in falling_alphas(top, _APPROACH, top * LAST_END):
        solution = solve(alpha)
        if trace.alphas and trace.norm(solution) > bound:
            upper = trace.alphas[-1]
            known = {alpha: trace.norm(solution), upper: trace.norm(trace.solutions[-1])}

            def excess(at: float, known: dict[float, float] = known) -> float:
                return (known[at] if at in known else trace.norm(solve(at))) - bound

            root = brentq(excess, alpha, upper, xtol=1e-12 * alpha)
            if root < upper:
                trace.add(root, solve(root))
            return
        trace.add(alpha, solution)


def warn_if_cut_short(trace: Trace, scale: float) -> None:
    if trace.cut_short:
        warnings.warn(
            "The cross-validated risk was still falling at the last alpha, "
            f"{trace.alphas[-1] * scale:.3g}. Pass smaller values in alphas.",
            ConvergenceWarning,
            stacklevel=3,
        )
