"""Print Markdown tables a row at a time."""

from typing import Any

from design.study.measures import mean_with_error


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: object) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))


def mean(values: Any, digits: int = 3, scale: float = 1) -> str:
    """Format a mean and its Monte Carlo error."""
    value, error = mean_with_error(values)
    return f"{scale * value:.{digits}f} ± {scale * error:.{digits}f}"


def percent(values: Any) -> str:
    return mean(values, 1, 100)
