"""Every kind of table gives pandas's result, and no Series is read against its index."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import haltrial as ht

pytestmark = pytest.mark.filterwarnings("ignore::tmle.InferenceWarning")
KINDS = {
    "polars": pl.from_pandas,
    "polars categories": lambda frame: pl.from_pandas(frame).cast({"site": pl.Categorical}),
    "arrow": pa.Table.from_pandas,
    "arrow-backed": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "arrow dictionary": lambda frame: pa.table(frame.astype({"site": "category"})).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
    "nullable": pd.DataFrame.convert_dtypes,
}


@pytest.fixture
def frame(rng):
    table = pd.DataFrame(
        {"u": rng.random(150), "v": rng.integers(9, size=150), "flag": rng.random(150) < 0.5}
    )
    table["site"], table["a"] = rng.choice(["n", "s", "w"], 150), rng.integers(2, size=150)
    table["y"] = 3 * table["u"] + table["a"] * (table["site"] == "s") + rng.normal(size=150)
    return table.assign(p=rng.uniform(0.4, 0.6, 150))


@pytest.mark.parametrize("convert", KINDS.values(), ids=KINDS)
def test_estimators_match_columns_by_name(frame, convert):
    names, other = ["u", "v", "flag", "site"], convert(frame)
    X, reordered = convert(frame[names]), convert(frame.iloc[:, ::-1])
    expected = ht.HALRegressor().fit(frame[names], frame["y"])
    for model in (ht.HALRegressor().fit(X, other["y"]), expected):
        np.testing.assert_array_equal(model.predict(reordered), expected.predict(frame))
    np.testing.assert_array_equal(
        ht.HALClassifier().fit(X, other["a"]).predict_proba(reordered),
        ht.HALClassifier().fit(frame[names], frame["a"]).predict_proba(frame),
    )
    np.testing.assert_array_equal(
        ht.HALBlip()
        .fit(X, other["y"], other["a"], other["p"], groups=other["v"])
        .predict_band(reordered),
        ht.HALBlip()
        .fit(frame[names], frame["y"], frame["a"], frame["p"], groups=frame["v"])
        .predict_band(frame),
    )
    for learner in (ht.WorkingModel(), ht.OnlineSuperLearner()):
        learner.fit(frame[["u", "v", "a"]], frame["y"])
        np.testing.assert_allclose(
            learner.predict(reordered), learner.predict(frame[["u", "v", "a"]])
        )


@pytest.mark.parametrize("convert", KINDS.values(), ids=KINDS)
def test_analyses_take_any_table(frame, convert):
    frame.loc[[5, 9], ["u", "site", "y"]] = np.nan
    context = ht.Context({"y": 1}, ["u", "site", "flag"])

    def results(table):
        value = ht.estimate_value(table, "a", "y", "p", context, id="v")
        pilot = ht.PilotScenario(table, "a", "y", context)
        return value.conf_int(), pilot.effect_range, context.build(table).to_csv()

    assert results(convert(frame)) == results(frame)


def test_a_lazy_table_is_refused(frame):
    with pytest.raises(ht.InputError, match="Collect it first"):
        ht.HALRegressor().fit(pl.from_pandas(frame).lazy(), frame["y"])


def test_a_shuffled_series_is_aligned_and_a_foreign_one_refused(frame):
    X, context = frame[["u", "v"]], ht.Context(current=["u"])

    def calls(s):
        model = ht.HALRegressor().fit(X, frame["y"], offset=frame["u"])
        yield lambda: ht.HALRegressor().fit(X, s["y"], s["p"], groups=s["v"], offset=s["u"]).coef_
        yield lambda: model.predict(X, offset=s["u"])
        yield lambda: ht.HALRegressor().fit(X, frame["y"]).score(X, s["y"])
        yield lambda: ht.HALClassifier().fit(X, s["u"] > 0.5).coef_
        yield lambda: ht.HALBlip().fit(X, s["y"], s["a"], s["p"]).pseudo_outcome_
        yield lambda: ht.HALBlip().fit_pseudo_outcome(X, s["y"], s["p"]).predict(X)
        yield lambda: ht.WorkingModel().fit(X, s["y"]).coef_
        yield lambda: ht.OnlineSuperLearner().fit(X, s["y"]).risks_
        yield lambda: ht.estimate_value(frame, "a", "y", s["p"], context).estimate
        yield (
            lambda: (
                ht.estimate_value(frame, "a", "y", 0.5, context, rule=lambda _: s["flag"]).estimate
            )
        )

    shuffled, foreign = frame.sample(frac=1, random_state=0), frame.set_axis(frame.index + 1)
    for plain, aligned, refused in zip(*map(calls, (frame, shuffled, foreign)), strict=True):
        np.testing.assert_array_equal(aligned(), plain())
        with pytest.raises(ht.InputError, match="index of .* disagrees"):
            refused()
    with pytest.raises(ht.InputError, match="y and treatment disagree"):
        ht.HALBlip().fit(X.to_numpy(), frame["y"], shuffled["a"], 0.5)


@given(st.integers(0, 10**6), st.sampled_from([None, 1, 3]), st.booleans())
def test_a_change_of_precision_moves_no_training_row(seed, decimals, trained_on_copy):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(60, 2))
    X = X if decimals is None else X.round(decimals)
    copy = X.astype(np.float32)
    model = ht.HALRegressor(smoothness=0, n_knots=None, alpha=0.01)
    model.fit(copy if trained_on_copy else X, rng.normal(size=60))
    np.testing.assert_array_equal(model.predict(copy), model.predict(X))
    np.testing.assert_array_equal(model.predict(copy.astype(float)), model.predict(X))
