"""The words follow the evidence, and come from the model that is plotted and saved."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hal import PosteriorBlip, load
from haltrial.report.headline import Words
from haltrial.report.regions import describe_rows, rounded, unit_for
from haltrial.report.story import tell


def study(rng, blip, n_rows=800):
    X = pd.DataFrame(
        {
            "stress": 10 * rng.random(n_rows),
            "sleep": rng.normal(7, 1, n_rows),
            "place": rng.choice(["home", "road", "work"], n_rows),
        }
    )
    given = rng.integers(2, size=n_rows)
    return X.assign(A=given, Y=X["sleep"] / 2 + given * blip(X) + rng.normal(size=n_rows))


def story_of(frame, **words):
    X = frame.iloc[:, :3]
    return tell(PosteriorBlip().fit(X, frame["Y"], frame["A"], 0.5), X, Words("Y", **words), 0.95)


def crossing(X):
    return 0.3 * (X["stress"] - 5)


@pytest.mark.parametrize("smaller_is_better", [False, True])
def test_a_crossing_effect_has_three_stretches_that_are_true(rng, smaller_is_better):
    sign = -1 if smaller_is_better else 1
    story = story_of(study(rng, lambda X: sign * crossing(X)), smaller_is_better=smaller_is_better)
    helps, harms = re.fullmatch(
        r"Treatment helps when stress ≥ (\S+)\. It harms when stress < (\S+)\. "
        r"Its effect is not yet known between \2 and \1\.",
        story.text,
    ).groups()
    assert 3 < float(harms) <= 5 <= float(helps) < 7 and max(len(helps), len(harms)) <= 3
    assert story.covariates == ["stress"]
    assert (
        sign * story.groups["benefit"].estimate > 0.4 > -0.4 > sign * story.groups["harm"].estimate
    )


@pytest.mark.parametrize(
    ("blip", "words"),
    [
        (lambda X: 0, "no sign that the effect varies. Whether treatment helps or harms is not"),
        (lambda X: 0.8, "no sign that the effect varies. On average, treatment helps."),
        (lambda X: 1.5 * (X["place"] == "work"), "helps when place is work."),
        (lambda X: 1 + 0.3 * X["stress"], "helps in nearly every situation seen."),
        (
            lambda X: 2.5 * (X["stress"] > 5) * (X["place"] == "home"),
            "place is home and stress ≥ 5",
        ),
    ],
)
def test_the_words_suit_the_effect(rng, blip, words):
    assert words in story_of(study(rng, blip)).text


def test_the_words_the_terms_and_the_saved_model_are_one_blip(rng, haltrial):
    frame = study(rng, crossing)
    frame.to_csv("study.csv", index=False)
    command = "blip study.csv --outcome Y --treatment A --propensity 0.5 --json"
    found = haltrial(f"{command} --save blip.json --report page.html").json
    saved, page = load("blip.json"), Path("page.html").read_text("utf-8")
    threshold = float(re.search(r"helps when stress ≥ (\S+)\.", found["when"])[1])
    at = pd.DataFrame({"stress": [threshold - 0.7, threshold]})
    lower = saved.profile(frame.iloc[:, :3], at, 0.95)[1]
    assert isinstance(saved, PosteriorBlip) and lower[0] < 0 < lower[1]
    assert "along stress" in page and "along sleep" not in page
    order = ["helps when", "When does it help?", "How sure are we?", ">The data<", ">The method<"]
    assert sorted(order, key=page.index) == order and "<details open" not in page


@pytest.mark.parametrize(
    ("values", "uncertainty", "expected"),
    [([0, 10.1], 0, "4.8"), ([0, 10.1], 3, "5"), ([0, 10], 0, "5"), ([0, 0.55], 0, "4.63")],
)
def test_a_threshold_is_rounded_to_what_is_known(values, uncertainty, expected):
    assert rounded(4.6213, unit_for(np.array(values, float), uncertainty), up=True) == expected


def test_a_region_that_no_few_words_describe_gets_none(rng):
    table = pd.DataFrame(rng.integers(10, size=(2000, 2)), columns=["a", "b"])
    assert (
        describe_rows(table, ((table["a"] > 6) & (table["b"] < 4)).to_numpy()) == "a ≥ 7 and b < 4"
    )
    assert describe_rows(table, rng.random(2000) < 0.3) is None
