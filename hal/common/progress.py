"""Show the progress of a long fit on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.status import Status

_PATIENCE = 2.0  # seconds


@contextmanager
def progress(verbose: bool | None) -> Iterator[Callable[[str], None]]:
    """Yield a function that reports a line: always, never, or (None) if a terminal waits."""
    if verbose:
        yield lambda text: print(f"HAL {text}", file=sys.stderr, flush=True)
        return
    if verbose is not None or sys.stderr is None or not sys.stderr.isatty():
        yield lambda _: None
        return
    started = time.monotonic()
    shown: list[Status] = []
    with ExitStack() as stack:

        def report(text: str) -> None:
            if not shown and time.monotonic() - started > _PATIENCE:
                from rich.console import Console

                shown.append(stack.enter_context(Console(stderr=True).status("HAL")))
            for status in shown:
                status.update(f"HAL {text}")

        yield report
