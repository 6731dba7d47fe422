"""The Highly Adaptive Lasso as scikit-learn estimators."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, Self

import numpy as np
import pandas as pd
from scipy.special import logit
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils import Tags, column_or_1d
from sklearn.utils.multiclass import check_classification_targets

from hal.common import checks, vectors
from hal.common.arrays import ColumnKey, Floats, Table, Vector
from hal.common.errors import InputError
from hal.common.frames import AlignedScore, Aligner
from hal.common.seeds import Seed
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
from hal.models.base import BaseHAL
from hal.models.encoding import Encoder
from hal.models.fit import FitRecord
from hal.models.records import require
from hal.solver.path import Goal


def _outcome(y: Vector | None, n_rows: int) -> Vector:
    if y is None:
        raise InputError("fit requires y to be passed, but the target y is None.")
    if not isinstance(y, pd.Series) and not (type(y) is np.ndarray and y.ndim == 1):
        y = column_or_1d(y, warn=True)
    vectors.one_per_row("y", y, n_rows)
    return y


def _aligned(
    X: Table, y: Vector, weight: Vector | None, groups: Vector | None, offset: Vector | None
) -> tuple[Vector, Vector | None, Vector | None, Vector | None]:
    aligned = Aligner(X)
    y, weight = aligned("y", y), aligned("sample_weight", weight)
    return y, weight, aligned("groups", groups), aligned("offset", offset)


class HALRegressor(AlignedScore, RegressorMixin, BaseHAL):
    """Highly Adaptive Lasso regression.

    Minimises the mean loss plus ``alpha * sum(|coef|)`` over products of step functions or splines,
    with a free intercept. Columns are named by label or by position.

    Parameters
    ----------
    max_degree : int or "auto"
        The most columns in one product.
    smoothness : 0, 1, 2, "auto", or one for each column (a list, or a dict with 0 by default)
        Steps, hinges, or squared hinges. Splines are built on columns rescaled to [0, 1].
    n_knots : int, None, "auto", or a list with one for each degree
        Knots for each column, at quantiles. None is the exact estimator: every row is a knot.
    knots : dict, optional
        Your own knots for some columns.
    min_support : int
        The fewest training rows at or above a basis function's knot.
    sections : list, optional
        The only products to use, such as ``["age", "dose", ("age", "dose")]``.
    penalty_weights : dict, optional
        A multiple of alpha for some sections, such as ``{("age", "dose"): 2}``.
    monotone : dict, optional
        1 for a column that the fit may only rise with, or -1 to fall. With splines it is then also
        convex (or concave) in that column, so "auto" keeps such columns as steps.
    unpenalized : list, optional
        Columns that enter linearly without a penalty, and in no product unless ``sections`` says.
    alpha : float, optional
        The penalty. By default cross-validation chooses it.
    l1_bound : float, optional
        A bound on ``sum(|coef|)``, in place of alpha.
    alphas : int or list, optional
        The path to solve, all of it. A count spans four decades down from the null fit.
    alpha_step : float
        The ratio between neighbouring alphas on the automatic path.
    cv : int, splitter, list of (train, test) rows, or None
        A count shuffles the rows, keeping ``groups`` whole. With None, the last of ``alphas`` is
        used.
    selection : "min" or "1se"
        Take the lowest CV risk, or the largest alpha within one standard error of it.
    early_stopping : bool
        End the automatic path once the CV risk has clearly turned.
    loss : "squared_error" or "poisson"
    prediction_bounds : (low, high), "observed" or None
        Limits on predictions. Cross-validation does not apply them.
    n_jobs : int, optional
        Threads; by default every core. Results are the same for any number.
    random_state : int, optional
        Seeds the folds.
    verbose : bool, optional
        Report each alpha on standard error. By default, only a slow fit in a terminal does.

    Attributes
    ----------
    alpha_, intercept_, coef_
        The chosen fit. ``coef_`` holds the non-zero coefficients, of ``evaluate_terms``' columns.
    l1_norm_
        The sum of ``|coef_|``, each times its penalty weight.
    cv_risk_, path_
        The chosen fit's held-out mean squared error or deviance, and the whole `HALPath`.
    max_degree_, smoothness_, n_knots_, n_basis_, candidates_
        The basis used, its number of columns, and the bases that "auto" compared.
    grown_from_
        On wide data, the columns among which interactions were grown. None if all were listed.
    """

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
        loss: Literal["squared_error", "poisson"] = "squared_error",
        prediction_bounds: PredictionBounds | None = None,
        n_jobs: int | None = None,
        random_state: Seed = 0,
        verbose: bool | None = None,
    ) -> None:
        # scikit-learn reads an estimator's parameters from this signature, so it repeats them all.
        shared = {name: value for name, value in locals().items() if name not in _NOT_SHARED}
        super().__init__(**shared)
        self.loss = loss

    def fit(
        self,
        X: Table,
        y: Vector,
        sample_weight: Vector | None = None,
        *,
        groups: Vector | None = None,
        offset: Vector | None = None,
    ) -> Self:
        """Fit to rows. Folds keep ``groups`` whole; ``offset`` adds to the linear predictor."""
        checks.check_choice("loss", self.loss, ("squared_error", "poisson"))
        encoder, features = Encoder.learn(X)
        y, sample_weight, groups, offset = _aligned(X, y, sample_weight, groups, offset)
        outcome = vectors.finite_vector("y", _outcome(y, len(features)), len(features))
        if self.loss == "poisson":
            vectors.refuse_rows("y", y, outcome < 0, "must not be negative under loss='poisson'")
        self.fit_features(encoder, features, outcome, self.loss, sample_weight, groups, offset)
        return self

    def predict(
        self, X: Table, *, offset: Vector | None = None, alpha: float | None = None
    ) -> Floats:
        """Predict the mean outcome. Between the path's alphas, coefficients are interpolated."""
        return self._mean(self._linear(X, offset, alpha))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss == "poisson"
        return tags


_NOT_SHARED = ("self", "loss", "__class__")


class HALClassifier(AlignedScore, ClassifierMixin, BaseHAL):
    """The Highly Adaptive Lasso for a binary outcome, under the log loss.

    It has the parameters and attributes of `HALRegressor`, without ``loss``. Coefficients are on
    the log odds of ``classes_[1]``, and ``prediction_bounds`` limits that class's probability. A
    count in ``cv`` stratifies the folds by class.
    """

    def fit(
        self,
        X: Table,
        y: Vector,
        sample_weight: Vector | None = None,
        *,
        groups: Vector | None = None,
        offset: Vector | None = None,
    ) -> Self:
        """Fit to rows. ``groups`` are kept whole in folds; ``offset`` adds to the log odds."""
        encoder, features = Encoder.learn(X)
        y, sample_weight, groups, offset = _aligned(X, y, sample_weight, groups, offset)
        y = _outcome(y, len(features))
        if np.asarray(y).dtype.kind == "f":
            vectors.finite_vector("y", y, len(features))
        vectors.refuse_rows("y", y, np.asarray(pd.isna(y)), "must have no missing labels")
        labels = np.asarray(y)
        check_classification_targets(labels)
        classes, codes = np.unique(labels, return_inverse=True)
        if len(classes) > 2:
            raise InputError(
                f"Only binary classification is supported, but y has {len(classes)} classes. Use "
                "scikit-learn's OneVsRestClassifier, or HALRegressor."
            )
        self.fit_features(
            encoder, features, codes.astype(float), "log_loss", sample_weight, groups, offset
        )
        self.classes_ = classes
        return self

    def decision_function(
        self, X: Table, *, offset: Vector | None = None, alpha: float | None = None
    ) -> Floats:
        """Predict the log odds of ``classes_[1]``."""
        linear = self._linear(X, offset, alpha)
        return (
            linear
            if self.fit_.bounds is None
            else np.clip(linear, *logit(np.clip(self.fit_.bounds, 0, 1)))
        )

    def predict_proba(
        self, X: Table, *, offset: Vector | None = None, alpha: float | None = None
    ) -> Floats:
        """Predict each class's probability, with shape (n_rows, n_classes)."""
        positive = self._mean(self._linear(X, offset, alpha))
        return np.column_stack([1 - positive, positive])[:, : len(self.classes_)]

    def predict(
        self, X: Table, *, offset: Vector | None = None, alpha: float | None = None
    ) -> np.ndarray:
        """Predict the likelier class."""
        likelier = self.predict_proba(X, offset=offset, alpha=alpha).argmax(axis=1)
        return np.asarray(self.classes_[likelier])

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _record(self) -> FitRecord:
        return FitRecord.of(self.fit_, self.classes_.tolist())

    def restore(self, record: FitRecord) -> Self:
        """Internal: take on a saved fit."""
        classes = record.classes or []
        require(0 < len(classes) == len(set(classes)) <= 2, "its classes are not two labels")
        require(record.loss == "log_loss", "its loss is not a classifier's")
        self.classes_ = np.array(classes)
        return super().restore(record)
