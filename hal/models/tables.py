"""Read a user's table or array, column by column."""

import numpy as np
import pandas as pd
from sklearn.utils import check_array

from hal.common.arrays import Floats, Table, Vector
from hal.common.errors import InputError
from hal.common.vectors import as_floats, first_row, refuse_rows


def by_name(frame: pd.DataFrame) -> dict[str, pd.Series]:
    columns = {str(name): values for name, values in frame.items()}
    if len(columns) < frame.shape[1]:
        names = frame.columns.map(str)
        raise InputError(f"X has two columns named {names[names.duplicated()][0]!r}. Rename one.")
    return columns


def numeric(X: Table) -> Floats:
    if type(X) is np.ndarray and X.dtype == np.float64 and X.ndim == 2 and X.size:
        array = X
    else:
        array = check_array(X, dtype=np.float64, ensure_all_finite=False)
    if np.isinf(array).any():
        for j, column in enumerate(array.T):
            numbers_or_gaps(f"X column {j}", column)
    return array


def numbers_or_gaps(name: str, values: Vector) -> Floats:
    array = as_floats(name, values, np.shape(values)[0])
    refuse_rows(name, values, np.isinf(array), "must not be infinite (use NaN for a missing value)")
    return array


def find_levels(name: str, values: pd.Series) -> list[object] | None:
    """Return a categorical column's levels, or None if it holds numbers."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        levels = list(values.cat.remove_unused_categories().cat.categories)
    elif values.dtype.kind != "O":
        return None
    else:
        present = values.dropna()
        is_text = present.map(lambda value: isinstance(value, str)).to_numpy(bool)
        if not is_text.any():
            return None
        if not is_text.all():
            rarer = is_text if is_text.mean() <= 0.5 else ~is_text
            raise InputError(
                f"X column {name!r} mixes text and numbers: see {present[rarer].iloc[0]!r} in "
                f"{first_row(present, rarer)}. Correct it, or make the column categorical."
            )
        levels = sorted(present.unique())
    return levels
