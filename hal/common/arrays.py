"""Type aliases for arrays and tables."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.integer[Any]]
Booleans = NDArray[np.bool_]
#: Picks rows out of an array.
RowChoice: TypeAlias = Integers | Booleans | slice
#: A user's DataFrame, or anything that NumPy reads as rows by columns.
Table: TypeAlias = ArrayLike
#: A user's Series, list or array, with one value for each row.
Vector: TypeAlias = ArrayLike
#: A column's label, or its position.
ColumnKey: TypeAlias = str | int
#: What `json` reads and writes.
Json: TypeAlias = "bool | int | float | str | list[Json] | dict[str, Json] | None"
