"""Shapes for choosing the posterior's prior. None is among those whose results are reported."""

from collections.abc import Callable

import numpy as np
from scipy.special import expit, ndtr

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
#: The shapes whose first rows' blip differs from the rest, in a subgroup of about 5%.
SUBGROUPS = ("tail", "rare flag", "small corner")


def sample(
    shape: str, n_rows: int, confounded: bool, rng: np.random.Generator
) -> tuple[np.ndarray, ...]:
    """Return covariates, outcome, treatment, its probability and the blip."""
    x = rng.normal(size=(5, n_rows))
    u, chance = (
        ndtr(x),
        expit(0.7 * x[0] - 0.5 * np.abs(x[1]) + 0.4) if confounded else np.full(n_rows, 0.5),
    )
    a, blip = 1.0 * (rng.random(n_rows) < chance), SHAPES[shape](x, u)
    usual = 0.7 * x[0] + np.abs(x[1]) + 0.6 * (x[3] > 0.3) + 0.3 * x[2] * x[3]
    y = usual + (a - 0.3) * blip + rng.normal(size=n_rows)
    return np.vstack([x[:4], u[4] < 0.05]).T, y, a, chance, blip
