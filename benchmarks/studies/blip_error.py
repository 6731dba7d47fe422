"""The blip's root mean squared error, beside EconML's estimators on the same draws."""

import itertools
import json
import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.studies.blips import POINTS, SHAPES, SIZES, sample
from benchmarks.studies.common import column, start
from benchmarks.tables import header, mean, row
from hal import HALBlip

CELLS = list(itertools.product(SHAPES, SIZES))
SCRIPT = str(Path(__file__).parents[1] / "peers" / "fit_econml.py")


def draw(python: str, seed: np.random.SeedSequence) -> dict[str, Any]:
    sets = [
        sample(*cell, False, own) for cell, own in zip(CELLS, seed.spawn(len(CELLS)), strict=True)
    ]
    request = {
        "points": POINTS.tolist(),
        "sets": [[part.tolist() for part in own[:3]] for own in sets],
    }
    peers = json.loads(
        subprocess.check_output(
            [python, "-W", "ignore", SCRIPT], input=json.dumps(request).encode()
        )
    )
    errors = []
    for (shape, _), data, others in zip(CELLS, sets, peers, strict=True):
        blips = np.array([HALBlip(n_jobs=1).fit(*data).predict(POINTS), *others])
        errors.append(np.sqrt(((blips - SHAPES[shape](POINTS.T)) ** 2).mean(axis=1)).tolist())
    return {"rmse": errors}


def main() -> None:
    run, options = start(__doc__, 30, econml_python=sys.executable)
    if subprocess.run(
        [options.econml_python, "-c", "import econml"], capture_output=True
    ).returncode:
        sys.exit("EconML is missing. Install it, and pass its Python as --econml-python.")
    errors = column(run(partial(draw, options.econml_python), 0), "rmse")
    header("blip", "rows", "HALBlip", "DRLearner, linear", "DRLearner, forest", "causal forest")
    for number, cell in enumerate(CELLS):
        row(*cell, *map(mean, errors[:, number].T))


if __name__ == "__main__":
    main()
