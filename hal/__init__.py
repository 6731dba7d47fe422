"""The Highly Adaptive Lasso: regression, classification, and the blip with its intervals."""

from hal._blip import HALBlip
from hal._estimators import HALClassifier, HALRegressor
from hal._loading import load
from hal._path import HALPath
from hal._results import Estimate
from hal._splitters import RollingOrigin, RollingWindow

__all__ = [
    "Estimate",
    "HALBlip",
    "HALClassifier",
    "HALPath",
    "HALRegressor",
    "RollingOrigin",
    "RollingWindow",
    "load",
]
