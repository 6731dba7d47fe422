"""Moderated, later and sustained effects: coverage, width beside least squares, and time."""

import itertools
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import t

from benchmarks.studies import effects_data as data
from benchmarks.studies.common import column, start
from benchmarks.studies.real_designs import covers
from benchmarks.tables import header, percent, row
from tmle import Context, InferenceWarning, estimate_effects, estimate_value

SIZES = ((1, 400), (10, 40), (30, 25), (100, 12))
LAGS, HORIZONS = range(4), (1, 2)


def analyse(estimator: Any, frame: pd.DataFrame, outcome: str = "y", **options: Any) -> Any:
    warnings.simplefilter("ignore", InferenceWarning)
    context = Context(current=["stress", "sleep"])
    roles = {"id": "who", "time": "step", "available": "available"}
    return estimator(frame, "a", outcome, "p", context, **roles, **options)


def name(n_people: int, n_steps: int) -> str:
    return f"{n_people} × {n_steps}"


def moderated(
    size: tuple[int, int], adaptive: bool, seed: np.random.SeedSequence
) -> dict[str, Any]:
    frame = data.study(np.random.default_rng(seed), *size, adaptive)
    curve, found = analyse(estimate_effects, frame, moderators=["stress"], lag=LAGS), {}

    def share(table: pd.DataFrame, truths: Any, prefix: str = "") -> pd.Series:
        return (table[f"{prefix}lower"] <= truths) & (truths <= table[f"{prefix}upper"])

    for lag, effects in curve.by_lag.items():
        truths = [data.BY_LAG[lag], data.SLOPE * (lag == 0)]
        found[f"lag {lag}"] = share(effects.summary(), truths).mean()
    found["band"] = bool(share(curve.summary(weights=[1, 0]), data.BY_LAG, "band_").all())
    ratio = analyse(estimate_effects, frame, "event", moderators=["bounded"], scale="ratio")
    return found | {"ratio": share(ratio.summary(), [data.LOG_RATIO, data.LOG_SLOPE]).mean()}


def sustained(
    size: tuple[int, int], adaptive: bool, seed: np.random.SeedSequence
) -> dict[str, Any]:
    frame, found = data.study(np.random.default_rng(seed), *size, adaptive), {}
    for horizon in HORIZONS:
        result = analyse(estimate_value, frame, rule=1, baseline=0, horizon=horizon)
        limits = (result.across_participants() if size[0] > 1 else result).conf_int()
        found[f"horizon {horizon}"] = covers(limits, data.sustained_effect(horizon))
    return found


def widths(size: tuple[int, int], linear: bool, seed: np.random.SeedSequence) -> dict[str, Any]:
    frame = data.study(np.random.default_rng(seed), *size, False, linear)
    units = size[0] if size[0] > 1 else frame["available"].sum()
    return {
        "ours": float(np.ptp(analyse(estimate_effects, frame).combination().conf_int())),
        "usual": 2 * t.ppf(0.975, units - 4) * data.centred_least_squares(frame),
    }


def times() -> None:
    """Time the two whole commands, and the Python call at the heart of each."""
    frame, seconds = data.study(np.random.default_rng(0), 100, 200, False), np.zeros((3, 4))
    flags = "--treatment a --outcome y --propensity p --id who --time step --available available"
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(file := Path(folder, "study.csv"), index=False)

        def command(verb: str, more: str) -> None:
            given = f"{flags} --covariates stress,sleep {more}".split()
            subprocess.check_output([sys.executable, "-m", "haltrial", verb, str(file), *given])

        calls = (
            partial(command, "effects", "--moderators stress"),
            partial(command, "analyze", "--rule 1 --baseline 0"),
            partial(analyse, estimate_effects, frame, moderators=["stress"]),
            partial(analyse, estimate_value, frame, rule=1, baseline=0),
        )
        for repeat, (place, call) in itertools.product(range(3), enumerate(calls)):
            began = time.perf_counter()
            call()
            seconds[repeat, place] = time.perf_counter() - began
    header("seconds", "`effects`", "`analyze`", "`estimate_effects`", "`estimate_value`")
    row("100 people × 200 steps", *(f"{x:.1f}" for x in np.median(seconds, axis=0)))


def main() -> None:
    run, options = start(__doc__, None, tables="moderated,sustained,widths,times")
    for first_seed, draw, draws in ((0, moderated, 400), (100, sustained, 300)):
        cells = itertools.product(SIZES, (False, True)) if draw.__name__ in options.tables else ()
        for number, (size, adaptive) in enumerate(cells):
            found = run(partial(draw, size, adaptive), first_seed + number, draws)
            keys = [key for key in found[0] if key != "draw"]
            if not number:
                header("people × steps", "sampling", *keys)
            shares = (percent(column(found, key)) for key in keys)
            row(name(*size), "adaptive" if adaptive else "fixed", *shares)
    if "widths" in options.tables:
        header("people × steps", "width / least squares', nonlinear", "linear")
        for seed, size in enumerate(((1, 400), (1, 2000), (10, 100), (30, 100), (100, 50)), 200):
            pair = (run(partial(widths, size, linear), seed, 60) for linear in (False, True))
            ratios = (column(x, "ours").mean() / column(x, "usual").mean() for x in pair)
            row(name(*size), *(f"{ratio:.3f}" for ratio in ratios))
    if "times" in options.tables:
        times()


if __name__ == "__main__":
    main()
