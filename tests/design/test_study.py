import os
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import logit
from sklearn.linear_model import LinearRegression, LogisticRegression

from design import PilotScenario, Scenario, SmoothSampler, get_scenario, plan, run_study, simulate
from design.study.built_in import SCENARIOS
from design.study.fingerprint import fingerprint
from design.study.measures import regret
from design.study.runner import Runner
from tests.design.helpers import ROOT
from tmle import Context, WorkingModel

SMALL = {"steps": 120, "run_in": 50, "draws": 6}
USER_FILE = """
import os
from design import Scenario
EFFECT = {effect}
class Mine(Scenario):
    def mean(self, past, now, treatment):
        return 0.4 + EFFECT * treatment
"""


class Constant(Scenario):
    def mean(self, past, now, treatment):
        return 0.4 + 0.2 * treatment


@pytest.mark.parametrize(("name", "lags"), [("1a", (1, 1, 1)), ("1b", (3, 4, 2))])
def test_the_papers_generators_have_its_coefficients(name, lags):
    run = simulate(name, "balanced", steps=20_000)
    a, y, w1, w2 = (run.log[own] for own in ("treatment", "outcome", "W1", "W2"))
    for arm in (0, 1):
        np.testing.assert_allclose(
            logit(run.true_means[arm, 4:]),
            (1.5 * arm + 0.5 * y.shift(lags[0]) - 1.1 * w1.shift(lags[1]))[4:],
            atol=1e-9,
        )
    first = LogisticRegression().fit(np.c_[w1.shift(), y.shift(), w2.shift(lags[2])][4:], w1[4:])
    second = LinearRegression().fit(np.c_[a.shift(), y.shift(), w1.shift(lags[2])][4:], w2[4:])
    np.testing.assert_allclose(
        [*first.coef_[0], *second.coef_], [0.5, -0.5, 0.1, 0.6, 1, -1], atol=0.08
    )


@pytest.mark.parametrize("name", SCENARIOS)
def test_outcomes_follow_the_true_means(name):
    run = simulate(name, "balanced", steps=4000)
    for arm, own in run.log.groupby("treatment"):
        error = own["outcome"] - run.true_means[arm, own.index]
        assert abs(error.mean()) < 3.5 * error.sem()


def test_the_truth_and_regret_have_their_closed_forms():
    run = simulate(Constant(), "balanced", steps=300, run_in=100)
    result = run.estimate()
    assert run.truth(result) == pytest.approx(0.4 + 0.2 * result.decisions.mean())
    assert run.truth(run.estimate(1, 0.25)) == pytest.approx(0.15)
    expected = {
        "regret": 300 * 0.1,
        "avoidable_regret": 200 * 0.08,
        "share_on_better_arm": run.log["treatment"].mean(),
    }
    assert regret(run) == pytest.approx(expected)


def test_a_studys_summary_is_of_its_draws():
    study = run_study(Constant(), "smooth", steps=300, draws=8)
    draws, table = study.draws, study.summary()
    assert draws["estimate"].nunique() == 8
    np.testing.assert_allclose(draws["final_rule_value"] + draws["final_rule_shortfall"], 0.6)
    assert (
        table.loc["coverage", "mean"]
        == (draws["bias"].abs() <= 1.959964 * draws["std_error"]).mean()
    )
    assert table.loc["regret", "mc_error"] == pytest.approx(draws["regret"].std() / np.sqrt(8))


def test_results_are_the_same_at_any_worker_count_for_a_scenario_in_a_file():
    one, two = (
        run_study(str(ROOT / "examples/scenario.py"), **SMALL, jobs=jobs).to_dict()
        for jobs in (1, 2)
    )
    assert one == two and one["failed"] == 0


def test_workers_use_one_thread():
    def draw(seed):
        from threadpoolctl import threadpool_info

        from hal.common.threads import count_threads

        return {
            "threads": max(
                count_threads(None), *(pool["num_threads"] for pool in threadpool_info())
            )
        }

    assert {own["threads"] for own in Runner(jobs=2).run(draw, 4, 0)} == {1}


def test_a_dask_cluster_gives_the_same_results_though_a_worker_is_killed():
    from distributed import Client, LocalCluster

    killed = []
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
    ):
        workers = list(client.run(os.getpid).values())

        def kill_one(n_done):
            if n_done and not killed:
                os.kill(workers[0], signal.SIGKILL)
                killed.append(workers[0])

        found = run_study(
            "crossing",
            **SMALL | {"draws": 24},
            scheduler=cluster.scheduler_address,
            progress=kill_one,
        )
    assert killed and found.to_dict() == run_study("crossing", **SMALL | {"draws": 24}).to_dict()


def test_an_interrupted_study_resumes():
    seen = []

    def interrupt(n_done):
        seen.append(n_done)
        if sum(seen) == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_study("null", **SMALL, cache="kept", progress=interrupt)
    (file,) = Path("kept").iterdir()
    file.write_bytes(file.read_bytes()[:-20])
    seen.clear()
    resumed = run_study("null", **SMALL, cache="kept", progress=seen.append)
    assert seen == [3, 1, 1, 1] and resumed.to_dict() == run_study("null", **SMALL).to_dict()


@pytest.mark.parametrize(
    "change",
    [{"seed": 1}, {"steps": 121}, {"sampler": SmoothSampler(c=0.2)}, {"rule": 1}, {"level": 0.9}],
)
def test_changed_settings_never_reuse_draws(change):
    settings, seen = SMALL | {"draws": 1, "sampler": "smooth", "cache": "kept"}, []
    run_study("null", **settings)
    run_study("null", **settings | change, progress=seen.append)
    assert seen == [0, 1]


def test_a_fingerprint_follows_the_users_code_and_data():
    def of(effect):
        Path("mine.py").write_text(USER_FILE.format(effect=effect))
        return fingerprint(get_scenario("mine.py"))

    def rule(cut):
        return lambda contexts: contexts["x"] > cut

    assert of(0.1) == of(0.1) != of(0.2)
    assert (
        fingerprint(rule(np.zeros(5000)))
        == fingerprint(rule(np.zeros(5000)))
        != fingerprint(rule(np.eye(1, 5000, 2500)[0]))
    )


def test_failed_draws_are_counted_and_shown():
    class Fragile(Constant):
        def before(self, past, rng):
            if not past and rng.random() < 0.5:
                raise RuntimeError("no sensor")
            return {}

    study = run_study(Fragile(), **SMALL | {"draws": 10})
    assert 0 < len(study.failures) == 10 - len(study.draws) < 10
    assert f"{len(study.failures)} of 10 draws failed" in repr(study) and "no sensor" in repr(study)


def test_a_plan_matches_the_textbook_sample_size():
    """Each arm's variance is 0.24, so the difference has variance 0.96 / n under even odds."""
    options = {"sampler": "balanced", "rule": 1, "baseline": 0, "max_steps": 500}
    assert plan(Constant(), width=0.2, draws=10, **options).steps == pytest.approx(
        0.96 * (3.92 / 0.2) ** 2, rel=0.1
    )
    assert plan(Constant(), power=0.8, draws=150, **options).steps == pytest.approx(
        0.96 * (2.8 / 0.2) ** 2, rel=0.25
    )
    assert "not enough" in repr(plan(Constant(), width=0.01, draws=2, **options))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "one goal"),
        ({"power": 0.8}, "needs a baseline"),
        ({"width": 0.1, "rule": "final"}, "does not cover"),
    ],
)
def test_a_plan_needs_a_sound_goal(options, message):
    with pytest.raises(ValueError, match=message):
        plan("null", **options)


def test_a_pilot_scenario_reproduces_the_pilot(rng):
    x, a = rng.random(1500), rng.integers(2, size=1500)
    pilot = pd.DataFrame(
        {
            "x": x,
            "site": rng.choice(["a", "b"], 1500),
            "A": a,
            "Y": 50 + 20 * a * (x - 0.5) + rng.normal(0, 5, 1500),
            "on": rng.random(1500) < 0.8,
        }
    )
    context = Context(current=["x", "site"], lags={"Y": 1, "A": 1})
    run = simulate(
        PilotScenario(
            pilot, "A", "Y", context, available="on", bounds=(0, 100), learner=WorkingModel()
        ),
        "balanced",
        steps=1500,
    )
    log = run.log
    assert np.abs(np.diff(run.true_means, axis=0)[0] - 20 * (log["x"] - 0.5))[1:].mean() < 1
    assert (log["outcome"] - run.true_means[log["treatment"], log.index]).std() == pytest.approx(
        5, rel=0.1
    )
    assert log["available"].mean() == pytest.approx(0.8, abs=0.05)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("crosing", "Did you mean 'crossing'"),
        ("mine.py:Other", "Say which"),
        ("broken.py", "SyntaxError"),
    ],
)
def test_a_scenario_that_cannot_be_found_is_explained(name, message):
    Path("mine.py").write_text(USER_FILE.format(effect=0))
    Path("broken.py").write_text("def")
    with pytest.raises(ValueError, match=message):
        get_scenario(name)
