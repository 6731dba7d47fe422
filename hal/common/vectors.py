"""Check arguments with a value for each row, with errors that name the row and the remedy."""

import numbers

import numpy as np
import pandas as pd

from hal.common.arrays import Booleans, Floats, Integers, Vector
from hal.common.errors import InputError, TooFewRows


def first_row(values: Vector, bad: Booleans) -> str:
    """Name the first bad row: by its label if ``values`` has an index, or else by position."""
    position = int(np.argmax(bad))
    others = int(np.sum(bad)) - 1
    label = values.index[position] if isinstance(values, pd.Series | pd.DataFrame) else position
    return f"row {label}" + (f" (and {others} more)" if others else "")


def refuse_rows(name: str, values: Vector, bad: Booleans, demand: str) -> None:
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


def one_per_row(name: str, values: Vector, n_rows: int) -> np.ndarray:
    array = np.asarray(values)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.shape != (n_rows,):
        raise InputError(
            f"{name} has shape {array.shape} but X has {n_rows} rows: the lengths are "
            "inconsistent. Pass one value for each row."
        )
    return array


def as_floats(name: str, values: Vector, n_rows: int) -> Floats:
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


def finite_vector(name: str, values: Vector, n_rows: int) -> Floats:
    array = as_floats(name, values, n_rows)
    demand = "must have no NaN or infinite values (fill them in, or remove those rows)"
    refuse_rows(name, values, ~np.isfinite(array), demand)
    return array


def check_weights(sample_weight: Vector | None, n_rows: int) -> Floats:
    if sample_weight is None:
        return np.ones(n_rows)
    if isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(n_rows, sample_weight)
    weight = finite_vector("sample_weight", sample_weight, n_rows)
    refuse_rows("sample_weight", sample_weight, weight < 0, "must not be negative")
    if not weight.any():
        raise InputError("sample_weight is zero in every row. Give some row a non-zero weight.")
    return weight


def check_treatment(name: str, values: Vector, n_rows: int) -> Floats:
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


def check_propensity(name: str, values: Vector, n_rows: int) -> Floats:
    demand = "must be the probability of treatment, strictly between 0 and 1"
    if np.ndim(values) == 0:
        if not (isinstance(values, numbers.Real) and 0 < float(values) < 1):
            raise InputError(f"{name} {demand}; got {values!r}.")
        return np.full(n_rows, float(values))
    propensity = as_floats(name, values, n_rows)
    refuse_rows(name, values, ~((propensity > 0) & (propensity < 1)), demand)
    return propensity


def check_groups(name: str, values: Vector, n_rows: int) -> Integers:
    """Number the groups from 0, in order of first appearance."""
    codes = pd.factorize(one_per_row(name, values, n_rows))[0]
    refuse_rows(name, values, codes < 0, "must name a group in every row")
    return codes
