"""Settle ``"auto"``: choose degree and smoothness by cross-validation, simplest first."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hal.basis.evaluate import evaluate
from hal.basis.layout import Layout, Recipe
from hal.common.arrays import Booleans
from hal.models.structure import Features, Structure
from hal.solver.lockstep import Solution
from hal.solver.path import Goal, Trace, trace_path
from hal.solver.task import Task

_HIGHEST_DEGREE = 3
_MOST_LISTED = 130  # sections of one degree; past it, interactions are grown
_MOST_GROWN = 45  # sections of one degree, for each lane
# The share of the CV risk that a higher degree must save: a parameter's worth, or this at most.
_GAIN = 0.005
_QUADRATIC_GAIN = 0.02  # more, as quadratic splines extrapolate worst
_BEHIND = 1.25  # a smoothness this far behind at degree 2 is not tried at degree 3
_IMPORTANCE_ROWS = 4000


@dataclass(frozen=True)
class Candidate:
    """A basis with its solved path."""

    recipe: Recipe
    trace: Trace
    degree: int
    #: For each lane, the interactions it may use. None if all lanes use every section.
    grown: list[set[Features]] | None


def search(task: Task, structure: Structure, goal: Goal) -> list[Candidate]:
    """Return the candidates tried, the chosen one last."""
    comparing = goal.cross_validate and goal.alphas is None and bool(task.folds)
    searcher = _Searcher(task, structure, goal)
    if not comparing:
        # Alphas and bounds mean different things on different bases, so there is one basis.
        degree = structure.max_degree or (2 if structure.count_products(2) <= _MOST_LISTED else 1)
        return [searcher.fit(structure.orders or structure.uniform_orders(0), degree)]

    choices = [structure.orders or structure.uniform_orders(0)]
    open_order = structure.orders is None and structure.can_bend
    if open_order:
        choices.append(structure.uniform_orders(1))
    tried = [searcher.fit(orders, structure.max_degree or 1) for orders in choices]
    best = min(tried, key=_risk)
    if structure.max_degree is None and structure.listed is None:
        latest = list(tried)
        for degree in range(2, min(_HIGHEST_DEGREE, structure.highest_degree) + 1):
            latest = [
                searcher.fit(list(lower.recipe.orders), degree, lower)
                for lower in latest
                if degree == 2 or _risk(lower) <= _BEHIND * _risk(best)
            ]
            tried += latest
            challenger = min(latest, key=_risk)
            if _risk(challenger) >= (1 - min(_GAIN, 1 / task.n_rows)) * _risk(best):
                break
            best = challenger
    if open_order and any(best.recipe.orders) and best.degree <= _HIGHEST_DEGREE:
        tried.append(searcher.refit(best, structure.uniform_orders(2)))
        if _risk(tried[-1]) < (1 - _QUADRATIC_GAIN) * _risk(best):
            best = tried[-1]
    return [*(other for other in tried if other is not best), best]


def _risk(candidate: Candidate) -> float:
    return candidate.trace.best_risk


@dataclass(frozen=True)
class _Searcher:
    task: Task
    structure: Structure
    goal: Goal

    def fit(self, orders: list[int], degree: int, lower: Candidate | None = None) -> Candidate:
        """Fit all sections up to a degree, or those grown from ``lower`` if there are too many."""
        structure = self.structure
        if structure.listed is not None:
            return self._solve(structure.listed, orders, None)
        if lower is None or (
            lower.grown is None and structure.count_products(degree) <= _MOST_LISTED
        ):
            return self._solve(structure.all_products(degree), orders, None)
        # Each fold chooses from its own fit, so that its validation rows stay unseen.
        earlier = {s.features for s in lower.recipe.sections if len(s.features) > 1}
        grown = [
            (earlier if lower.grown is None else lower.grown[lane])
            | set(structure.products(self._leading(lower, solution, degree), degree))
            for lane, solution in enumerate(lower.trace.best_by_lane)
        ]
        return self._solve(
            [*structure.all_products(1), *sorted(set().union(*grown))], orders, grown
        )

    def refit(self, other: Candidate, orders: list[int]) -> Candidate:
        products = [section.features for section in other.recipe.sections if not section.linear]
        return self._solve(products, orders, other.grown)

    def _solve(
        self, products: list[Features], orders: list[int], grown: list[set[Features]] | None
    ) -> Candidate:
        recipe = self.structure.recipe(products, orders)
        layout = Layout(self.task.rows, recipe)
        allowed: Booleans | None = None
        if grown is not None:
            listed = [section.features for section in layout.sections]
            allowed = np.array([[len(one) < 2 or one in lane for one in listed] for lane in grown])
        degree = max(map(len, products), default=1)
        stage = f"degree {degree}, smoothness {max(orders)}"
        goal = replace(self.goal, report=lambda text: self.goal.report(f"{stage}: {text}"))
        trace = trace_path(self.task, layout, goal, allowed)
        return Candidate(recipe, trace, degree, grown)

    def _leading(self, lower: Candidate, solution: Solution, degree: int) -> list[int]:
        """Return the features whose terms vary most in one lane's fit."""
        X, used = self.task.rows.X, solution.coef != 0
        terms = lower.trace.layout.terms(solution.columns[used])
        spread = evaluate(terms, X[:: len(X) // _IMPORTANCE_ROWS + 1]).std(axis=1)
        size = np.repeat(spread * np.abs(solution.coef[used]), terms.feature.shape[1])
        importance = np.bincount(terms.feature.ravel() + 1, size, X.shape[1] + 1)[1:]
        ranked = sorted(self.structure.features, key=lambda feature: -importance[feature])
        most = max(count for count in range(30) if math.comb(count, degree) <= _MOST_GROWN)
        return [feature for feature in ranked[:most] if importance[feature] > 0]
