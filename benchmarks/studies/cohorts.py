"""Cohorts of 40 people with 100 steps each: what pooling saves, and whether intervals cover."""

import math
from functools import partial
from typing import Any, Self

import numpy as np

from benchmarks.studies.common import column, score, start
from benchmarks.tables import header, mean, percent, row
from design import Scenario, simulate
from design.study.cohorts import COHORT_SCENARIOS, Opposed, PartlyShared
from design.study.measures import covers_mean_truth, regret
from design.trial.protocol import Pooling

PEOPLE, STEPS = 40, 100
RUN_IN, REFIT_EVERY = 10, 10  # steps of each person, under every design
DESIGNS: dict[str, tuple[str, Pooling]] = {
    "none": ("hal-posterior", "none"),
    "full": ("hal-posterior", "full"),
    "partial": ("hal-posterior", "partial"),
    "mixed linear Thompson": ("linear-thompson", "partial"),
}
TARGETS = {"average effect": (1, 0), "steered": ("steered", 0), "sequential": ("sequential", 0)}


class OpposedNonlinear(Opposed):
    def common(self, stress: float) -> float:
        return 0.2 * math.cos(math.pi * stress)


class Rolling(PartlyShared):
    """People join over the first half of the study, and may leave after 20 steps."""

    turns = range(STEPS)

    def recruit(self, rng: np.random.Generator) -> Self:
        person, first = super().recruit(rng), int(rng.integers(STEPS // 2))
        person.turns = range(first, first + int(rng.integers(20, STEPS)))
        return person

    def takes_part(self, turn: int) -> bool:
        return turn in self.turns


SCENARIOS: dict[str, Scenario] = {name: kind() for name, kind in COHORT_SCENARIOS.items()}
SCENARIOS |= {"opposed-nonlinear": OpposedNonlinear(), "rolling": Rolling()}


def _run(scenario: Scenario, design: str, refit_every: int, seed: np.random.SeedSequence) -> Any:
    sampler, pooling = DESIGNS[design]
    together = 1 if pooling == "none" else PEOPLE
    return simulate(
        scenario,
        sampler,
        steps=STEPS,
        participants=PEOPLE,
        pooling=pooling,
        run_in=RUN_IN * together,
        refit_every=refit_every * together,
        seed=seed,
    )


def regret_draw(scenario: Scenario, design: str, seed: np.random.SeedSequence) -> dict[str, Any]:
    run = _run(scenario, design, REFIT_EVERY, seed)
    return regret(run) | {"failed_refits": run.n_failed_refits}


def coverage_draw(scenario: Scenario, design: str, seed: np.random.SeedSequence) -> dict[str, Any]:
    run, scores = _run(scenario, design, 3 * REFIT_EVERY, seed), {}
    for name, rules in TARGETS.items():
        result = run.estimate(*rules)
        scores[name] = score(run, result) | {
            "across": np.ptp(result.across_participants().conf_int())
        }
    return scores


def main() -> None:
    run, options = start(__doc__, None, only="")
    if options.only != "coverage":
        header("avoidable regret", *DESIGNS, "partial against none, %", "against linear, %")
        for seed, (name, scenario) in enumerate(list(SCENARIOS.items())[:-1]):
            found = {
                design: column(
                    run(partial(regret_draw, scenario, design), seed, 16), "avoidable_regret"
                )
                for design in DESIGNS
            }
            others = found["none"], found["mixed linear Thompson"]
            changes = (percent((found["partial"] - other) / other.mean()) for other in others)
            row(f"`{name}`", *(mean(values, 1) for values in found.values()), *changes)
    if options.only != "regret":
        header(
            "scenario", "pooling", "target", "these steps, %", "across participants, %", "warned, %"
        )
        cells = [("shared", "full"), ("opposed", "partial"), ("rolling", "partial")]
        for seed, (name, design) in enumerate(cells, 100):
            results = run(partial(coverage_draw, SCENARIOS[name], design), seed, 400)
            for target in TARGETS:
                scores = partial(column, [result[target] for result in results])
                across = covers_mean_truth(scores("estimate"), scores("across"), scores("truth"))
                shares = scores("covered"), across, scores("warned")
                row(f"`{name}`", design, target, *map(percent, shares))


if __name__ == "__main__":
    main()
