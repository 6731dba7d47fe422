"""Compare the samplers in trials of real length: a run-in of 10, and a refit every 25 steps."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from benchmarks.studies.common import column, start
from benchmarks.tables import header, mean, percent, row
from design import simulate
from design.study.built_in import SCENARIOS
from design.study.measures import regret

SAMPLERS = ("smooth", "hal-ci", "hal-ensemble", "hal-posterior", "linear-thompson")
LENGTHS = (150, 300)


def draw(sampler: str, seed: np.random.SeedSequence) -> dict[str, Any]:
    """Average over the scenarios, with outcomes as shares of their range."""
    regrets = np.zeros(len(LENGTHS))
    for (name, scenario), child in zip(SCENARIOS.items(), seed.spawn(len(SCENARIOS)), strict=True):
        if name != "null":  # which has no regret
            run = simulate(name, sampler, steps=max(LENGTHS), run_in=10, refit_every=25, seed=child)
            parts = (
                replace(run, log=run.log[:n], true_means=run.true_means[:, :n]) for n in LENGTHS
            )
            regrets += np.array([regret(part)["avoidable_regret"] for part in parts]) / np.ptp(
                scenario.outcome.limits
            )
    return dict(zip(map(str, LENGTHS), regrets / len(SCENARIOS), strict=True))


def main() -> None:
    run, _ = start(__doc__, 60)
    results = {sampler: run(partial(draw, sampler), 0) for sampler in SAMPLERS}
    header("sampler", *(x for n in LENGTHS for x in (f"regret at {n}", "against smooth, %")))
    for sampler, found in results.items():
        cells = []
        for steps in map(str, LENGTHS):
            regrets, smooth = column(found, steps), column(results["smooth"], steps)
            cells += [mean(regrets, 2), percent((regrets - smooth) / smooth.mean())]
        row(sampler, *cells)


if __name__ == "__main__":
    main()
