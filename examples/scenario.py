"""A scenario of your own: ``haltrial simulate examples/scenario.py``."""

from collections.abc import Sequence

import numpy as np

from design import Covariate, Scenario
from tmle import Context


class Habituation(Scenario):
    """A prompt helps, unless there was one at the step before."""

    covariates = (Covariate("sleep", measured="before"),)
    context = Context(current=["sleep"], lags={"treatment": 1})

    def before(self, past: Sequence[dict], rng: np.random.Generator) -> dict:
        return {"sleep": rng.uniform(4, 9), "available": rng.random() < 0.9}

    def mean(self, past: Sequence[dict], now: dict, treatment: int) -> float:
        just_prompted = bool(past) and past[-1]["treatment"] == 1
        return 0.1 + 0.05 * now["sleep"] + treatment * (-0.1 if just_prompted else 0.25)
