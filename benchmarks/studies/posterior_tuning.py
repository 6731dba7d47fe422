"""The shapes on which the posterior's prior and intervals were chosen. None is reported."""

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import expit, ndtr

from benchmarks.studies.common import column, start
from benchmarks.studies.posterior import MODELS, compare
from benchmarks.studies.posterior_data import Data
from benchmarks.tables import header, mean, percent, row

#: Blips of five normal columns x, and of their uniform scores u, in noise standard deviations.
SHAPES: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "constant": lambda x, u: 0.3 + 0 * x[0],
    "slope": lambda x, u: 0.35 * x[1],
    "weak slopes": lambda x, u: 0.12 * (x[0] - x[1] + x[2]),
    "late step": lambda x, u: 0.8 * (u[2] > 0.7) - 0.2,
    "bowl": lambda x, u: 4 * (u[0] - 0.4) ** 2 - 0.3,
    "window": lambda x, u: 0.8 * (np.abs(u[3] - 0.45) < 0.17),
    "ripple": lambda x, u: 0.5 * np.cos(8 * u[1]),
    "corner": lambda x, u: 1.0 * (u[0] < 0.4) * (u[3] > 0.35),
    "product": lambda x, u: 0.35 * x[0] * x[2] + 0.2 * x[0],
    "diagonal": lambda x, u: 1.2 * expit(3 * (x[0] - x[1])) + 0.3 * np.abs(x[2]),
    "highest": lambda x, u: 0.8 * np.max(x[:4], axis=0),
    "tail": lambda x, u: 1.0 * (u[1] < 0.06),
    "rare flag": lambda x, u: -1.0 * (u[4] < 0.05) + 0.2,
    "small corner": lambda x, u: 1.1 * (u[0] > 0.75) * (u[2] < 0.22),
}


def make(shape: str, n_rows: int, rng: np.random.Generator) -> Data:
    x = rng.normal(size=(5, n_rows))
    a, blip = rng.integers(2, size=n_rows).astype(float), SHAPES[shape](x, ndtr(x))
    usual = 0.7 * x[0] + np.abs(x[1]) + 0.6 * (x[3] > 0.3) + 0.3 * x[2] * x[3]
    y = usual + (a - 0.3) * blip + rng.normal(size=n_rows)
    return Data(np.vstack([x[:4], ndtr(x[4]) < 0.05]).T, y, a, blip)


def main() -> None:
    run, _ = start(__doc__, 8)
    header("rows", "blip", "RMSE", "lasso's", "coverage, %", "lasso's")
    for seed, (n_rows, shape) in enumerate(itertools.product((300, 1000), SHAPES), 9000):
        found = run(partial(compare, partial(make, shape), n_rows, True), seed)
        errors = (mean(np.sqrt(column(found, f"{name} mse"))) for name in MODELS)
        row(n_rows, shape, *errors, *(percent(column(found, f"{name} covered")) for name in MODELS))


if __name__ == "__main__":
    main()
