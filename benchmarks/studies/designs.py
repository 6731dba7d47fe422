"""Compare the samplers at the same c, on the same simulated people."""

import itertools
from typing import Any

import numpy as np

from benchmarks.studies.common import column, start
from benchmarks.tables import header, mean, percent, row
from design.study.built_in import SCENARIOS
from design.study.measures import TrialDraw
from design.study.simulation import make_setup

SAMPLERS = (
    "balanced",
    "smooth",
    "hal-ci",
    "hal-ensemble",
    "hal-posterior",
    "thompson",
    "linear-thompson",
)
CELLS = list(itertools.product(SCENARIOS, (50, 500)))
STEPS = 800


def _by_cell(title: str, results: dict[Any, Any], name: str, cell: Any) -> None:
    header(title, "run-in", *SAMPLERS)
    for scenario, run_in in CELLS:
        row(
            f"`{scenario}`",
            run_in,
            *(cell(column(results[scenario, run_in, own], name)) for own in SAMPLERS),
        )


def _pooled(results: dict[Any, Any], sampler: str, name: str) -> np.ndarray:
    """Average over cells for each draw number, with outcomes as a share of their range."""
    scaled = name in ("avoidable_regret", "final_rule_shortfall", "width")
    cells = [
        column(results[(*key, sampler)], name)
        / (np.ptp(SCENARIOS[key[0]].outcome.limits) if scaled else 1)
        for key in CELLS
    ]
    return np.nanmean(cells, axis=0)


def main() -> None:
    run, _ = start(__doc__, 80)
    results = {
        (*key, sampler): run(
            TrialDraw(make_setup(key[0], sampler, STEPS, key[1], 100), "sequential", None, 0.95),
            seed,
        )
        for seed, key in enumerate(CELLS)
        for sampler in SAMPLERS
    }
    header(
        "sampler",
        "avoidable regret",
        "against smooth, %",
        "final rule's shortfall",
        "on the better arm, %",
        "coverage, %",
        "width",
    )
    smooth = _pooled(results, "smooth", "avoidable_regret")
    for sampler in SAMPLERS:
        regret, shortfall, better, coverage, width = (
            _pooled(results, sampler, name)
            for name in (
                "avoidable_regret",
                "final_rule_shortfall",
                "share_on_better_arm",
                "coverage",
                "width",
            )
        )
        row(
            sampler,
            mean(regret, 2),
            percent((regret - smooth) / smooth.mean()),
            mean(shortfall, 4),
            percent(better),
            percent(coverage),
            mean(width, 4),
        )
    _by_cell("avoidable regret", results, "avoidable_regret", lambda values: mean(values, 1))


if __name__ == "__main__":
    main()
