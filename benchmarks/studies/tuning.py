"""Choose the samplers' settings, on scenarios and seeds that are not reported."""

from functools import partial
from typing import Any

import numpy as np

from benchmarks.studies.common import column, start
from benchmarks.studies.tuning_scenarios import BLIPS, Tuning
from benchmarks.tables import header, mean, row
from design import (
    HALCISampler,
    HALEnsembleSampler,
    HALPosteriorSampler,
    Sampler,
    SmoothSampler,
    simulate,
)
from design.study.measures import regret

_FIRST_SEED = 9000
CANDIDATES = {
    "smooth": SmoothSampler(),
    "hal-ci": HALCISampler(),
    "hal-ci, level 0.2": HALCISampler(level=0.2),
    **{f"hal-posterior, level {x}": HALPosteriorSampler(level=x) for x in (0.1, 0.2, 0.6)},
    **{
        f"hal-ensemble, level {level}, floor {floor}": HALEnsembleSampler(level=level, floor=floor)
        for level, floor in ((0.05, 0.01), (0.2, 0.01), (0.5, 0.01), (0.2, 0.05))
    },
}


def draw(sampler: Sampler, seed: np.random.SeedSequence) -> dict[str, Any]:
    runs = (
        simulate(Tuning(shape), sampler, steps=750, run_in=50, seed=own)
        for shape, own in zip(BLIPS, seed.spawn(len(BLIPS)), strict=True)
    )
    return {"regret": [regret(run)["avoidable_regret"] for run in runs]}


def main() -> None:
    run, _ = start(__doc__, 24)
    header("sampler", *BLIPS, "mean")
    for name, sampler in CANDIDATES.items():
        regrets = column(run(partial(draw, sampler), _FIRST_SEED), "regret")
        row(name, *(f"{own:.1f}" for own in regrets.mean(axis=0)), mean(regrets.mean(axis=1), 2))


if __name__ == "__main__":
    main()
