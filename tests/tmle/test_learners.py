import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression
from sklearn.tree import DecisionTreeRegressor

from hal import RollingOrigin, RollingWindow
from tmle import OnlineSuperLearner, WorkingModel


@pytest.mark.parametrize("cv", [RollingOrigin(4, test_size=30), RollingWindow(4, window=50)])
def test_the_super_learner_equals_a_search_over_weights(rng, cv):
    X = rng.random((200, 2))
    y = X[:, 0] + (X[:, 1] > 0.5) + 0.3 * rng.normal(size=200)
    library = {
        "line": LinearRegression(),
        "tree": DecisionTreeRegressor(max_depth=1),
        "mean": DummyRegressor(),
    }
    errors = np.vstack(
        [
            np.column_stack(
                [own.fit(X[train], y[train]).predict(X[test]) - y[test] for own in library.values()]
            )
            for train, test in cv.split(X)
        ]
    )
    grid = np.array([(a, b, 200 - a - b) for a in range(201) for b in range(201 - a)]) / 200
    full = np.column_stack([own.fit(X, y).predict(X) for own in library.values()])

    convex = OnlineSuperLearner(library, cv=cv).fit(X, y)
    np.testing.assert_allclose(
        convex.weights_, grid[((errors @ grid.T) ** 2).mean(axis=0).argmin()], atol=0.006
    )
    np.testing.assert_allclose(convex.predict(X), full @ convex.weights_.to_numpy())
    discrete = OnlineSuperLearner(library, method="discrete", cv=cv).fit(X, y)
    np.testing.assert_allclose(discrete.predict(X), full[:, (errors**2).mean(axis=0).argmin()])


def test_the_default_library_favours_the_right_kind_of_learner(rng):
    X = rng.random((600, 2))
    weights = (
        OnlineSuperLearner()
        .fit(X, 3.0 * (X[:, 0] > 0.5) * (X[:, 1] > 0.5) + 0.1 * rng.normal(size=600))
        .weights_
    )
    assert weights.index.tolist() == ["glm", "penalized_glm", "hal", "boosting"]
    assert weights["hal"] + weights["boosting"] > 0.9


def test_the_working_model_is_least_squares_or_maximum_likelihood(rng):
    frame = pd.DataFrame(
        {"u": rng.random(300), "v": 50 + rng.random(300), "A": rng.integers(2, size=300)}
    )
    terms = np.column_stack([np.ones(300), frame, frame["A"] * frame["v"]])
    y = frame["u"] + frame["A"] * (frame["v"] - 50) + rng.normal(size=300)
    model = WorkingModel(modifiers=["v"])
    np.testing.assert_allclose(
        model.fit(frame, y).predict(frame), terms @ np.linalg.lstsq(terms, y)[0], atol=1e-5
    )
    binary = (rng.random(300) < expit(y)) * 1.0
    np.testing.assert_allclose(
        terms.T @ (binary - model.fit(frame, binary).predict(frame)) / 300, 0, atol=1e-4
    )
    with pytest.raises(ValueError, match="'w', which is not in the context"):
        WorkingModel(modifiers=["w"]).fit(frame, y)


@pytest.mark.parametrize("kind", [WorkingModel, OnlineSuperLearner])
def test_a_missing_covariate_has_its_own_effect(rng, kind):
    X = rng.random((200, 2))
    X[::4, 0] = np.nan
    model = kind().fit(X, np.where(np.isnan(X[:, 0]), 5, X[:, 0]))
    assert model.predict([[np.nan, 0.5], [0.3, 0.5]]) == pytest.approx([5, 0.3], abs=0.05)
