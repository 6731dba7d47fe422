"""Flags that several commands share."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

_COLUMNS, _FILE, _RUNNING = "Columns", "Reading the file", "Running the draws"


def text(description: str, metavar: str, panel: str | None = None, *names: str) -> object:
    return Option(
        *names, help=description, metavar=metavar, rich_help_panel=panel, show_default=False
    )


def with_flags(template: Callable[..., None]) -> Callable[[Any], Any]:
    """Give a command the parameters of ``template`` too, which it gets as keywords."""

    def decorate(command: Any) -> Any:
        *own, _ = inspect.signature(command).parameters.values()
        first, *rest = inspect.signature(template).parameters.values()
        command.__signature__ = inspect.Signature([first, *own, *rest])
        command.__annotations__ = template.__annotations__ | command.__annotations__
        return command

    return decorate


Json = Annotated[bool, Option("--json", help="Print the results as JSON.")]
Level = Annotated[float, Option(help="Confidence level.")]
Seed = Annotated[int, Option(help="Seed for all randomness.")]
Report = Annotated[Path | None, text("Write an HTML page.", "OUT.html")]
Plot = Annotated[Path | None, text("Save a plot.", "OUT.png")]
Rule = Annotated[
    str,
    Option(
        help="sequential, final, 0, 1, a probability, a condition such as 'stress >= 5', "
        "or FILE.py:function."
    ),
]
Baseline = Annotated[str | None, text("Another rule, whose value is subtracted.", "RULE")]
Learner = Annotated[str, Option(help="hal, working-model, super-learner, or FILE.py:estimator.")]
SmallerIsBetter = Annotated[bool, Option("--smaller-is-better", help="Aim for a low outcome.")]
Bounds = Annotated[str | None, text("The outcome's possible range.", "LOW,HIGH")]

File = Annotated[Path, Argument(help="A CSV, TSV, xlsx or Parquet file.", show_default=False)]
Treatment = Annotated[str, text("The binary treatment.", "COL", _COLUMNS)]
Outcome = Annotated[str, text("The outcome.", "COL", _COLUMNS)]
Propensity = Annotated[
    str | None, text("The probability of treatment. Estimated if not given.", "COL|P", _COLUMNS)
]
Covariates = Annotated[
    str | None, text("Columns measured before their row's treatment.", "A,B", _COLUMNS)
]
Lags = Annotated[str | None, text("Earlier values: lags 1 to k of each.", "Y:1,W:2", _COLUMNS)]
Id = Annotated[str | None, text("The participant, if there are several.", "COL", _COLUMNS)]
Time = Annotated[str | None, text("Numbers or dates that order the rows.", "COL", _COLUMNS)]
Available = Annotated[str | None, text("Whether each step was randomised.", "COL", _COLUMNS)]
Treated = Annotated[str | None, text("The treatment label that counts as 1.", "LABEL", _COLUMNS)]
Event = Annotated[str | None, text("The outcome label that counts as 1.", "LABEL", _COLUMNS)]
Categorical = Annotated[str | None, text("Covariates to keep as labels.", "A,B", _COLUMNS)]

Encoding = Annotated[str | None, text("A code page, such as cp1250.", "NAME", _FILE)]
Delimiter = Annotated[str | None, text("What separates cells.", "CHAR|tab", _FILE)]
Decimal = Annotated[str | None, text("The decimal mark.", ".|,", _FILE)]
Sheet = Annotated[str | None, text("The sheet of a workbook.", "NAME", _FILE)]
DateOrder = Annotated[str | None, text("How to read 01/02/2026.", "dmy|mdy", _FILE)]
Missing = Annotated[
    list[str] | None, text("One more way of writing a missing value.", "TEXT", _FILE)
]
FileOrder = Annotated[
    bool,
    Option(
        "--file-order", help="The rows are in time order, however they look.", rich_help_panel=_FILE
    ),
]

Draws = Annotated[int, Option(help="Simulated trials.", rich_help_panel=_RUNNING)]
Jobs = Annotated[
    int, Option(help="Worker processes; -1 for one on each core.", rich_help_panel=_RUNNING)
]
Scheduler = Annotated[str | None, text("Run on this Dask cluster instead.", "ADDRESS", _RUNNING)]
Cache = Annotated[
    Path | None,
    text("Where finished draws are kept. By default, in your cache folder.", "DIR", _RUNNING),
]
