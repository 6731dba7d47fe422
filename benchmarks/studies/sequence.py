"""How often the confidence sequence ever misses, when looked at after every step."""

from functools import partial
from typing import Any

import numpy as np

from benchmarks.studies.common import column, start
from benchmarks.tables import header, percent, row
from design import simulate

TARGETS = {
    "value of the sequential rule": ("sequential", None),
    "its gain over never treating": ("sequential", 0),
    "average effect": (1, 0),
}


def draw(scenario: str, seed: np.random.SeedSequence) -> dict[str, Any]:
    run, scores = simulate(scenario, steps=600, seed=seed), {}
    for name, rules in TARGETS.items():
        result = run.estimate(*rules)
        sequence = result.confidence_sequence()
        truth = run.true_values(result).expanding().mean()[sequence.index]
        lower, upper = result.conf_int()
        scores[name] = {
            "missed": bool(((truth < sequence["lower"]) | (truth > sequence["upper"])).any()),
            "covered": bool(lower <= truth.iloc[-1] <= upper),
            "ratio": (sequence["upper"] - sequence["lower"]).iloc[-1] / (upper - lower),
        }
    return scores


def main() -> None:
    run, _ = start(__doc__, 1000)
    header(
        "scenario",
        "target",
        "ever misses, %",
        "median last width / one-look width",
        "one-look coverage, %",
    )
    for seed, scenario in enumerate(("crossing", "null")):
        results = run(partial(draw, scenario), seed)
        for name in TARGETS:
            scores = [own[name] for own in results]
            row(
                f"`{scenario}`",
                name,
                percent(column(scores, "missed")),
                f"{np.nanmedian(column(scores, 'ratio')):.2f}",
                percent(column(scores, "covered")),
            )


if __name__ == "__main__":
    main()
