"""Data with a known blip, for comparing its estimators. No default was chosen on these."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from benchmarks.studies import blips

Shape = Callable[[np.ndarray], np.ndarray]


class Data(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    treatment: np.ndarray
    blip: np.ndarray


#: Of five uniform columns, for an outcome with unit noise.
CONTINUOUS: dict[str, Shape] = {
    "constant": lambda x: 0.5 + 0 * x[0],
    "line": lambda x: 2 * x[1] - 1,
    "step and line": lambda x: 1.0 * (x[0] > 0.35) + x[2] - 1,
    "hump": lambda x: 1.3 * np.exp(-(((x[3] - 0.6) / 0.2) ** 2)),
    "saddle": lambda x: 6 * (x[0] - 0.5) * (x[4] - 0.5),
}
#: Subgroups of 5% of the rows, in which the effect is one noise standard deviation.
SUBGROUPS: dict[str, Shape] = {
    "top of one column": lambda x: 1.0 * (x[2] > 0.95),
    "rare category": lambda x: 1.0 * (x[4] > 0.95),
    "corner of two": lambda x: 1.0 * (x[0] < 0.2) * (x[3] > 0.75),
}
SHAPES = [*blips.SHAPES, *CONTINUOUS]


def shaped(shape: str, n_rows: int, rng: np.random.Generator) -> Data:
    """Randomise one to one. The shapes of `blips` have three columns and a binary outcome."""
    treatment = rng.integers(2, size=n_rows).astype(float)
    if shape in blips.SHAPES:
        x = rng.random((3, n_rows))
        y = (rng.random(n_rows) < blips.true_mean(shape, x, treatment)).astype(float)
        return Data(x.T, y, treatment, blips.SHAPES[shape](x))
    x = rng.random((5, n_rows))
    blip = (CONTINUOUS | SUBGROUPS)[shape](x)
    y = np.sin(4 * x[0]) + 2 * x[1] * x[2] + treatment * blip + rng.normal(size=n_rows)
    if shape == "rare category":
        x[4] = blip
    return Data(x.T, y, treatment, blip)


def nie_wager(setup: str, n_rows: int, rng: np.random.Generator) -> Data:
    """The four setups of Nie and Wager (Biometrika, 2021), with six columns and unit noise."""
    x = rng.random((6, n_rows)) if setup == "A" else rng.normal(size=(6, n_rows))
    first, second = np.maximum(x[:3].sum(axis=0), 0), np.maximum(x[3] + x[4], 0)
    if setup == "A":
        wave = np.sin(np.pi * x[0] * x[1])
        usual, chance = wave + 2 * (x[2] - 0.5) ** 2 + x[3] + x[4] / 2, np.clip(wave, 0.1, 0.9)
        blip = (x[0] + x[1]) / 2
    elif setup == "B":
        usual = np.maximum(np.maximum(x[0] + x[1], x[2]), 0) + second
        chance, blip = np.full(n_rows, 0.5), x[0] + np.logaddexp(0, x[1])
    elif setup == "C":
        usual, chance = 2 * np.logaddexp(0, x[:3].sum(axis=0)), expit(-x[1] - x[2])
        blip = np.ones(n_rows)
    else:
        usual, chance = (first + second) / 2, 1 / (1 + np.exp(-x[0]) + np.exp(-x[1]))
        blip = first - second
    treatment = (rng.random(n_rows) < chance).astype(float)
    return Data(x.T, usual + (treatment - 0.5) * blip + rng.normal(size=n_rows), treatment, blip)
