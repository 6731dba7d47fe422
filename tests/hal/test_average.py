"""The default fit: screening, racing and averaging."""

import numpy as np
import pytest
from sklearn.model_selection import KFold

import hal
from hal import HALClassifier, HALRegressor
from hal.models import average
from tests.hal.reference import regression


def sections(model):
    terms = model.function_.terms
    return {tuple(features[features >= 0]) for features in terms.feature}


def test_the_average_is_the_weighted_sum_of_exact_lassos(rng, monkeypatch):
    """Without their penalty weights, its members are fits that a user can make."""
    monkeypatch.setattr("hal.models.search.balance", lambda recipe, _: recipe)
    (X, y), options = regression(rng, 150), {"max_degree": 2, "cv": KFold(5), "alpha_step": 0.75}
    model = HALRegressor(**options).fit(X, y)
    used = [one for one in model.candidates_ if one["weight"]]
    members = [HALRegressor(**options, smoothness=one["smoothness"]).fit(X, y) for one in used]
    expected = sum(one["weight"] * fit.predict(X) for one, fit in zip(used, members, strict=True))
    assert len(used) > 1 and sum(one["weight"] for one in used) == pytest.approx(1)
    np.testing.assert_allclose(model.predict(X, alpha=members[-1].alpha_), expected, atol=1e-7)
    assert model.cv_risk_ == model.path_.cv_risk.min() < min(fit.cv_risk_ for fit in members)
    assert model.path_.cv_risk[0] == pytest.approx(members[0].path_.cv_risk[0], rel=0.02)


def test_it_is_one_sum_of_distinct_terms_flat_far_beyond_the_data_and_saved_whole(rng):
    X, y = regression(rng, 200)
    model, far = HALRegressor().fit(X, y), rng.normal(0, 50, (30, 3))
    np.testing.assert_allclose(
        model.evaluate_terms(far) @ model.coef_ + model.intercept_, model.predict(far)
    )
    assert model.summary()["term"].is_unique
    assert (model.predict(far) == model.predict(far.clip(-0.6, 1.6))).all()
    model.save("model.json")
    loaded = hal.load("model.json")
    assert (
        loaded.predict(far) == model.predict(far)
    ).all() and loaded.candidates_ == model.candidates_
    assert all("weight" not in one for one in HALRegressor(average=False).fit(X, y).candidates_)


def test_an_exact_relation_extends_past_the_data_and_a_noisy_one_stops(rng):
    X, far = rng.random((200, 2)), np.array([[20.0, -10.0]])
    total, noisy = X.sum(axis=1), X.sum(axis=1) + 0.5 * rng.normal(size=200)
    assert HALRegressor().fit(X, total).predict(far) == pytest.approx(10, abs=0.01)

    model = HALRegressor().fit(X, noisy)
    low, high = np.transpose(list(model.limits_.values()))
    spread = np.subtract(*np.quantile(X, [0.75, 0.25], 0))
    np.testing.assert_allclose([low, high], [X.min(0) - spread, X.max(0) + spread], atol=0.02)
    assert model.predict(far) == model.predict(far.clip(low, high))
    both = HALRegressor().fit(X, np.column_stack([np.ones(200), total, noisy]))
    assert both.limits_ == model.limits_
    assert HALRegressor(average=False).fit(X, noisy).limits_ == {}


def test_a_pair_with_no_effects_of_its_own_is_found_among_many(rng):
    X = rng.normal(size=(400, 60))
    model = HALRegressor(cv=5).fit(X, X[:, 7] * X[:, 31] + 0.3 * rng.normal(size=400))
    assert (7, 31) in sections(model) and {"x7", "x31"} <= set(model.grown_from_)
    assert model.cv_risk_ < 0.3


def test_screening_noise_does_not_flatter_the_cv_risk(rng):
    draws = [(rng.random((100, 80)), rng.normal(size=100)) for _ in range(6)]
    assert np.mean([HALRegressor(cv=5).fit(X, y).cv_risk_ / y.var() for X, y in draws]) > 0.93


def test_a_triple_is_grown(rng):
    X = rng.random((600, 6))
    X = X.round(1)
    model = HALRegressor(cv=5).fit(
        X, 3.0 * (X[:, 1:4] > 0.4).all(axis=1) + 0.2 * rng.normal(size=600)
    )
    assert (1, 2, 3) in sections(model) and model.cv_risk_ < 0.15


def test_what_a_race_misses_is_found_in_all_the_rows_at_any_thread_count(rng, monkeypatch):
    monkeypatch.setattr(average, "_RACE_ROWS", 60)
    monkeypatch.setattr(average, "_RACE_GROWTH", 0)
    X = rng.normal(size=(3000, 5))
    y = 3 * X[:, 0] + 0.15 * X[:, 2] * X[:, 4] + rng.normal(size=3000)
    one, two = (HALRegressor(n_jobs=jobs).fit(X, y) for jobs in (1, 2))
    assert one.max_degree_ == 2 and (2, 4) in sections(one)
    assert (one.predict(X) == two.predict(X)).all()


def test_a_weak_effect_is_found_long_after_a_strong_one_has_been_fitted(rng):
    X, new = rng.normal(size=(2, 6000, 5))
    truth = [10 * x[:, 0] + 0.3 * np.sin(3 * x[:, 1]) for x in (X, new)]
    model = HALRegressor().fit(X, truth[0] + rng.normal(size=6000))
    assert np.mean((model.predict(new) - truth[1]) ** 2) < 0.3**2 / 2 / 4


def test_a_monotone_column_stays_monotone(rng):
    X, y = regression(rng, 200)
    model = HALClassifier(monotone={0: 1}).fit(X, y > 1)
    grid = np.column_stack([np.linspace(-1, 2, 200), np.full((200, 2), 0.7)])
    assert np.diff(model.decision_function(grid)).min() >= -1e-12


def test_a_line_goes_on_a_little_past_the_data(rng):
    X = rng.random((300, 2))
    y = 10 * X[:, 0] + 0.05 * rng.normal(size=300)
    assert HALRegressor().fit(X, y).predict([[1.3, 0.5]]) == pytest.approx(13, abs=0.2)


def test_a_triple_with_no_pairs_is_found(rng):
    X = rng.uniform(-1, 1, (500, 5))
    y = 4 * X[:, 1:4].prod(axis=1) + 0.2 * rng.normal(size=500)
    assert HALRegressor(cv=5).fit(X, y).cv_risk_ < 0.25 * y.var()


@pytest.mark.parametrize("estimator", [HALRegressor, HALClassifier])
def test_products_from_a_scan_give_the_fit_that_multiplying_out_does(rng, monkeypatch, estimator):
    X = rng.random((2100, 3))
    X[:, 2] = X[:, 2] > 0.8  # so that some sections visit only their live rows
    y = 3 * np.sin(6 * X[:, 0] * X[:, 1]) + 3 * X[:, 0] * X[:, 2] + rng.normal(size=len(X))
    y = y if estimator is HALRegressor else y > 2
    weight = rng.uniform(0.5, 2, len(X))

    def fit(cost_of_a_scan):
        monkeypatch.setattr("hal.solver.products._SCANNED_ADDITION", cost_of_a_scan)
        return estimator().fit(X, y, weight).coef_

    multiplied, scanned = fit(np.inf), fit(0)
    np.testing.assert_allclose(scanned, multiplied, atol=1e-5)
    assert not np.array_equal(scanned, multiplied)  # the two ways round differently
