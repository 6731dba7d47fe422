"""Coverage in short series, and how often the diagnostics warn."""

import contextlib
import itertools
from functools import partial
from typing import Any

import numpy as np

from benchmarks.studies.common import column, score, start
from benchmarks.tables import header, percent, row
from design import simulate
from hal.common.errors import TooFewRows

LENGTHS = (30, 60, 100)
TARGETS = {"sequential rule": ("sequential", None), "average effect": (1, 0)}
CELLS = [
    ("1a", "hal-ci"),
    ("1b", "balanced"),
    ("crossing", "hal-ci"),
    ("null", "balanced"),
    ("continuous", "hal-ci"),
]


def draw(scenario: str, sampler: str, seed: np.random.SeedSequence) -> dict[str, Any]:
    run = simulate(scenario, sampler, steps=max(LENGTHS), run_in=20, refit_every=20, seed=seed)
    scores = {}
    for steps, (name, rules) in itertools.product(LENGTHS, TARGETS.items()):
        with contextlib.suppress(TooFewRows):  # no step followed the rule, so there is no interval
            scores[f"{steps} {name}"] = score(run, run.estimate(*rules, steps=steps))
    return scores


def main() -> None:
    run, _ = start(__doc__, 1000)
    header("scenario", "sampler", "target", *(f"{steps} steps" for steps in LENGTHS))
    for seed, (scenario, sampler) in enumerate(CELLS):
        results = run(partial(draw, scenario, sampler), seed)
        for name in TARGETS:
            cells = []
            for key in (f"{steps} {name}" for steps in LENGTHS):
                scores = [result[key] for result in results if key in result]
                warned = column(scores, "warned").mean()
                cells.append(f"{percent(column(scores, 'covered'))} ({100 * warned:.0f})")
                if len(scores) < len(results):
                    print(f"NOTE: {len(results) - len(scores)} draws gave no estimate at {key}")
            row(f"`{scenario}`", sampler, name, *cells)


if __name__ == "__main__":
    main()
