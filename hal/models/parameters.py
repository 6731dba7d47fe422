"""An estimator's arguments in JSON's types. They may be anything, so they are typed as such."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn import model_selection
from sklearn.base import BaseEstimator

from hal.models import splitters

_SPLITTERS = {
    splitter.__name__: splitter
    for splitter in (
        splitters.RollingOrigin,
        splitters.RollingWindow,
        model_selection.KFold,
        model_selection.StratifiedKFold,
        model_selection.GroupKFold,
        model_selection.TimeSeriesSplit,
    )
}


def encode_all(model: BaseEstimator) -> dict[str, object]:
    return {name: encode(value) for name, value in model.get_params(deep=False).items()}


def decode_all(encoded: Mapping[str, object]) -> dict[str, Any]:
    return {name: decode(value) for name, value in encoded.items()}


def encode(value: object) -> Any:
    """Write a parameter. An object that JSON cannot hold is kept only as its description."""
    if isinstance(value, np.ndarray | np.generic | pd.Index | pd.Series):
        value = value.tolist()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | set | range):
        return [encode(item) for item in value]
    if isinstance(value, tuple):
        return {"tuple": [encode(item) for item in value]}
    if isinstance(value, Mapping):
        return {"dict": [[encode(key), encode(item)] for key, item in value.items()]}
    if type(value) in _SPLITTERS.values() and isinstance(
        getattr(value, "random_state", 0), int | None
    ):
        names = type(value).__init__.__code__.co_varnames
        arguments = {name: item for name, item in vars(value).items() if name in names}
        return {"splitter": [type(value).__name__, encode(arguments)]}
    return repr(value)


def decode(value: object) -> Any:
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "float":
        return float(content)
    if kind == "splitter":
        return _SPLITTERS[content[0]](**decode(content[1]))
    return {"tuple": tuple, "dict": dict}[kind](decode(content))
