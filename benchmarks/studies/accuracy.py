"""The default fit against four other learners, on small real data sets. Needs the `peers` extra."""

import argparse
import warnings
from typing import Any

import joblib
import numpy as np
import pandas as pd
from sklearn import ensemble, linear_model
from sklearn.metrics import log_loss, root_mean_squared_error
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.studies import real_sets
from benchmarks.tables import header, row
from design.release import release
from hal import HALClassifier, HALRegressor
from hal.common.threads import one_thread

OURS, PEERS = ("default", "one lasso"), ("ridge", "forest", "boosting", "EBM")
EBM_BAGS = 2  # with its usual 14, this study would take hours
SUREST = 0.995  # so that a forest's one confident mistake does not make its loss infinite


def make(learner: str, classifies: bool) -> Any:
    from interpret import glassbox

    kinds = {
        "default": (HALRegressor, HALClassifier),
        "one lasso": (HALRegressor, HALClassifier),
        "forest": (ensemble.RandomForestRegressor, ensemble.RandomForestClassifier),
        "boosting": (
            ensemble.HistGradientBoostingRegressor,
            ensemble.HistGradientBoostingClassifier,
        ),
        "EBM": (glassbox.ExplainableBoostingRegressor, glassbox.ExplainableBoostingClassifier),
    }
    if learner == "ridge":
        ridge = linear_model.RidgeCV(np.logspace(-3, 4, 30))
        logistic = linear_model.LogisticRegressionCV(scoring="neg_log_loss")
        return make_pipeline(StandardScaler(), logistic if classifies else ridge)
    options = {
        "one lasso": {"average": False},
        "forest": {"n_estimators": 300},
        "EBM": {"n_jobs": 1, "outer_bags": EBM_BAGS},
    }
    model = kinds[learner][classifies](random_state=0, **options.get(learner, {}))
    return model.set_params(n_jobs=1) if learner in OURS else model


def held_out_loss(
    name: str, columns: str, learner: str, classifies: bool, code: str
) -> list[float]:
    """Return the RMSE or log loss over five folds, and our mean number of terms.

    ``code`` tells the cache when haltrial has changed.
    """
    X, y = real_sets.load(name, columns)
    X = X if learner in (*OURS, "EBM") else pd.get_dummies(X, dtype=float)
    y = pd.factorize(y, sort=True)[0] if classifies else y.to_numpy(float)
    predicted, terms = np.zeros(len(y)), []
    with warnings.catch_warnings(action="ignore"), one_thread():
        for train, test in KFold(5).split(X):
            model, rows = make(learner, classifies).fit(X.iloc[train], y[train]), X.iloc[test]
            predicted[test] = model.predict_proba(rows)[:, 1] if classifies else model.predict(rows)
            terms.append(len(model.coef_) if learner in OURS else 0)
    if classifies:
        return [log_loss(y, predicted.clip(1 - SUREST, SUREST)), np.mean(terms)]
    return [root_mean_squared_error(y, predicted), np.mean(terms)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--cache", default=".studies", help="where finished fits are kept")
    parser.add_argument(
        "--tuning", action="store_true", help="use the sets that chose the defaults"
    )
    options = parser.parse_args()
    cached, learners = joblib.Memory(options.cache, verbose=0).cache(held_out_loss), OURS + PEERS
    groups = [real_sets.REGRESSION, real_sets.CLASSIFICATION]
    if options.tuning:
        groups = [real_sets.TUNING_REGRESSION, real_sets.TUNING_CLASSIFICATION]
    for classifies, sets in enumerate(groups):
        found = joblib.Parallel(options.jobs)(
            joblib.delayed(cached)(*entry, learner, bool(classifies), release() * (learner in OURS))
            for entry in sets.items()
            for learner in learners
        )
        losses, terms = np.reshape(found, (len(sets), len(learners), 2)).transpose(2, 0, 1)
        ratios = losses / losses[:, len(OURS) :].min(axis=1, keepdims=True)
        header(
            f"{'log loss' if classifies else 'RMSE'} / best peer's", *learners, "default's terms"
        )
        summary = {
            "geometric mean": np.exp(np.log(ratios).mean(axis=0)),
            "worst": ratios.max(axis=0),
        }
        for name, values, count in zip(sets, ratios, terms[:, 0], strict=True):
            row(f"`{name}`", *(f"{value:.3f}" for value in values), f"{count:.0f}")
        for name, values in summary.items():
            row(f"**{name}**", *(f"{value:.3f}" for value in values), "")


if __name__ == "__main__":
    main()
