"""The parts of the saved-model format. Floats are written in full, so they read back exactly."""

import json
import math
import os
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from sklearn import model_selection

from hal.basis.terms import Terms
from hal.common.errors import InputError
from hal.models import splitters
from hal.models.encoding import Column, Encoder
from hal.models.path import HALPath

FORMAT = "haltrial-model"
VERSION = 1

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


def document(model: Any) -> dict[str, Any]:
    """Describe a fitted model in JSON's types."""
    kind = next(cls.__name__ for cls in type(model).__mro__ if cls.__module__.startswith("hal."))
    parameters = {name: encode(value) for name, value in model.get_params(deep=False).items()}
    return {
        "format": FORMAT,
        "version": VERSION,
        "kind": kind,
        "parameters": parameters,
        "state": model._state(),
    }


def rebuild(kind: Any, content: dict[str, Any]) -> Any:
    """Undo `document`, given the model's class."""
    model = kind(**{name: decode(value) for name, value in content["parameters"].items()})
    model._restore(content["state"])
    return model


def write(path: str | os.PathLike[str], content: dict[str, Any]) -> None:
    """Replace the file in one step, so that a failed write leaves the old one whole."""
    text = json.dumps(content, allow_nan=False)
    partial = Path(f"{os.fspath(path)}.{uuid.uuid4().hex}.partial")
    try:
        partial.write_text(text, encoding="utf-8")
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def encode(value: Any) -> Any:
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


def decode(value: Any) -> Any:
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


def encoder_state(encoder: Encoder) -> dict[str, Any]:
    columns = [{"name": column.name, "levels": column.levels} for column in encoder.columns]
    return {"named": encoder.named, "columns": columns}


def read_encoder(state: dict[str, Any]) -> Encoder:
    columns = (
        Column(own["name"], own["levels"] and tuple(own["levels"])) for own in state["columns"]
    )
    return Encoder(tuple(columns), state["named"])


def terms_state(terms: Terms) -> dict[str, Any]:
    return {name: array.tolist() for name, array in terms._asdict().items()}


def read_terms(state: dict[str, Any], n_features: int) -> Terms:
    """Read terms, checking all that the kernels take on trust."""
    straight, span = np.array(state["straight"], bool), np.array(state["span"], float)
    shape = (len(straight), len(state["feature"][0]) if len(straight) else 1)
    feature, order = (
        np.array(state[name], np.int64).reshape(shape) for name in ("feature", "order")
    )
    if (
        span.shape != (n_features,)
        or (feature >= n_features).any()
        or not np.isin(order, (0, 1, 2)).all()
    ):
        raise InputError("its terms do not match its columns")
    return Terms(feature, order, np.array(state["knot"], float).reshape(shape), straight, span)


_PATH_ARRAYS = ("alphas", "intercepts", "l1_norms", "cv_risk", "cv_std_error")


def path_state(path: HALPath) -> dict[str, Any]:
    arrays = {name: encode(getattr(path, name)) for name in _PATH_ARRAYS}
    coefs = {name: getattr(path.coefs, name).tolist() for name in ("data", "indices", "indptr")}
    return arrays | {"coefs": coefs, "terms": terms_state(path._terms)}


def read_path(state: dict[str, Any], n_features: int) -> HALPath:
    terms, parts = read_terms(state["terms"], n_features), state["coefs"]
    arrays: dict[str, Any] = {
        name: state[name] and np.array(decode(state[name]), float) for name in _PATH_ARRAYS
    }
    coefs = csr_array(
        (np.array(parts["data"], float), np.array(parts["indices"], np.int64), parts["indptr"]),
        shape=(len(state["alphas"]), len(terms.feature)),
    )
    coefs.check_format()
    return HALPath(**arrays, coefs=coefs, _terms=terms)
