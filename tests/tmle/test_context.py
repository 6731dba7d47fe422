import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tmle import Context

CONTEXT = Context(
    lags={"Y": 2, "A": 1, "mood": 1},
    current=["before"],
    running=["W"],
    rolling={"Y": 3},
    ewma={"W": 2.5},
    functions={"peak": lambda past: past["W"].max()},
)


def table(rng, n_rows=30):
    frame = pd.DataFrame(rng.normal(size=(n_rows, 3)), columns=["Y", "W", "before"])
    return frame.assign(
        A=rng.integers(2, size=n_rows),
        mood=rng.choice(["good", "bad"], n_rows),
        id=rng.integers(2, size=n_rows),
    )


def test_features_equal_pandas_within_each_person(rng):
    frame = table(rng)

    def plain(own):
        past = own.shift()
        return pd.DataFrame(
            {
                "before": own["before"],
                "Y_lag1": past["Y"],
                "Y_lag2": own["Y"].shift(2),
                "A_lag1": past["A"],
                "mood_lag1": past["mood"],
                "W_mean": past["W"].expanding().mean(),
                "Y_mean3": past["Y"].rolling(3, min_periods=1).mean(),
                "W_ewma": past["W"].ewm(halflife=2.5).mean(),
                "peak": past["W"].cummax(),
            }
        ).iloc[2:]

    expected = pd.concat([plain(own) for _, own in frame.groupby("id")]).sort_index()
    pd.testing.assert_frame_equal(CONTEXT.build(frame, id="id"), expected, check_dtype=False)


@given(st.integers(0, 1000), st.integers(2, 29))
def test_nothing_at_or_after_a_treatment_changes_its_context(seed, step):
    rng = np.random.default_rng(seed)
    frame, changed = table(rng), table(rng)
    changed.iloc[:step] = frame.iloc[:step]
    changed.loc[step, "before"] = frame.loc[step, "before"]
    pd.testing.assert_frame_equal(
        CONTEXT.build(frame).loc[:step], CONTEXT.build(changed).loc[:step]
    )


def test_missing_values_are_filled_from_the_past_and_flagged():
    frame = pd.DataFrame({"x": [np.nan, 5, np.nan, 7], "place": ["a", None, "a", "b"]})
    built = Context(current=["x", "place"], running=["x"]).build(frame)
    assert built.to_dict("list") == {
        "x": [0, 5, 5, 7],
        "x_missing": [1, 0, 1, 0],
        "place": ["a", "(missing)", "a", "b"],
        "x_mean": [0, 0, 5, 5],
        "x_mean_missing": [1, 1, 0, 0],
    }


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lags": {"Y": 0}}, "at least 1"),
        ({"lags": ["Y"]}, "mapping"),
        ({"lags": {"moood": 1}}, "Did you mean 'mood'"),
        ({"running": ["mood"]}, "holds text"),
        ({"current": ["W", "W"]}, "two features"),
        ({"functions": {"f": lambda past: past["W"]}}, "one finite number"),
    ],
)
def test_mistakes_are_named(rng, options, message):
    with pytest.raises(ValueError, match=message):
        Context(**options).build(table(rng))
