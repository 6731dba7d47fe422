"""Each estimator against a plain implementation of its formula, and against known truths."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import minimize_scalar
from scipy.special import expit, logit
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LinearRegression
from sklearn.tree import DecisionTreeRegressor

from hal import HALClassifier
from tmle import Context, InferenceWarning, OnlineSuperLearner, WorkingModel, estimate_value

pytestmark = pytest.mark.filterwarnings("ignore::tmle.InferenceWarning")
X = Context(current=["x"])
TREE = DecisionTreeRegressor(max_depth=3, min_samples_leaf=5, random_state=0)
BLOCKS = [20, 28, 40, 56, 79, 111, 156, 200]


def series(rng, n_rows=200, binary=False):
    """Treatment adds 0.6 (x - 0.5), so always treating is worth 0.5 and the best rule 0.575."""
    x, g = rng.random(n_rows), rng.uniform(0.2, 0.8, n_rows)
    a = (rng.random(n_rows) < g) * 1
    mean = 0.5 + 0.6 * a * (x - 0.5)
    y = (
        (rng.random(n_rows) < mean) * 1.0
        if binary
        else 10 * (mean + rng.uniform(-0.2, 0.2, n_rows))
    )
    return pd.DataFrame({"x": x, "g": g, "A": a, "Y": y}, index=np.arange(n_rows) + 1000)


def estimate(frame, context=X, propensity="g", **options):
    return estimate_value(
        frame, treatment="A", outcome="Y", propensity=propensity, context=context, **options
    )


def plain_q(frame, rule):
    def fit(train, test):
        model = TREE.fit(train[["x", "A"]], train["Y"])
        return np.array([model.predict(test[["x"]].assign(A=a)) for a in (0, 1)])

    if rule == "final":
        return fit(frame, frame)
    early = (
        frame["Y"].expanding().mean().shift().fillna((frame["Y"].min() + frame["Y"].max()) / 2)[:20]
    )
    later = [
        fit(frame.iloc[:start], frame.iloc[start:stop])
        for start, stop in itertools.pairwise(BLOCKS)
    ]
    return np.hstack([[early, early], *later])


def plain_tmle(frame, rows, q, d, seen=(1.0, 1.0)):
    """Return the estimate and the influence curve of the rule that treats with probability d."""
    low, span = frame["Y"].min(), frame["Y"].max() - frame["Y"].min()
    a, g, y = frame[["A", "g", "Y"]].to_numpy()[rows].T
    q, y = np.clip((q[:, rows] - low) / span, 0.005, 0.995), (y - low) / span
    h = np.array([(1 - d) / (1 - g) / seen[0], d / g / seen[1]])
    observed, pick = ~np.isnan(y), (a.astype(int), np.arange(len(a)))

    def loss(epsilon):
        p = expit(logit(q) + epsilon * h)[pick]
        return -(y * np.log(p) + (1 - y) * np.log(1 - p))[observed].sum()

    star = expit(logit(q) + minimize_scalar(loss, (-0.1, 0.1), tol=1e-12).x * h)
    return low + span * np.mean(d * star[1] + (1 - d) * star[0]), span * np.where(
        observed, h[pick] * (y - star[pick]), 0
    )


@pytest.mark.parametrize("n_treated", [12, 20, 32])
def test_an_arm_drawn_more_or_less_often_than_expected_has_the_error_of_its_mean(rng, n_treated):
    """Twenty are expected. With no covariate, the estimate is the mean of those that came."""
    treated = np.isin(np.arange(200), rng.choice(range(20, 200), n_treated, replace=False))
    frame = pd.DataFrame({"A": treated * 1, "g": 0.1, "Y": rng.normal(size=200)})
    frame.loc[:19, "Y"] = 0.0  # so that Q is 0 during the warm-up too
    outcomes = frame["Y"][treated]
    frame.loc[treated, "Y"] = (outcomes - outcomes.mean()) / outcomes.std()
    learner = DummyRegressor(strategy="constant", constant=0.0)
    result = estimate(frame, Context(), rule=1, learner=learner, bounds=(-9, 9))
    assert result.estimate == pytest.approx(0, abs=1e-9)
    assert result.std_error == pytest.approx(1 / np.sqrt(n_treated), rel=0.03)
    np.testing.assert_allclose(result.influence_curve, 10 * frame["A"] * frame["Y"], atol=1e-9)


def test_with_few_rows_each_weight_is_how_far_that_outcome_moves_the_estimate(rng):
    frame = series(rng, 50)
    options = {"rule": 1, "learner": DummyRegressor(strategy="constant", constant=2.0)}
    options |= {"bounds": (-2, 14)}
    result = estimate(frame, **options)
    for row in np.flatnonzero(frame["A"])[-3:]:
        nudged = estimate(frame.assign(Y=frame["Y"] + 1e-5 * (np.arange(50) == row)), **options)
        pull = (nudged.estimate - result.estimate) / 1e-5
        assert result._corrected[0].weights[row] / 50 == pytest.approx(pull, rel=1e-3)


def threshold(contexts):
    return contexts["x"] > 0.4


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("baseline", [None, 0])
@pytest.mark.parametrize("rule", ["sequential", "final", 1, 0.3, threshold])
def test_the_estimate_equals_the_plain_formula(rng, rule, baseline, binary):
    frame, rows = series(rng, binary=binary), slice(20 if rule == "sequential" else 0, None)
    q = plain_q(frame, rule)
    d = (
        q[1] > q[0]
        if isinstance(rule, str)
        else threshold(frame)
        if callable(rule)
        else np.full(200, rule)
    )
    d = np.asarray(d, float)[rows]
    value, influence = plain_tmle(frame, rows, q, d)
    if baseline is not None:
        other = plain_tmle(frame, rows, plain_q(frame, 0), 0 * d)
        value, influence = value - other[0], influence - other[1]
    result = estimate(frame, rule=rule, baseline=baseline, learner=TREE)
    assert result.estimate == pytest.approx(value, abs=1e-6)
    # The small-sample correction, which is tested on its own, is slight at this length.
    skew = 1 + binary * 1.08 * (influence**3).sum() ** 2 / (influence**2).sum() ** 3
    assert 1 < result.std_error / skew / np.sqrt(np.mean(influence**2) / len(d)) < 1.06
    multiple = stats.t.ppf(0.95, result.degrees_of_freedom)
    assert result.conf_int(0.9)[1] == pytest.approx(value + multiple * result.std_error, abs=1e-6)
    np.testing.assert_allclose(result.influence_curve, influence, atol=1e-5)
    assert result.decisions.to_dict() == dict(zip(frame.index[rows], d, strict=True))


def test_missing_outcomes_equal_the_plain_formula(rng):
    frame = series(rng)
    frame["Y"] = frame["Y"].mask((rng.random(200) < 0.4 * frame["A"]) & (np.arange(200) > 0))
    result = estimate(frame, rule="final", learner=TREE)
    model = TREE.fit(frame.dropna()[["x", "A"]], frame["Y"].dropna())
    q = np.array([model.predict(frame[["x"]].assign(A=a)) for a in (0, 1)])
    seen = result._scoring.fitted[0].seen
    np.testing.assert_allclose(
        seen.mean(axis=1), frame["Y"].notna().groupby(frame["A"]).mean(), atol=0.02
    )
    assert result.estimate == pytest.approx(
        plain_tmle(frame, slice(None), q, 1.0 * (q[1] > q[0]), seen)[0], abs=1e-6
    )
    assert "missing at random" in result.summary()


@given(st.integers(0, 10**6), st.sampled_from(["sequential", "final", 0, 0.7]), st.booleans())
def test_targeting_solves_the_score_equation(seed, rule, binary):
    frame = series(np.random.default_rng(seed), 80, binary)
    result = estimate(frame, rule=rule, learner=LinearRegression())
    assert abs(result.influence_curve.mean()) < 1e-9
    assert frame["Y"].min() <= result.estimate <= frame["Y"].max()


@pytest.mark.parametrize(
    "learner",
    [
        None,
        WorkingModel(),
        OnlineSuperLearner(),
        HALClassifier(max_degree=2, cv=3),
        RandomForestClassifier(10, min_samples_leaf=30),
    ],
)
def test_every_kind_of_learner_finds_the_rule(rng, learner):
    frame = series(rng, 1500, binary=True)
    result = estimate(frame, learner=learner)
    truth = (0.5 + 0.6 * result.decisions * (frame["x"] - 0.5)).mean()
    assert abs(result.estimate - truth) < 3 * result.std_error
    assert (result.latest_decisions == (result.contexts["x"] > 0.5)).mean() > 0.7


def test_a_wrong_model_is_mended_by_the_weights_for_missing_outcomes(rng):
    frame = series(rng, 6000)
    frame["Y"] = frame["Y"].mask(rng.random(6000) < 0.7 * (frame["x"] > 0.5))
    assert frame["Y"][frame["A"] == 1].mean() < 4.4
    assert estimate(
        frame, rule=1, learner=DecisionTreeRegressor(min_samples_split=10**6)
    ).estimate == pytest.approx(5, abs=0.2)


def test_an_estimated_propensity_removes_confounding(rng):
    x = rng.random(4000)
    a = (rng.random(4000) < 0.15 + 0.7 * x) * 1
    result = estimate(
        pd.DataFrame({"x": x, "A": a, "Y": a + 4 * x + rng.normal(size=4000)}),
        propensity=None,
        rule=1,
        baseline=0,
    )
    assert result.estimate == pytest.approx(1, abs=0.12)
    assert "propensity is estimated" in result.summary()


def test_results_are_on_the_outcomes_own_scale(rng):
    frame = series(rng)
    plain, flipped = (
        estimate(frame),
        estimate(frame.assign(Y=500 - 30 * frame["Y"]), smaller_is_better=True),
    )
    assert flipped.estimate == pytest.approx(500 - 30 * plain.estimate)
    np.testing.assert_allclose(flipped.influence_curve, -30 * plain.influence_curve, atol=1e-4)
    assert flipped.decisions.equals(plain.decisions)


def test_later_steps_change_no_earlier_decision_or_interval(rng):
    frame = series(rng, 300, binary=True)
    whole, part = estimate(frame), estimate(frame.iloc[:170])
    assert whole.decisions.iloc[:150].equals(part.decisions)
    assert whole.over_time([170])["estimate"].item() == pytest.approx(part.estimate)
    pd.testing.assert_frame_equal(
        whole.confidence_sequence().loc[:1169], part.confidence_sequence()
    )


def test_the_confidence_sequence_is_where_the_normal_mixture_reaches_one_over_alpha(rng):
    frame = series(rng, binary=True)
    q = plain_q(frame, 1)[1]
    influence = frame["A"] / frame["g"] * (frame["Y"] - q)
    last = estimate(frame, rule=1, learner=TREE).confidence_sequence(0.9, horizon=100).iloc[-1]
    assert last["estimate"] == pytest.approx((q + influence).mean())
    total, clock = 200 * (last["upper"] - last["estimate"]), (influence**2).sum()
    precision = 0.5 * 100 / (-2 * np.log(0.1) + np.log(1 - 2 * np.log(0.1)))
    slopes = np.linspace(-4, 4, 400_001)
    mixture = np.exp(slopes * total - slopes**2 * (clock + precision) / 2) * np.sqrt(
        precision / 2 / np.pi
    )
    assert np.trapezoid(mixture, slopes) == pytest.approx(10, rel=1e-4)


def test_unavailable_steps_are_history_only(rng):
    frame = series(rng).assign(there=rng.random(200) < 0.7)
    frame.loc[~frame["there"], ["A", "g"]] = np.nan
    result = estimate(frame, Context(lags={"Y": 1}), available="there", rule=1, bounds=(0, 10))
    by_hand = frame.assign(x=frame["Y"].shift())[frame["there"]].dropna()
    assert result.decisions.index.equals(by_hand.index)
    assert result.estimate == pytest.approx(estimate(by_hand, rule=1, bounds=(0, 10)).estimate)


def test_participants_can_come_in_any_order_and_have_a_clustered_error(rng):
    frame = series(rng).assign(who=np.repeat(list("abcde"), 40), day=np.tile(np.arange(40), 5))
    options = {
        "context": Context(lags={"Y": 2}),
        "id": "who",
        "time": "day",
        "rule": 1,
        "baseline": 0,
    }
    result = estimate(frame, **options)
    assert (
        result.n == 190
        and result.estimate == estimate(frame.sample(frac=1, random_state=0), **options).estimate
    )
    totals = (
        (result.influence_curve + result._plain.values - result.estimate)
        .groupby(frame["who"])
        .sum()
    )
    error = np.sqrt((totals**2).sum() * 5 / 4) / 190
    assert result.across_participants().conf_int()[1] == pytest.approx(
        result.estimate + 2.776445 * error
    )


def test_gaps_in_time_are_reported(rng):
    frame = series(rng).assign(day=pd.to_datetime(np.r_[0:100, 110:210], unit="D"))
    assert (
        "gap, longer than the usual 1 days 00:00:00, before row 1100"
        in estimate(frame, time="day").summary()
    )


def test_a_constant_outcome_just_works(rng):
    result = estimate(series(rng).assign(Y=7.0))
    assert (result.estimate, result.std_error) == pytest.approx((7, 0))


def test_diagnostics_equal_their_definitions(rng):
    frame = series(rng, 800)
    result = estimate(frame, rule=1)
    checks, weights = result.diagnostics, frame["A"] / frame["g"]
    assert checks.effective_sample_size == pytest.approx(weights.sum() ** 2 / (weights**2).sum())
    assert checks.smallest_propensity == min(frame["g"].min(), 1 - frame["g"].max())
    assert checks.running_variance.iloc[-1] == pytest.approx((result.influence_curve**2).mean())
    assert checks.warnings == ()


@pytest.mark.parametrize(
    ("edit", "rule", "message"),
    [
        (lambda frame: frame.iloc[:26], "sequential", "too short"),
        (lambda frame: frame.assign(g=np.r_[0.99, frame["g"].iloc[1:]]), 1, "as small as 0.01"),
        (
            lambda frame: frame.assign(Y=(frame["Y"] - 5) * np.where(np.arange(800) > 650, 9, 1)),
            1,
            "not settled",
        ),
        (
            lambda frame: frame.assign(Y=1.0 * (np.arange(800) % 200 == 0)),
            1,
            "almost always at one bound",
        ),
        (lambda frame: frame, "final", "optimistic"),
    ],
)
def test_each_bad_diagnostic_warns(rng, edit, rule, message):
    with pytest.warns(InferenceWarning) as caught:
        estimate(edit(series(rng, 800)), rule=rule)
    assert any(message in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"A": 1}, {}, "one arm only"),
        ({"A": np.arange(200) % 3}, {}, "'A' must be binary.*row 1002"),
        ({"g": np.r_[0.5, np.ones(199)]}, {}, "'g'.*strictly between 0 and 1.*row 1001"),
        ({"Y": np.inf}, {}, "must not be infinite"),
        ({"x": np.inf}, {}, "'x' must not be infinite"),
        ({}, {"bounds": (0, 1)}, "within its bounds"),
        ({}, {"propensity": np.full(5, 0.5)}, "lengths"),
        ({}, {"context": Context(current=["Y"])}, "not known before treatment"),
        ({}, {"rule": 2}, "rule must be"),
        ({}, {"rule": lambda contexts: contexts["Y"] > 0}, "not in the context"),
        ({}, {"rule": lambda contexts: 2 * contexts["x"]}, "between 0 and 1"),
        ({}, {"warm_up": 200}, "too short"),
        ({}, {"learner": HALClassifier()}, "outcome is continuous"),
        ({"day": 1}, {"time": "day"}, "duplicate times"),
        ({"day": "1/2"}, {"time": "day"}, "numbers or dates"),
        ({}, {"available": "xx"}, "Did you mean 'x'"),
    ],
)
def test_bad_input_is_named(rng, columns, options, message):
    with pytest.raises(ValueError, match=message):
        estimate(series(rng).assign(**columns), **options)


def test_a_person_who_followed_one_rule_only_where_they_differ_has_no_estimate(rng):
    frame = pd.DataFrame({"who": np.arange(200) % 4, "x": rng.random(200), "y": rng.random(200)})
    frame["a"] = np.where((frame["who"] == 0) & (frame["x"] > 0.8), 1, rng.integers(2, size=200))
    rules = {"rule": lambda contexts: contexts["x"] > 0.8, "baseline": 0}
    result = estimate_value(frame, "a", "y", 0.5, Context(current=["x"]), id="who", **rules)
    assert result.by_participant()["estimate"].isna().tolist() == [True, False, False, False]
