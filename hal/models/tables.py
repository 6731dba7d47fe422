"""Read a user's table or array, column by column."""

import numpy as np
import pandas as pd
from sklearn.utils import check_array

from hal.common.arrays import Floats, Table
from hal.common.errors import InputError
from hal.common.vectors import finite_vector, first_row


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
    if not np.isfinite(array).all():
        for j, column in enumerate(array.T):
            finite_vector(f"X column {j}", column, len(column))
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
