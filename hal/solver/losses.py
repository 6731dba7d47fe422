"""Loss families. Each is a negative log-likelihood with its canonical link."""

import math
from typing import ClassVar

import numpy as np
from scipy.special import expit, logit, xlogy

from hal.common.arrays import Floats
from hal.common.jit import helper

# Kernels cannot hold an object, so they pass its code to `pointwise`, and never read it.
_GAUSSIAN, _BINOMIAL, _POISSON = range(3)
_LARGEST_LOG = 300.0  # the exponential of this can still be squared and summed


class Loss:
    """Half the squared error. Other families override what differs."""

    code: ClassVar[int] = _GAUSSIAN
    #: Whether one Newton step is exact, and the outcome may be centred and scaled.
    quadratic: ClassVar[bool] = True
    #: Whether folds should share out the outcome's values evenly.
    stratified: ClassVar[bool] = False
    #: The share of the null risk below which a gain is not pursued.
    negligible: ClassVar[float] = 1e-12

    def mean(self, linear: Floats) -> Floats:
        return linear

    def link(self, mean: Floats) -> Floats:
        return mean

    def floor(self, y: Floats) -> Floats:
        """Return the loss of a perfect fit, which is taken off reported risks."""
        return np.zeros_like(y)

    def is_degenerate(self, y: Floats) -> bool:
        """Say whether these outcomes' best intercept is infinite."""
        return False


class _LogLoss(Loss):
    code, quadratic, stratified, negligible = _BINOMIAL, False, True, 1e-4

    def mean(self, linear: Floats) -> Floats:
        return expit(linear)

    def link(self, mean: Floats) -> Floats:
        return logit(mean)

    def is_degenerate(self, y: Floats) -> bool:
        return bool(y.all() or not y.any())


class _Poisson(Loss):
    code, quadratic, negligible = _POISSON, False, 1e-7

    def mean(self, linear: Floats) -> Floats:
        return np.exp(linear)

    def link(self, mean: Floats) -> Floats:
        return np.log(mean)

    def floor(self, y: Floats) -> Floats:
        return y - xlogy(y, y)

    def is_degenerate(self, y: Floats) -> bool:
        return not y.any()


LOSSES = {"squared_error": Loss(), "log_loss": _LogLoss(), "poisson": _Poisson()}


@helper
def pointwise(code: int, y: float, eta: float) -> tuple[float, float, float]:
    """Return the loss, minus its slope, and its curvature at the linear predictor ``eta``."""
    if code == _BINOMIAL:
        small = math.exp(-abs(eta))
        large = 1 / (1 + small)
        mean = large if eta >= 0 else small * large
        return max(eta, 0.0) - y * eta - math.log(large), y - mean, small * large * large
    if code == _POISSON:
        mean = math.exp(min(eta, _LARGEST_LOG))
        return mean - y * min(eta, _LARGEST_LOG), y - mean, mean
    return (y - eta) ** 2 / 2, y - eta, 1.0
