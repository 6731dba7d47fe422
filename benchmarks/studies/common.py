"""What the studies share: their flags, the runner, and the scoring of an interval."""

import argparse
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from benchmarks.tables import mean, percent
from design import Simulation
from design.study.measures import spread_ratio
from design.study.monte_carlo import sort_results
from design.study.runner import Draw, Runner
from tmle import ValueEstimate

Results = list[dict[str, Any]]
INTERVAL_COLUMNS = ("coverage, %", "width", "SE / spread")


def start(
    description: str | None, draws: int | None, **flags: str
) -> tuple[Callable[..., Results], argparse.Namespace]:
    """Parse the flags, and return a function that runs one cell from its seed.

    If ``draws`` is None, each cell has a usual number of its own.
    """
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--draws", type=int, default=draws)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--cache", default=".studies", help="where finished draws are kept")
    for name, default in flags.items():
        parser.add_argument(f"--{name.replace('_', '-')}", default=default)
    options = parser.parse_args()

    def run(draw: Draw, seed: int, usual_draws: int = 0) -> Results:
        finished, _, notes = sort_results(
            Runner(options.jobs, cache=options.cache).run(draw, options.draws or usual_draws, seed)
        )
        for note in notes:
            print(f"NOTE: {note}")
        return finished

    return run, options


def score(run: Simulation, result: ValueEstimate) -> dict[str, Any]:
    (lower, upper), truth = result.conf_int(), run.truth(result)
    return {
        "estimate": result.estimate,
        "std_error": result.std_error,
        "truth": truth,
        "covered": lower <= truth <= upper,
        "width": upper - lower,
        "warned": bool(result.diagnostics.warnings),
    }


def column(scores: Sequence[dict[str, Any]], name: str) -> np.ndarray:
    return np.array([own[name] for own in scores], float)


def interval_cells(scores: Sequence[dict[str, Any]]) -> list[str]:
    """Format `INTERVAL_COLUMNS` for the scores of one cell."""
    errors = column(scores, "estimate") - column(scores, "truth")
    ratio, error = spread_ratio(column(scores, "std_error"), errors)
    return [
        percent(column(scores, "covered")),
        mean(column(scores, "width"), 4),
        f"{ratio:.2f} ± {error:.2f}",
    ]
