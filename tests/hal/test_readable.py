"""Parts, short models, and the default on large tables."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.model_selection import KFold

import hal
from hal import HALClassifier, HALCox, HALRegressor, InputError
from hal.models.subsets import best_subset
from hal.solver.losses import LOSSES
from hal.solver.stopping import StoppingRule
from tests.hal.reference import assert_stationary, brute_force_basis
from tests.hal.test_cox import survival


def table(rng, n_rows=400):
    X = pd.DataFrame(rng.random((n_rows, 2)), columns=["dose", "$age"])
    X["site"] = rng.choice(["north", "south", "east"], n_rows)
    mean = np.sin(4 * X["dose"]) + 2 * (X["$age"] > 0.5) * (X["site"] == "south")
    X.loc[::9, ["dose", "site"]] = None
    return X.set_axis(X.index[::-1] + 7), mean.to_numpy()


def test_the_parts_add_up_to_each_kind_of_prediction(rng):
    (X, mean), (new, _) = table(rng), table(rng, 50)
    new["dose"] *= 9  # past the limits
    y = mean + rng.normal(0, 0.3, len(X))
    regressor = HALRegressor(cv=3).fit(X, y)
    found = regressor.explain(X).contributions(new)
    np.testing.assert_allclose(found.sum(axis=1), regressor.predict(new), atol=1e-10)
    assert found.index.equals(new.index)
    classifier = HALClassifier(cv=3, max_degree=2).fit(X, np.digitize(y, [0, 1]))
    found = classifier.explain(X, output=2).contributions(new).sum(axis=1)
    np.testing.assert_allclose(found, classifier.decision_function(new)[:, 2], atol=1e-10)
    with pytest.raises(InputError, match="Name one class"):
        classifier.explain(X)


def test_a_products_parts_are_its_analysis_of_variance():
    X = pd.DataFrame([*itertools.product([0.0, 1, 2, 3], [0.0, 1, 2])] * 5, columns=["a", "b"])
    model = HALRegressor(smoothness=0, max_degree=2, alpha=1e-9).fit(X, X["a"] * X["b"])
    parts = model.explain(X)
    a, b = np.arange(4) - 1.5, np.arange(3) - 1.0
    assert parts.intercept == pytest.approx(1.5)
    np.testing.assert_allclose(parts.curve("a"), a, atol=1e-5)
    np.testing.assert_allclose(parts.surface("b", "a"), np.outer(b, a), atol=1e-5)
    importance = {"b": 1.5 * b.std(), "a": a.std(), "a × b": a.std() * b.std()}
    found = parts.to_frame().set_index("part")["importance"]
    assert list(found.index) == list(importance)
    assert found.to_dict() == pytest.approx(importance, abs=1e-5)


def test_a_curve_is_the_partial_dependence_and_is_drawn(rng):
    X, mean = table(rng)
    model = HALRegressor(max_degree=2, cv=3).fit(X, mean + rng.normal(0, 0.2, len(X)))
    parts = model.explain(X)
    for column in ("site", "dose"):
        curve = parts.curve(column).iloc[[0, 1, -1]]
        values = [None if x == "(missing)" else x for x in curve.index]
        means = [model.predict(X.assign(**{column: value})).mean() for value in values]
        np.testing.assert_allclose(np.diff(curve), np.diff(means), atol=1e-10)
    figure = parts.plot(4)
    figure.canvas.draw()
    labels = {(ax.get_xlabel(), ax.get_ylabel()) for ax in figure.axes}
    assert {("$age", "site"), ("dose", "Added to the prediction")} <= labels


def test_a_surfaces_ticks_are_short_and_tell_close_values_apart(rng):
    x = np.linspace(0, 1, 300)
    X = pd.DataFrame({"latitude": 141.9 + x / 20, "income": 90_000 * rng.permutation(x)})
    model = HALRegressor(max_degree=2, cv=3).fit(X, x * X["income"])
    surface = next(ax for ax in model.explain(X).plot().axes if ax.images)
    across = [label.get_text() for label in surface.get_xticklabels()]
    up = [label.get_text() for label in surface.get_yticklabels()]
    assert len(set(across)) == 6 and (across[0], across[-1]) == ("141.9", "141.95")
    assert all(map(str.isdigit, up)) and up[-1] == "90000"


def test_a_fit_with_no_terms_has_no_parts(rng):
    X, _ = table(rng, 40)
    parts = HALRegressor().fit(X, np.full(40, 2.0)).explain(X)
    assert parts.to_frame().empty and (parts.contributions(X).to_numpy() == 2).all()
    assert not parts.curve("dose").any()


@given(st.integers(0, 1000))
def test_the_subset_is_the_best_where_every_one_can_be_tried(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(60, 7))
    X[:, 6] = X[:, 0] + X[:, 1] + rng.normal(0, 0.5, 60)  # a decoy, which is taken first
    y = X[:, :2].sum(axis=1, keepdims=True) + rng.normal(0, 0.1, (60, 1))
    chosen, coef = best_subset(X.T @ X, X.T @ y, 2)
    best = min(itertools.combinations(range(7), 2), key=lambda x: np.linalg.lstsq(X[:, x], y)[1])
    assert sorted(chosen) == list(best)
    np.testing.assert_allclose(coef, np.linalg.lstsq(X[:, chosen], y)[0])


def test_a_short_model_reports_what_it_loses_on_new_rows(rng):
    X, new = rng.random((2, 1500, 3))
    y, fresh = (np.sin(9 * x[:, 0]) + x[:, 1] + rng.normal(0, 0.2, 1500) for x in (X, new))
    full, short = (HALRegressor(max_terms=count, cv=4).fit(X, y) for count in (None, 3))
    assert len(short.coef_) == 3 and short.full_cv_risk_ == full.cv_risk_ < short.cv_risk_ / 1.2
    assert np.mean((short.predict(new) - fresh) ** 2) == pytest.approx(short.cv_risk_, rel=0.2)
    short.save("short.json")
    loaded = hal.load("short.json")
    assert (loaded.predict(new) == short.predict(new)).all()
    assert loaded.full_cv_risk_ == full.cv_risk_


def test_other_outcomes_and_single_lassos_can_be_short(rng):
    X, y = survival(rng, 600)
    folds = [*KFold(3).split(X)]
    counts = rng.poisson(np.exp(2 * (X[:, 0] > 0.5)))
    for model, outcome in (
        (HALCox(cv=folds), y),
        (HALClassifier(cv=folds), counts > 2),
        (HALClassifier(cv=folds, max_degree=1), np.digitize(counts, [1, 4])),
        (HALRegressor(cv=folds, loss="poisson", smoothness=0), counts),
    ):
        model.set_params(max_terms=4).fit(X, outcome)
        assert model.coef_.shape[-1] <= 4 and model.cv_risk_ < 1.1 * model.full_cv_risk_
    assert len(HALRegressor(alpha=1e-3, max_terms=2).fit(X, counts).coef_) == 2
    with pytest.raises(InputError, match="monotone"):
        HALRegressor(max_terms=5, monotone={0: 1}).fit(X, counts)


@pytest.mark.parametrize("order", [0, 1])
def test_sections_that_are_zero_in_most_rows_are_solved_exactly(rng, order):
    X = np.column_stack([rng.random(700).round(1), rng.random((700, 2)) < [0.4, 0.1]])
    y = X[:, 0] * X[:, 1] + X[:, 2] * (X[:, 0] > 0.5) + rng.normal(0, 0.3, 700)
    options = {"max_degree": 3, "n_knots": None, "smoothness": order, "alpha": 1e-3}
    model = HALRegressor(**options).fit(X, y)
    assert_stationary(model, X, (y - model.predict(X)) / 700, brute_force_basis(X, 3, order))


def test_a_large_table_with_outliers_is_fitted_alike_on_any_threads(rng):
    X = pd.DataFrame({"delay": rng.lognormal(0, 2, 6000), "hour": rng.random(6000)})
    X["carrier"] = rng.choice([*"abcdefgh"], 6000)
    mean = np.log1p(X["delay"]) + (X["carrier"] == "c") * X["hour"]
    y = mean + rng.normal(0, 0.3, 6000)
    one, two = (HALRegressor(n_jobs=jobs).fit(X, y).predict(X) for jobs in (1, 2))
    assert (one == two).all() and np.std(one - mean) < 0.08


def test_a_plateau_before_the_descent_does_not_end_the_path():
    risks = [1, 1, 1.001, 1.001, 1.001, 1, 0.6, 0.5, 0.4999, 0.4998]
    rule = StoppingRule(0.75 ** np.arange(40), 100, 12, LOSSES["squared_error"], plateau=0.002)
    done = [rule.is_done(risk, n_terms) for n_terms, risk in enumerate(risks, 200)]
    assert done == [False] * 9 + [True]


def test_a_plateau_on_which_no_term_enters_does_not_end_the_path():
    rule = StoppingRule(0.75 ** np.arange(40), 100, 12, LOSSES["squared_error"], plateau=0.002)
    assert not any(rule.is_done(risk, n_terms=3) for risk in [1, 0.6, *[0.5] * 8])
