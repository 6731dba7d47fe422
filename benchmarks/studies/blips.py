"""The blip shapes and data of the two blip studies."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from design import Covariate, Scenario, simulate

SHAPES = {
    "null": lambda x: 0 * x[0],
    "step": lambda x: 0.4 * (x[0] >= 0.5) - 0.2,
    "sine": lambda x: 0.25 * np.sin(2 * np.pi * x[0]),
    "interaction": lambda x: 0.4 * (x[0] >= 0.5) * (x[1] >= 0.5) - 0.1,
}
SIZES = (500, 2000)
#: The contexts at which a blip is judged.
POINTS = np.random.default_rng(0).random((200, 3))
_NAMES = ("x0", "x1", "x2")


def true_mean(shape: str, x: Any, treatment: Any) -> Any:
    return 0.5 + 0.3 * (x[2] - 0.5) + 0.1 * (x[0] - 0.5) + (treatment - 0.5) * SHAPES[shape](x)


class Shaped(Scenario):
    """Three uniform covariates and a binary outcome."""

    covariates = tuple(map(Covariate, _NAMES))

    def __init__(self, shape: str) -> None:
        self.shape = shape

    def before(self, past: Sequence[dict], rng: np.random.Generator) -> dict:
        return dict(zip(_NAMES, rng.random(3).tolist(), strict=True))

    def mean(self, past: Sequence[dict], now: dict, treatment: int) -> float:
        return float(true_mean(self.shape, [now[name] for name in _NAMES], treatment))


def sample(
    shape: str, n_rows: int, adaptive: bool, seed: np.random.SeedSequence
) -> tuple[np.ndarray, ...]:
    """Return covariates, outcome, treatment and propensity: one to one, or from a HAL-CI trial."""
    if adaptive:
        log = simulate(Shaped(shape), steps=n_rows, refit_every=n_rows // 5, seed=seed).log
        return log[list(_NAMES)].to_numpy(), *log[
            ["outcome", "treatment", "propensity"]
        ].to_numpy().T
    rng = np.random.default_rng(seed)
    X, treatment = rng.random((n_rows, 3)), rng.integers(2, size=n_rows)
    y = rng.random(n_rows) < true_mean(shape, X.T, treatment)
    return X, y.astype(float), treatment, np.full(n_rows, 0.5)
