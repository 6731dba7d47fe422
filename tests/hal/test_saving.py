import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hal import HALBlip, HALClassifier, HALRegressor, RollingWindow, load
from tests.hal.reference import fitted_mean

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def data(rng):
    X = pd.DataFrame({"dose": rng.random(120), "größe": rng.choice(["S", "M", "L"], 120)})
    return X, 3 * X["dose"] ** 2 + (X["größe"] == "L") + 0.3 * rng.normal(size=120)


@pytest.mark.parametrize(
    "model",
    [
        HALRegressor(),
        HALRegressor(alpha=100),
        HALRegressor(
            loss="poisson",
            prediction_bounds=(0, np.inf),
            penalty_weights={("dose", "größe"): 2},
            cv=RollingWindow(3, window=50),
        ),
        HALClassifier(),
    ],
)
def test_a_loaded_model_is_the_same_model(data, model):
    X, y = data
    y = np.where(y > 1, "high", "low") if isinstance(model, HALClassifier) else y.abs()
    model.fit(X, y).save("model.json")
    loaded = load("model.json")
    assert repr(loaded) == repr(model)
    np.testing.assert_array_equal(loaded.predict(X), model.predict(X))
    np.testing.assert_array_equal(loaded.predict_path(X), model.predict_path(X))
    pd.testing.assert_frame_equal(loaded.summary(), model.summary())
    np.testing.assert_array_equal(fitted_mean(loaded.fit(X, y), X), fitted_mean(model, X))


@pytest.mark.parametrize("method", ["undersmoothed", "selected_basis", "delta"])
def test_a_loaded_blip_has_the_same_intervals(data, rng, method):
    X, treatment = data[0], rng.integers(2, size=120)
    blip = HALBlip().fit(X, data[1] * treatment, treatment, 0.5, groups=np.arange(120) // 4)
    blip.save("blip.json")
    loaded = load("blip.json")
    np.testing.assert_array_equal(
        loaded.predict_band(X, method=method), blip.predict_band(X, method=method)
    )
    assert loaded.average_effect_ == blip.average_effect_


def test_format_version_1_still_opens():
    expected = json.loads((FIXTURES / "models_v1_expected.json").read_text())
    X = pd.DataFrame(expected.pop("X"))
    for name, values in expected.items():
        model = load(FIXTURES / f"{name}_v1.json")
        found = (
            [model.predict(X), *model.predict_interval(X)]
            if name == "blip"
            else fitted_mean(model, X)
        )
        np.testing.assert_allclose(found, values, rtol=1e-10)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text[:200], "not JSON"),
        (lambda text: "[1]", "not a saved haltrial model"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "version 2.*Upgrade"),
        (lambda text: text.replace('"feature": [[0', '"feature": [[99'), "damaged"),
    ],
)
def test_a_bad_file_is_refused(edit, message):
    Path("bad.json").write_text(edit((FIXTURES / "regressor_v1.json").read_text()))
    with pytest.raises(ValueError, match=message):
        load("bad.json")
