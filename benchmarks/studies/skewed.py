"""Step counts: log-normal with a log-SD of 1.3, and 30% zeros. Treatment adds a quarter."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.studies.common import column, start
from benchmarks.tables import header, percent, row
from tmle import Context, InferenceWarning, estimate_value

LENGTHS = (60, 200, 600)
TARGETS = {"mean under treatment": (None, 1.25), "average effect": (0, 0.25)}
UNTREATED = 0.7 * np.exp(5 + 1.3**2 / 2)


def draw(seed: np.random.SeedSequence) -> dict[str, Any]:
    warnings.simplefilter("ignore", InferenceWarning)
    rng, n = np.random.default_rng(seed), max(LENGTHS)
    a = rng.integers(2, size=n)
    y = rng.lognormal(5, 1.3, n) * (rng.random(n) > 0.3) * (1 + a / 4)
    frame, scores = pd.DataFrame({"a": a, "y": y}), {}
    for name, (baseline, multiple) in TARGETS.items():
        truth = multiple * UNTREATED
        for steps in LENGTHS:
            result = estimate_value(
                frame[:steps], "a", "y", 0.5, Context(lags={"y": 1}), rule=1, baseline=baseline
            )
            (lower, upper), sequence = result.conf_int(), result.confidence_sequence()
            misses = (truth < sequence["lower"]) | (truth > sequence["upper"])
            scores[f"{name} {steps}"] = {
                "covered": bool(lower <= truth <= upper),
                "warned": any("skewed" in text for text in result.diagnostics.warnings),
                "missed": None if sequence.empty else bool(misses.any()),
            }
    return scores


def main() -> None:
    results = start(__doc__, 400)[0](draw, 0)
    header("target", "steps", "one-look coverage, %", "warns of skew, %", "sequence ever misses, %")
    for name in TARGETS:
        for steps in LENGTHS:
            scores = [result[f"{name} {steps}"] for result in results]
            row(name, steps, *(percent(column(scores, x)) for x in ("covered", "warned", "missed")))


if __name__ == "__main__":
    main()
