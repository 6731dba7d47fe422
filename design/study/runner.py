"""Run seeded draws through joblib or Dask, keeping each as it finishes."""

import json
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import joblib
import numpy as np

from design.study.fingerprint import fingerprint
from hal.blip.intervals import one_thread
from hal.common.checks import check_count, count_threads
from hal.common.errors import InputError

#: Takes a seed and returns a dict of JSON's types.
Draw = Callable[[np.random.SeedSequence], dict[str, Any]]
MAX_DRAWS = 1_000_000


@dataclass(frozen=True)
class Runner:
    """Where draws run and where they are kept. None of it changes a result."""

    jobs: int = 1
    scheduler: str | None = None
    cache: str | os.PathLike[str] | None = None
    progress: Callable[[int], None] | None = None  # told how many more draws are done

    def run(self, draw: Draw, n_draws: int, seed: int) -> list[dict[str, Any]]:
        """Return each draw's result, in order. A failed one has "error", and is not kept."""
        if check_count("draws", n_draws, 1) > MAX_DRAWS:
            raise InputError(f"draws must be at most {MAX_DRAWS:,}; got {n_draws:,}.")
        check_count("seed", seed, 0)
        done: dict[int, dict[str, Any]] = {}
        with ExitStack() as stack:
            file = None
            if self.cache is not None:
                Path(self.cache).mkdir(parents=True, exist_ok=True)
                path = Path(self.cache, f"{fingerprint([draw, seed])}.jsonl")
                file = stack.enter_context(path.open("ab", buffering=0))
                done = _read_kept(path)
            wanted = [number for number in range(n_draws) if number not in done]
            report = self.progress or (lambda _: None)
            report(n_draws - len(wanted))
            for line in self._lines(draw, wanted, seed):
                result = json.loads(line)
                done[result["draw"]] = result
                if file is not None and "error" not in result:
                    # The newline comes first, to end whatever an interrupted run left unfinished.
                    file.write(f"\n{line}".encode())
                report(1)
        return [done[number] for number in range(n_draws)]

    def _lines(self, draw: Draw, wanted: list[int], seed: int) -> Iterator[str]:
        if self.scheduler is not None:
            yield from _on_dask(self.scheduler, draw, wanted, seed)
        elif wanted:
            with joblib.parallel_config(backend="loky", inner_max_num_threads=1):
                pool = joblib.Parallel(count_threads(self.jobs), return_as="generator_unordered")
                yield from pool(joblib.delayed(_run_one)(draw, number, seed) for number in wanted)


def _read_kept(path: Path) -> dict[int, dict[str, Any]]:
    kept = {}
    for line in path.read_bytes().splitlines():
        try:
            result = json.loads(line)
            kept[result["draw"]] = result
        except (ValueError, KeyError, TypeError):
            continue  # cut off in mid-write, so it is run again
    return kept


def _failure(number: int, error: BaseException) -> str:
    return json.dumps({"draw": number, "error": f"{type(error).__name__}: {error}"})


def _run_one(draw: Draw, number: int, seed: int) -> str:
    try:
        with one_thread(), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = draw(np.random.SeedSequence(seed, spawn_key=(number,)))
        raised = sorted(
            {str(own.message) for own in caught if issubclass(own.category, UserWarning)}
        )
        return json.dumps({"draw": number} | result | ({"warnings": raised} if raised else {}))
    except Exception as error:
        return _failure(number, error)


def _on_dask(address: str, draw: Draw, wanted: list[int], seed: int) -> Iterator[str]:
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError:
        raise InputError(
            "A scheduler needs Dask. Install haltrial with its 'dask' extra."
        ) from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except OSError as error:
        raise InputError(
            f"No Dask scheduler answered at {address}. Start one, or check the address."
        ) from error
    with client:
        futures = client.map(lambda number: _run_one(draw, number, seed), wanted, pure=False)
        numbers = {future.key: number for future, number in zip(futures, wanted, strict=True)}
        # Dask itself runs a dead worker's draws again elsewhere, a few times.
        for future in as_completed(futures, loop=client.loop):
            try:
                yield future.result()
            except KilledWorker:
                yield _failure(numbers[future.key], RuntimeError("its workers kept dying"))
