"""Turn the ``cv`` argument into folds."""

import warnings
from collections.abc import Iterable

import numpy as np
from sklearn.model_selection import TimeSeriesSplit

from hal.common.arrays import Floats, Integers
from hal.common.checks import check_count
from hal.common.errors import InputError
from hal.models.arguments import Splits
from hal.models.splitters import RollingOrigin
from hal.solver.task import Fold


def deal(
    n_folds: int,
    n_rows: int,
    generator: np.random.Generator,
    groups: Integers | None = None,
    strata: Floats | None = None,
) -> list[Fold]:
    """Deal whole groups, or else rows evenly within strata, into at most ``n_folds`` folds."""
    n_units = n_rows if groups is None else int(groups.max()) + 1
    order = generator.permutation(n_units)
    if strata is not None and groups is None:
        order = order[np.argsort(strata[order], kind="stable")]
    fold = np.empty(n_units, np.int64)
    fold[order] = np.arange(n_units) % n_folds
    if groups is not None:
        if n_units < 2:
            raise InputError("groups has one group only, so no group can be held out. Omit groups.")
        fold = fold[groups]
    return [
        ((fold != k).nonzero()[0], (fold == k).nonzero()[0]) for k in range(min(n_folds, n_units))
    ]


def make_folds(
    cv: Splits,
    X: Floats,
    y: Floats,
    groups: Integers | None,
    stratify: bool,
    generator: np.random.Generator,
) -> list[Fold]:
    if isinstance(cv, int | np.integer):
        return deal(check_count("cv", cv, 2), len(y), generator, groups, y if stratify else None)
    if isinstance(cv, str) or not (hasattr(cv, "split") or isinstance(cv, Iterable)):
        raise InputError(
            f"cv must be a count, a splitter or a list of (train, test) rows; got {cv!r}."
        )
    rows = np.arange(len(y))
    splits = cv.split(X, y, groups) if hasattr(cv, "split") else cv
    try:
        folds: list[Fold] = [(rows[train], rows[test]) for train, test in splits]
    except IndexError as error:
        raise InputError(f"cv names rows that X does not have: {error}.") from None
    if not folds:
        raise InputError("cv gave no folds. If it is a generator it is used up; pass a list.")
    in_time = isinstance(cv, RollingOrigin | TimeSeriesSplit)
    if groups is None or in_time:
        return folds
    if any(np.isin(groups[test], groups[train]).any() for train, test in folds):
        warnings.warn(
            "cv puts rows of one group on both sides of a fold, which chooses too small an "
            "alpha. Pass a count of folds, or GroupKFold.",
            stacklevel=4,
        )
    return folds
