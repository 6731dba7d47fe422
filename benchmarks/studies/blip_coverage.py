"""Coverage and width of the blip's intervals."""

import itertools
from functools import partial
from typing import Any

import numpy as np

from benchmarks.studies.blips import POINTS, SHAPES, SIZES, sample
from benchmarks.studies.common import column, start
from benchmarks.tables import header, percent, row
from hal import HALBlip
from hal.blip.lasso import METHODS


def draw(shape: str, n_rows: int, adaptive: bool, seed: np.random.SeedSequence) -> dict[str, Any]:
    blip = HALBlip(time_ordered=adaptive, n_jobs=1).fit(*sample(shape, n_rows, adaptive, seed))
    truth, scores = SHAPES[shape](POINTS.T), {}
    for method in METHODS:
        lower, upper = blip.predict_interval(POINTS, method=method)
        scores[method] = ((lower <= truth) & (truth <= upper)).tolist()
        scores[f"{method} width"] = float((upper - lower).mean())
    return scores


def main() -> None:
    run, _ = start(__doc__, 60)
    header(
        "blip",
        "rows",
        "sampling",
        "default, %",
        "worst point, %",
        "width",
        "width / `selected_basis`",
        "`selected_basis`, %",
        "`delta`, %",
    )
    for seed, (adaptive, shape, n_rows) in enumerate(
        itertools.product((False, True), SHAPES, SIZES)
    ):
        results = run(partial(draw, shape, n_rows, adaptive), seed)
        default, *others = (column(results, method) for method in METHODS)
        width, narrow = (column(results, f"{method} width").mean() for method in METHODS[:2])
        row(
            shape,
            n_rows,
            "adaptive" if adaptive else "independent",
            percent(default.mean(axis=1)),
            f"{100 * default.mean(axis=0).min():.0f}",
            f"{width:.3f}",
            f"{width / narrow:.2f}",
            *(percent(own.mean(axis=1)) for own in others),
        )


if __name__ == "__main__":
    main()
