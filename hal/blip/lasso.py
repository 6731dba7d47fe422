"""The blip, or conditional treatment effect, with intervals."""

import itertools
import math
from collections.abc import Iterable
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from hal.blip import nuisance
from hal.blip.intervals import (
    Spread,
    feature_quantiles,
    from_resamples,
    nudged,
    sandwich,
    undersmoothed_alpha,
    with_intercept,
)
from hal.blip.learner import Learner
from hal.common import checks
from hal.common.arrays import Floats, Integers
from hal.common.errors import InputError
from hal.common.estimate import Estimate, critical_value
from hal.models import plots, saving
from hal.models.encoding import Encoder
from hal.models.estimators import HALRegressor
from hal.solver.bootstrap import bootstrap_coefficients

if TYPE_CHECKING:
    from matplotlib.axes import Axes

METHODS = ("undersmoothed", "selected_basis", "delta")
_FEWEST_ROWS = 10
_PASSED_ON = (
    "max_degree",
    "smoothness",
    "n_knots",
    "sections",
    "alpha",
    "alpha_step",
    "cv",
    "n_jobs",
    "verbose",
)


class HALBlip(BaseEstimator):
    """Estimate the blip B(x) = E[Y | x, treated] − E[Y | x, untreated].

    HAL regresses the doubly robust pseudo-outcome (the paper's D) on the covariates.

    Parameters
    ----------
    max_degree, smoothness, n_knots, sections, alpha, alpha_step, cv, n_jobs, verbose
        As in `HALRegressor`. Steps are the default, as intervals around splines miss a jump.
    outcome_model : scikit-learn estimator, optional
        Learns the outcome (Q) from a DataFrame of the features and a last column, "treatment". HAL
        by default. A row's prediction never comes from a fit that saw its outcome.
    propensity_model : scikit-learn classifier, optional
        Used when ``fit`` is given no propensity. HAL by default.
    time_ordered : bool
        Whether the rows are a series. If so the outcome model uses earlier rows only, and the first
        row, which has none, serves only to train it. If not, it uses the other folds.
    interval_methods : list of str
        The intervals to prepare during ``fit``.
    n_bootstrap : int
        Resamples for the "selected_basis" interval.
    random_state : int, optional

    Attributes
    ----------
    average_effect_ : Estimate
        The mean of the pseudo-outcome.
    regressor_ : HALRegressor
        The fitted blip, with its path and coefficients.
    pseudo_outcome_, propensity_ : (n_rows,) arrays
        Of the training rows. They are not saved.
    """

    def __init__(
        self,
        *,
        max_degree: int | str = "auto",
        smoothness: Any = 0,
        n_knots: Any = "auto",
        sections: Any = None,
        alpha: float | None = None,
        alpha_step: float = 0.85,
        cv: Any = 10,
        outcome_model: Any = None,
        propensity_model: Any = None,
        time_ordered: bool = False,
        interval_methods: Any = METHODS,
        n_bootstrap: int = 200,
        n_jobs: int | None = None,
        random_state: Any = 0,
        verbose: bool | None = None,
    ) -> None:
        self.max_degree = max_degree
        self.smoothness = smoothness
        self.n_knots = n_knots
        self.sections = sections
        self.alpha = alpha
        self.alpha_step = alpha_step
        self.cv = cv
        self.outcome_model = outcome_model
        self.propensity_model = propensity_model
        self.time_ordered = time_ordered
        self.interval_methods = interval_methods
        self.n_bootstrap = n_bootstrap
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(
        self, X: Any, y: Any, treatment: Any, propensity: Any = None, *, groups: Any = None
    ) -> Self:
        """Fit to rows.

        Parameters
        ----------
        treatment : array of 0 and 1
        propensity : number, array or None
            P(treatment = 1 | X), or None to estimate it.
        groups : array, optional
            Independent clusters, which folds, resamples and standard errors keep whole.
        """
        encoder, features = Encoder.learn(X)
        n_rows = len(features)
        data = nuisance.Observations(
            features,
            checks.check_treatment("treatment", treatment, n_rows),
            checks.finite_vector("y", y, n_rows),
            [*encoder.feature_names(), "treatment"],
        )
        units = self._units(groups, n_rows)
        seed = int(checks.make_generator(self.random_state).integers(2**31))
        if propensity is None:
            propensity = nuisance.crossed_propensity(data, self.propensity_model, units, seed)
        else:
            propensity = checks.check_propensity("propensity", propensity, n_rows)
        learner = Learner(self.outcome_model, seed)
        if self.time_ordered:
            arms = nuisance.forward_arms(data, learner)
        else:
            arms = nuisance.crossed_arms(data, learner, units, seed)
        pseudo_outcome = nuisance.pseudo_outcome(data.y, data.treatment, propensity, arms)
        used = slice(int(self.time_ordered), None)
        self._fit(
            encoder, features[used], pseudo_outcome[used], None if units is None else units[used]
        )
        self.pseudo_outcome_, self.propensity_ = pseudo_outcome, propensity
        return self

    def fit_pseudo_outcome(
        self, X: Any, pseudo_outcome: Any, sample_weight: Any = None, *, groups: Any = None
    ) -> Self:
        """Fit to a pseudo-outcome of your own, whose conditional mean is the blip.

        Weights, such as inverse variances, serve the blip's fit and not the average effect.
        """
        encoder, features = Encoder.learn(X)
        values = checks.finite_vector("pseudo_outcome", pseudo_outcome, len(features))
        self._fit(encoder, features, values, self._units(groups, len(features)), sample_weight)
        self.pseudo_outcome_ = values
        return self

    @staticmethod
    def _units(groups: Any, n_rows: int) -> Integers | None:
        if n_rows < _FEWEST_ROWS:
            raise InputError(f"A blip needs at least {_FEWEST_ROWS} rows; got {n_rows}.")
        if groups is None:
            return None
        units = checks.check_groups("groups", groups, n_rows)
        if units.max() < 1:
            raise InputError(
                "groups has one group only. For one series, use time_ordered=True instead."
            )
        return units

    def _fit(
        self,
        encoder: Encoder,
        X: Floats,
        y: Floats,
        groups: Integers | None,
        sample_weight: Any = None,
    ) -> None:
        methods = (
            [self.interval_methods]
            if isinstance(self.interval_methods, str)
            else self.interval_methods
        )
        for method in methods:
            checks.check_choice("interval_methods", method, METHODS)
        n_resamples = checks.check_count("n_bootstrap", self.n_bootstrap, 2)
        generator = checks.make_generator(self.random_state)
        options = {name: getattr(self, name) for name in _PASSED_ON}
        model = HALRegressor(**options, random_state=int(generator.integers(2**31)))
        solve = model._fit(encoder, X, y, "squared_error", sample_weight, groups, None)
        weight = checks.check_weights(sample_weight, len(y))

        units = np.arange(len(y)) if groups is None else np.unique(groups, return_inverse=True)[1]
        terms, coef = model._terms, np.r_[model.intercept_, model.coef_]
        self.regressor_, self._spreads = model, {}
        self._resamples, self._quantiles = np.zeros((0, len(coef))), np.zeros((0, X.shape[1]))
        if "selected_basis" in methods:
            self._resamples = bootstrap_coefficients(
                with_intercept(terms, X),
                y,
                weight,
                units,
                model.alpha_,
                model.l1_norm_,
                n_resamples,
                generator,
            )
            self._spreads["selected_basis"] = from_resamples(terms, coef, self._resamples)
        if "delta" in methods:
            self._spreads["delta"] = sandwich(terms, coef, X, y, weight, units)
        if "undersmoothed" in methods:
            self._quantiles = feature_quantiles(X)
            path = solve(undersmoothed_alpha(model, X, y))
            more_terms, slopes, intercept = path._fit(len(path.alphas) - 1)
            self._spreads["undersmoothed"] = sandwich(
                more_terms, np.r_[intercept, slopes], X, y, weight, units, pooled=True
            )

        totals = np.bincount(units, y - y.mean())
        error = math.sqrt((totals**2).sum() * len(totals) / (len(totals) - 1)) / len(y)
        freedom = math.inf if groups is None else len(totals) - 1
        self.average_effect_ = Estimate(float(y.mean()), error, len(y), degrees_of_freedom=freedom)
        self._copy_input_attributes()

    def _copy_input_attributes(self) -> None:
        self.n_features_in_ = self.regressor_.n_features_in_
        self.__dict__.pop("feature_names_in_", None)
        if hasattr(self.regressor_, "feature_names_in_"):
            self.feature_names_in_ = self.regressor_.feature_names_in_

    def predict(self, X: Any) -> Floats:
        """Predict the blip."""
        check_is_fitted(self)
        return self.regressor_.predict(X)

    def predict_interval(
        self, X: Any, level: float = 0.95, method: str = "undersmoothed"
    ) -> tuple[Floats, Floats]:
        """Return lower and upper limits for the blip in each row.

        Parameters
        ----------
        method : str
            "undersmoothed" is for reporting: a sandwich interval around a richer fit,
            widened if need be to hold the estimate. The paper's "selected_basis" (a bootstrap of
            the chosen terms) and "delta" (their sandwich) are narrower, and cover too rarely.
        """
        return self._limits(X, level, method, simultaneous=False)

    def predict_band(
        self, X: Any, level: float = 0.95, method: str = "undersmoothed"
    ) -> tuple[Floats, Floats]:
        """As `predict_interval`, but meant to hold in all rows of ``X`` at once.

        The "undersmoothed" band is also widened sideways, as a jump's place is uncertain.
        """
        return self._limits(X, level, method, simultaneous=True)

    def _limits(
        self, X: Any, level: float, method: str, simultaneous: bool
    ) -> tuple[Floats, Floats]:
        check_is_fitted(self)
        checks.check_choice("method", method, METHODS)
        if method not in self._spreads:
            raise InputError(
                f"The {method!r} interval was not prepared. Add it to interval_methods "
                "and fit again."
            )
        model, spread = self.regressor_, self._spreads[method]
        features = model._encoder.transform(X, type(self).__name__)
        multiple = critical_value(level, self.average_effect_.degrees_of_freedom)
        if simultaneous:
            multiple *= max(1.0, spread.band_multiple(features, level) / critical_value(level))
        places: Iterable[Floats] = [features]
        if simultaneous and method == "undersmoothed":
            used = np.setdiff1d(spread.terms.feature, -1)
            places = itertools.chain(
                places, nudged(features, self._quantiles, used, self.average_effect_.n)
            )
        lower = upper = model.intercept_ + model._terms.combine(features, model.coef_)
        for centre, error in map(spread.at, places):
            lower = np.minimum(lower, centre - multiple * error)
            upper = np.maximum(upper, centre + multiple * error)
        return lower, upper

    def summary(self) -> pd.DataFrame:
        """List the blip's terms, as `HALRegressor.summary` does."""
        check_is_fitted(self)
        return self.regressor_.summary()

    def plot(
        self, X: Any, column: str | int, ax: "Axes | None" = None, level: float = 0.95
    ) -> "Axes":
        """Plot the blip and its band along a column, with the others at their median or mode."""
        check_is_fitted(self)
        return plots.plot_blip(
            lambda rows: (self.predict(rows), *self.predict_band(rows, level)),
            self.regressor_._encoder,
            X,
            column,
            level,
            ax,
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit and its intervals as versioned JSON, which `hal.load` reads."""
        check_is_fitted(self)
        saving.write(path, saving.document(self))

    def _state(self) -> dict[str, Any]:
        return {
            "regressor": saving.document(self.regressor_),
            "spreads": {method: spread.state() for method, spread in self._spreads.items()},
            "quantiles": self._quantiles.tolist(),
            "resamples": self._resamples.tolist(),
            "average_effect": saving.encode(vars(self.average_effect_)),
        }

    def _restore(self, state: dict[str, Any]) -> None:
        model = self.regressor_ = saving.rebuild(HALRegressor, state["regressor"])
        n_features = len(model._encoder.features)
        self._spreads = {
            name: Spread.read(own, n_features) for name, own in state["spreads"].items()
        }
        self._resamples = np.array(state["resamples"], float).reshape(-1, 1 + len(model.coef_))
        self._quantiles = np.array(state["quantiles"], float).reshape(-1, n_features)
        self.average_effect_ = Estimate(**saving.decode(state["average_effect"]))
        self._copy_input_attributes()
