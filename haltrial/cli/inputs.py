"""From a command's flags to a study's columns and context."""

from collections.abc import Callable

from design.user_code import load_object
from haltrial.cli import parsing
from haltrial.cli.groups import Columns, Past
from haltrial.cli.parsing import Number
from haltrial.files.study import Roles
from haltrial.files.table import Table
from tmle import Context


def make_roles(
    columns: Columns, treatment: str, outcome: str, propensity: str | None, available: str | None
) -> Roles:
    return Roles(
        treatment=treatment,
        outcome=outcome,
        treated=columns.treated,
        event=columns.event,
        propensity=propensity,
        id=columns.id,
        time=columns.time,
        available=available,
        categorical=parsing.names(columns.categorical),
    )


def make_context(table: Table, covariates: str | None, past: Past) -> Context:
    """Read the context's flags, with each column spelt as the file's header."""

    def pairs(flag: str, text: str | None, convert: Callable[[str], Number]) -> dict[str, Number]:
        return {table.find(name): x for name, x in parsing.pairs(flag, text, convert).items()}

    return Context(
        current=[*map(table.find, parsing.names(covariates))],
        lags=pairs("--lags", past.lags, int),
        running=[*map(table.find, parsing.names(past.running))],
        rolling=pairs("--rolling", past.rolling, int),
        ewma=pairs("--ewma", past.ewma, float),
        functions={given.rpartition(":")[2]: load_object(given) for given in past.function or ()},
    )
