"""Period and phase designs, against SciPy's tests and plain formulas."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import toeplitz

from benchmarks.studies.real_data import drifting
from hal import InputError
from tmle import Context, InferenceWarning, PeriodEstimate, estimate_periods, estimate_value


def weeks(rng, arms, length=5, effect=1.0):
    a = np.repeat(arms, length)
    frame = pd.DataFrame({"a": a, "y": effect * a + rng.normal(size=len(a))})
    return frame.assign(week=np.arange(len(a)) // length)


def analyse(frame, **options):
    return estimate_periods(frame, "a", "y", **{"period": "week"} | options)


def week_means(frame, washout=0):
    kept = frame[frame.groupby("week").cumcount() >= washout]
    means = kept.groupby("week")[["a", "y"]].mean()
    return means["y"][means["a"] == 1].to_numpy(), means["y"][means["a"] == 0].to_numpy()


def gap(treated, untreated):
    return treated.mean() - untreated.mean()


def welch(treated, untreated):
    """With under five in an arm, the degrees of freedom are at most those of equal variances."""
    found = stats.ttest_ind(treated, untreated, equal_var=False)
    sizes = np.array([len(treated), len(untreated)])
    freedom = found.df
    if sizes.min() < 5:
        freedom = min(freedom, (1 / sizes).sum() ** 2 / (1 / sizes**2 / (sizes - 1)).sum())
    difference = gap(treated, untreated)
    return stats.t.interval(0.95, freedom, difference, difference / found.statistic)


@pytest.mark.parametrize("arms", [[1, 1, 0, 1, 0, 0, 1], [1, 1, 1, 0, 1, 0, 0, 1, 0, 0, 1, 1]])
def test_randomised_blocks_give_the_t_interval_and_the_permutation_test(rng, arms):
    frame = weeks(rng, arms)
    frame.loc[3, "y"] = np.nan
    result, samples = analyse(frame, washout=2), week_means(frame, 2)
    expected = welch(*samples)
    assert result.conf_int() == pytest.approx(expected) and result.n == 3 * len(arms) - 1
    null = stats.permutation_test(samples, gap, n_resamples=np.inf).null_distribution
    test = result.randomisation_test
    assert test.exact and test.p_value == pytest.approx(
        (abs(null) >= abs(gap(*samples)) - 1e-12).mean()
    )
    assert test.smallest_p_value == 1 / len(null) and not result.is_association


def test_counterbalanced_pairs_give_the_paired_test_and_say_when_there_are_too_few(rng):
    frame = weeks(rng, [0, 1, 1, 0, 1, 0, 0, 1], effect=9)
    result = analyse(frame)
    assert result.conf_int() == pytest.approx(
        stats.ttest_rel(*week_means(frame)).confidence_interval()
    )
    assert result.randomisation_test.p_value == 2 / 16 and "pairs" in result.design
    assert "too few periods for any result" in result.summary()
    assert "too few" not in result.summary(level=0.8)


def test_a_sampled_randomisation_test_agrees_with_the_t_test(rng):
    frame = weeks(rng, rng.integers(2, size=150), effect=0.1)
    test = analyse(frame).randomisation_test
    assert not test.exact
    assert test.p_value == pytest.approx(stats.ttest_ind(*week_means(frame)).pvalue, abs=0.02)


@given(st.integers(0, 10**6))
def test_the_randomisation_test_never_rejects_more_than_its_level(seed):
    frame = weeks(np.random.default_rng(seed), [0] * 6, length=1)
    p_values = np.array(
        [
            analyse(frame.assign(a=np.isin(range(6), chosen) * 1)).randomisation_test.p_value
            for chosen in itertools.combinations(range(6), 2)
        ]
    )
    assert all((p_values <= p).mean() <= p + 1e-12 for p in p_values)


def test_changing_probabilities_are_weighted_for(rng):
    chance = np.repeat([0.15, 0.85], 300)
    frame = weeks(rng, 1 * (rng.random(600) < chance), length=2, effect=0)
    frame = frame.assign(p=chance.repeat(2), y=frame["y"] + 5 * chance.repeat(2))
    result = analyse(frame, propensity="p")
    assert abs(result.estimate) < 2.5 * result.std_error < 0.8 and result.randomisation_test is None


def test_a_series_of_trials_gives_each_persons_effect_and_the_populations(rng):
    people = {
        name: weeks(rng, np.roll([0, 0, 0, 1, 1, 1], 3 * i), effect=i)
        for i, name in enumerate("pqrs")
    }
    frame = pd.concat(
        [one.assign(who=name, y=one["y"] + 50 * rng.random()) for name, one in people.items()]
    )
    frame = pd.concat(
        [frame, weeks(rng, [1, 1]).assign(who="t"), weeks(rng, [0, 1]).assign(who="u", y=np.nan)]
    )
    result = analyse(frame, id="who")
    table = result.by_participant()
    for name, one in people.items():
        assert tuple(table.loc[name, ["lower", "upper"]]) == pytest.approx(analyse(one).conf_int())
    expected = stats.ttest_1samp(table["estimate"], 0).confidence_interval()
    assert result.across_participants().conf_int() == pytest.approx(expected)
    assert result.std_error == pytest.approx(np.linalg.norm(table["std_error"]) / 4)
    assert result.n_participants == 4 and "no comparison of their own (1)" in result.summary()


def test_a_two_period_crossover_cancels_the_change_between_periods(rng):
    orders = [[0, 1]] * 7 + [[1, 0]] * 3
    frame = pd.concat(weeks(rng, order).assign(who=who) for who, order in enumerate(orders))
    plain = analyse(frame, id="who")
    trended = analyse(frame.assign(y=frame["y"] + 30 * frame["week"]), id="who")
    assert trended.conf_int() == pytest.approx(plain.conf_int())
    assert plain.degrees_of_freedom == 8 and plain.by_participant()["lower"].isna().all()


def test_one_arm_for_each_person_compares_people(rng):
    frame = weeks(rng, [0, 1, 1, 0, 0, 1, 1], length=9)
    expected = welch(*week_means(frame))
    assert analyse(frame, id="week").conf_int() == pytest.approx(expected)


def test_several_readings_a_day_share_their_time_and_may_come_in_any_order(rng):
    frame = weeks(rng, [0, 1, 1, 0, 0, 1, 1], length=3)
    shuffled = frame.sample(frac=1, random_state=0)
    for result in (analyse(shuffled, time="week"), analyse(shuffled)):
        assert (
            result.estimate == pytest.approx(analyse(frame).estimate) and len(result.periods) == 7
        )


def test_a_label_that_comes_back_starts_a_new_period(rng):
    frame = weeks(rng, [0, 1, 0, 1])
    result = analyse(frame.assign(week=frame["a"].map({0: "A", 1: "B"})))
    assert (
        result.conf_int() == analyse(frame).conf_int() and "strictly alternate" in result.summary()
    )


def test_an_order_that_was_not_drawn_is_doubted(rng):
    frame = pd.concat(weeks(rng, [0, 1, 0, 1]).assign(who=who) for who in range(5))
    with pytest.warns(InferenceWarning, match="order does not look random.*randomised=False"):
        analyse(frame, id="who")


def test_phases_give_least_squares_with_the_error_of_the_true_autocorrelation(rng):
    a, x = np.repeat([0, 1] * 3, 500), rng.normal(size=3000)
    frame = pd.DataFrame({"a": a, "x": x + a, "y": a + x + drifting(rng, 3000, 0.7)})
    result = estimate_value(frame, "a", "y", None, Context({"y": 1}, ["x"]), randomised=False)
    shares = np.linalg.pinv(np.column_stack([np.ones(3000), a, frame["x"]]))[1]
    assert result.estimate == pytest.approx(shares @ frame["y"]) and result.is_association
    true_variance = shares @ toeplitz(0.7 ** np.arange(3000)) @ shares
    assert result.std_error == pytest.approx(np.sqrt(true_variance), rel=0.12)


@pytest.mark.parametrize("propensity", [0.5, None])
def test_undeclared_phases_give_the_unshrunken_difference_and_no_trust(rng, propensity):
    frame = weeks(rng, [0, 1], length=60)
    with pytest.warns(InferenceWarning, match="runs of 60 steps"):
        result = estimate_value(frame, "a", "y", propensity, rule=1, baseline=0)
    assert result.estimate == pytest.approx(gap(*week_means(frame)))
    assert result.conf_int() == analyse(frame).conf_int() and "association" in result.summary()


@pytest.mark.parametrize(
    ("edit", "options", "message"),
    [
        ({"week": np.arange(30) // 7}, {}, "treatment changes within period 0.*row 5"),
        ({"week": np.nan}, {}, "must name a group in every row"),
        ({}, {"washout": 5}, "leaves no outcome"),
        ({}, {"period": None, "washout": 1}, "counted within periods"),
        ({}, {"rule": lambda contexts: 1}, "average effect only"),
        ({}, {"period": "weak"}, "Did you mean 'week'"),
        ({}, {"learner": "nonsense"}, "must be an instance of a scikit-learn estimator"),
        ({}, {"warm_up": "soon"}, "warm_up"),
    ],
)
def test_mistakes_are_named(rng, edit, options, message):
    with pytest.raises(InputError, match=message):
        frame = weeks(rng, [0, 1, 1, 0, 1, 1]).assign(**edit)
        estimate_value(frame, "a", "y", **{"period": "week"} | options)


def test_estimate_value_takes_periods_too_and_scales_them_to_its_rules(rng):
    frame = weeks(rng, [0, 1, 1, 0, 1, 1, 0])
    whole = analyse(frame, washout=1)
    options = {"period": "week", "washout": 1}
    assert estimate_value(frame, "a", "y", **options).summary() == whole.summary()
    part = estimate_value(frame, "a", "y", rule=0.75, baseline=1, **options)
    assert part.conf_int()[::-1] == pytest.approx(-0.25 * np.array(whole.conf_int()))
    assert str(whole.diagnostics) == "Effective sample size 7."
    with pytest.raises(InputError, match="period=.*randomised=False"):
        estimate_periods(frame, "a", "y")


@pytest.mark.filterwarnings("ignore::tmle.InferenceWarning")
def test_runs_give_one_analysis_whichever_member_is_asked(rng):
    frame = weeks(rng, [0, 1, 0, 1], length=30)
    result = estimate_value(frame, "a", "y", 0.5, rule=1, baseline=0)
    assert isinstance(result, PeriodEstimate) and result.phases is result
    looks = result.over_time([result.first_look, 70, 120])
    assert tuple(looks.loc[120, ["lower", "upper"]]) == result.conf_int()
    early = estimate_periods(frame[:70], "a", "y", randomised=False)
    assert tuple(looks.loc[70, ["lower", "upper"]]) == early.conf_int()
    assert (result.first_look, result.rules, result.decisions.sum()) == (32, (1, 0), 120)


@pytest.mark.filterwarnings("ignore::tmle.InferenceWarning")
def test_runs_answer_to_the_members_that_go_step_by_step_and_warn(rng):
    frame = weeks(rng, [0, 1, 0, 1], length=30).assign(x=rng.normal(size=120))
    study = (frame, "a", "y", 0.5, Context(current=["x"]))
    result = estimate_value(*study, rule=1, baseline=0)
    by_step = estimate_value(*study).of_rules(1, 0)
    assert by_step.doubts
    assert result.propensity.equals(by_step.propensity)

    with pytest.warns(InferenceWarning, match="no confidence sequence"):
        sequence = result.confidence_sequence()
    assert sequence.empty and not by_step.confidence_sequence().empty
    assert list(sequence) == ["rows", "estimate", "lower", "upper"]
    with pytest.warns(InferenceWarning, match="influence curve is no part"):
        assert result.influence_curve.equals(by_step.influence_curve)
    for member in ("fit_blip", "fit_posterior"):
        with pytest.warns(InferenceWarning, match="blip is no part"):
            found = getattr(result, member)().predict(result.contexts)
        assert found == pytest.approx(getattr(by_step, member)().predict(result.contexts))


@pytest.mark.filterwarnings("ignore::tmle.InferenceWarning")
def test_one_arm_each_is_clustered_in_every_member(rng):
    frame = weeks(rng, [0, 1, 1, 0, 0, 1, 1, 0], length=20)
    result = estimate_value(frame, "a", "y", 0.5, id="week", rule=1)
    looks = result.over_time([result.first_look, 160])
    assert tuple(looks.loc[160, ["lower", "upper"]]) == result.across_participants().conf_int()
    assert result.degrees_of_freedom == 7 and result.confidence_sequence().empty
