"""The solver against scikit-learn on a brute-force basis, and against optimality conditions."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, xlogy
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso
from sklearn.model_selection import KFold

from hal import HALClassifier, HALRegressor
from hal.basis import layout
from hal.solver import lockstep
from tests.hal.reference import (
    EXACT,
    all_sections,
    assert_optimal,
    brute_force_basis,
    fitted_mean,
    regression,
    section_columns,
)


def awkward_problem(seed):
    """Ties, repeated rows, a repeated column, and any kind of weights."""
    rng = np.random.default_rng(seed)
    X, y = regression(rng, int(rng.integers(8, 45)), int(rng.integers(2, 5)))
    if seed % 2:
        X = np.round(X * rng.integers(1, 6))
    if seed % 3 == 0:
        X[:4], X[:, -1] = X[-4:], X[:, 0]
    weight = [None, rng.integers(1, 4, len(y)), rng.lognormal(size=len(y))][rng.integers(3)]
    return rng, X, y, weight


@pytest.mark.parametrize("seed", range(12))
def test_fitted_values_match_scikit_learn_on_the_explicit_basis(seed):
    _, X, y, weight = awkward_problem(seed)
    basis = brute_force_basis(X, 3)
    ours = HALRegressor(max_degree=3, smoothness=0, n_knots=None, alpha=0.02).fit(X, y, weight)
    theirs = Lasso(alpha=0.02, tol=1e-13, max_iter=10**6).fit(basis, y, weight)
    np.testing.assert_allclose(ours.predict(X), theirs.predict(basis), atol=1e-6)
    assert ours.l1_norm_ == pytest.approx(np.abs(theirs.coef_).sum(), abs=1e-5)
    assert ours.l1_norm_ == pytest.approx(np.abs(ours.coef_).sum())


@given(st.integers(0, 10**6), st.integers(1, 4), st.sampled_from([0.03, 1e-3, 1e-5]))
@pytest.mark.parametrize("loss", ["squared_error", "poisson", "log_loss"])
@pytest.mark.parametrize("smoothness", [0, 1, 2])
def test_every_loss_and_order_reaches_the_optimum(loss, smoothness, seed, degree, alpha):
    rng, X, y, weight = awkward_problem(seed)
    options = {"max_degree": degree, "smoothness": smoothness, "n_knots": None, "alpha": alpha}
    model = HALClassifier(**options) if loss == "log_loss" else HALRegressor(**options, loss=loss)
    y = {"squared_error": y, "poisson": rng.poisson(np.exp(y)), "log_loss": y > np.median(y)}[loss]
    offset = rng.normal(size=len(y)) if seed % 4 == 0 else None
    model.fit(X, y, weight, offset=offset)
    assert_optimal(
        model, X, y * 1.0, brute_force_basis(X, degree, smoothness), weight, offset=offset
    )


def test_smoothness_can_differ_by_column(rng):
    X, y = regression(rng)
    frame = pd.DataFrame(X, columns=list("abc"))
    model = HALRegressor(max_degree=2, smoothness={"a": 2, "c": 1}, n_knots=None, alpha=1e-3).fit(
        frame, y
    )
    assert model.smoothness_.tolist() == [2, 0, 1]
    assert_optimal(model, frame, y, brute_force_basis(X, 2, [2, 0, 1]))


def test_given_knots(rng):
    X, y = regression(rng)
    knots = {0: [0.2, 0.5, 0.9, 7.0], 1: [0.5], 2: [0.3, 0.6]}
    model = HALRegressor(max_degree=2, smoothness=1, knots=knots, alpha=1e-3).fit(X, y)
    assert_optimal(model, X, y, brute_force_basis(X, 2, 1, knots))


def test_knots_by_degree(rng):
    X, y = regression(rng, 120)
    model = HALRegressor(max_degree=2, smoothness=0, n_knots=[12, 4], alpha=1e-3).fit(X, y)
    grids = {d: {j: np.sort(X[:, j])[::step] for j in range(3)} for d, step in ((1, 10), (2, 30))}
    columns = [section_columns(X, s, knots=grids[len(s)]) for s in all_sections(3, 2)]
    assert model.n_basis_ <= 3 * 11 + 3 * 9
    assert_optimal(model, X, y, np.hstack(columns))


def test_minimum_support(rng):
    X, y = regression(rng)
    basis = brute_force_basis(X, 2)
    model = HALRegressor(**EXACT, min_support=15, alpha=1e-3).fit(X, y)
    assert model.evaluate_terms(X).sum(axis=0).min() >= 15
    assert_optimal(model, X, y, basis[:, basis.sum(axis=0) >= 15])


def test_sections_with_penalty_weights(rng):
    X, y = regression(rng)
    frame = pd.DataFrame(X, columns=list("abc"))
    weights = {("c", "b"): 2.5, "a": 0.5}
    model = HALRegressor(
        smoothness=0, n_knots=None, sections=["a", ("b", "c")], penalty_weights=weights, alpha=0.004
    ).fit(frame, y)
    basis = np.hstack([section_columns(X, (0,)), section_columns(X, (1, 2))])
    assert not model.summary()["term"].str.contains("a ≥.*and").any()
    assert_optimal(model, frame, y, basis, penalty=np.repeat([0.5, 2.5], len(y)))


@pytest.mark.parametrize("smoothness", [0, 1])
def test_monotone_constraints(rng, smoothness):
    X, y = regression(rng)
    model = HALRegressor(
        max_degree=2, smoothness=smoothness, n_knots=None, monotone={0: -1, 2: 1}, alpha=1e-3
    ).fit(X, y)
    signs = {(0,): -1, (1,): 0, (2,): 1, (0, 1): -1, (1, 2): 1}
    blocks = [section_columns(X, section, smoothness) for section in signs]
    assert_optimal(
        model, X, y, np.hstack(blocks), sign=np.repeat(list(signs.values()), blocks[0].shape[1])
    )
    anywhere = rng.uniform(-1, 2, (500, 3))
    assert (
        model.predict(anywhere + np.array([-0.1, 0, 0.1])) >= model.predict(anywhere) - 1e-12
    ).all()


def test_unpenalised_columns(rng):
    X, y = regression(rng)
    model = HALRegressor(**EXACT, unpenalized=[2], alpha=0.01).fit(X, y)
    basis = np.column_stack([X[:, 2], brute_force_basis(X[:, :2], 2)])
    assert_optimal(model, X, y, basis, penalty=np.arange(basis.shape[1]) > 0)
    line = np.polyfit(X[:, 2], y, 1)
    far = np.array([[0.5, 0.5, -3.0], [0.5, 0.5, 9.0]])
    np.testing.assert_allclose(
        model.set_params(alpha=1e3).fit(X, y).predict(far), np.polyval(line, far[:, 2])
    )


@pytest.mark.parametrize("kind", [HALRegressor, HALClassifier])
def test_an_l1_bound_is_met_by_a_point_on_the_path(rng, kind):
    X, y = regression(rng)
    y = y if kind is HALRegressor else (y > 0.5) * 1.0
    model = kind(**EXACT, l1_bound=2.0).fit(X, y)
    assert model.l1_norm_ == pytest.approx(2.0, rel=1e-7)
    assert_optimal(model, X, y, brute_force_basis(X, 2))


def test_a_loose_l1_bound_gives_least_squares():
    X, y = np.array([[0.0], [0], [1], [1]]), np.array([0.0, 2, 3, 5])
    np.testing.assert_allclose(
        HALRegressor(l1_bound=100).fit(X, y).predict(X), [1, 1, 4, 4], atol=1e-6
    )


def test_cv_risk_matches_a_loop_over_folds(rng):
    X, y = regression(rng, 90, 2)
    X, weight, alphas = np.round(X * 2), rng.lognormal(size=90), [0.1, 0.03, 0.01]
    basis, errors = np.unique(brute_force_basis(X, 2), axis=1), np.zeros((3, 90))
    for train, test in KFold(3).split(X):
        for i, alpha in enumerate(alphas):
            fit = Lasso(alpha=alpha, tol=1e-12, max_iter=10**6).fit(
                basis[train], y[train], weight[train]
            )
            errors[i, test] = (y[test] - fit.predict(basis[test])) ** 2
    model = HALRegressor(**EXACT, alphas=alphas, cv=KFold(3)).fit(X, y, weight)
    np.testing.assert_allclose(
        model.path_.cv_risk, np.average(errors, axis=1, weights=weight), rtol=1e-5
    )
    assert model.alpha_ == alphas[np.argmin(model.path_.cv_risk)]


@pytest.mark.parametrize("loss", ["poisson", "log_loss"])
def test_cv_risk_of_a_likelihood_is_the_held_out_deviance(rng, loss):
    X = rng.integers(3, size=(120, 1)).astype(float)
    y = (
        rng.poisson(1 + X[:, 0])
        if loss == "poisson"
        else (rng.random(120) < expit(X[:, 0] - 1)) * 1
    )
    model = (
        HALRegressor(loss=loss, smoothness=0) if loss == "poisson" else HALClassifier(smoothness=0)
    )
    mean = np.zeros(120)
    for train, test in KFold(3).split(X):
        mean[test] = fitted_mean(model.set_params(alpha=0.01).fit(X[train], y[train]), X[test])
    other = mean - y if loss == "poisson" else xlogy(1 - y, (1 - y) / (1 - mean))
    path = model.set_params(alpha=None, alphas=[0.01], cv=KFold(3)).fit(X, y).path_
    assert path.cv_risk[0] == pytest.approx(2 * np.mean(xlogy(y, y / mean) + other), rel=1e-5)


def test_the_one_standard_error_rule(rng):
    X, y = regression(rng, 100)
    model = HALRegressor(**EXACT, selection="1se").fit(X, y)
    table = model.path_.to_frame()
    best = table.loc[table["cv_risk"].idxmin()]
    assert (
        model.alpha_
        == table["alpha"][table["cv_risk"] <= best["cv_risk"] + best["cv_std_error"]].max()
        > best["alpha"]
    )
    assert_optimal(model, X, y, brute_force_basis(X, 2))


def test_a_path_stays_exact_when_the_active_set_outgrows_the_rows(rng):
    X, y = regression(rng, 130, 5)
    model = HALRegressor(max_degree=3, smoothness=0, n_knots=None, early_stopping=False).fit(X, y)
    assert np.isfinite(model.path_.cv_risk).all()
    model.set_params(alpha=model.path_.alphas[-1]).fit(X, y)
    assert len(model.coef_) > 120
    assert_optimal(model, X, y, brute_force_basis(X, 3))


def test_many_rows_with_and_without_bitsets(rng, monkeypatch):
    X, y = regression(rng, 20_000, 2)
    X = np.round(X * 5)
    basis = np.array([(X[:, 0] >= a) & (X[:, 1] >= b) for a in range(6) for b in range(6)]).T
    assert_optimal(HALRegressor(**EXACT, alpha=1e-3).fit(X, y), X, y, basis)
    monkeypatch.setattr(layout, "_MAX_BITSET_BYTES", 0)
    assert_optimal(HALRegressor(**EXACT, alpha=1e-3).fit(X, y), X, y, basis)


@pytest.mark.parametrize("kind", [HALRegressor, HALClassifier])
def test_threads_do_not_change_a_single_bit(rng, kind):
    X, y = regression(rng, 400, 4)
    y = y if kind is HALRegressor else y > 0.5
    one, *others = (
        kind(max_degree=3, smoothness=0, n_knots=None, n_jobs=jobs).fit(X, y) for jobs in (1, 2, 5)
    )
    for other in others:
        np.testing.assert_array_equal(one.path_.cv_risk, other.path_.cv_risk)
        np.testing.assert_array_equal(one.coef_, other.coef_)


@given(st.integers(0, 10**6))
def test_row_order_changes_no_prediction_anywhere(seed):
    rng, X, y, _ = awkward_problem(seed)
    order, anywhere = rng.permutation(len(y)), rng.uniform(-1, 5, (50, X.shape[1]))
    model = HALRegressor(**EXACT, alpha=1e-3)
    np.testing.assert_array_equal(
        model.fit(X, y).predict(anywhere), model.fit(X[order], y[order]).predict(anywhere)
    )


def test_ties_go_to_the_lowest_degree_and_then_the_first_column(rng):
    a = rng.integers(2, size=80)
    frame = pd.DataFrame({"b": np.maximum(a, rng.integers(2, size=80)), "a": a, "copy": a})
    model = HALRegressor(max_degree=3, alpha=0.01).fit(frame, 3.0 * a)
    assert model.summary()["term"].tolist() == ["(intercept)", "a ≥ 1"]


def test_a_fit_that_cannot_be_certified_warns(rng, monkeypatch):
    original = lockstep.run_rounds

    def out_of_rounds(*arguments):
        arguments[4]["rounds"] = 10**6
        return original(*arguments)

    monkeypatch.setattr(lockstep, "run_rounds", out_of_rounds)
    with pytest.warns(ConvergenceWarning, match="could not certify"):
        HALRegressor(**EXACT, alpha=1e-4).fit(*regression(rng))


def test_room_grows_however_far_the_active_set_jumps_in_one_call(rng, monkeypatch):
    X, y = regression(rng, 300)
    monkeypatch.setattr(lockstep, "_WORK_PER_CALL", 1e15)
    model = HALRegressor(**EXACT, alphas=[1.0, 1e-4, 1e-5], cv=None).fit(X, y)
    assert len(model.coef_) > 250
    assert_optimal(model, X, y, brute_force_basis(X, 2))


@pytest.mark.parametrize("n_lanes", [5, 6])
def test_an_interrupt_in_either_thread_stops_the_other(rng, monkeypatch, n_lanes):
    calls = []

    def interrupted(*arguments):
        calls.append(len(arguments[4]))
        if len(arguments[4]) == n_lanes:
            raise KeyboardInterrupt
        return 1  # unfinished for ever, unless cancelled

    monkeypatch.setattr(lockstep, "run_rounds", interrupted)
    with pytest.raises(KeyboardInterrupt):
        HALRegressor(max_degree=3, smoothness=0, n_knots=None, n_jobs=2).fit(
            *regression(rng, 600, 4)
        )
    assert n_lanes in calls
