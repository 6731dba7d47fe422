"""Read survival outcomes, estimate a baseline hazard, and score a ranking of risks."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hal.common import vectors
from hal.common.arrays import Floats, Integers, Table, Vector
from hal.common.errors import InputError
from hal.common.frames import Aligner, as_frame
from hal.common.jit import helper, kernel
from hal.models.encoding import label


class FollowUp(NamedTuple):
    """A row is at risk after its entry, up to and at its time, and only within its stratum."""

    event: Floats
    time: Floats
    entry: Floats
    stratum: Integers

    def take(self, rows: np.ndarray) -> "FollowUp":
        return FollowUp(self.event[rows], self.time[rows], self.entry[rows], self.stratum[rows])


def read_follow_up(
    aligned: Aligner, n_rows: int, y: Table, entry: Vector | None, strata: Vector | None
) -> tuple[FollowUp, list[str]]:
    """Also return the strata's labels, which is an empty list if there are none."""
    event, time = _read_outcome(aligned("y", as_frame(y, "y")), n_rows)
    entered = np.full(n_rows, -np.inf)
    if entry is not None:
        entry = aligned("entry", entry)
        entered = vectors.finite_vector("entry", entry, n_rows)
        demand = "must be before its row's time (remove rows with no time at risk)"
        vectors.refuse_rows("entry", entry, entered >= time, demand)
    if strata is None:
        return FollowUp(event, time, entered, np.zeros(n_rows, int)), []
    labels, stratum = np.unique(read_strata(aligned("strata", strata), n_rows), return_inverse=True)
    return FollowUp(event, time, entered, stratum), labels.tolist()


def read_strata(strata: Vector, n_rows: int) -> np.ndarray:
    """Return each row's label as text. One label stands for every row."""
    if np.ndim(strata) == 0:
        strata = np.full(n_rows, strata, object)
    values = vectors.one_per_row("strata", strata, n_rows)
    vectors.refuse_rows("strata", strata, pd.isna(values), "must name a stratum in every row")
    return np.array([label(value) for value in values])


def _read_outcome(y: Table, n_rows: int) -> tuple[Floats, Floats]:
    """Return the events and the times."""
    table = as_frame(y, "y")
    if isinstance(table, np.ndarray) and table.dtype.names:
        table = pd.DataFrame(table)
    if not isinstance(table, pd.DataFrame) or table.shape[1] != 2:
        raise InputError(
            "y must be a structured array, or a table, with two fields: first whether the event "
            "was seen, and then the time of the event or of censoring. Pass any start as entry."
        )
    first, second = table.iloc[:, 0], table.iloc[:, 1]
    event = vectors.as_floats("y's event", first, n_rows)
    demand = "must be true or false, and come before the time"
    vectors.refuse_rows("y's event", first, (event != 0) & (event != 1), demand)
    time = vectors.finite_vector("y's time", second, n_rows)
    vectors.refuse_rows("y's time", second, time < 0, "must not be negative")
    return event, time


def baseline_hazard(rows: FollowUp, eta: Floats, weight: Floats) -> Floats:
    """Return one stratum's event times, and the log of Breslow's cumulative hazard at eta = 0."""
    kept = np.flatnonzero(weight)
    rows, eta, weight = rows.take(kept), eta[kept], weight[kept]
    is_event = rows.event > 0
    times, place = np.unique(rows.time[is_event], return_inverse=True)
    log_hazard = eta + np.log(weight)

    def from_each_time_on(ends: Floats) -> Floats:
        order = np.argsort(ends, kind="stable")
        totals = np.r_[np.logaddexp.accumulate(log_hazard[order][::-1])[::-1], -np.inf]
        return totals[np.searchsorted(ends[order], times)]

    lasting = from_each_time_on(rows.time)
    at_risk = lasting + np.log1p(-np.exp(from_each_time_on(rows.entry) - lasting))
    jumps = np.log(np.bincount(place, weight[is_event], len(times))) - at_risk
    return np.array([times, np.logaddexp.accumulate(jumps)])


def concordance(rows: FollowUp, risk: Floats, weight: Floats) -> float:
    """Return Harrell's C: of those at risk when another fails, the share who are ranked lower.

    A tie in risk counts a half. Someone censored at the time of another's event outlived them.
    """
    right = pairs = 0.0
    for stratum in np.unique(rows.stratum):
        own = np.flatnonzero(rows.stratum == stratum)
        own = own[np.lexsort([rows.event[own], -rows.time[own]])]
        part = rows.take(own)
        ranks = np.unique(risk[own], return_inverse=True)[1] + 1
        latest_first = np.argsort(-part.entry, kind="stable")
        found = _count_pairs(part, latest_first, ranks, weight[own], np.zeros(len(own) + 1))
        right += found[0]
        pairs += found[1]
    if not pairs > 0:
        raise InputError("Nobody in y is seen to outlive another's event, so nothing is ranked.")
    return right / pairs


@helper
def _add(tree: Floats, at: int, weight: float) -> None:
    while at < len(tree):
        tree[at] += weight
        at += at & -at


@helper
def _up_to(tree: Floats, at: int) -> float:
    total = 0.0
    while at > 0:
        total += tree[at]
        at -= at & -at
    return total


@kernel
def _count_pairs(
    rows: FollowUp, by_entry: Integers, ranks: Integers, weight: Floats, tree: Floats
) -> tuple[float, float]:
    """Go back in time, keeping in a Fenwick tree the weight of those who go on being at risk."""
    event, time, entry, _ = rows
    right = pairs = 0.0
    added = removed = 0
    for i in range(len(event)):
        if not event[i]:
            continue
        while time[added] > time[i] or not event[added]:
            _add(tree, ranks[added], weight[added])
            added += 1
        while entry[by_entry[removed]] >= time[i]:
            _add(tree, ranks[by_entry[removed]], -weight[by_entry[removed]])
            removed += 1
        right += weight[i] * (_up_to(tree, ranks[i] - 1) + _up_to(tree, ranks[i])) / 2
        pairs += weight[i] * _up_to(tree, len(tree) - 1)
    return right, pairs
