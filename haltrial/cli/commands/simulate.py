"""``haltrial simulate`` and ``haltrial plan``."""

import dataclasses
import os
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from hal.common.errors import InputError
from haltrial.cli import options, output

if TYPE_CHECKING:
    from design import Scenario

_PILOT = "A scenario fitted to a pilot file"
ScenarioName = Annotated[
    str,
    Argument(
        help="1a, 1b, crossing, null, weak, non-monotone, continuous; your own FILE.py; "
        "or a file of pilot data.",
        show_default=False,
    ),
]
SamplerName = Annotated[
    str,
    Option(
        help="balanced, smooth, hal-ci, hal-ensemble, thompson, contrast, linear-thompson, "
        "or FILE.py:sampler."
    ),
]
Setting = Annotated[
    list[str] | None,
    options.text("A setting of the sampler, such as c=0.2.", "NAME=VALUE", None, "--set"),
]
RunIn = Annotated[int, Option(help="Steps randomised one to one at the start.")]
RefitEvery = Annotated[int, Option(help="Steps between the sampler's fits.")]
PilotColumn = Annotated[str | None, options.text("As in analyze.", "COL", _PILOT)]
_PLOTTED = (
    "bias",
    "width",
    "regret",
    "avoidable_regret",
    "share_on_better_arm",
    "final_rule_value",
)


def _scenario(given: dict[str, Any]) -> "Scenario":
    from design import PilotScenario, get_scenario
    from design.study.built_in import SCENARIOS
    from design.user_code import names_code
    from haltrial.cli import parsing
    from haltrial.cli.value import context_columns
    from haltrial.files.grid import FileOptions
    from haltrial.files.study import Roles, check_file_order, read_study
    from haltrial.files.table import Table
    from tmle import Context

    name = given["scenario"]
    if name in SCENARIOS or names_code(name) or not (Path(name).is_file() or given["treatment"]):
        for flag in ("treatment", "outcome", "covariates", "lags", "bounds", "smaller_is_better"):
            if given[flag]:
                raise InputError(
                    f"--{flag.replace('_', '-')} describes a pilot file, and {name!r} is not one."
                )
        return get_scenario(name)
    if not (given["treatment"] and given["outcome"]):
        raise InputError(
            f"To fit a scenario to {name}, name its columns with --treatment and --outcome."
        )
    reading = FileOptions(**{own.name: given[own.name] for own in dataclasses.fields(FileOptions)})
    table = Table(Path(name), reading, [given["treatment"], given["outcome"]])
    context = Context(**context_columns(table, given["covariates"], given["lags"]))
    roles = {
        flag: given[flag]
        for flag in ("treatment", "outcome", "treated", "event", "id", "time", "available")
    }
    data = read_study(
        table, Roles(**roles, categorical=parsing.names(given["categorical"])), context.columns
    )
    if data.time is None and not given["file_order"]:
        check_file_order(table, data)
    for note in table.notes:
        output.say(note)
    scenario = PilotScenario(
        data.frame,
        data.treatment,
        data.outcome,
        context,
        id=data.id,
        time=data.time,
        available=data.available,
        smaller_is_better=given["smaller_is_better"],
        bounds=parsing.bounds(given["bounds"]),
        learner=parsing.learner(given["learner"]),
    )
    low, high = scenario.effect_range
    output.say(
        f"In the scenario fitted to the pilot, the effect of treatment runs from {low:.3g} "
        f"to {high:.3g}."
    )
    return scenario


def _run(function: Any, given: dict[str, Any], **own: Any) -> Any:
    """Call `run_study` or `plan` with the flags that the two commands share."""
    from design.sampling.samplers import make_sampler
    from design.user_code import load_object, names_code
    from haltrial.cli import parsing

    output.check_output("--plot", given["plot"] and Path(given["plot"]))
    output.announce_compiling()
    settings = {
        name: parsing.number_or_text(value)
        for name, value in parsing.settings("--set", given["setting"]).items()
    }
    sampler = make_sampler(
        load_object(given["sampler"]) if names_code(given["sampler"]) else given["sampler"],
        settings,
    )
    home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    own |= {
        name: given[name]
        for name in ("draws", "run_in", "refit_every", "level", "seed", "jobs", "scheduler")
    }
    own |= parsing.rules(given["rule"], given["baseline"]) | {
        "cache": given["cache"] or Path(home, "haltrial")
    }
    scenario = _scenario(given)
    with output.progress("Simulating trials", given["draws"]) as advance:
        return function(scenario, sampler, progress=advance, **own)


def _shared_flags(
    scenario: ScenarioName,
    sampler: SamplerName = "hal-ci",
    setting: Setting = None,
    run_in: RunIn = 100,
    refit_every: RefitEvery = 100,
    rule: options.Rule = "sequential",
    baseline: options.Baseline = None,
    level: options.Level = 0.95,
    seed: options.Seed = 0,
    plot: options.Plot = None,
    as_json: options.Json = False,
    draws: options.Draws = 200,
    jobs: options.Jobs = 1,
    scheduler: options.Scheduler = None,
    cache: options.Cache = None,
    treatment: PilotColumn = None,
    outcome: PilotColumn = None,
    learner: Annotated[
        str,
        Option(
            help="The model of the pilot's outcome: hal, working-model or super-learner.",
            rich_help_panel=_PILOT,
        ),
    ] = "hal",
    smaller_is_better: options.SmallerIsBetter = False,
    bounds: options.Bounds = None,
    covariates: options.Covariates = None,
    lags: options.Lags = None,
    id: options.Id = None,
    time: options.Time = None,
    available: options.Available = None,
    treated: options.Treated = None,
    event: options.Event = None,
    categorical: options.Categorical = None,
    encoding: options.Encoding = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    date_order: options.DateOrder = None,
    missing: options.Missing = None,
    file_order: options.FileOrder = False,
) -> None:
    """Only its signature is used: the flags of both commands."""


@options.with_flags(_shared_flags)
def simulate(
    steps: Annotated[int, Option(help="Steps in each trial.")] = 1000, **given: Any
) -> None:
    """Measure a design by simulation: coverage, width, regret and the final rule's value."""
    from design import plot_study, run_study

    study = _run(run_study, given, steps=steps)
    fields = study.to_dict()
    rows = [
        [
            name.replace("_", " "),
            *(
                "-" if own[key] is None else f"{own[key]:.{digits}g}"
                for key, digits in (("mean", 4), ("mc_error", 2))
            ),
        ]
        for name, own in fields["measures"].items()
    ]
    heading = (
        f"{fields['draws']} trials of {steps:,} steps: {given['scenario']}, "
        f"{given['sampler']} sampler; {fields['failed']} failed"
    )
    output.show(
        given["as_json"],
        fields,
        [heading, "", *output.aligned([["", "mean", "Monte Carlo error"], *rows]), *study.notes],
    )
    if study.draws.empty:
        output.say(f"Error: {study.notes[0]}")
        raise typer.Exit(2)
    if given["plot"] is not None:
        output.save_plot(
            given["plot"], [partial(plot_study, study, measure) for measure in _PLOTTED]
        )


@options.with_flags(_shared_flags)
def plan(
    width: Annotated[float | None, Option(help="The interval's full width wanted.")] = None,
    power: Annotated[float | None, Option(help="The chance wanted of beating --baseline.")] = None,
    max_steps: Annotated[int, Option(help="The longest trial to consider.")] = 2000,
    **given: Any,
) -> None:
    """Find how many steps a trial needs for an interval width, or for power against a baseline."""
    from design import plan as find_plan
    from design import plot_plan

    found = _run(find_plan, given, width=width, power=power, max_steps=max_steps)
    measures = list(found.table.columns[::2])
    rows = [
        [f"{steps:,}", *(f"{own[name]:.3g} ± {own[f'{name}_mc_error']:.2g}" for name in measures)]
        for steps, own in found.table.iloc[::-3][::-1].iterrows()
    ]
    output.show(
        given["as_json"],
        found.to_dict(),
        [str(found), "", *output.aligned([["steps", *measures], *rows])],
    )
    if given["plot"] is not None:
        output.save_plot(given["plot"], [partial(plot_plan, found)])
