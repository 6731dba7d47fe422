"""Scaffolding for a restructuring: seeded outputs that must not move. PIN=1 records them."""

import hashlib
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import design
import hal
import tmle
from tests.design.helpers import ROOT, protocol, run

PINS = ROOT / "tests/pinned.json"
NUMBER = re.compile(r"(-?\d+(?:\.\d+)?e-\d\d\b|-?\d+\.\d+)")
SAMPLERS = ["balanced", "smooth", "hal-ci", "hal-ensemble", "thompson", "contrast"]


def estimators():
    rng = np.random.default_rng(1)
    X = pd.DataFrame({"a": rng.random(200), "b": rng.normal(size=200)})
    X["c"] = rng.choice(list("uvw"), 200)
    y = np.sin(5 * X["a"]) + X["b"] * (X["c"] == "u") + 0.3 * rng.normal(size=200)
    a = rng.integers(2, size=200)
    for name, model, target in [
        ("auto", hal.HALRegressor(), y),
        ("exact", hal.HALRegressor(max_degree=2, smoothness=0, n_knots=None), y),
        ("bound", hal.HALRegressor(l1_bound=2.0, unpenalized=["b"]), y),
        ("poisson", hal.HALRegressor(loss="poisson", smoothness=1), np.round(np.exp(y / 2))),
        ("classifier", hal.HALClassifier(), y > 0),
    ]:
        model.fit(X, target).save("model.json")
        for own in (model, hal.load("model.json")):
            yield name, [own.predict_path(X[:4]), own.summary(), own.candidates_, own.path_.coefs]
    for options, given in [({}, (0.5,)), ({"time_ordered": True}, (0.5,)), ({}, ())]:
        for groups in (None, np.arange(200) // 5):
            blip = hal.HALBlip(**options).fit(X, y * a, a, *given, groups=groups)
            blip.save("model.json")
            for own in (blip, hal.load("model.json")):
                methods = ("undersmoothed", "selected_basis", "delta")
                bands = [own.predict_band(X[:5], method=method) for method in methods]
                yield "blip", [bands, own.predict_interval(X[:5]), vars(own.average_effect_)]


def trials():
    for sampler in [*SAMPLERS, "linear-thompson"]:
        simulated = design.simulate("continuous", sampler, steps=160, run_in=40, refit_every=40)
        result = simulated.estimate(baseline=0)
        yield sampler, [simulated.log[::7], result.estimate, result.std_error, str(result)]
    for sampler in SAMPLERS:
        with design.Trial.create(f"{sampler}.db", protocol(sampler), seed=1) as trial:
            run(trial, 70)
            yield sampler, [trial.to_frame()[::3], trial.verify().ok]
    log = simulated.log.assign(who=np.arange(160) % 4)
    log.loc[::9, "outcome"] = np.nan
    log.to_csv("log.csv", index=False)
    log.dropna(subset="outcome").to_csv("whole.csv", index=False)
    context = tmle.Context({"outcome": 2}, ["stress"], ["stress"], {"outcome": 3}, {"stress": 2})
    for learner in (None, tmle.WorkingModel(), tmle.OnlineSuperLearner()):
        result = tmle.estimate_value(
            log, "treatment", "outcome", None, context, learner=learner, id="who", baseline=0.5
        )
        parts = [result.confidence_sequence()[::30], result.over_time([90]), str(result)]
        yield "tmle", [parts, vars(result.across_participants()), result.fit_blip().summary()]


def commands():
    columns = "--treatment treatment --outcome outcome --covariates stress,weekend"
    for command in [
        "demo",
        f"analyze log.csv {columns} --propensity propensity --id who --report out.html",
        f"analyze log.csv {columns} --lags outcome:1 --rule final --baseline 0",
        f"blip whole.csv {columns} --propensity propensity --time step --report out.html",
        "simulate weak --draws 3 --steps 150 --sampler smooth",
        f"plan log.csv {columns} --width 20 --draws 2 --max-steps 150",
        "trial status hal-ci.db --baseline 0",
        "trial assign hal-ensemble.db --set stress=0.3 --set place=work",
        "trial record hal-ensemble.db --step 71 --outcome 4",
    ]:
        for form in ([], ["--json"]):
            words = [Path(sys.executable).with_name("haltrial"), *command.split(), *form]
            text = subprocess.run(words, capture_output=True, text=True, check=True).stdout
            yield command, json.loads(text) if form else text
        if "--report" in command:
            yield command, hashlib.sha256(Path("out.html").read_bytes()).hexdigest()


def plain(value):
    if isinstance(value, pd.DataFrame):
        return value.to_dict("list")
    return value.data.tolist() if hasattr(value, "indptr") else value.tolist()


def test_nothing_moved():
    found = [json.dumps(own, default=plain) for f in (estimators, trials, commands) for own in f()]
    if os.environ.get("PIN"):
        PINS.write_text("\n".join(found) + "\n")
    for line, pinned in zip(found, PINS.read_text().splitlines(), strict=True):
        (*words,), (*pinned_words,) = (NUMBER.split(text) for text in (line, pinned))
        assert words[::2] == pinned_words[::2]
        values, pinned_values = (np.array(own[1::2], float) for own in (words, pinned_words))
        np.testing.assert_allclose(values, pinned_values, rtol=1e-11, atol=1e-13)
