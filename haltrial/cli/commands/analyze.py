"""``haltrial analyze``."""

from typing import Annotated

from typer import Option

from haltrial.cli import options, output


def analyze(
    file: options.File,
    treatment: options.Treatment,
    outcome: options.Outcome,
    propensity: options.Propensity = None,
    covariates: options.Covariates = None,
    lags: options.Lags = None,
    running: Annotated[
        str | None, options.text("Means over all earlier steps.", "A,B", "Columns")
    ] = None,
    rolling: Annotated[
        str | None, options.text("Means over the last k steps.", "Y:7", "Columns")
    ] = None,
    ewma: Annotated[
        str | None, options.text("Weighted means, by half-life.", "Y:5", "Columns")
    ] = None,
    function: Annotated[
        list[str] | None,
        options.text("Your own function of the earlier rows.", "FILE.py:NAME", "Columns"),
    ] = None,
    id: options.Id = None,
    time: options.Time = None,
    available: options.Available = None,
    treated: options.Treated = None,
    event: options.Event = None,
    categorical: options.Categorical = None,
    rule: options.Rule = "sequential",
    baseline: options.Baseline = None,
    learner: options.Learner = "hal",
    smaller_is_better: options.SmallerIsBetter = False,
    bounds: options.Bounds = None,
    warm_up: Annotated[int, Option(help="Steps before the first fit.")] = 20,
    level: options.Level = 0.95,
    seed: options.Seed = 0,
    report: options.Report = None,
    as_json: options.Json = False,
    encoding: options.Encoding = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    date_order: options.DateOrder = None,
    missing: options.Missing = None,
    file_order: options.FileOrder = False,
) -> None:
    """Estimate a treatment rule's value from a series, by TMLE.

    For the average effect of treatment, use --rule 1 --baseline 0.
    """
    from design.user_code import load_object
    from hal.common.checks import check_between
    from haltrial.cli import parsing
    from haltrial.cli.value import context_columns, describe_value
    from haltrial.files.grid import FileOptions
    from haltrial.files.study import Roles, check_file_order, read_study
    from haltrial.files.table import Table
    from tmle import Context, estimate_value

    check_between("--level", level, 0, 1)
    output.check_output("--report", report, file)
    rules, chosen_learner = parsing.rules(rule, baseline), parsing.learner(learner)
    table = Table(
        file,
        FileOptions(encoding, delimiter, decimal, sheet, date_order, missing),
        [treatment, outcome],
    )
    functions = {
        reference.rpartition(":")[2]: load_object(reference) for reference in function or ()
    }
    context = Context(
        **context_columns(table, covariates, lags, running, rolling, ewma), functions=functions
    )
    roles = Roles(
        treatment,
        outcome,
        treated,
        event,
        propensity,
        id,
        time,
        available,
        parsing.names(categorical),
    )
    needed = [name for name in table.names if not table.is_identifier(name)] if functions else []
    data = read_study(table, roles, [*context.columns, *needed])
    if time is None and not file_order:
        check_file_order(table, data)

    output.announce_compiling()
    with output.collecting_warnings() as cautions:
        result = estimate_value(
            data.frame,
            data.treatment,
            data.outcome,
            data.propensity,
            context,
            **rules,
            learner=chosen_learner,
            id=data.id,
            time=data.time,
            available=data.available,
            smaller_is_better=smaller_is_better,
            bounds=parsing.bounds(bounds),
            warm_up=warm_up,
            random_state=seed,
        )
    if context.current:
        table.notes.append(
            f"Taken as measured before their row's treatment: {', '.join(context.current)}."
        )
    output.show(as_json, *describe_value(result, data.outcome, level, table.notes, cautions))
    if report is not None:
        from haltrial.report.page import value_page

        settings = {
            "File": file.name,
            "Treatment": data.treatment,
            "Outcome": f"{data.outcome} ({'smaller' if smaller_is_better else 'larger'} is better)",
            "Probability of treatment": data.propensity or "estimated",
            "Context": ", ".join(result.contexts) or "none",
            "Rule": rule,
            "Baseline": baseline or "none",
            "Learner": learner,
        }
        page = value_page(
            result,
            f"Effect of {data.treatment} on {data.outcome}",
            data.outcome,
            settings,
            level,
            table.notes,
        )
        page.warnings = cautions
        output.save_page(page, report)
