"""How many steps does a trial need?"""

from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from design.sampling.base import Sampler
from design.study.measures import TrialDraw, mean_with_error
from design.study.monte_carlo import check_design, sort_results
from design.study.runner import Runner
from design.study.scenario import Scenario
from hal.common.checks import check_between, check_count
from hal.common.errors import InputError
from tmle.rules import Rule

_FIRST_LOOK, _N_LOOKS = 100, 32


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """The steps that a goal needs.

    Attributes
    ----------
    steps
        The shortest length tried from which the goal is met, or None if the longest misses it.
    steps_range
        The same, two Monte Carlo errors either way.
    measure, goal
        "width" or "power", and the value wanted.
    table : DataFrame
        Mean width, power and coverage at each length, with Monte Carlo errors.
    failures, notes
        As in `Study`.
    """

    steps: int | None
    steps_range: tuple[int | None, int | None]
    measure: str
    goal: float
    table: pd.DataFrame
    failures: dict[int, str]
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """Return the results in JSON's types."""
        return {
            "steps": self.steps,
            "steps_range": list(self.steps_range),
            "measure": self.measure,
            "goal": self.goal,
            "failed": len(self.failures),
            "table": self.table.reset_index().to_dict("records"),
            "notes": list(self.notes),
        }

    def __repr__(self) -> str:
        wanted = (
            f"a mean interval width of {self.goal:g}"
            if self.measure == "width"
            else f"{100 * self.goal:g}% power"
        )
        longest = self.table.iloc[-1]
        if self.steps is None:
            answer = (
                f"{self.table.index[-1]:,} steps are not enough for {wanted}: the "
                f"{self.measure} there is "
                f"{longest[self.measure]:.3g}. Allow more steps, or ask for less."
            )
        else:
            fewest, most = (
                f"{end:,}" if end else f"over {self.table.index[-1]:,}" for end in self.steps_range
            )
            answer = (
                f"About {self.steps:,} steps give {wanted} "
                f"({fewest} to {most}, allowing for Monte Carlo error)."
            )
        return "\n".join([answer, *self.notes])


@dataclass(frozen=True)
class _PlanDraw:
    design: TrialDraw
    looks: tuple[int, ...]

    def __call__(self, seed: np.random.SeedSequence) -> dict[str, Any]:
        design = self.design
        run = design.simulate(seed)
        result = run.estimate(design.rule, design.baseline)
        table, values = (
            result.over_time(self.looks, design.level),
            run.true_values(result).to_numpy(),
        )
        truth = np.cumsum(values)[table["n"] - 1] / table["n"]
        better = (
            table["lower"] > 0
            if design.scenario.outcome.direction == "larger"
            else table["upper"] < 0
        )
        return {
            "width": (table["upper"] - table["lower"]).tolist(),
            "power": better.tolist(),
            "coverage": ((table["lower"] <= truth) & (truth <= table["upper"])).tolist(),
            "failed_refits": run.n_failed_refits,
        }


def plan(
    scenario: str | Scenario,
    sampler: str | Sampler = "hal-ci",
    *,
    width: float | None = None,
    power: float | None = None,
    max_steps: int = 2000,
    draws: int = 200,
    run_in: int = 100,
    refit_every: int = 100,
    rule: Rule = "sequential",
    baseline: Rule | None = None,
    level: float = 0.95,
    seed: int = 0,
    jobs: int = 1,
    scheduler: str | None = None,
    cache: str | PathLike[str] | None = None,
    progress: Callable[[int], None] | None = None,
) -> Plan:
    """Find by simulation the steps needed for an interval width, or for power against a baseline.

    Each draw runs ``max_steps`` and is analysed at lengths from 100 up. Other arguments are as in
    `run_study`.

    Parameters
    ----------
    width
        The mean full width wanted, on the outcome's own scale.
    power
        The chance wanted that the whole interval favours ``rule`` over ``baseline``.
    """
    if (width is None) == (power is None):
        raise InputError("Give one goal: either width, or power with a baseline.")
    if power is not None and baseline is None:
        raise InputError("power needs a baseline rule to beat, such as 0 for never treating.")
    if "final" in (rule, baseline):
        raise InputError("The 'final' rule's interval does not cover, so plan for 'sequential'.")
    measure, goal = (
        ("width", check_between("width", width, 0))
        if power is None
        else ("power", check_between("power", power, 0, 1))
    )
    design = check_design(
        scenario,
        sampler,
        check_count("max_steps", max_steps, _FIRST_LOOK),
        run_in,
        refit_every,
        rule,
        baseline,
        level,
    )
    grid = np.geomspace(_FIRST_LOOK, max_steps, _N_LOOKS)[:-1] // 10 * 10
    looks = tuple(sorted({_FIRST_LOOK, *map(int, grid[grid > _FIRST_LOOK]), max_steps}))
    results = Runner(jobs, scheduler, cache, progress).run(
        _PlanDraw(design, looks), check_count("draws", draws, 2), seed
    )
    finished, failures, notes = sort_results(results)
    if len(finished) < 2:
        raise InputError(" ".join(notes))

    table = pd.DataFrame(index=pd.Index(looks, name="steps"))
    for name in ("width", "coverage") if baseline is None else ("width", "power", "coverage"):
        by_look = np.array([result[name] for result in finished], float).T
        table[[name, f"{name}_mc_error"]] = [mean_with_error(values) for values in by_look]
    margin = table[measure] - goal if measure == "power" else goal - table[measure]

    def needed(errors: float) -> int | None:
        met = (margin + errors * table[f"{measure}_mc_error"] >= 0)[::-1].cummin()
        return int(met.index[met].min()) if met.any() else None

    return Plan(needed(0), (needed(2), needed(-2)), measure, goal, table, failures, notes)
