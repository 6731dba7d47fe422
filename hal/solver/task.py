"""The rows, outcome and folds of a fit, in the form the solver wants."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from hal.basis.layout import Layout, Section
from hal.basis.rows import Rows
from hal.basis.scan import count_support
from hal.common.arrays import Booleans, Floats, Integers
from hal.solver.coupled import risk_sets
from hal.solver.lanes import Problem
from hal.solver.lockstep import Lane, Precision
from hal.solver.losses import Loss, summed_loss

Fold = tuple[Integers, Integers]

_OF_THE_FIT = Precision(1e-9)
_OF_A_FOLD = Precision(1e-6)
_NOISE = 1e-12  # rounding error in a mean gradient, for an outcome of unit size


class Task:
    """Rows are put in one canonical order, so that no result depends on the order they came in.

    Rows of zero weight are left out, so they supply no knots. A squared-error outcome is centred
    and divided by ``scale``; alphas and coefficients inside the solver are on that scale too.
    """

    def __init__(
        self,
        X: Floats,
        y: Floats,
        weight: Floats,
        offset: Floats,
        loss: Loss,
        folds: Sequence[Fold],
        follow_up: Floats | None = None,
    ) -> None:
        """``follow_up`` is for Cox's loss: each row's stratum, time and entry, which sort them."""
        n_given = len(y)
        self.n_outputs = loss.count_outputs(y)
        order = _canonical_order(
            [*([] if follow_up is None else follow_up.T), *X.T, y, weight, offset]
        )
        order = order[weight[order] > 0]
        self.follow_up = np.zeros((0, 3)) if follow_up is None else follow_up[order]
        self._risk_sets = risk_sets(self.follow_up)
        y = y[order]
        weight = _simplest_weights(weight[order])
        offset = offset[order]
        whole = np.array_equal(weight, np.round(weight))
        #: The number of rows, with whole-number weights counted as repeats.
        self.n_rows = float(weight.sum()) if whole else float(len(y))
        self.rows = Rows(X[order], weight)
        self.loss = loss
        self.centre = 0.0
        self.scale = 1.0
        if loss.quadratic:
            y, offset = y - offset, np.zeros(len(y))
            self.centre = float(y[0] + np.average(y - y[0], weights=weight))
            spread = np.abs(y - self.centre).max() or 1.0
            unit = (y - self.centre) / spread
            self.scale = float(spread * np.sqrt(np.average(unit**2, weights=weight))) or 1.0
            y = (y - self.centre) / self.scale
        self.y, self.offset = y, np.tile(offset, self.n_outputs)
        uses = (
            [np.bincount(part, minlength=n_given)[order].astype(np.int16) for part in fold]
            for fold in folds
        )
        # A fold with no event to train on predicts the same at every alpha, at infinite loss.
        self.folds = [
            (train, test)
            for train, test in uses
            if train.any() and test.any() and not loss.is_degenerate(y[train > 0], self.n_outputs)
        ]

    def problem(self, layout: Layout, min_support: int) -> Problem:
        penalty = np.array([section.penalty for section in layout.sections], float)
        penalty = penalty[layout.basis.column_section]
        for section, first in zip(layout.sections, layout.basis.first_column, strict=False):
            if section.lowest != 1:
                penalty[first] *= section.lowest
        if min_support > 1:
            penalty[(count_support(layout.basis) < min_support) & (penalty > 0)] = np.inf
        sign = np.array([section.sign for section in layout.sections], float)
        noise = _NOISE * max(1.0, float(self.y.mean()))
        loss = self.loss
        return Problem(
            loss=loss.code,
            quadratic=loss.quadratic,
            coupled=loss.coupled,
            y=self.y,
            risk_sets=self._risk_sets,
            weight=self.rows.weight,
            offset=self.offset,
            penalty=penalty,
            section_sign=sign,
            n_state=loss.count_state(self.y),
            noise=noise,
        )

    def with_outputs(self, sections: Sequence[Section]) -> list[Section]:
        """Give each output the sections. Adding to every class changes nothing, so the last has
        only those that are penalised."""
        if self.n_outputs == 1:
            return list(sections)
        last = self.n_outputs - 1
        return [
            section._replace(output=output)
            for output in range(self.n_outputs)
            for section in ([Section((), penalty=0.0), *sections] if output else sections)
            if section.penalty or output < last
        ]

    def lanes(self, allowed: Booleans, precision: Precision | None = None) -> list[Lane]:
        """Make the fit to all rows, then the folds, one lane for each row of ``allowed``."""
        everything = np.ones(len(self.y), np.int16)
        lanes: list[Lane] = []
        for (train, test), sections in zip(
            [(everything, everything * 0), *self.folds], allowed, strict=False
        ):
            intercept = 0.0
            if not self.loss.quadratic:
                both = self.y, self.offset[: len(self.y)]
                intercept = self.loss.start(*np.average(both, 1, self.rows.weight * train))
            exact = _OF_A_FOLD if lanes else _OF_THE_FIT
            lanes.append(Lane(train, test, sections, intercept, precision or exact))
        return lanes

    def summed_loss(self, eta: Floats, uses: Integers) -> tuple[float, Floats]:
        """Return the loss of rows that are used so many times, and minus its slopes."""
        eta = np.ascontiguousarray(eta)
        return summed_loss(self.loss, self.y, self._risk_sets, eta, self.rows.weight * uses)

    def held_out_loss(self, eta: Floats, fold: int) -> tuple[float, Floats]:
        """Return the same for a fold's validation rows, as the solver scores them."""
        train, test = self.folds[fold]
        if not len(self.follow_up):
            return self.summed_loss(eta, test)
        (both, slopes), (without, less) = (self.summed_loss(eta, x) for x in (train + test, train))
        return both - without, slopes - less

    def fold_risks(self, etas: Sequence[Floats]) -> Floats:
        """Return each fold's mean held-out loss above its floor, given its linear predictor."""
        losses = [self.held_out_loss(eta, fold)[0] for fold, eta in enumerate(etas)]
        return np.asarray((losses - self.fold_floors) / self.fold_sizes)

    def thinned(self, stride: int) -> "Task":
        """Return one row in every ``stride``, in the same folds, on this task's own scale."""
        rows = slice(None, len(self.y), stride)
        places = np.arange(len(self.y[rows]))
        folds = [
            (places.repeat(train[rows]), places.repeat(test[rows])) for train, test in self.folds
        ]
        kept = (array[rows] for array in (self.rows.X, self.y, self.rows.weight, self.offset))
        X, y, weight, offset = kept
        follow_up = self.follow_up[rows] if len(self.follow_up) else None
        return Task(X, y, weight, offset, self.loss, folds, follow_up)

    @cached_property
    def fold_sizes(self) -> Floats:
        return np.array([(self.rows.weight * test).sum() for _, test in self.folds])

    @cached_property
    def fold_floors(self) -> Floats:
        floor = self.rows.weight * self.loss.floor(self.y)
        return np.array([(floor * test).sum() for _, test in self.folds])


def _canonical_order(keys: Sequence[Floats]) -> Integers:
    order = np.argsort(keys[0], kind="stable")
    tied = np.r_[False, np.diff(keys[0][order]) == 0]
    tied[:-1] |= tied[1:].copy()
    rows = order[tied]
    order[tied] = rows[np.lexsort([key[rows] for key in reversed(keys)])]
    return order


def _simplest_weights(weight: Floats) -> Floats:
    """Remove the weights' common factor, which has no bearing on a mean loss."""
    if weight.max() < 2**31 and np.array_equal(weight, np.round(weight)):
        return weight / np.gcd.reduce(weight.astype(np.int64))
    return weight / weight.max()
