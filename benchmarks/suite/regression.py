"""Fits, predictions and the bootstrap."""

from typing import Any

import numpy as np
from sklearn.datasets import make_friedman1

from hal import HALBlip, HALClassifier, HALRegressor, PosteriorBlip

from . import sizes

FITS: dict[str, Any] = {
    "exact": HALRegressor(max_degree=3, smoothness=0, n_knots=None),
    "binary": HALClassifier(max_degree=2, smoothness=0, n_knots=None),
    "first order": HALRegressor(max_degree=3, smoothness=1, n_knots=[20, 4, 2]),
    "auto": HALRegressor(),
}


class Fit:
    """A cross-validated fit on Friedman data."""

    params = (list(FITS), sizes(200, 1000, 4000))
    param_names = ("kind", "rows")

    def setup(self, kind: str, rows: int) -> None:
        self.X, y = make_friedman1(rows, 5, noise=1, random_state=0)
        self.y = y > 14 if kind == "binary" else y
        self.model = FITS[kind].fit(self.X[:100], self.y[:100])

    def time_fit(self, *_: Any) -> None:
        self.model.fit(self.X, self.y)

    def peakmem_fit(self, *_: Any) -> None:
        self.model.fit(self.X, self.y)

    def track_cv_risk(self, *_: Any) -> float:
        return float(self.model.fit(self.X, self.y).cv_risk_)


class Predict:
    """Predictions from an exact fit to 500 rows."""

    params = sizes(1, 100_000)
    param_names = ("rows",)

    def setup(self, rows: int) -> None:
        self.model = FITS["exact"].fit(*make_friedman1(500, 5, noise=1, random_state=0))
        self.X, self.truth = make_friedman1(rows, 5, random_state=1)
        self.model.predict(self.X[:1])

    def time_predict(self, _: int) -> None:
        self.model.predict(self.X)

    def peakmem_predict(self, _: int) -> None:
        self.model.predict(self.X)

    def track_rmse(self, _: int) -> float:
        return float(np.sqrt(np.mean((self.model.predict(self.X) - self.truth) ** 2)))


class Bootstrap:
    """A blip at a fixed alpha with 1,000 resamples, and its interval at every row."""

    params = sizes(500, 5000)
    param_names = ("rows",)

    def setup(self, rows: int) -> None:
        generator = np.random.default_rng(0)
        self.X = generator.random((rows, 3))
        self.truth = np.sin(6 * self.X[:, 0])
        self.pseudo_outcome = self.truth + generator.normal(size=rows)
        self.blip = HALBlip(
            alpha=0.7 / rows**0.5, interval_methods=["selected_basis"], n_bootstrap=1000
        )
        self.blip.fit_pseudo_outcome(self.X, self.pseudo_outcome).predict(self.X)

    def time_bootstrap(self, _: int) -> None:
        self.blip.fit_pseudo_outcome(self.X, self.pseudo_outcome)

    def peakmem_bootstrap(self, _: int) -> None:
        self.blip.fit_pseudo_outcome(self.X, self.pseudo_outcome)

    def time_prediction(self, _: int) -> None:
        self.blip.predict(self.X)

    def time_interval(self, _: int) -> None:
        self.blip.predict_interval(self.X, method="selected_basis")

    def track_share_covered(self, _: int) -> float:
        lower, upper = self.blip.predict_interval(self.X, method="selected_basis")
        return float(np.mean((lower <= self.truth) & (self.truth <= upper)))


class Posterior:
    """The default posterior blip on five columns, and its interval at every row."""

    params = sizes(1000, 10_000)
    param_names = ("rows",)

    def setup(self, rows: int) -> None:
        generator = np.random.default_rng(0)
        self.X, self.treatment = generator.random((rows, 5)), generator.integers(2, size=rows)
        self.truth = np.sin(6 * self.X[:, 0])
        self.y = self.X[:, 1] + self.treatment * self.truth + generator.normal(size=rows)
        self.blip = PosteriorBlip().fit(self.X, self.y, self.treatment, 0.5)

    def time_fit(self, _: int) -> None:
        self.blip.fit(self.X, self.y, self.treatment, 0.5)

    def time_interval(self, _: int) -> None:
        self.blip.predict_interval(self.X)

    def track_rmse(self, _: int) -> float:
        return float(np.sqrt(np.mean((self.blip.predict(self.X) - self.truth) ** 2)))
