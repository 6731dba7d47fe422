"""Loss families. Each is a negative log-likelihood with its canonical link."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, xlogy

from hal.common.arrays import Floats
from hal.common.jit import helper

GAUSSIAN, BINOMIAL, POISSON = range(3)


class Loss(NamedTuple):
    """What Python needs to know of a family; kernels know it by its code."""

    code: int
    mean: Callable[[Floats], Floats]
    link: Callable[[Floats], Floats]
    floor: Callable[[Floats], Floats]  # the loss of a perfect fit, taken off reported risks
    negligible: float  # share of the null risk below which a gain is not pursued


LOSSES = {
    "squared_error": Loss(GAUSSIAN, np.asarray, np.asarray, np.zeros_like, 1e-12),
    "log_loss": Loss(BINOMIAL, expit, logit, np.zeros_like, 1e-4),
    "poisson": Loss(POISSON, np.exp, np.log, lambda y: y - xlogy(y, y), 1e-7),
}


@helper
def pointwise(code: int, y: float, eta: float) -> tuple[float, float, float]:
    """Return the loss, minus its slope, and its curvature at the linear predictor ``eta``."""
    if code == BINOMIAL:
        small = math.exp(-abs(eta))
        large = 1 / (1 + small)
        mean = large if eta >= 0 else small * large
        return max(eta, 0.0) - y * eta - math.log(large), y - mean, small * large * large
    if code == POISSON:
        mean = math.exp(min(eta, 300.0))
        return mean - y * min(eta, 300.0), y - mean, mean
    return (y - eta) ** 2 / 2, y - eta, 1.0
