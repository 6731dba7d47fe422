"""Draws per second with one worker and with two: ``python -m benchmarks.workers``."""

import time

from benchmarks.tables import header, row
from design import run_study

DRAWS = 200


def main() -> None:
    run_study("crossing", draws=1)  # compiles, if need be
    header("workers", "draws per second, start-up included", "against one worker")
    rates = []
    for jobs in (1, 2):
        started = time.perf_counter()
        run_study("crossing", draws=DRAWS, jobs=jobs)
        rates.append(DRAWS / (time.perf_counter() - started))
        row(jobs, f"{rates[-1]:.2f}", f"{rates[-1] / rates[0]:.2f} ×")


if __name__ == "__main__":
    main()
