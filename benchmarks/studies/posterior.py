"""The posterior blip beside the lasso and two forests: error, coverage, false thresholds, time."""

import argparse
import itertools
import json
import subprocess
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.studies import posterior_data as data
from benchmarks.studies.common import Results, column, start
from benchmarks.tables import header, mean, percent, row
from design import simulate
from design.study.built_in import Crossing
from hal import HALBlip, PosteriorBlip
from haltrial.report.headline import Words
from haltrial.report.story import tell
from tmle import InferenceWarning

Run = Callable[..., Results]
SIZES, NEW_ROWS = (300, 1000), 1000
CELLS = list(itertools.product(SIZES, data.SHAPES))
PUBLISHED = {"A": 0.06, "B": 0.10, "C": 0.03, "D": 0.32}  # the best of all Nie and Wager's methods
FORESTS = str(Path(__file__).parents[1] / "peers" / "fit_forests.py")
MODELS = {"posterior": PosteriorBlip, "lasso": partial(HALBlip, interval_methods=["undersmoothed"])}


class Constant(Crossing):
    def blip(self, now: dict) -> float:
        return 0.12


def compare(
    make: Callable[..., data.Data],
    n_rows: int,
    known: bool,
    seed: np.random.SeedSequence,
    splines: bool = False,
) -> dict[str, Any]:
    warnings.simplefilter("ignore", InferenceWarning)
    rng = np.random.default_rng(seed)
    train, test, scores = make(n_rows, rng), make(NEW_ROWS, rng), {}
    models = {"lasso": partial(MODELS["lasso"], smoothness=1)} if splines else MODELS
    for name, model in models.items():
        blip = model(n_jobs=1).fit(*train[:3], 0.5 if known else None)
        lower, upper = blip.predict_interval(test.X)
        covered = (lower <= test.blip) & (test.blip <= upper)
        scores |= {
            f"{name} mse": np.mean((blip.predict(test.X) - test.blip) ** 2),
            f"{name} covered": covered.mean(),
            f"{name} inside": covered[test.blip == test.blip.max()].mean(),
            f"{name} width": np.mean(upper - lower),
        }
    return scores


def _coverages(found: Results, key: str = "covered") -> list[str]:
    return [percent(column(found, f"{name} {key}")) for name in MODELS]


def shapes(run: Run, _: argparse.Namespace) -> None:
    header("rows", "blip", "RMSE", "lasso's", "ratio", "coverage, %", "lasso's", "width / lasso's")
    ratios = []
    for seed, (n_rows, shape) in enumerate(CELLS):
        found = run(partial(compare, partial(data.shaped, shape), n_rows, True), seed, 40)
        ours, lasso = (np.sqrt(column(found, f"{name} mse")).mean() for name in MODELS)
        width, wider = (column(found, f"{name} width").mean() for name in MODELS)
        ratios.append([ours / lasso, width / wider])
        row(
            n_rows,
            shape,
            *(f"{x:.3f}" for x in (ours, lasso)),
            f"{ours / lasso:.2f}",
            *_coverages(found),
            f"{width / wider:.2f}",
        )
    for n_rows, (error, width) in zip(
        SIZES, np.reshape(ratios, (2, -1, 2)).mean(axis=1), strict=True
    ):
        row(n_rows, "mean", "", "", f"{error:.2f}", "", "", f"{width:.2f}")


def subgroups(run: Run, _: argparse.Namespace) -> None:
    header("rows", "5% subgroup", "coverage in it, %", "lasso's")
    for seed, (n_rows, shape) in enumerate(itertools.product(SIZES, data.SUBGROUPS), 100):
        found = run(partial(compare, partial(data.shaped, shape), n_rows, True), seed, 100)
        row(n_rows, shape, *_coverages(found, "inside"))
    header("blip, 1,000 rows", "coverage of a lasso of splines, %")
    for seed, shape in enumerate(("step", "sine", "step and line"), 150):
        found = run(
            partial(compare, partial(data.shaped, shape), 1000, True, splines=True), seed, 40
        )
        row(shape, percent(column(found, "lasso covered")))


def published(run: Run, options: argparse.Namespace) -> None:
    header("setup", "MSE", "lasso's", "best published", "coverage, %", "lasso's")
    errors = []
    for seed, (setup, best) in enumerate(PUBLISHED.items(), 200):
        found = run(partial(compare, partial(data.nie_wager, setup), 500, False), seed, 40)
        mses = [column(found, f"{name} mse") for name in MODELS]
        errors.append([*np.mean(mses, axis=1), best])
        row(setup, *map(mean, mses), best, *_coverages(found))
    row("geometric mean", *(f"{x:.3f}" for x in np.exp(np.log(errors).mean(axis=0))), "", "")
    if options.ihdp:
        sets = [pd.read_csv(path) for path in sorted(Path(options.ihdp).glob("ihdp*.csv"))]
        row(
            "IHDP, RMSE",
            *(f"{np.mean([_ihdp(x, m) for x in sets]):.2f}" for m in MODELS.values()),
            "",
            "",
            "",
        )


def _ihdp(frame: pd.DataFrame, model: Callable[[], PosteriorBlip | HALBlip]) -> float:
    test, X = frame.index % 5 == 0, frame.filter(regex=r"^x\d+$")
    blip = model().fit(X[~test], frame["y"][~test], frame["treatment"][~test])
    return float(
        np.sqrt(np.mean((blip.predict(X[test]) - (frame["mu1"] - frame["mu0"])[test]) ** 2))
    )


def told(scenario: Any, sampler: str, steps: int, seed: np.random.SeedSequence) -> dict[str, Any]:
    run = simulate(scenario, sampler, steps=steps, seed=seed)
    result = run.estimate(1, 0)
    story = tell(result.fit_posterior(n_jobs=1), result.contexts, Words("outcome"), 0.95)
    truths = np.diff(run.true_means, axis=0)[0]
    groups = [
        found.conf_int() for found in story.groups.values() if found and np.ptp(truths) < 1e-9
    ]
    return {
        "rejected": story.variation.p_value < 0.05,
        "threshold": " when " in story.text,
        "covered": np.mean([low <= truths[0] <= high for low, high in groups]) if groups else None,
    }


def words(run: Run, _: argparse.Namespace) -> None:
    header(
        "effect", "sampler", "steps", "test rejects, %", "prints a threshold, %", "table covers, %"
    )
    for seed, (name, scenario, sampler, steps, draws) in enumerate(
        [
            ("none", "null", "hal-ci", 1000, 200),
            ("none", "null", "balanced", 200, 300),
            ("constant", Constant(), "hal-ci", 600, 200),
            ("constant", Constant(), "balanced", 600, 200),
            ("`crossing`", "crossing", "balanced", 300, 60),
            ("`crossing`", "crossing", "hal-ci", 1000, 60),
        ],
        300,
    ):
        found = run(partial(told, scenario, sampler, steps), seed, draws)
        covered = "" if "crossing" in name else percent(column(found, "covered"))
        row(
            name,
            sampler,
            steps,
            *(percent(column(found, x)) for x in ("rejected", "threshold")),
            covered,
        )


def beside_forests(python: str, seed: np.random.SeedSequence) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    sets = [(data.shaped(shape, n, rng), data.shaped(shape, NEW_ROWS, rng)) for n, shape in CELLS]
    request = json.dumps([[part.tolist() for part in (*train[:3], test.X)] for train, test in sets])
    peers = json.loads(
        subprocess.check_output([python, "-W", "ignore", FORESTS], input=request.encode())
    )
    errors = []
    for (train, test), others in zip(sets, peers, strict=True):
        ours = [model(n_jobs=1).fit(*train[:3], 0.5).predict(test.X) for model in MODELS.values()]
        errors.append(
            np.sqrt(np.mean((np.array([*ours, *others]) - test.blip) ** 2, axis=1)).tolist()
        )
    return {"rmse": errors}


def forests(run: Run, options: argparse.Namespace) -> None:
    if options.forest_python:
        errors = column(run(partial(beside_forests, options.forest_python), 400, 8), "rmse")
        header("mean RMSE over the shapes", "posterior", "lasso", "causal forest", "stochtree")
        for n_rows, part in zip(SIZES, np.split(errors, 2, axis=1), strict=True):
            row(f"{n_rows} rows", *map(mean, part.mean(axis=1).T))


def times(*_: object) -> None:
    header("rows, with 5 columns", "posterior, s", "lasso, s")
    for n_rows, repeats in ((1000, 11), (10_000, 3), (100_000, 1)):
        seconds = np.zeros((repeats, 2))
        for repeat, (place, model) in itertools.product(
            range(repeats), enumerate((PosteriorBlip, HALBlip))
        ):
            train = data.shaped("step and line", n_rows, np.random.default_rng(repeat))
            began = time.perf_counter()
            model().fit(*train[:3], 0.5)
            seconds[repeat, place] = time.perf_counter() - began
        row(f"{n_rows:,}", *(f"{x:.2f}" for x in np.median(seconds, axis=0)))


TABLES: Sequence[Callable[[Run, argparse.Namespace], None]] = (
    shapes,
    subgroups,
    published,
    words,
    forests,
    times,
)


def main() -> None:
    names = ",".join(table.__name__ for table in TABLES)
    run, options = start(__doc__, None, tables=names, forest_python="", ihdp="")
    for table in TABLES:
        if table.__name__ in options.tables:
            table(run, options)


if __name__ == "__main__":
    main()
