"""More than two classes, and several outcomes."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import KFold

import hal
from hal import HALClassifier, HALRegressor, InputError
from tests.hal.reference import EXACT, assert_stationary, brute_force_basis, regression


def classes(rng, n_rows=90, n_classes=3):
    X = rng.random((n_rows, 3))
    linear = [0 * X[:, 0], 3.0 * (X[:, 0] > 0.5) - 1.5, 6 * X[:, 1] * X[:, 2] - 1.5, X[:, 0]]
    chances = softmax(np.transpose(linear[:n_classes]), axis=1)
    return X, (rng.random((n_rows, 1)) > chances.cumsum(axis=1)).sum(axis=1), chances


@pytest.mark.parametrize(("order", "n_classes"), [(0, 3), (0, 4), (1, 3), (2, 4)])
def test_the_multinomial_fit_is_optimal(rng, order, n_classes):
    (X, y, _), weight = classes(rng, n_classes=n_classes), rng.uniform(0.2, 3, 90)
    model = HALClassifier(**EXACT | {"smoothness": order}, alpha=0.02 / 8**order).fit(X, y, weight)
    residual = weight[:, None] * (np.eye(n_classes)[y] - model.predict_proba(X)) / weight.sum()
    assert np.count_nonzero(model.coef_) > 3
    assert_stationary(model, X, residual, brute_force_basis(X, 2, order))


def test_unpenalised_columns_and_the_cv_risk_agree_with_scikit_learn(rng):
    (X, y, _), folds = classes(rng), [*KFold(3).split(range(90))]
    model = HALClassifier(unpenalized=[0, 1, 2], alphas=[1], cv=folds).fit(X, y)
    plain = LogisticRegression(C=1e12, tol=1e-10, max_iter=10_000)
    np.testing.assert_allclose(model.predict_proba(X), plain.fit(X, y).predict_proba(X), atol=1e-5)
    losses = [log_loss(y[b], plain.fit(X[a], y[a]).predict_proba(X[b])) for a, b in folds]
    assert model.cv_risk_ == pytest.approx(2 * np.mean(losses), rel=1e-4)


def test_the_default_learns_each_class_and_is_saved_whole(rng):
    X, y, chances = classes(rng, 800)
    labels = np.array(["a", "b", "c"])[y]
    model = HALClassifier(cv=5).fit(X, labels)
    assert np.abs(model.predict_proba(X) - chances).mean() < 0.05
    linear = model.evaluate_terms(X) @ model.coef_.T + model.intercept_
    np.testing.assert_allclose(model.decision_function(X), linear, atol=1e-10)
    chosen = list(model.path_[0].alphas).index(model.alpha_)
    np.testing.assert_allclose(model.predict_path(X)[:, chosen], model.predict_proba(X))
    model.save("model.json")
    assert (hal.load("model.json").predict_proba(X) == model.predict_proba(X)).all()
    assert hal.load("model.json").summary()["class"].unique().tolist() == ["a", "b", "c"]
    assert len(model.plot_partial(X, 0).lines) == 3


def test_a_class_with_one_row(rng):
    X, y, _ = classes(rng)
    y[0] = 7
    model = HALClassifier(smoothness=0).fit(X, y)
    assert model.predict_proba(X).mean(axis=0) == pytest.approx(
        np.unique(y, return_counts=True)[1] / 90
    )


def test_each_of_several_outcomes_is_fitted_as_it_would_be_alone(rng):
    X, y = regression(rng, 100)
    outcomes = pd.DataFrame({"pain": y, "sleep": 100 * X[:, 1] + rng.normal(size=100), "zero": 0.0})
    model = HALRegressor(prediction_bounds="observed").fit(X, outcomes)
    alone = [HALRegressor(prediction_bounds="observed").fit(X, outcomes[x]) for x in outcomes]
    fresh = rng.uniform(*np.transpose(list(model.limits_.values())), (50, 3))
    np.testing.assert_allclose(model.predict(fresh).T, [one.predict(fresh) for one in alone])
    assert model.alpha_ == [one.alpha_ for one in alone]
    model.save("model.json")
    assert (hal.load("model.json").predict(fresh) == model.predict(fresh)).all()
    assert hal.load("model.json").summary()["outcome"].unique().tolist() == list(outcomes)


def test_what_several_outputs_cannot_have_is_refused(rng):
    X, y, chances = classes(rng)
    for action, message in [
        (lambda: HALClassifier(monotone={0: 1}).fit(X, y), "monotone cannot be used"),
        (lambda: HALClassifier().fit(X, y, y > 0), "sample_weight in every class"),
        (lambda: HALRegressor().fit(X, chances, offset=y), "offset cannot be used"),
        (lambda: HALRegressor().fit(X, np.where(chances > 0.5, np.nan, 0)), "y column 0.*NaN"),
        (lambda: HALRegressor(alpha=1).fit(X, chances).predict_path(X), "path of its own"),
    ]:
        with pytest.raises(InputError, match=message):
            action()
