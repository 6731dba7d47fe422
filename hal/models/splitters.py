"""Cross-validation for rows in time order: every fold is judged on rows after its training."""

from collections.abc import Iterator

import numpy as np
from sklearn.model_selection import BaseCrossValidator

from hal.common.arrays import Integers, Table, Vector
from hal.common.checks import check_count
from hal.common.errors import InputError


class RollingOrigin(BaseCrossValidator):
    """Train on all rows so far, and validate on the next block.

    Parameters
    ----------
    n_splits
        The number of blocks. The last one ends at the last row.
    test_size
        Rows in a block. By default the rows are shared evenly among ``n_splits + 1`` blocks.
    gap
        Rows skipped between training and validation.

    Examples
    --------
    >>> [(len(train), test.tolist()) for train, test in RollingOrigin(2).split([[0]] * 6)]
    [(2, [2, 3]), (4, [4, 5])]
    """

    def __init__(self, n_splits: int = 5, *, test_size: int | None = None, gap: int = 0) -> None:
        self.n_splits = check_count("n_splits", n_splits, 1)
        self.test_size = None if test_size is None else check_count("test_size", test_size, 1)
        self.gap = check_count("gap", gap, 0)

    def get_n_splits(
        self, X: Table | None = None, y: Vector | None = None, groups: Vector | None = None
    ) -> int:
        """Return the number of folds."""
        return self.n_splits

    def _first_training_row(self, stop: int) -> int:
        return 0

    def split(
        self, X: Table, y: Vector | None = None, groups: Vector | None = None
    ) -> Iterator[tuple[Integers, Integers]]:
        """Yield the training and validation positions of each fold."""
        n_rows = np.shape(X)[0]
        size = self.test_size or (n_rows - self.gap) // (self.n_splits + 1)
        first = n_rows - self.n_splits * size
        if size < 1 or first <= self.gap:
            raise InputError(
                f"{n_rows} rows are too few for {self!r}. Lower n_splits, test_size or gap."
            )
        for start in range(first, n_rows, size):
            stop = start - self.gap
            yield np.arange(self._first_training_row(stop), stop), np.arange(start, start + size)


class RollingWindow(RollingOrigin):
    """As `RollingOrigin`, but train on at most the latest ``window`` rows.

    Examples
    --------
    >>> [train.tolist() for train, _ in RollingWindow(2, window=2).split([[0]] * 6)]
    [[0, 1], [2, 3]]
    """

    def __init__(
        self, n_splits: int = 5, *, window: int, test_size: int | None = None, gap: int = 0
    ) -> None:
        super().__init__(n_splits, test_size=test_size, gap=gap)
        self.window = check_count("window", window, 1)

    def _first_training_row(self, stop: int) -> int:
        return max(0, stop - self.window)
