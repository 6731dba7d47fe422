"""Micro-randomised trials in which a prompt helps now and harms later, with known truths."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

#: The effect of a prompt on the outcome 0 to 3 steps on. At lag 0 it rises with stress.
BY_LAG, SLOPE = np.array([0.5, -0.3, -0.2, 0.0]), 0.3
LOG_RATIO, LOG_SLOPE = 0.3, 0.2
AVAILABLE = 0.85
_REFIT = 10  # steps


def usual(stress: np.ndarray, sleep: np.ndarray, linear: bool) -> np.ndarray:
    if linear:
        return 0.8 * stress + 0.6 * sleep
    return 0.8 * np.sin(2 * stress) + 1.5 * (np.abs(sleep) > 1) + 0.6 * np.abs(stress)


def study(
    rng: np.random.Generator, n_people: int, n_steps: int, adaptive: bool, linear: bool = False
) -> pd.DataFrame:
    """Make "y", with autocorrelated noise, and a binary "event".

    If there are several people, their levels and their immediate effects differ. An adaptive trial
    favours, where each person's stress is high and where it is low, the arm that has done better.
    """
    shape, everyone = (n_people, n_steps), np.arange(n_people)
    stress, sleep = rng.normal(size=(2, *shape))
    level, own = rng.normal(size=(2, n_people, 1)) * [[[0.3]], [[0.15]]] * (n_people > 1)
    y = level + usual(stress, sleep, linear) + lfilter([0.95], [1, -0.3], rng.normal(size=shape))
    available, chance, given = rng.random(shape) < AVAILABLE, np.zeros(shape), np.zeros(shape)
    evidence, favoured = np.zeros((n_people, 2)), np.full((n_people, 2), 0.4)
    for step in range(n_steps):
        side = (everyone, (stress[:, step] > 0).astype(int))
        if adaptive and step and step % _REFIT == 0:
            favoured = 0.5 + 0.3 * np.tanh(evidence / np.sqrt(step))
        chance[:, step] = favoured[side]
        given[:, step] = treated = available[:, step] * (rng.random(n_people) < chance[:, step])
        y[:, step] += treated * (own[:, 0] + SLOPE * stress[:, step])
        y[:, step : step + 4] += treated[:, None] * BY_LAG[: n_steps - step]
        evidence[side] += available[:, step] * (treated - chance[:, step]) * y[:, step] * 4
    bounded = np.clip(stress, -2, 2)
    risk = (0.2 + 0.15 * (sleep > 0)) * np.exp(given * (LOG_RATIO + LOG_SLOPE * bounded))
    columns = {
        "who": everyone[:, None] + np.zeros(shape, int),
        "step": np.arange(n_steps) + np.zeros(shape, int),
        "stress": stress,
        "bounded": bounded,
        "sleep": sleep,
        "available": available,
        "p": chance,
        "a": given,
        "y": y,
        "event": rng.random(shape) < risk,
    }
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def sustained_effect(horizon: int) -> float:
    """Always against never prompting. Only a stretch's first step is sure to be available."""
    return float(BY_LAG[horizon] + AVAILABLE * BY_LAG[:horizon].sum())


def centred_least_squares(frame: pd.DataFrame) -> float:
    """Return the standard error of the usual estimate of the average effect, with linear controls.

    This is Boruvka et al.'s, for a constant probability, with Mancl and DeRouen's correction.
    """
    rows = frame[frame["available"]]
    X = np.column_stack([rows["a"] - rows["p"], np.ones(len(rows)), rows["stress"], rows["sleep"]])
    inverse, y = np.linalg.inv(X.T @ X), rows["y"].to_numpy()
    residual, variance = y - X @ inverse @ X.T @ y, 0.0
    units = rows["who" if rows["who"].nunique() > 1 else "step"].to_numpy()
    for unit in np.unique(units):
        part = X[units == unit]
        leverage = np.eye(len(part)) - part @ inverse @ part.T
        variance += (inverse[0] @ part.T @ np.linalg.solve(leverage, residual[units == unit])) ** 2
    return float(np.sqrt(variance))
