"""The paper's simulations: as it ran them (--method paper), or with our defaults."""

import time
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.studies.common import (
    INTERVAL_COLUMNS,
    Results,
    column,
    interval_cells,
    score,
    start,
)
from benchmarks.tables import header, row
from design import SmoothSampler, simulate
from hal.models.plots import ACCENT, INK, axes
from tmle import OnlineSuperLearner

#: Coverage in %, from Table 1 of Malenica, Bibaut and van der Laan (500 draws).
PUBLISHED = {
    ("1a", 1000): (92.6, 94.0, 95.2, 95.4, 95.8),
    ("1a", 500): (90.0, 93.2, 93.8, 94.8, 94.6),
    ("1b", 1000): (92.6, 92.6, 93.0, 93.4, 93.8),
    ("1b", 500): (89.6, 90.2, 89.9, 90.8, 91.4),
}
LATER = np.arange(0, 801, 200)


def draw(method: str, scenario: str, run_in: int, seed: np.random.SeedSequence) -> dict[str, Any]:
    design: dict[str, Any] = {}
    analysis: dict[str, Any] = {}
    if method == "paper":
        analysis = {"rule": "final", "learner": OnlineSuperLearner()}
        design = {"sampler": SmoothSampler(learner=analysis["learner"]), "refit_every": 200}
    run = simulate(scenario, steps=run_in + 800, run_in=run_in, seed=seed, **design)
    return {
        "looks": [score(run, run.estimate(steps=steps, **analysis)) for steps in run_in + LATER]
    }


def save_figure(cells: dict[tuple[str, int], Results], path: str) -> None:
    """Draw the paper's Figure 1 from each cell's first draw."""
    figure = Figure(figsize=(9, 6), layout="constrained")
    for ax, ((scenario, run_in), results) in zip(
        figure.subplots(2, 2).flat, cells.items(), strict=True
    ):
        looks, steps = results[0]["looks"], run_in + LATER
        axes(ax, "Steps", "Mean outcome under the rule").set(
            title=f"Simulation {scenario}, {run_in} balanced steps", xticks=steps
        )
        ax.errorbar(
            steps,
            column(looks, "estimate"),
            column(looks, "width") / 2,
            fmt="*",
            color=INK,
            capsize=3,
            label="estimate, 95% interval",
        )
        ax.plot(steps, column(looks, "truth"), "x", color=ACCENT, label="truth", zorder=3)
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    figure.savefig(path, dpi=90)


def main() -> None:
    run, options = start(__doc__, 500, method="paper", figure="docs/pictures/figure1.png")
    started = time.monotonic()
    cells = {
        key: run(partial(draw, options.method, *key), seed) for seed, key in enumerate(PUBLISHED)
    }
    minutes, coverage = (time.monotonic() - started) / 60, []
    header(
        "simulation",
        "run-in",
        "steps",
        "paper's coverage, %",
        *INTERVAL_COLUMNS,
        "10⁴ × mean SE²",
        "10⁴ × variance of the error",
    )
    for (scenario, run_in), results in cells.items():
        for look, published in enumerate(PUBLISHED[scenario, run_in]):
            scores = [own["looks"][look] for own in results]
            coverage.append(column(scores, "covered").mean())
            variances = (
                (column(scores, "std_error") ** 2).mean(),
                (column(scores, "estimate") - column(scores, "truth")).var(ddof=1),
            )
            row(
                scenario,
                run_in,
                run_in + LATER[look],
                published,
                *interval_cells(scores),
                *(f"{1e4 * own:.2f}" for own in variances),
            )
    print(
        f"\nMean coverage {np.mean(coverage):.1%}, from {min(coverage):.1%} to "
        f"{max(coverage):.1%}; {minutes:.1f} minutes."
    )
    if options.method == "paper":
        save_figure(cells, options.figure)


if __name__ == "__main__":
    main()
