"""From the flags of ``simulate`` and ``plan`` to a scenario and a sampler."""

from pathlib import Path

from design import PilotScenario, Sampler, Scenario, get_scenario
from design.sampling.samplers import make_sampler
from design.study.built_in import SCENARIOS
from design.user_code import load_object, names_code
from hal.common.errors import InputError
from haltrial.cli import output, parsing
from haltrial.cli.groups import Columns, Design, Main, Past, Pilot, Reading
from haltrial.cli.inputs import make_context, make_roles
from haltrial.files.study import check_file_order, read_study
from haltrial.files.table import Table


def choose_sampler(design: Design) -> Sampler:
    given = parsing.settings("--set", design.setting)
    return make_sampler(
        load_object(design.sampler) if names_code(design.sampler) else design.sampler,
        {name: parsing.number_or_text(value) for name, value in given.items()},
    )


def choose_scenario(name: str, pilot: Pilot, columns: Columns, reading: Reading) -> Scenario:
    if name in SCENARIOS or names_code(name) or not (Path(name).is_file() or pilot.treatment):
        given = vars(pilot) | vars(columns)
        for flag in ("treatment", "outcome", "covariates", "lags", "bounds", "smaller_is_better"):
            if given[flag]:
                raise InputError(
                    f"--{flag.replace('_', '-')} describes a pilot file, and {name!r} is not one."
                )
        return get_scenario(name)
    if not (pilot.treatment and pilot.outcome):
        raise InputError(
            f"To fit a scenario to {name}, name its columns with --treatment and --outcome."
        )
    table = Table(Path(name), reading, [pilot.treatment, pilot.outcome])
    context = make_context(table, columns.covariates, Past(lags=pilot.lags))
    roles = make_roles(table, Main(treatment=pilot.treatment, outcome=pilot.outcome), columns)
    data = read_study(table, roles, context.columns)
    if data.time is None and not pilot.file_order:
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
        smaller_is_better=pilot.smaller_is_better,
        bounds=parsing.bounds(pilot.bounds),
        learner=parsing.learner(pilot.learner),
    )
    low, high = scenario.effect_range
    output.say(
        f"In the scenario fitted to the pilot, the effect of treatment runs from {low:.3g} "
        f"to {high:.3g}."
    )
    return scenario
