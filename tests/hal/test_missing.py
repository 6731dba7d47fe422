import numpy as np
import pandas as pd
import pytest

import hal
from hal import HALBlip, HALClassifier, HALCox, HALRegressor, PosteriorBlip
from tests.hal.reference import EXACT, assert_optimal, brute_force_basis


@pytest.fixture
def gappy(rng):
    frame = pd.DataFrame({"age": rng.integers(20, 80, 400), "site": rng.choice(["n", "s"], 400)})
    return frame.mask(rng.random(frame.shape) < 0.25)


def test_terms_say_what_is_missing(gappy):
    y = 3.0 * gappy["age"].isna() - 2.0 * gappy["site"].isna() + ~(gappy["age"] < 30)
    table = HALRegressor(**EXACT, alpha=1e-7).fit(gappy, y).summary()
    assert dict(zip(table["term"][1:4], table["coef"][1:4].round(3), strict=True)) == {
        "age is missing": 3,
        "site is missing": -2,
        "(age ≥ 30 or is missing)": 1,
    }
    line = HALRegressor(smoothness=1, alpha=1e-6).fit(gappy, gappy["age"].fillna(0))
    assert any(", taking a missing age as" in term for term in line.summary()["term"])


@pytest.mark.parametrize(
    "as_given", [np.asarray, pd.DataFrame, lambda X: pd.DataFrame(X).convert_dtypes()]
)
def test_the_fit_is_that_of_the_filled_column_and_its_flag(rng, as_given):
    X = rng.random((60, 2))
    X[:15, 0] = np.nan
    y = 2.0 * np.isnan(X[:, 0]) + X[:, 1] + 0.1 * rng.normal(size=60)
    model = HALRegressor(**EXACT | {"max_degree": 1}, alpha=0.01).fit(as_given(X), y)
    filled = np.column_stack([np.nan_to_num(X, nan=np.nanmedian(X[:, 0])), np.isnan(X[:, 0])])
    assert_optimal(model, as_given(X), y, brute_force_basis(filled, 1))


def test_a_monotone_columns_flag_is_free(gappy):
    y = gappy["age"].fillna(-100)
    model = HALRegressor(monotone={"age": 1}, alpha=1e-4).fit(gappy, y)
    np.testing.assert_allclose(model.predict(gappy), y, atol=0.1)


def test_a_gap_that_training_never_had_warns(gappy):
    whole = gappy.dropna()
    model = HALRegressor(**EXACT, alpha=1e-6).fit(whole, whole["age"])
    with pytest.warns(UserWarning, match="'age' is missing in row 0, but never was"):
        predicted = model.predict(pd.DataFrame({"age": [np.nan], "site": ["n"]}))
    assert predicted == pytest.approx(whole["age"].quantile(0.5, "lower"), abs=0.01)


@pytest.mark.parametrize("kind", [HALRegressor, HALClassifier, HALCox, HALBlip, PosteriorBlip])
def test_every_estimator_learns_from_a_gap_and_saves_it(gappy, rng, kind):
    X, gap, arm = (
        gappy.assign(empty=np.nan),
        gappy["age"].isna().to_numpy(),
        rng.integers(2, size=400),
    )
    noisy = 3.0 * gap + rng.normal(size=400)
    outcomes = {
        HALRegressor: [noisy],
        HALClassifier: [noisy > 1.5],
        HALCox: [pd.DataFrame({"event": True, "time": np.exp(-noisy)})],
    }
    model = kind().fit(X, *outcomes.get(kind, [arm * noisy, arm, 0.5]))
    predicted = model.predict(X)
    assert predicted[gap].mean() > predicted[~gap].mean() + 0.9
    assert model.summary()["term"][1] == "age is missing"
    model.save("model.json")
    assert (hal.load("model.json").predict(X) == predicted).all()
    plot = model.plot if hasattr(model, "plot") else model.plot_partial
    assert np.isfinite(plot(X, "age").lines[-1].get_xydata()).all()
    assert plot(X, "site").get_xticklabels()[-1].get_text() == "(missing)"
