"""Check users' arguments, with errors that name the argument, the row and the remedy."""

import difflib
import numbers
import os
from collections.abc import Iterable
from typing import Any

import joblib
import numpy as np
import pandas as pd

from hal.common.arrays import Booleans, Floats, Integers
from hal.common.errors import InputError, TooFewRows


def first_row(values: Any, bad: Booleans) -> str:
    """Name the first bad row: by its label if ``values`` has an index, or else by position."""
    position = int(np.argmax(bad))
    labelled = isinstance(values, pd.Series | pd.DataFrame)
    others = int(np.sum(bad)) - 1
    label = values.index[position] if labelled else position
    return f"row {label}" + (f" (and {others} more)" if others else "")


def refuse_rows(name: str, values: Any, bad: Booleans, demand: str) -> None:
    """Raise if any row is bad, quoting the first such value."""
    if bad.any():
        value = np.asarray(values, object).reshape(len(bad))[np.argmax(bad)]
        shown = (
            repr(value)
            if isinstance(value, str)
            else {"nan": "NaN", "None": "nothing"}.get(str(value), value)
        )
        column = getattr(values, "name", None)
        if isinstance(column, str) and column != name and repr(column) not in name:
            name += f" (column {column!r})"
        raise InputError(f"{name} {demand}, but has {shown} in {first_row(values, bad)}.")


def one_per_row(name: str, values: Any, n_rows: int) -> np.ndarray:
    array = np.asarray(values)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.shape != (n_rows,):
        raise InputError(
            f"{name} has shape {array.shape} but X has {n_rows} rows: the lengths are "
            "inconsistent. Pass one value for each row."
        )
    return array


def as_floats(name: str, values: Any, n_rows: int) -> Floats:
    """Convert to one number for each row, with NaN for a missing one."""
    array = one_per_row(name, values, n_rows)
    if array.dtype.kind in "biuf":
        return array.astype(float)
    if array.dtype.kind not in "OUS":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}. Convert it first.")
    series = pd.Series(array, dtype=object)
    converted = pd.to_numeric(series, errors="coerce")
    refuse_rows(name, values, (converted.isna() & series.notna()).to_numpy(), "must hold numbers")
    return converted.to_numpy(float, na_value=np.nan)


def finite_vector(name: str, values: Any, n_rows: int) -> Floats:
    array = as_floats(name, values, n_rows)
    demand = "must have no NaN or infinite values (fill them in, or remove those rows)"
    refuse_rows(name, values, ~np.isfinite(array), demand)
    return array


def check_weights(sample_weight: Any, n_rows: int) -> Floats:
    if sample_weight is None:
        return np.ones(n_rows)
    if isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(n_rows, sample_weight)
    weight = finite_vector("sample_weight", sample_weight, n_rows)
    refuse_rows("sample_weight", sample_weight, weight < 0, "must not be negative")
    if not weight.any():
        raise InputError("sample_weight is zero in every row. Give some row a non-zero weight.")
    return weight


def check_treatment(name: str, values: Any, n_rows: int) -> Floats:
    demand = "must be binary, coded 0 and 1"
    try:
        treatment = as_floats(name, values, n_rows)
    except ValueError as error:
        raise InputError(str(error).replace("must hold numbers", demand)) from None
    refuse_rows(name, values, (treatment != 0) & (treatment != 1), demand)
    if treatment.min() == treatment.max():
        raise TooFewRows(
            f"{name} has one arm only: every row is {treatment[0]:g}. An effect needs rows from "
            "both arms."
        )
    return treatment


def check_propensity(name: str, values: Any, n_rows: int) -> Floats:
    demand = "must be the probability of treatment, strictly between 0 and 1"
    if np.ndim(values) == 0:
        if not (isinstance(values, numbers.Real) and 0 < float(values) < 1):
            raise InputError(f"{name} {demand}; got {values!r}.")
        return np.full(n_rows, float(values))
    propensity = as_floats(name, values, n_rows)
    refuse_rows(name, values, ~((propensity > 0) & (propensity < 1)), demand)
    return propensity


def check_groups(name: str, values: Any, n_rows: int) -> Integers:
    """Number the groups from 0, in order of first appearance."""
    codes = pd.factorize(one_per_row(name, values, n_rows))[0]
    refuse_rows(name, values, codes < 0, "must name a group in every row")
    return codes


def check_count(name: str, value: Any, lowest: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < lowest:
        raise InputError(f"{name} must be a whole number, at least {lowest}; got {value!r}.")
    return int(value)


def check_between(name: str, value: Any, low: float, high: float = np.inf) -> float:
    """Require ``low < value < high``."""
    if isinstance(value, bool) or not (
        isinstance(value, numbers.Real) and low < float(value) < high
    ):
        limits = f"strictly between {low:g} and {high:g}" if high < np.inf else f"above {low:g}"
        raise InputError(f"{name} must be a number {limits}; got {value!r}.")
    return float(value)


def check_choice(name: str, value: Any, choices: Iterable[Any]) -> None:
    choices = list(choices)
    if np.ndim(value) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def suggest(name: Any, known: Iterable[Any]) -> str:
    """Return a sentence that offers the nearest known name, or else lists them."""
    names = {str(option).casefold(): str(option) for option in known}
    close = difflib.get_close_matches(str(name).casefold(), names, n=1)
    if close:
        return f"Did you mean {names[close[0]]!r}?"
    listed = ", ".join(map(repr, list(names.values())[:20])) + (", ..." if len(names) > 20 else "")
    return f"Choose from: {listed}." if names else "There are none to choose from."


def count_threads(n_jobs: int | None) -> int:
    """Read ``n_jobs`` as scikit-learn does, but take None as every core available."""
    if n_jobs is None:
        cap = os.environ.get("OMP_NUM_THREADS", "")
        return max(1, int(cap)) if cap.isdigit() else int(joblib.cpu_count())
    if not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise InputError(f"n_jobs must be None or a whole number other than 0; got {n_jobs!r}.")
    return int(n_jobs) if n_jobs > 0 else max(1, int(joblib.cpu_count()) + 1 + n_jobs)


def make_generator(random_state: Any) -> np.random.Generator:
    """Accept a seed, None, or either kind of NumPy generator."""
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    if random_state is not None and not isinstance(random_state, np.random.Generator):
        check_count("random_state", random_state, 0)
    return np.random.default_rng(random_state)
