"""``haltrial blip``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from hal.common.errors import InputError
from haltrial.cli import options, output
from haltrial.cli.destinations import check_outputs
from haltrial.cli.groups import Columns, Reading, expanded

if TYPE_CHECKING:
    from haltrial.files.study import Roles
    from haltrial.files.table import Table


@expanded
def blip(
    file: options.File,
    *,
    treatment: options.Treatment,
    outcome: options.Outcome,
    propensity: options.Propensity = None,
    columns: Columns,
    smaller_is_better: options.SmallerIsBetter = False,
    level: options.Level = 0.95,
    seed: options.Seed = 0,
    save: Annotated[Path | None, options.text("Save the model, for hal.load.", "OUT.json")] = None,
    report: options.Report = None,
    as_json: options.Json = False,
    reading: Reading,
) -> None:
    """Estimate the average effect of a treatment, and how it varies with covariates.

    Rows are independent, unless --id groups them or --time makes them a series. Without
    --covariates, every other column is taken to be measured before treatment.
    """
    import pandas as pd

    from hal import HALBlip
    from hal.common.checks import check_between
    from haltrial.cli import parsing
    from haltrial.cli.inputs import make_roles
    from haltrial.files.study import read_study, role_columns
    from haltrial.files.table import Table
    from haltrial.report import findings
    from haltrial.report.page import blip_page, main_terms
    from tmle.series import time_order

    check_between("--level", level, 0, 1)
    check_outputs({"--save": save, "--report": report}, file)
    table, covariates = Table(file, reading, [treatment, outcome]), columns.covariates
    roles = make_roles(columns, treatment, outcome, propensity, None)
    used = (
        _other_columns(table, roles)
        if covariates is None
        else list(dict.fromkeys(map(table.find, parsing.names(covariates))))
    )
    for name in set(used) & set(role_columns(table, roles)[:2]):
        raise InputError(
            f"--covariates has {name!r}, which is the treatment or the outcome. Remove it."
        )
    data = read_study(table, roles, used)
    if data.time is None:
        # Independent rows have no order, so the file's order is not allowed to pick the folds.
        keys = [data.outcome, data.treatment, *sorted(used, key=str.casefold)]
        frame = data.frame.sort_values([*keys, *(name for name in data.frame if name not in keys)])
    else:
        people = pd.factorize(
            data.frame[data.id] if data.id else pd.Series(0, data.frame.index), sort=True
        )[0]
        frame = data.frame.iloc[time_order(data.frame[data.time], people)]
    X = frame[used] if used else pd.DataFrame({"(no covariates)": 0.0}, frame.index)

    with output.collecting_warnings() as cautions:
        model = HALBlip(time_ordered=data.time is not None, random_state=seed).fit(
            X,
            frame[data.outcome],
            frame[data.treatment],
            frame[data.propensity] if isinstance(data.propensity, str) else data.propensity,
            groups=frame[data.id] if data.id else None,
        )
    notes, terms = table.notes, main_terms(model)
    if propensity is None:
        notes.append("The propensity is estimated, assuming no confounding beyond the covariates.")
    if model.regressor_.grown_from_ is not None:
        notes.append(
            "Interactions were sought only among: "
            f"{', '.join(model.regressor_.grown_from_) or 'none'}."
        )
    fields = findings.estimate_fields(model.average_effect_, level)
    fields |= {
        "terms": [{"term": term, "coef": coef} for term, coef in terms],
        "notes": notes,
        "warnings": cautions,
    }
    lines = [
        f"{findings.effect_finding(model.average_effect_, data.outcome, level)} "
        f"({fields['n']:,} rows)",
        "",
    ]
    if len(terms) > 1:
        lines += [
            f"Main terms of the blip ({len(terms) - 1} of {len(model.regressor_.coef_)}), which "
            "add up to the effect in a row:"
        ]
    else:
        lines += ["No covariate is seen to change the effect. The blip is a constant:"]
    lines += [f"  {term}: {coef:+.3g}" for term, coef in terms]
    output.show(
        as_json, fields, [*lines, "", *notes, *(f"Warning: {caution}" for caution in cautions)]
    )
    if save is not None:
        model.save(save)
    if report is not None:
        settings = {
            "File": file.name,
            "Treatment": data.treatment,
            "Outcome": data.outcome,
            "Covariates": ", ".join(used) or "none",
        }
        settings["Probability of treatment"] = str(data.propensity or "estimated")
        page = blip_page(
            model,
            X,
            f"Effect of {data.treatment} on {data.outcome}",
            data.outcome,
            smaller_is_better,
            settings,
            level,
            notes,
        )
        page.warnings = cautions
        output.save_page(page, report)


def _other_columns(table: "Table", roles: "Roles") -> list[str]:
    from haltrial.files.study import role_columns

    taken, forced = role_columns(table, roles), set(map(table.find, roles.categorical))
    others = sorted((name for name in table.names if name not in taken), key=str.casefold)
    skipped = [
        name
        for name in others
        if not table.cells(name).count() or (name not in forced and table.is_identifier(name))
    ]
    used = [name for name in others if name not in skipped]
    if skipped:
        table.notes.append(f"Left out as empty, dates or identifiers: {', '.join(skipped)}.")
    table.notes.append(
        "Taken as measured before treatment (--covariates changes that): "
        f"{', '.join(used) or 'nothing'}."
    )
    return used
