"""Coverage in short series, and how often the diagnostics warn."""

from functools import partial
from typing import Any

import numpy as np

from benchmarks.studies.common import INTERVAL_COLUMNS, column, interval_cells, score, start
from benchmarks.tables import header, percent, row
from design import simulate

LENGTHS = (100, 200)


def draw(scenario: str, seed: np.random.SeedSequence) -> dict[str, Any]:
    run = simulate(scenario, steps=max(LENGTHS), run_in=50, refit_every=25, seed=seed)
    return {str(steps): score(run, run.estimate(steps=steps)) for steps in LENGTHS}


def main() -> None:
    run, _ = start(__doc__, 500)
    header("scenario", "steps", *INTERVAL_COLUMNS, "warned, %")
    for seed, scenario in enumerate(("1a", "1b", "crossing", "null", "continuous")):
        results = run(partial(draw, scenario), seed)
        for steps in LENGTHS:
            scores = [own[str(steps)] for own in results]
            row(f"`{scenario}`", steps, *interval_cells(scores), percent(column(scores, "warned")))


if __name__ == "__main__":
    main()
