"""Results go to standard output; notes and progress to standard error."""

import json
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hal.common.errors import InputError


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def show(as_json: bool, fields: Any, lines: Iterable[str]) -> None:
    print(json.dumps(fields, indent=2, allow_nan=False) if as_json else "\n".join(lines))


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Lay out a table whose first column is text and whose others are numbers."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return [
        "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]).rstrip() for row in rows
    ]


@contextmanager
def progress(description: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances a bar."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    with Progress(
        *Progress.get_default_columns(),
        MofNCompleteColumn(),
        console=Console(stderr=True),
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task(description, total=total)
        yield lambda count: bar.advance(task, count)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Yield a list that, afterwards, holds the warnings raised, so that they join the results."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield messages
    messages += dict.fromkeys(str(own.message) for own in caught)


def announce_compiling() -> None:
    """Say so, once, if Numba finds nothing in its cache."""
    from numba.core import event

    class Announcer(event.Listener):
        said = False

        def on_start(self, _: Any) -> None:
            if not Announcer.said:
                Announcer.said = True
                say("Compiling the solver. This happens once, and takes about half a minute.")

        def on_end(self, _: Any) -> None:
            """Say nothing more."""

    event.register("numba:compile", Announcer())


def check_output(flag: str, path: Path | None, *inputs: Path | None) -> None:
    """Refuse, before any work, a file that cannot be written or that would destroy data."""
    if path is None:
        return
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"{flag} {path} must name a file in a folder that exists.")
    if path.is_file():
        with path.open("rb") as file:
            is_database = file.read(15) == b"SQLite format 3"
        if is_database or any(
            own is not None and own.exists() and path.samefile(own) for own in inputs
        ):
            raise InputError(f"{flag} {path} would overwrite your data. Choose another name.")
    if flag == "--plot" and path.suffix.lower() not in (".png", ".svg", ".pdf", ".jpg"):
        raise InputError(f"{flag} {path} must end in .png, .svg, .pdf or .jpg.")


def save_plot(path: Path, draws: Sequence[Callable[..., Any]]) -> None:
    """Draw panels, up to three to a row."""
    from matplotlib.figure import Figure

    across = min(len(draws), 3)
    down = -(-len(draws) // across)
    figure = Figure(figsize=(3 + 3.2 * across, 1.4 + 2.6 * down), layout="constrained")
    for number, draw in enumerate(draws, 1):
        draw(ax=figure.add_subplot(down, across, number))
    figure.savefig(path, dpi=110)
    say(f"Saved the plot to {path}.")


def save_page(page: Any, path: Path) -> None:
    page.write(path)
    say(f"Saved the report to {path}.")
