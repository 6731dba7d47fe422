"""How often the blip's simultaneous band holds at all 200 contexts at once."""

import itertools
from functools import partial
from typing import Any

import numpy as np

from benchmarks.studies.blips import POINTS, SHAPES, SIZES, sample
from benchmarks.studies.common import column, start
from benchmarks.tables import header, mean, percent, row
from hal import HALBlip


def draw(shape: str, n_rows: int, seed: np.random.SeedSequence) -> dict[str, Any]:
    blip = HALBlip(interval_methods=["undersmoothed"], n_jobs=1).fit(
        *sample(shape, n_rows, False, seed)
    )
    (lower, upper), truth = blip.predict_band(POINTS), SHAPES[shape](POINTS.T)
    return {
        "holds": bool(((lower <= truth) & (truth <= upper)).all()),
        "width": (upper - lower).mean(),
    }


def main() -> None:
    run, _ = start(__doc__, 400)
    header("blip", "rows", "holds everywhere, %", "width")
    for seed, cell in enumerate(itertools.product(SHAPES, SIZES)):
        results = run(partial(draw, *cell), seed)
        row(*cell, percent(column(results, "holds")), mean(column(results, "width")))


if __name__ == "__main__":
    main()
