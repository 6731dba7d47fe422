"""Scenarios for choosing defaults. None of them is among those whose results are reported."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from design import Covariate, Outcome, Scenario

BLIPS: dict[str, Callable[[dict], float]] = {
    "step": lambda now: 0.2 if now["u"] > 0.3 else -0.15,
    "slope": lambda now: 0.5 * (0.6 - now["u"]),
    "wave": lambda now: 0.2 * math.sin(2 * math.pi * now["v"]),
    "small constant": lambda now: 0.07,
    "large constant": lambda now: -0.25,
    "subgroup": lambda now: 0.25 if now["flag"] and now["v"] < 0.6 else -0.05,
    "two slopes, score": lambda now: 0.2 * (now["u"] + now["v"] - 1.1),
}


class Tuning(Scenario):
    """Two uniform covariates and a binary one, drawn afresh at each step."""

    covariates = (Covariate("u"), Covariate("v"), Covariate("flag"))

    def __init__(self, shape: str) -> None:
        self.shape = shape
        self.outcome = Outcome(bounds=(0, 1) if shape.endswith("score") else None)

    def before(self, past: Sequence[dict], rng: np.random.Generator) -> dict:
        u, v, w = rng.random(3).tolist()
        return {"u": u, "v": v, "flag": float(w < 0.5)}

    def mean(self, past: Sequence[dict], now: dict, treatment: int) -> float:
        usual = 0.35 + 0.25 * now["v"] * now["u"] + 0.12 * now["flag"]
        return usual + (treatment - 0.5) * BLIPS[self.shape](now)
