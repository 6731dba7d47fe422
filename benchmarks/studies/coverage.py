"""Coverage under HAL-CI sampling in harder cases, with the paper's final rule beside ours."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from benchmarks.studies.common import INTERVAL_COLUMNS, column, interval_cells, score, start
from benchmarks.tables import header, percent, row
from design import simulate
from design.study.built_in import Crossing
from tmle import WorkingModel


class MissingAtRandom(Crossing):
    """A fifth of the outcomes are lost, more under treatment and at high stress."""

    def after(self, past: Sequence[dict], now: dict, rng: np.random.Generator) -> dict:
        lost = 0.2 + 0.02 * (now["stress"] - 5) + 0.1 * (now["treatment"] - 0.5)
        return {"observed": bool(rng.random() >= lost)}


CELLS = {
    "`crossing`": ("crossing", None),
    "`null`": ("null", None),
    "`continuous`": ("continuous", None),
    "`non-monotone`, wrong model": ("non-monotone", WorkingModel()),
    "`crossing`, 20% missing": (MissingAtRandom(), None),
}


def draw(scenario: Any, learner: Any, seed: np.random.SeedSequence) -> dict[str, Any]:
    run = simulate(scenario, seed=seed)
    return {
        rule: score(run, run.estimate(rule, learner=learner)) for rule in ("sequential", "final")
    }


def main() -> None:
    run, _ = start(__doc__, 500)
    header("case", *INTERVAL_COLUMNS, "`final` coverage, %")
    for seed, (name, cell) in enumerate(CELLS.items()):
        results = run(partial(draw, *cell), seed)
        final = column([own["final"] for own in results], "covered")
        row(name, *interval_cells([own["sequential"] for own in results]), percent(final))


if __name__ == "__main__":
    main()
