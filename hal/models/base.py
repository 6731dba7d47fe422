"""What the regressor and the classifier share."""

import numbers
from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from hal.basis.layout import Layout, Recipe
from hal.common import checks
from hal.common.arrays import Floats
from hal.common.errors import InputError
from hal.common.progress import progress
from hal.models import plots, saving
from hal.models.encoding import Encoder
from hal.models.folds import make_folds
from hal.models.path import HALPath, make_path
from hal.models.search import Candidate, search
from hal.models.structure import Structure
from hal.models.summary import summary_table, term_statistics
from hal.solver.losses import BINOMIAL, LOSSES
from hal.solver.path import Goal, Trace, trace_path, warn_if_cut_short
from hal.solver.task import Task

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CERTAIN = 40.0  # a linear predictor at which the mean is at its limit, to rounding


class BaseHAL(BaseEstimator):
    """Fitting, describing and saving. Subclasses read the outcome and name the loss."""

    def __init__(
        self,
        *,
        max_degree: int | str = "auto",
        smoothness: Any = "auto",
        n_knots: Any = "auto",
        knots: Any = None,
        min_support: int = 1,
        sections: Any = None,
        penalty_weights: Any = None,
        monotone: Any = None,
        unpenalized: Any = None,
        alpha: float | None = None,
        l1_bound: float | None = None,
        alphas: Any = None,
        alpha_step: float = Goal.step,
        cv: Any = 10,
        selection: str = "min",
        early_stopping: bool = True,
        prediction_bounds: Any = None,
        n_jobs: int | None = None,
        random_state: Any = 0,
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
        if isinstance(alphas, numbers.Integral):
            alphas = checks.check_count("alphas", alphas, 2)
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
            threads=checks.count_threads(self.n_jobs),
        )

    def _fit(
        self,
        encoder: Encoder,
        X: Floats,
        y: Floats,
        loss: str,
        sample_weight: Any,
        groups: Any,
        offset: Any,
    ) -> Callable[[float], HALPath]:
        """Fit, and return a function that solves down to another alpha.

        That function uses the chosen basis, with pairs added if "auto" tried and rejected them.
        """
        goal, n_rows = self._goal(), len(X)
        weight = checks.check_weights(sample_weight, n_rows)
        shift = (
            np.zeros(n_rows) if offset is None else checks.finite_vector("offset", offset, n_rows)
        )
        if groups is not None:
            groups = checks.check_groups("groups", groups, n_rows)
        bounds = self._read_bounds(y[weight > 0])
        folds = []
        if goal.cross_validate:
            generator = checks.make_generator(self.random_state)
            folds = make_folds(self.cv, X, y, groups, LOSSES[loss].code == BINOMIAL, generator)
        task = Task(X, y, weight, shift, LOSSES[loss], folds)
        del folds  # large, and the task has its own form of them
        structure = Structure(self, encoder, task)
        if task.is_degenerate(np.ones(len(task.y), bool)):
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
        self._encoder, self._loss, self._bounds = encoder, loss, bounds
        self._has_offset = offset is not None
        self._choice = _describe_choice(tried, encoder, task)
        self._adopt(path, index)
        self._statistics = term_statistics(self._terms, task.rows.X, task.rows.weight)

        def solve(alpha: float) -> HALPath:
            onward = replace(goal, alpha=alpha, l1_bound=None, alphas=None, cross_validate=False)
            alike = (own for own in tried if own.recipe.orders == chosen.recipe.orders)
            richer = next((own for own in alike if own.degree == 2 > chosen.degree), chosen)
            return make_path(trace_path(task, richer.trace.layout, onward), task)

        return solve

    def _adopt(self, path: HALPath, index: int) -> None:
        """Set the public attributes, after a fit or a load."""
        self.path_, self._index = path, index
        self._terms, self.coef_, self.intercept_ = path._fit(index)
        self.alpha_, self.l1_norm_ = float(path.alphas[index]), float(path.l1_norms[index])
        self.cv_risk_ = None if path.cv_risk is None else float(path.cv_risk[index])
        self.max_degree_ = self._choice["max_degree"]
        self.smoothness_ = np.array(self._choice["smoothness"])
        self.n_knots_ = tuple(self._choice["n_knots"])
        self.n_basis_ = self._choice["n_basis"]
        self.grown_from_ = self._choice["grown_from"]
        self.candidates_ = self._choice["candidates"]
        self.n_features_in_ = len(self._encoder.columns)
        self.__dict__.pop("feature_names_in_", None)
        if self._encoder.named:
            self.feature_names_in_ = np.array(
                [column.name for column in self._encoder.columns], object
            )

    def _read_bounds(self, y: Floats) -> tuple[float, float] | None:
        bounds = self.prediction_bounds
        if bounds is None:
            return None
        if isinstance(bounds, str) and bounds == "observed":
            return float(y.min()), float(y.max())
        if np.shape(bounds) == (2,):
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

    def _inputs(self, X: Any, offset: Any) -> tuple[Floats, Floats | float]:
        check_is_fitted(self)
        features = self._encoder.transform(X, type(self).__name__)
        if offset is None and self._has_offset:
            raise InputError(
                "This model was fitted with an offset. Pass offset, or offset=0 for none."
            )
        if np.ndim(offset) == 0:
            return features, checks.finite_vector("offset", [offset or 0.0], 1)[0]
        return features, checks.finite_vector("offset", offset, len(features))

    def _linear(self, X: Any, offset: Any, alpha: float | None) -> Floats:
        features, shift = self._inputs(X, offset)
        if alpha is None:
            return shift + self.intercept_ + self._terms.combine(features, self.coef_)
        return shift + self.path_._interpolate(features, checks.check_between("alpha", alpha, 0))

    def _mean(self, linear: Floats) -> Floats:
        mean = LOSSES[self._loss].mean(linear)
        return mean if self._bounds is None else np.clip(mean, *self._bounds)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "path_")

    def predict_path(self, X: Any, *, offset: Any = None) -> Floats:
        """Predict the mean outcome at every alpha of ``path_``, with shape (n_rows, n_alphas)."""
        features, shift = self._inputs(X, offset)
        along = [shift + self.path_._linear(features, i) for i in range(len(self.path_.alphas))]
        return self._mean(np.column_stack(along))

    def evaluate_terms(self, X: Any) -> Floats:
        """Return the basis functions behind ``coef_``, with shape (n_rows, n_terms)."""
        features = self._inputs(X, 0)[0]
        return self._terms.evaluate(features).T

    def summary(self) -> pd.DataFrame:
        """List the intercept and then the terms, most important first.

        ``coef`` is per unit of the term as written, ``support`` is the share of training rows where
        the term is not zero, and ``importance`` is the standard deviation of its contribution.
        """
        check_is_fitted(self)
        return summary_table(
            self._terms, self.coef_, self.intercept_, self._statistics, self._encoder
        )

    def plot_cv(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the cross-validated risk against alpha."""
        check_is_fitted(self)
        return plots.plot_cv(self.path_, self.alpha_, ax)

    def plot_partial(self, X: Any, column: str | int, ax: "Axes | None" = None) -> "Axes":
        """Plot the mean prediction over the rows of ``X`` as one column is varied."""
        check_is_fitted(self)
        return plots.plot_partial(
            lambda rows: self._mean(self._linear(rows, 0, None)), self._encoder, X, column, ax
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit as versioned JSON, which `hal.load` reads."""
        check_is_fitted(self)
        saving.write(path, saving.document(self))

    def _state(self) -> dict[str, Any]:
        return {
            "encoder": saving.encoder_state(self._encoder),
            "loss": self._loss,
            "bounds": saving.encode(self._bounds),
            "has_offset": self._has_offset,
            "choice": self._choice,
            "path": saving.path_state(self.path_),
            "index": self._index,
            "statistics": self._statistics.tolist(),
        }

    def _restore(self, state: dict[str, Any]) -> None:
        self._encoder = saving.read_encoder(state["encoder"])
        self._loss, self._bounds = state["loss"], saving.decode(state["bounds"])
        self._has_offset, self._choice = state["has_offset"], state["choice"]
        self._statistics = np.array(state["statistics"], float)
        self._adopt(saving.read_path(state["path"], len(self._encoder.features)), state["index"])


def _certain_fit(task: Task, structure: Structure) -> tuple[list[Candidate], HALPath]:
    """Fit an outcome that is all zeros, or all ones, whose best intercept is infinite."""
    recipe = Recipe([], structure.uniform_orders(0), (None,))
    layout = Layout(task.rows, recipe)
    intercept = np.array([_CERTAIN if task.y.any() else -_CERTAIN])
    terms = layout.terms(np.zeros(0, np.int64))
    path = HALPath(np.zeros(1), intercept, np.zeros(1), csr_array((1, 0)), None, None, terms)
    return [Candidate(recipe, Trace(layout, np.zeros(1)), 1, None)], path


def _describe_choice(tried: list[Candidate], encoder: Encoder, task: Task) -> dict[str, Any]:
    chosen, grown = tried[-1], tried[-1].grown
    order_of = dict(
        zip((column for column, _ in encoder.features), chosen.recipe.orders, strict=True)
    )
    grown_from = None
    if grown is not None:
        columns = sorted({encoder.features[feature][0] for own in grown[0] for feature in own})
        grown_from = [encoder.columns[column].name for column in columns]
    return {
        "max_degree": chosen.degree,
        "smoothness": list(order_of.values()),
        "n_knots": list(chosen.recipe.n_knots[: chosen.degree]),
        "n_basis": int(np.isfinite(chosen.trace.penalty).sum()) - 1,
        "grown_from": grown_from,
        "candidates": [
            {
                "max_degree": candidate.degree,
                "smoothness": max(candidate.recipe.orders),
                "cv_risk": 2 * task.scale**2 * candidate.trace.best_risk,
            }
            for candidate in tried
            if candidate.trace.risks
        ],
    }
