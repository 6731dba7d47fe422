"""What the regressor and the classifier share."""

import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Literal, Self

import msgspec
import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from hal.basis.layout import Layout, Recipe
from hal.common import checks, vectors
from hal.common.arrays import ColumnKey, Floats, Table, Vector
from hal.common.errors import InputError
from hal.common.frames import Aligner
from hal.common.limits import check_limit
from hal.common.progress import progress
from hal.common.seeds import Seed, make_generator
from hal.common.threads import count_threads
from hal.models import plots, saving
from hal.models.arguments import (
    Auto,
    ByColumn,
    KnotCounts,
    Knots,
    PredictionBounds,
    SectionKey,
    Smoothness,
    Splits,
)
from hal.models.encoding import Encoder
from hal.models.fit import BasisChoice, Fit, FitRecord, TriedBasis
from hal.models.folds import make_folds
from hal.models.function import FittedFunction
from hal.models.path import HALPath, make_path
from hal.models.search import Candidate, search
from hal.models.structure import Structure
from hal.models.summary import summary_table, term_statistics
from hal.solver.losses import LOSSES
from hal.solver.path import Goal, Trace, trace_path, warn_if_cut_short
from hal.solver.stopping import MAX_ALPHAS
from hal.solver.task import Task

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CERTAIN = 40.0  # a linear predictor at which the mean is at its limit, to rounding


class BaseHAL(BaseEstimator):
    """Fitting, describing and saving. Subclasses read the outcome and name the loss."""

    def __init__(
        self,
        *,
        max_degree: int | Auto = "auto",
        smoothness: Smoothness = "auto",
        n_knots: KnotCounts = "auto",
        knots: Knots | None = None,
        min_support: int = 1,
        sections: Iterable[SectionKey] | None = None,
        penalty_weights: Mapping[SectionKey, float] | None = None,
        monotone: ByColumn | None = None,
        unpenalized: Sequence[ColumnKey] | None = None,
        alpha: float | None = None,
        l1_bound: float | None = None,
        alphas: int | Sequence[float] | None = None,
        alpha_step: float = Goal.step,
        cv: Splits | None = 10,
        selection: Literal["min", "1se"] = "min",
        early_stopping: bool = True,
        prediction_bounds: PredictionBounds | None = None,
        n_jobs: int | None = None,
        random_state: Seed = 0,
        verbose: bool | None = None,
    ) -> None:
        self.max_degree = max_degree
        self.smoothness = smoothness
        self.n_knots = n_knots
        self.knots = knots
        self.min_support = min_support
        self.sections = sections
        self.penalty_weights = penalty_weights
        self.monotone = monotone
        self.unpenalized = unpenalized
        self.alpha = alpha
        self.l1_bound = l1_bound
        self.alphas = alphas
        self.alpha_step = alpha_step
        self.cv = cv
        self.selection = selection
        self.early_stopping = early_stopping
        self.prediction_bounds = prediction_bounds
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _goal(self) -> Goal:
        given = [
            name for name in ("alpha", "l1_bound", "alphas") if getattr(self, name) is not None
        ]
        if len(given) > 1:
            raise InputError(f"{' and '.join(given)} each set the penalty. Pass only one.")
        if self.cv is None and not given:
            raise InputError(
                "With cv=None nothing chooses the penalty. Pass alpha, alphas or l1_bound."
            )
        checks.check_choice("selection", self.selection, ("min", "1se"))
        alphas = self.alphas
        if isinstance(alphas, int | np.integer):
            alphas = checks.check_count("alphas", alphas, 2)
            check_limit("The path has", alphas, MAX_ALPHAS, "alphas", "Ask for fewer.")
        elif alphas is not None:
            if np.ndim(alphas) != 1 or not len(alphas):
                raise InputError(f"alphas must be a count or a list of numbers; got {alphas!r}.")
            alphas = sorted({checks.check_between("alphas", a, 0) for a in alphas}, reverse=True)
        return Goal(
            alpha=None if self.alpha is None else checks.check_between("alpha", self.alpha, 0),
            l1_bound=None
            if self.l1_bound is None
            else checks.check_between("l1_bound", self.l1_bound, 0),
            alphas=alphas,
            step=checks.check_between("alpha_step", self.alpha_step, 0, 1),
            cross_validate=self.cv is not None and self.alpha is None and self.l1_bound is None,
            early_stopping=self.early_stopping,
            min_support=checks.check_count("min_support", self.min_support, 1),
            threads=count_threads(self.n_jobs),
        )

    def fit_features(
        self,
        encoder: Encoder,
        X: Floats,
        y: Floats,
        loss: str,
        sample_weight: Vector | None,
        groups: Vector | None,
        offset: Vector | None,
    ) -> Callable[[float], HALPath]:
        """Internal: fit to features, and return a function that solves down to another alpha.

        That function uses the chosen basis, with pairs added if "auto" tried and rejected them.
        """
        goal, n_rows = self._goal(), len(X)
        weight = vectors.check_weights(sample_weight, n_rows)
        shift = (
            np.zeros(n_rows) if offset is None else vectors.finite_vector("offset", offset, n_rows)
        )
        if groups is not None:
            groups = vectors.check_groups("groups", groups, n_rows)
        bounds = self._read_bounds(y[weight > 0])
        folds = []
        if goal.cross_validate and self.cv is not None:
            generator = make_generator(self.random_state)
            folds = make_folds(self.cv, X, y, groups, LOSSES[loss].stratified, generator)
        task = Task(X, y, weight, shift, LOSSES[loss], folds)
        del folds  # large, and the task has its own form of them
        structure = Structure(self, encoder, task)
        if task.loss.is_degenerate(task.y):
            tried, path = _certain_fit(task, structure)
        else:
            with progress(self.verbose) as report:
                tried = search(task, structure, replace(goal, report=report))
            warn_if_cut_short(tried[-1].trace, task.scale)
            path = make_path(tried[-1].trace, task)
        chosen = tried[-1]
        if isinstance(goal.alphas, list) and len(goal.alphas) == len(path.alphas):
            path.alphas[:] = goal.alphas
        elif goal.alpha is not None:
            path.alphas[-1] = goal.alpha

        index = chosen.trace.best % len(path.alphas)
        if self.selection == "1se" and path.cv_risk is not None and path.cv_std_error is not None:
            index = int(np.argmax(path.cv_risk <= path.cv_risk[index] + path.cv_std_error[index]))
        statistics = term_statistics(path.function(index).terms, task.rows.X, task.rows.weight)
        choice = _describe_choice(tried, encoder, task)
        self._adopt(Fit(encoder, loss, bounds, offset is not None, choice, path, index, statistics))

        def solve(alpha: float) -> HALPath:
            onward = replace(goal, alpha=alpha, l1_bound=None, alphas=None, cross_validate=False)
            alike = (other for other in tried if other.recipe.orders == chosen.recipe.orders)
            richer = next((other for other in alike if other.degree == 2 > chosen.degree), chosen)
            return make_path(trace_path(task, richer.trace.layout, onward), task)

        return solve

    def _adopt(self, fit: Fit) -> None:
        """Set the public attributes, after a fit or a load."""
        path, choice, function = fit.path, fit.choice, fit.path.function(fit.index)
        self.fit_, self.path_, self._terms = fit, path, function.terms
        self.coef_, self.intercept_ = function.coef, function.intercept
        self.alpha_, self.l1_norm_ = float(path.alphas[fit.index]), float(path.l1_norms[fit.index])
        self.cv_risk_ = None if path.cv_risk is None else float(path.cv_risk[fit.index])
        self.max_degree_, self.smoothness_ = choice.max_degree, np.array(choice.smoothness)
        self.n_knots_, self.n_basis_ = tuple(choice.n_knots), choice.n_basis
        self.grown_from_, self.candidates_ = (
            choice.grown_from,
            msgspec.to_builtins(choice.candidates),
        )
        note_inputs(self, fit.encoder)

    @property
    def function_(self) -> FittedFunction:
        """Internal: the linear predictor, as a function of the encoded features."""
        return FittedFunction(self._terms, self.coef_, self.intercept_)

    def _read_bounds(self, y: Floats) -> tuple[float, float] | None:
        bounds = self.prediction_bounds
        if bounds is None:
            return None
        if isinstance(bounds, str) and bounds == "observed":
            return float(y.min()), float(y.max())
        if np.asarray(bounds).shape == (2,):
            low = -np.inf if bounds[0] is None else bounds[0]
            high = np.inf if bounds[1] is None else bounds[1]
            if (
                isinstance(low, numbers.Real)
                and isinstance(high, numbers.Real)
                and float(low) < float(high)
            ):
                return float(low), float(high)
        raise InputError(
            f"prediction_bounds must be None, 'observed' or (low, high); got {bounds!r}."
        )

    def _inputs(self, X: Table, offset: Vector | None) -> tuple[Floats, Floats | float]:
        check_is_fitted(self)
        features = self.fit_.encoder.transform(X, type(self).__name__)
        if offset is None and self.fit_.has_offset:
            raise InputError(
                "This model was fitted with an offset. Pass offset, or offset=0 for none."
            )
        if offset is None:
            return features, 0.0
        if np.ndim(offset) == 0:
            return features, vectors.finite_vector("offset", np.ravel(offset), 1)[0]
        offset = Aligner(X)("offset", offset)
        return features, vectors.finite_vector("offset", offset, len(features))

    def _linear(self, X: Table, offset: Vector | None, alpha: float | None) -> Floats:
        features, shift = self._inputs(X, offset)
        if alpha is None:
            return shift + self.function_(features)
        return shift + self.path_.interpolate(features, checks.check_between("alpha", alpha, 0))

    def _mean(self, linear: Floats) -> Floats:
        mean = LOSSES[self.fit_.loss].mean(linear)
        return mean if self.fit_.bounds is None else np.clip(mean, *self.fit_.bounds)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "path_")

    def predict_path(self, X: Table, *, offset: Vector | None = None) -> Floats:
        """Predict the mean outcome at every alpha of ``path_``, with shape (n_rows, n_alphas)."""
        features, shift = self._inputs(X, offset)
        along = [shift + self.path_.function(i)(features) for i in range(len(self.path_.alphas))]
        return self._mean(np.column_stack(along))

    def evaluate_terms(self, X: Table) -> Floats:
        """Return the basis functions behind ``coef_``, with shape (n_rows, n_terms)."""
        features = self._inputs(X, 0)[0]
        return self.function_.basis(features)[1:].T

    def summary(self) -> pd.DataFrame:
        """List the intercept and then the terms, most important first.

        ``coef`` is per unit of the term as written, ``support`` is the share of training rows where
        the term is not zero, and ``importance`` is the standard deviation of its contribution.
        """
        check_is_fitted(self)
        return summary_table(self.function_, self.fit_.statistics, self.fit_.encoder)

    def plot_cv(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the cross-validated risk against alpha."""
        check_is_fitted(self)
        return plots.plot_cv(self.path_, self.alpha_, ax)

    def plot_partial(self, X: Table, column: ColumnKey, ax: "Axes | None" = None) -> "Axes":
        """Plot the mean prediction over the rows of ``X`` as one column is varied."""
        check_is_fitted(self)
        return plots.plot_partial(
            lambda rows: self._mean(self._linear(rows, 0, None)), self.fit_.encoder, X, column, ax
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit as versioned JSON, which `hal.load` reads."""
        check_is_fitted(self)
        saving.write(path, self, self._record())

    def _record(self) -> FitRecord:
        return FitRecord.of(self.fit_)

    def restore(self, record: FitRecord) -> Self:
        """Internal: take on a saved fit."""
        self._adopt(record.read())
        return self


def note_inputs(model: BaseEstimator, encoder: Encoder) -> None:
    """Set the attributes by which scikit-learn knows a model's columns."""
    model.n_features_in_ = len(encoder.columns)
    vars(model).pop("feature_names_in_", None)
    if encoder.named:
        model.feature_names_in_ = np.array([column.name for column in encoder.columns], object)


def _certain_fit(task: Task, structure: Structure) -> tuple[list[Candidate], HALPath]:
    """Fit an outcome that is all zeros, or all ones, whose best intercept is infinite."""
    recipe = Recipe([], structure.uniform_orders(0), (None,))
    layout = Layout(task.rows, recipe)
    intercept = np.array([_CERTAIN if task.y.any() else -_CERTAIN])
    terms = layout.terms(np.zeros(0, np.int64))
    path = HALPath(np.zeros(1), intercept, np.zeros(1), csr_array((1, 0)), None, None, terms)
    return [Candidate(recipe, Trace(layout, np.zeros(1)), 1, None)], path


def _describe_choice(tried: list[Candidate], encoder: Encoder, task: Task) -> BasisChoice:
    chosen, grown = tried[-1], tried[-1].grown
    order_of = dict(
        zip((column for column, _ in encoder.features), chosen.recipe.orders, strict=True)
    )
    grown_from = None
    if grown is not None:
        columns = sorted(
            {encoder.features[feature][0] for product in grown[0] for feature in product}
        )
        grown_from = [encoder.columns[column].name for column in columns]
    return BasisChoice(
        max_degree=chosen.degree,
        smoothness=list(order_of.values()),
        n_knots=list(chosen.recipe.n_knots[: chosen.degree]),
        n_basis=int(np.isfinite(chosen.trace.penalty).sum()) - 1,
        grown_from=grown_from,
        candidates=[
            TriedBasis(
                other.degree, max(other.recipe.orders), 2 * task.scale**2 * other.trace.best_risk
            )
            for other in tried
            if other.trace.risks
        ],
    )
