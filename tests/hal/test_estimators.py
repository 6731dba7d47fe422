import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GroupKFold, KFold
from sklearn.utils.estimator_checks import parametrize_with_checks

from hal import HALClassifier, HALRegressor, RollingOrigin, RollingWindow
from tests.hal.reference import EXACT, assert_optimal, brute_force_basis, regression


@pytest.mark.filterwarnings("ignore:cv puts rows")
@parametrize_with_checks([HALRegressor(), HALClassifier()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.fixture
def people(rng):
    frame = pd.DataFrame(
        {
            "age": rng.integers(20, 80, 300),
            "site": rng.choice(["north", "south", "west"], 300),
            "smoker": rng.random(300) < 0.5,
        }
    )
    return frame, 2.0 * (frame["age"] >= 60) * frame["smoker"] - (frame["site"] == "west")


def test_summary_reads_like_the_truth(people):
    table = HALRegressor(**EXACT, alpha=1e-7).fit(*people).summary()
    assert table["term"][:3].tolist() == ["(intercept)", "age ≥ 60 and smoker ≥ 1", "site = west"]
    np.testing.assert_allclose(table["coef"][:3], [0, 2, -1], atol=1e-4)
    assert table["support"][2] == pytest.approx((people[0]["site"] == "west").mean())


def test_summary_gives_spline_coefficients_in_the_columns_units():
    dose = np.arange(10.0, 210, 10)
    table = (
        HALRegressor(smoothness=1, n_knots=None, alpha=1e-8)
        .fit(pd.DataFrame({"dose": dose}), 3 * np.maximum(dose - 100, 0))
        .summary()
    )
    assert (table["term"][1], table["coef"][1]) == ("(dose − 100)₊", pytest.approx(3))


def test_categories_equal_their_indicators(people, rng):
    frame, y = people[0], people[1] + rng.normal(size=300)
    model = HALRegressor(**EXACT, alpha=0.01).fit(frame.astype({"site": "category"}), y)
    assert_optimal(
        model, frame, y.to_numpy(), brute_force_basis(pd.get_dummies(frame).to_numpy(float), 2)
    )


def test_an_unseen_level_warns_and_turns_its_columns_terms_off(people):
    model = HALRegressor(**EXACT, alpha=1e-7).fit(*people)
    with pytest.warns(UserWarning, match="not seen in training: 'east'"):
        assert model.predict(
            pd.DataFrame({"age": [70], "site": ["east"], "smoker": [True]})
        ) == pytest.approx(2, abs=1e-4)


def test_columns_are_found_by_name(people):
    frame, model = people[0], HALRegressor(alpha=0.01).fit(*people)
    assert model.feature_names_in_.tolist() == ["age", "site", "smoker"]
    np.testing.assert_array_equal(
        model.predict(frame.iloc[:, ::-1].assign(extra=1)), model.predict(frame)
    )
    with pytest.raises(ValueError, match="lacks the column 'age'.*'aged'"):
        model.predict(frame.rename(columns={"age": "aged"}))


def test_one_row_is_predicted_as_in_a_batch(rng):
    X, y = regression(rng, 700)
    model = HALRegressor(max_degree=2, smoothness=1, alpha=1e-3).fit(X, y)
    assert [model.predict(X[[i]])[0] for i in (0, 511, 699)] == model.predict(X)[
        [0, 511, 699]
    ].tolist()


def test_predicting_after_rare_binary_columns_were_filtered_out(rng):
    X = (rng.random((200, 5)) < [0.02, 0.5, 0.01, 0.5, 0.02]).astype(float)
    model = HALRegressor(max_degree=3, min_support=20, alpha=1e-8).fit(X, X[:, 1] + 2 * X[:, 3])
    np.testing.assert_allclose(model.predict(np.eye(5)), [0, 1, 0, 2, 0], atol=1e-6)
    assert HALRegressor(min_support=500).fit(X, X[:, 1]).predict(X[:1]) == pytest.approx(
        X[:, 1].mean()
    )


def test_predictions_along_and_between_the_alphas(rng):
    X, y = regression(rng)
    model = HALRegressor(**EXACT, alphas=200, cv=None).fit(X, y)
    alphas, along = model.path_.alphas, model.predict_path(X)
    np.testing.assert_allclose(
        along[:, 70], HALRegressor(**EXACT, alpha=alphas[70]).fit(X, y).predict(X), atol=1e-7
    )
    between = 0.3 * alphas[70] + 0.7 * alphas[71]
    np.testing.assert_allclose(
        model.predict(X, alpha=between), 0.3 * along[:, 70] + 0.7 * along[:, 71], atol=1e-12
    )
    np.testing.assert_allclose(
        model.predict(X, alpha=between),
        HALRegressor(**EXACT, alpha=between).fit(X, y).predict(X),
        atol=5e-3,
    )
    np.testing.assert_allclose(model.predict(X, alpha=100), y.mean())
    with pytest.raises(ValueError, match="outside the fitted path"):
        model.predict(X, alpha=alphas[-1] / 2)


def test_a_path_of_ten_thousand_alphas(rng):
    X, y = regression(rng, 30)
    model = HALRegressor(**EXACT, alphas=10_000, cv=None).fit(X, y)
    assert model.path_.coefs.shape[0] == 10_000
    assert (np.diff(model.path_.l1_norms) > -1e-8).all()
    assert_optimal(model, X, y, brute_force_basis(X, 2))


def test_a_separable_outcome(rng):
    X = np.round(rng.random((100, 2)), 1)
    model = HALClassifier().fit(X, np.where(X[:, 0] > 0.5, "ill", "well"))
    assert np.isfinite(model.coef_).all()
    assert model.predict([[0.9, 0.5], [0.1, 0.5]]).tolist() == ["ill", "well"]


@pytest.mark.parametrize("cv", [10, KFold(5)])
@pytest.mark.parametrize("n_events", [1, 3])
def test_an_outcome_so_rare_that_a_fold_has_no_event(rng, cv, n_events):
    X, y = rng.random((100, 2)), np.arange(100) < n_events
    model = HALClassifier(cv=cv).fit(X, y)
    assert model.predict_proba(X)[:, 1].mean() == pytest.approx(n_events / 100)
    assert np.isfinite(model.cv_risk_)


def test_the_path_is_extended_while_the_risk_still_falls(rng):
    X = rng.integers(2, size=(200, 2)).astype(float)
    y = 1e5 * X[:, 0] + X[:, 1] + 0.05 * rng.normal(size=200)
    model = HALRegressor().fit(X, y)
    assert model.alpha_ < 1e-5 * model.path_.alphas[0]
    assert np.std(model.predict(X) - y) < 0.07
    with pytest.warns(ConvergenceWarning, match="still falling"):
        HALRegressor(alphas=[100, 50]).fit(X, y)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("smoothness", [0, 1])
def test_a_flat_start_does_not_stop_the_path(seed, smoothness):
    rng = np.random.default_rng(seed)
    X = rng.random((500, 4))
    y = np.sin(16 * np.pi * X[:, 0]) + 0.5 * rng.normal(size=500)
    early, whole = (
        HALRegressor(max_degree=2, smoothness=smoothness, cv=3, early_stopping=stop).fit(X, y)
        for stop in (True, False)
    )
    assert len(early.path_.alphas) < len(whole.path_.alphas)
    assert early.cv_risk_ == whole.cv_risk_ < 0.8 * y.var()


@pytest.mark.parametrize("smoothness", [0, 1, 2])
@pytest.mark.parametrize(("scale", "shift"), [(1, 1e9), (1e-9, 0), (1e9, 0)])
def test_the_units_of_columns_and_outcome_do_not_matter(rng, smoothness, scale, shift):
    X, y = regression(rng)
    X = np.round(X * 64) / 64
    plain = HALRegressor(max_degree=2, smoothness=smoothness, alpha=1e-3).fit(X, y).predict(X)
    moved = HALRegressor(max_degree=2, smoothness=smoothness, alpha=1e-3 * scale).fit(
        X * scale + shift, y * scale + shift
    )
    np.testing.assert_allclose((moved.predict(X * scale + shift) - shift) / scale, plain, atol=1e-4)


def test_clustered_rows_stay_in_one_fold(rng):
    groups = np.repeat(np.arange(30), 6)
    X, y = rng.random((30, 2))[groups], rng.normal(size=30)[groups] + 0.1 * rng.normal(size=180)
    assert HALRegressor(**EXACT).fit(X, y).cv_risk_ < 0.1
    assert HALRegressor(**EXACT).fit(X, y, groups=groups.astype(str)).cv_risk_ > 0.4
    assert HALRegressor(**EXACT, cv=GroupKFold(5)).fit(X, y, groups=groups).cv_risk_ > 0.4
    with pytest.warns(UserWarning) as caught:
        HALRegressor(**EXACT, cv=KFold(5, shuffle=True, random_state=0)).fit(X, y, groups=groups)
    assert any("both sides" in str(warning.message) for warning in caught)


def test_constants_just_work(rng):
    X, y = regression(rng)
    assert HALRegressor().fit(X, np.full(60, 0.1)).predict(X[:1]).tolist() == [0.1]
    assert HALRegressor().fit(np.ones((60, 2)), y).predict([[5, 5]]) == pytest.approx(y.mean())
    assert HALRegressor(loss="poisson").fit(X, np.zeros(60)).predict(X[:1]) == pytest.approx(0)
    assert HALClassifier().fit(X, ["no"] * 60).predict(X[:1]).tolist() == ["no"]
    padded = np.column_stack([np.ones(60), X, X])
    np.testing.assert_allclose(
        HALRegressor(**EXACT, alpha=0.01).fit(padded, y).predict(padded),
        HALRegressor(**EXACT, alpha=0.01).fit(X, y).predict(X),
        atol=1e-7,
    )


def test_auto_finds_the_smoothness_and_degree(rng):
    X, noise = rng.random((400, 3)), 0.1 * rng.normal(size=400)
    smooth = HALRegressor().fit(X, 4 * X[:, 0] * X[:, 1] + noise)
    steps = HALRegressor().fit(X, 3.0 * (X[:, 0] > 0.5) + noise)
    assert smooth.max_degree_ >= 2 and smooth.smoothness_.min() >= 1
    assert steps.smoothness_.max() == 0 and steps.grown_from_ is None


def test_wide_data_grows_interactions_and_says_so(rng):
    X = rng.random((300, 40))
    model = HALRegressor(smoothness=0, cv=4).fit(
        X, 3.0 * (X[:, 7] > 0.4) * (X[:, 31] > 0.4) + 0.2 * rng.normal(size=300)
    )
    assert {"x7", "x31"} <= set(model.grown_from_) and len(model.grown_from_) <= 10
    assert model.cv_risk_ < 0.3


def test_prediction_bounds():
    x = np.linspace(0, 1, 30)[:, None]
    line = HALRegressor(smoothness=1, alpha=1e-8)
    assert line.fit(x, x[:, 0]).predict([[-2], [3]]) == pytest.approx([-2, 3], abs=1e-4)
    assert line.set_params(prediction_bounds="observed").fit(x, x[:, 0]).predict(
        [[-2], [3]]
    ).tolist() == [0, 1]
    bounded = HALClassifier(alpha=1e-5, prediction_bounds=(0.1, None)).fit(x, x[:, 0] > 0.5)
    assert bounded.predict_proba([[0]])[0, 1] == 0.1


def test_an_offset_is_not_forgotten_at_predict(rng):
    X, y = regression(rng)
    with pytest.raises(ValueError, match="fitted with an offset"):
        HALRegressor(alpha=0.1).fit(X, y, offset=X[:, 0]).predict(X)


@pytest.mark.parametrize("shape", [(500, 100, 10), (20_000, 12, 6)])
def test_a_basis_that_cannot_fit_is_refused_with_its_size(rng, shape):
    X = rng.random(shape[:2])
    with pytest.raises(ValueError, match=r"columns, and would need about .* GB.*Lower max_degree"):
        HALRegressor(max_degree=shape[2], n_knots=None).fit(X, X[:, 0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_degree": 0}, "max_degree must be"),
        ({"smoothness": 3}, "smoothness must be one of"),
        ({"smoothness": [0, 1]}, "each of the 3 columns"),
        ({"n_knots": 1}, "n_knots must be"),
        ({"alpha": 0}, "alpha must be a number above 0"),
        ({"alpha": 1, "l1_bound": 1}, "only one"),
        ({"cv": None}, "nothing chooses the penalty"),
        ({"cv": "ten"}, "cv must be"),
        ({"sections": ["agee"]}, "Did you mean 'age'"),
        ({"monotone": {"site": 1}}, "categorical"),
        ({"penalty_weights": {"age": -1}}, "0 or more"),
        ({"sections": ["age"], "penalty_weights": {"site": 2}}, "not in the basis"),
        ({"prediction_bounds": (1, 0)}, "prediction_bounds must be"),
        ({"loss": "poisson"}, "must not be negative"),
    ],
)
def test_bad_arguments_are_named(people, options, message):
    with pytest.raises(ValueError, match=message):
        HALRegressor(**options).fit(*people)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("age", np.inf, "'age'.*inf in row 7"),
        ("age", "old", "'old' in row 7"),
    ],
)
def test_bad_cells_are_named(people, column, value, message):
    frame = people[0].astype(object)
    frame.loc[7, column] = value
    with pytest.raises(ValueError, match=message):
        HALRegressor().fit(frame, people[1])


def test_mismatched_lengths_are_named(people):
    with pytest.raises(ValueError, match=r"y has shape \(299,\) but X has 300 rows"):
        HALRegressor().fit(people[0], people[1][1:])


def test_splines_of_too_high_a_degree_are_refused(rng):
    with pytest.raises(ValueError, match="monomials, and the limit"):
        HALRegressor(max_degree=10, smoothness=2, n_knots=2, alpha=1).fit(
            rng.random((9, 10)), range(9)
        )


def test_rolling_splitters():
    def spans(splitter):
        return [
            (train[0], train[-1], test[0], test[-1]) for train, test in splitter.split(np.zeros(10))
        ]

    assert spans(RollingOrigin(2, test_size=3)) == [(0, 3, 4, 6), (0, 6, 7, 9)]
    assert spans(RollingWindow(2, window=3, test_size=2, gap=1)) == [(2, 4, 6, 7), (4, 6, 8, 9)]
    with pytest.raises(ValueError, match="too few"):
        spans(RollingOrigin(4, test_size=3))


def test_plots_show_the_fit(people):
    model = HALRegressor(**EXACT, cv=RollingOrigin(3)).fit(*people)
    np.testing.assert_array_equal(model.plot_cv().lines[0].get_ydata(), model.path_.cv_risk)
    north, _, west = model.plot_partial(people[0], "site").lines[0].get_ydata()
    assert north - west == pytest.approx(1, abs=0.01)


def test_progress_goes_to_standard_error(people, capsys):
    HALRegressor(**EXACT, verbose=True).fit(*people)
    printed = capsys.readouterr()
    assert not printed.out and "CV risk" in printed.err
