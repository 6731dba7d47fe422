"""Moderated and later effects, against plain implementations of their formulas."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from scipy.linalg import fractional_matrix_power
from scipy.special import expit
from sklearn.base import BaseEstimator
from sklearn.linear_model import LinearRegression

from hal import HALBlip, InputError, PosteriorBlip
from tmle import Context, InferenceWarning, estimate_effects, estimate_value

X = Context(current=["x"])


class Known(BaseEstimator):
    """An outcome model that a test can write down, as it learns nothing."""

    def fit(self, X, y):
        return self

    def predict(self, X):
        return known(X["x"], X["a"])


def known(x, a):
    return np.asarray(1 + 0.3 * x + 0.2 * a)


def trial(rng, n_people=8, n_steps=40):
    """Treatment adds 1 + x now, and takes off 0.5 a step later. People's rows are interleaved."""
    n = n_people * n_steps
    frame = pd.DataFrame({"who": np.arange(n) % n_people, "x": rng.random(n)})
    frame["place"], frame["on"] = rng.choice(["home", "road", "work"], n), rng.random(n) < 0.85
    frame["p"] = 0.3 + 0.4 * frame["x"]
    frame["a"] = a = frame["on"] * (rng.random(n) < frame["p"]) * 1.0
    before = frame.groupby("who")["a"].shift(fill_value=0)
    frame["y"] = 1 + a * (1 + frame["x"]) - 0.5 * before + 0.5 * rng.normal(size=n)
    return frame.assign(count=rng.poisson(np.exp(a * (0.2 + 0.5 * frame["x"]))))


def fit(frame, outcome="y", propensity="p", context=X, estimator=estimate_effects, **options):
    return estimator(frame, "a", outcome, propensity, context, id="who", available="on", **options)


def pseudo_outcomes(frame, outcome, lag):
    rows = frame.assign(later=frame.groupby("who")[outcome].shift(-lag)).query("on").dropna()
    q = np.array([known(rows["x"], arm) for arm in (0, 1)])
    weights = np.array([(1 - rows["a"]) / (1 - rows["p"]), rows["a"] / rows["p"]])
    errors = weights * (rows["later"].to_numpy() - q)
    return rows, np.column_stack([np.ones(len(rows)), rows["x"]]), q, errors


def bell_mccaffrey(design, residual, people):
    """Return the adjusted meat, and the degrees of freedom of a linear model's last coefficient."""
    inverse = np.linalg.inv(design.T @ design)
    left, meat, columns = np.eye(len(design)) - design @ inverse @ design.T, 0, []
    for person in np.unique(people):
        own = np.flatnonzero(people == person)
        adjust = fractional_matrix_power(left[np.ix_(own, own)], -0.5).real
        score = design[own].T @ adjust @ residual[own]
        meat += np.outer(score, score)
        columns.append(left[:, own] @ adjust @ design[own] @ inverse[-1])
    sizes = np.linalg.eigvalsh(np.array(columns) @ np.array(columns).T)
    return meat, sizes.sum() ** 2 / (sizes**2).sum()


@pytest.mark.parametrize("lag", [0, 2])
def test_a_difference_across_people_equals_its_plain_formula(rng, lag):
    frame = trial(rng)
    found = fit(frame, moderators=["x"], lag=lag, learner=Known())
    rows, design, q, errors = pseudo_outcomes(frame, "y", lag)
    d, inverse = np.diff(q + errors, axis=0)[0], np.linalg.inv(design.T @ design)
    coef = inverse @ design.T @ d
    meat, freedom = bell_mccaffrey(design, d - design @ coef, rows["who"].to_numpy())
    covariance = inverse @ meat @ inverse
    np.testing.assert_allclose(found.coef, coef)
    np.testing.assert_allclose(found.covariance, covariance)
    slope, error = found.summary(0.9).loc["x"], np.sqrt(covariance[1, 1])
    assert slope["upper"] == pytest.approx(coef[1] + stats.t.ppf(0.95, freedom) * error)
    assert slope["p_value"] == pytest.approx(2 * stats.t.sf(abs(coef[1]) / error, freedom))
    assert found.joint_test().p_value == pytest.approx(slope["p_value"])
    both = found.combination({"intercept": 1, "x": 0.5})
    assert both.std_error**2 == pytest.approx(covariance @ [1, 0.5] @ [1, 0.5])
    assert (found.combination().estimate, found.n) == (pytest.approx(d.mean()), len(rows))


@pytest.mark.filterwarnings("ignore:The term")
def test_a_ratio_equals_its_plain_formula(rng):
    frame = trial(rng)
    found = fit(frame, "count", moderators=["x"], scale="ratio", learner=Known())
    rows, design, q, errors = pseudo_outcomes(frame, "count", 0)
    control, treated = q + errors

    def residual(coef):
        return expit(-design @ coef) * treated - expit(design @ coef) * control

    coef = optimize.fsolve(lambda coef: design.T @ residual(coef), [0, 0], xtol=1e-12)
    bread = np.linalg.inv(optimize.approx_fprime(coef, lambda coef: design.T @ residual(coef)))
    # Each person pulls by their events, and one more, spread over their rows.
    own = rows.groupby("who")["later"]
    usual = rows["later"][rows["later"] > 0].mean()
    root = np.sqrt((own.transform("sum") / usual + 1) / own.transform("size")).to_numpy()
    meat = bell_mccaffrey(design * root[:, None], residual(coef) / root, rows["who"].to_numpy())[0]
    np.testing.assert_allclose(found.coef, coef, rtol=1e-7)
    np.testing.assert_allclose(found.covariance, bread @ meat @ bread.T, rtol=1e-4)
    assert found.combination().estimate == pytest.approx(np.log(treated.mean() / control.mean()))


@pytest.mark.parametrize("lag", [0, 2])
def test_a_series_equals_its_plain_formula(rng, lag):
    frame = trial(rng, 1, 200).assign(on=lambda rows: rows["on"] | (rows.index < 12))
    found = fit(frame, moderators=["x"], lag=lag, learner=Known())
    rows, design, q, _ = pseudo_outcomes(frame, "y", lag)
    # The first eight rows are predicted by the mean of the outcomes that were known by then.
    q[:, :8] = rows["later"].expanding().mean().shift(lag + 1).to_numpy()[:8]
    q[np.isnan(q)] = found._fitted.expected[0, 0]
    weight = np.where(rows["a"], 1 / rows["p"], -1 / (1 - rows["p"]))
    error = weight * (rows["later"].to_numpy() - np.where(rows["a"], q[1], q[0]))
    pull, steps = np.linalg.pinv(design), rows.index.to_numpy()
    near = np.abs(steps[:, None] - steps) <= lag
    np.testing.assert_allclose(found.coef, pull @ (q[1] - q[0] + error))
    np.testing.assert_allclose(found.covariance, (pull * error) @ near @ (pull * error).T)


def test_a_series_outcome_model_sees_only_outcomes_known_before_the_step(rng):
    frame = trial(rng, 1, 150)
    changed = frame.assign(y=frame["y"] + 5 * (frame.index >= 70))
    before, after = (fit(rows, lag=6)._fitted for rows in (frame, changed))
    early = (before.rows.step <= 70) & (before.rows.step > 8)
    np.testing.assert_array_equal(before.expected[:, early], after.expected[:, early])
    assert (before.expected[:, -1] != after.expected[:, -1]).all()


@pytest.mark.parametrize("n_people", [1, 40])
@pytest.mark.parametrize("propensity", ["p", None])
def test_known_effects_are_recovered_with_missing_outcomes(rng, n_people, propensity):
    frame = trial(rng, n_people, 2400 // n_people)
    frame["y"] = frame["y"].mask(rng.random(2400) < 0.4 * frame["a"] * frame["x"])
    curve = fit(frame, propensity=propensity, moderators="x", lag=range(3))
    found = [effects.coef for effects in curve.by_lag.values()]
    np.testing.assert_allclose(found, [[1, 1], [-0.5, 0], [0, 0]], atol=0.45)
    table = curve.summary()
    np.testing.assert_allclose(table["estimate"], [1.5, -0.5, 0], atol=0.14)
    wider = (table["band_upper"] - table["estimate"]) / (table["upper"] - table["estimate"])
    assert wider.between(1.1, 1.25).all()  # Šidák's rule gives 1.22 for three independent lags
    assert "missing at random" in " ".join(curve.by_lag[0].notes)


@settings(max_examples=10)
@given(st.floats(0.001, 1e6), st.floats(-1e4, 1e4))
def test_a_moderators_units_change_only_its_coefficient(scale, shift):
    frame = trial(np.random.default_rng(1))
    frame["z"] = scale * (frame["x"] + shift)
    plain, moved = (fit(frame, moderators=name, learner=Known()).summary() for name in "xz")
    np.testing.assert_allclose(
        moved.loc["z"] * [scale, scale, scale, scale, 1], plain.loc["x"], rtol=1e-5
    )


def test_categories_products_time_and_lags_are_moderators(rng):
    frame = trial(rng, 30)
    frame["when"] = pd.Timestamp("2026-01-01") + pd.to_timedelta(frame.index // 30 * 12, "h")
    context, options = Context(current=["x"], lags={"y": 1}), {"learner": Known(), "time": "when"}
    found = fit(frame, context=context, moderators=["place*x", "y_lag1", "step"], **options)
    places = ["place = road", "place = work"]
    products = [f"{place} × x" for place in places]
    assert list(found.terms) == ["intercept", *places, "x", *products, "y_lag1", "step"]
    by_day = fit(frame, context=context, moderators=["place*x", "y_lag1", "days"], **options)
    assert by_day.coef["days"] == pytest.approx(2 * found.coef["step"])
    test = found.joint_test(places)
    wald = found.coef[places] @ np.linalg.inv(found.covariance.loc[places, places])
    count, left = test.degrees_of_freedom
    assert test.statistic == pytest.approx(wald @ found.coef[places] * left / (left + 1) / count)


@pytest.mark.parametrize("repeated", [False, True])
def test_an_outcome_measured_once_is_noticed(rng, repeated):
    frame = trial(rng, 300, 4)
    final = frame.groupby("who")["a"].transform("sum") * 0.7 + rng.normal(size=300)[frame["who"]]
    frame["y"] = final.where(repeated | (frame.index >= 900))
    with pytest.warns(InferenceWarning, match="measured once"):
        found = fit(frame)
    assert found.lag == "end" and found.coef.equals(fit(frame, lag="end").coef)
    assert found.coef["intercept"] == pytest.approx(0.7, abs=0.2)
    with pytest.warns(InferenceWarning) as caught:
        fit(frame, estimator=estimate_value, rule=1)
    assert any("lag='end'" in str(warning.message) for warning in caught)
    with pytest.raises(InputError, match="Take it out of the context"):
        fit(frame, context=Context(lags={"y": 1}), lag="end")


def test_the_design_is_checked(rng):
    frame = trial(rng, 20)
    with pytest.warns(InferenceWarning, match="related to 'after'"):
        found = fit(frame.assign(after=frame["y"]), moderators=["after"])
    assert [doubt.cause for doubt in found.doubts] == ["feature"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"moderators": ["y"]}, "known before treatment.*y_lag1"),
        ({"moderators": ["count"], "context": Context(lags={"count": 1})}, "through its past"),
        ({"moderators": ["plaec"]}, "not a column.*place"),
        ({"moderators": ["x", "twice"]}, "'twice' is a combination"),
        ({"moderators": ["gap"]}, "known at every randomised step"),
        ({"moderators": ["first"]}, "single person"),
        ({"scale": "ratio"}, "must not be negative"),
        ({"outcome": "a_only", "scale": "ratio"}, "no finite estimate"),
        ({"lag": -1}, "lag"),
        ({"lag": 40}, "At lag 40, only 0"),
        ({"lag": range(10**9)}, "lags"),
        ({"lag": "end"}, "one outcome for each person"),
    ],
)
def test_bad_input_is_named(rng, options, message):
    frame = trial(rng)
    frame = frame.assign(twice=2 * frame["x"], gap=frame["x"].mask(frame["x"] > 0.9))
    frame = frame.assign(first=frame["who"] == 0, a_only=frame["a"] * frame["count"])
    with pytest.raises(InputError, match=message):
        fit(frame, **options)


def plain_sequential_tmle(frame, rule, horizon):
    """One series that is always available, in the unit interval, with `LinearRegression`."""
    n, x, a, y = len(frame), frame["x"].to_numpy(), frame["a"].to_numpy(), frame["y"].to_numpy()
    d, starts, models, target = rule(frame).to_numpy(int), [8], [], y
    while starts[-1] < n:
        starts.append(starts[-1] + int(np.ceil(0.4 * starts[-1])))
    for _ in range(horizon + 1):
        q = np.tile(pd.Series(target).expanding().mean().shift().fillna(0.5), (2, 1))
        for start in starts[:-1]:
            model = LinearRegression().fit(np.c_[x, a][:start], target[:start])
            q[:, start:] = [model.predict(np.c_[x, 0 * a + arm][start:]) for arm in (0, 1)]
        models.append(np.clip(q, 0.005, 0.995))
        target = np.r_[q[d, np.arange(n)][1:], np.nan]
    t, ratio = np.arange(n - horizon), (a == d) / np.where(a, frame["p"], 1 - frame["p"])
    value, influence = y[t + horizon], 0
    for step, q in zip(range(horizon, -1, -1), models, strict=True):
        weight = np.prod([ratio[t + j] for j in range(step + 1)], axis=0)
        start = np.log(q / (1 - q))[d[t + step], t + step]
        shift = optimize.brentq(lambda e, w=weight, v=value, s=start: w @ (v - expit(s + e)), -9, 9)
        value, influence = expit(start + shift), influence + weight * (value - expit(start + shift))
    near = np.abs(t[:, None] - t) <= horizon
    return value.mean(), np.sqrt(influence @ near @ influence) / len(t)


@pytest.mark.parametrize("horizon", [1, 2])
def test_a_horizon_equals_its_plain_formula(rng, horizon):
    frame = trial(rng, 1, 900).assign(on=True)
    frame["a"] = 1.0 * (rng.random(900) < frame["p"])
    frame["y"] = 0.2 + 0.2 * frame["a"] + 0.1 * frame["x"] + 0.4 * rng.random(900)

    def rule(contexts):
        return contexts["x"] > 0.3

    options = {"rule": rule, "horizon": horizon, "learner": LinearRegression(), "bounds": (0, 1)}
    found = fit(frame, estimator=estimate_value, **options)
    value, error = plain_sequential_tmle(frame, rule, horizon)
    assert found.estimate == pytest.approx(value, abs=1e-4) and found.n == 900 - horizon
    assert 1 <= found.std_error / error < 1.03


def test_a_seldom_followed_horizon_has_the_error_of_the_stretches_that_came(rng):
    """Fifty stretches are expected and 25 come, so theirs is the mean that is estimated."""
    frame = trial(rng, 1, 200).assign(on=True, p=0.5, a=np.tile([1, 1, 0, 1, 0, 1, 0, 0], 25))
    frame["y"] = rng.normal(size=200)
    with warnings.catch_warnings(action="ignore"):
        found = fit(frame, estimator=estimate_value, rule=1, horizon=1)
    assert found.std_error == pytest.approx(frame["y"][1::8].sem(), rel=0.25)


@pytest.mark.parametrize("n_people", [1, 30])
def test_a_horizon_counts_later_harm_and_unavailable_steps(rng, n_people):
    """Two prompts: the second adds 1.5 when it can be given, and the first takes off 0.5."""
    frame = trial(rng, n_people, 3000 // n_people)
    frame["y"] = frame["y"].mask(rng.random(3000) < 0.2 * frame["a"])
    found = fit(frame, estimator=estimate_value, rule=1, baseline=0, horizon=1)
    assert found.estimate == pytest.approx(0.85 * 1.5 - 0.5, abs=0.12)
    assert found.by_participant()["estimate"].mean() == pytest.approx(found.estimate, abs=0.02)
    learnt = fit(frame, estimator=estimate_value, baseline=0, horizon=1)
    assert learnt.estimate == pytest.approx(found.estimate, abs=0.05)


def test_a_horizon_that_the_data_cannot_bear_warns_or_is_refused(rng):
    frame, options = trial(rng, 1, 100), {"estimator": estimate_value, "rule": 1}
    with pytest.warns(InferenceWarning, match="seldom followed for 3 steps"):
        fit(frame, horizon=2, **options)
    with pytest.raises(InputError, match="never followed"):
        fit(frame, horizon=20, **options)
    with pytest.raises(InputError, match="must be logged"):
        fit(frame, propensity=None, horizon=1, **options)


def test_risk_ratios_are_the_textbooks_in_a_plain_trial(rng):
    a = rng.integers(2, size=3000)
    frame = pd.DataFrame({"a": a, "x": rng.random(3000), "y": rng.random(3000) < 0.2 + 0.1 * a})
    events, sizes = frame.groupby("a")["y"].agg(["sum", "size"]).to_numpy().T
    ratio, error = np.divide(*(events / sizes)[::-1]), np.sqrt((1 / events - 1 / sizes).sum())
    blips = (kind().fit(frame[["x"]], frame["y"], a, 0.5) for kind in (HALBlip, PosteriorBlip))
    for model in [*blips, estimate_value(frame, "a", "y", 0.5, rule=1, baseline=0)]:
        limits = ratio * np.exp([-1.96 * error, 1.96 * error])
        np.testing.assert_allclose(model.risk_ratio().conf_int(), limits, rtol=0.02)
    with pytest.raises(InputError, match="needs a baseline"):
        estimate_value(frame, "a", "y", 0.5, rule=1).risk_ratio()
    with pytest.raises(InputError, match="events on both"):
        HALBlip().fit(frame[["x"]], frame["y"] * a, a, 0.5).risk_ratio()


@pytest.mark.parametrize("horizon", [0, 1])
def test_a_small_propensity_is_warned_of_at_any_horizon(rng, horizon):
    frame = trial(rng, 1, 400).assign(on=True)
    options = {"rule": 1, "horizon": horizon, "learner": LinearRegression()}
    assert "as small as" not in str(fit(frame, estimator=estimate_value, **options))
    frame.loc[200, ["p", "a"]] = 0.004, 0
    with pytest.warns(InferenceWarning, match="as small as 0.004"):
        fit(frame, estimator=estimate_value, **options)
