"""``haltrial trial``: a real trial, one command at a time."""

import sys
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from hal.common.errors import InputError
from hal.common.writing import write_whole
from haltrial.cli import options, output
from haltrial.cli.destinations import check_outputs, page_beside

if TYPE_CHECKING:
    from design import Protocol, Trial
    from haltrial.report.headline import Headline, Words
    from haltrial.report.story import Story
    from tmle import ValueEstimate

app = typer.Typer(help="Run a real trial, kept in one file.", no_args_is_help=True)
TrialFile = Annotated[Path, Argument(help="The trial's file.", show_default=False)]
Values = Annotated[
    list[str] | None,
    options.text("A covariate's value, or NA. Repeat for each.", "NAME=VALUE", None, "--set"),
]


def _open(path: Path) -> "Trial":
    from design import Trial

    return Trial.open(path)


@app.command()
def new(
    trial: TrialFile,
    protocol: Annotated[Path, options.text("The protocol.", "FILE.toml")],
    seed: Annotated[int | None, options.text("By default, drawn from the system.", "N")] = None,
    as_json: options.Json = False,
) -> None:
    """Start a trial. An existing file is never overwritten."""
    from design import Trial

    Trial.create(trial, protocol, seed).close()
    output.show(
        as_json,
        {"trial": str(trial)},
        [f"Created {trial}. It holds the seed, so keep it from anyone who should be blind."],
    )


@app.command()
def assign(
    trial: TrialFile,
    step: Annotated[
        int | None, options.text("The step meant, from 1. Giving it makes a retry safe.", "N")
    ] = None,
    values: Values = None,
    unavailable: Annotated[
        bool, Option("--unavailable", help="The person cannot be treated now.")
    ] = False,
    as_json: options.Json = False,
) -> None:
    """Randomise a step. Asked again for a step, it gives the same answer."""
    from haltrial.cli import parsing

    with _open(trial) as opened:
        answer = opened.assign(
            parsing.settings("--set", values), step=step, available=not unavailable
        )
    line = f"Step {answer.step}: unavailable, so not randomised and not treated."
    if answer.available:
        action = "treat" if answer.treatment else "do not treat"
        line = f"Step {answer.step}: treatment {answer.treatment} ({action})."
        line += f" The probability of treating was {answer.propensity:.3f}."
    if answer.blip is not None:
        line += f" Estimated effect: {answer.blip:+.3g}."
    level = None
    if answer.lower is not None:
        level = getattr(opened.protocol.sampler, "level", 0.95)
        line += f" The sampler's {100 * level:g}% interval, which is not for reporting, is"
        line += f" {answer.lower:+.3g} to {answer.upper:+.3g}."
    output.show(as_json, asdict(answer) | {"level": level}, [line])
    if answer.notice:
        output.say(f"Note: {answer.notice}")


@app.command()
def record(
    trial: TrialFile,
    outcome: Annotated[str, options.text("The outcome, or NA if it is missing.", "Y")],
    step: Annotated[
        int | None, options.text("By default the latest, if no other outcome is awaited.", "N")
    ] = None,
    values: Values = None,
    correct: Annotated[
        str | None, options.text("Replace what was recorded, keeping the old value.", "REASON")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Record a step's outcome, and the covariates measured after treatment."""
    from haltrial.cli import parsing

    if not outcome.strip():
        raise InputError("--outcome is empty. Give the value, or NA if it is missing.")
    with _open(trial) as opened:
        step = opened.record(
            outcome, parsing.settings("--set", values), step=step, correction=correct
        )
        stored = opened.recorded(step) or {}
    listed = ", ".join(
        f"{name} = {'missing' if value is None else value}" for name, value in stored.items()
    )
    output.show(as_json, {"step": step, "values": stored}, [f"Step {step} is recorded: {listed}."])


def _progress(
    opened: "Trial", rule: str, baseline: str | None
) -> tuple[dict[str, object], list[str], "ValueEstimate | None", list[str]]:
    """Return the trial's counts as fields and as sentences, its estimate if any, and cautions."""
    from hal.common.errors import TooFewRows
    from haltrial.cli import parsing

    rules, result = parsing.rules(rule, baseline), None
    log, pending, failure = opened.to_frame(), opened.pending, opened.refit_failure
    fields: dict[str, object] = {
        "steps": len(log),
        "randomised": int(log["available"].sum()),
        "pending": pending,
        "failed_refit": failure,
    }
    lines = [f"{len(log):,} steps so far, {fields['randomised']:,} of them randomised."]
    if pending:
        lines.append(
            f"Outcomes are awaited for {len(pending)} of them, the latest being: "
            f"{', '.join(map(str, pending[-10:]))}."
        )
    with output.collecting_warnings() as cautions:
        try:
            result = opened.estimate(*rules)
        except TooFewRows:
            lines.append("There are too few steps with outcomes for an estimate yet.")
    if failure:
        cautions.append(
            f"The last refit failed ({failure}), so the trial is using the model before it."
        )
    return fields, lines, result, [*cautions, *(result.diagnostics.warnings if result else ())]


def _findings(
    protocol: "Protocol", result: "ValueEstimate", level: float, cautions: list[str]
) -> tuple["Headline", "Story | None", "Words"]:
    """Put an estimate into words, adding to ``cautions`` any warning on the way."""
    from haltrial.cli.value import story_of
    from haltrial.report.headline import Words, of_value

    words = Words(protocol.outcome.name, None, protocol.outcome.direction == "smaller")
    with output.collecting_warnings() as raised:
        story = story_of(result, words, level)
    cautions += raised
    return of_value(result, words, level), story, words


@app.command()
def status(
    trial: TrialFile,
    rule: options.Rule = "sequential",
    baseline: options.Baseline = None,
    level: options.Level = 0.95,
    as_json: options.Json = False,
) -> None:
    """Show the current estimate, with the confidence sequence."""
    from haltrial.cli.value import describe_value

    with _open(trial) as opened:
        fields, lines, result, cautions = _progress(opened, rule, baseline)
    more: dict[str, object] = dict.fromkeys(
        ["estimate", "std_error", "lower", "upper", "confidence_sequence"]
    ) | {"n": 0, "warnings": cautions}
    text = [f"Warning: {caution}" for caution in cautions]
    if result is not None:
        head, story, _ = _findings(opened.protocol, result, level, cautions)
        more, text = describe_value(result, head, story, (), cautions)
    output.show(as_json, fields | more, lines + text)


@app.command()
def report(
    trial: TrialFile,
    path: Annotated[
        Path | None,
        options.text(
            "By default, beside the trial's file.", "OUT.html", None, "--output", "--report", "-o"
        ),
    ] = None,
    rule: options.Rule = "sequential",
    baseline: options.Baseline = None,
    level: options.Level = 0.95,
) -> None:
    """Write one HTML page on the trial so far."""
    from haltrial.report.page import Page
    from haltrial.report.pages import protocol_settings, value_page

    path = path or page_beside(trial)
    check_outputs({"--output": path}, trial, rule, baseline)
    with _open(trial) as opened:
        _, lines, result, cautions = _progress(opened, rule, baseline)
    protocol = opened.protocol
    page = Page(protocol.title, lines[-1], protocol_settings(protocol), data=" ".join(lines[:-1]))
    if result is not None:
        findings = _findings(protocol, result, level, cautions)
        page = value_page(result, *findings, protocol.title, page.settings, lines)
    page.warnings = cautions
    output.save_page(page, path)


@app.command()
def export(
    trial: TrialFile,
    path: Annotated[
        Path | None, options.text("By default, standard output.", "FILE", None, "--output", "-o")
    ] = None,
    history: Annotated[
        bool, Option("--history", help="As JSON, every event with its time, corrections included.")
    ] = False,
    as_json: options.Json = False,
) -> None:
    """Write the log as CSV, which analyze reads to the same estimate."""
    import json

    from haltrial.cli.export import analyze_flags, as_csv, as_records

    check_outputs({"--output": path}, trial)
    with _open(trial) as opened:
        if history or as_json:
            records = opened.history() if history else as_records(opened)
            text = json.dumps(records, indent=2) + "\n"
            if history and any("damaged" in event for event in records):
                output.say('Warning: the file is damaged. Do not rely on events marked "damaged".')
        else:
            text = as_csv(opened)
            output.say(
                f"To analyse it: haltrial analyze {path or 'FILE'} {analyze_flags(opened.protocol)}"
            )
    if path is None:
        sys.stdout.buffer.write(text.encode())
    else:
        write_whole(path, text.encode())


@app.command()
def verify(
    trial: TrialFile,
    stored_models: Annotated[
        bool, Option("--stored-models", help="Use the file's models rather than fit them again.")
    ] = False,
    as_json: options.Json = False,
) -> None:
    """Replay every probability and draw, and name the first mismatch. Exits 1 if there is one."""
    with _open(trial) as opened:
        found = opened.verify(stored_models)
    lines = [
        f"Mismatch. {found.mismatch}"
        if found.mismatch
        else f"All {found.n_steps:,} steps match the replay."
    ]
    if found.note:
        lines.append(found.note)
    elif found.n_stored_models:
        lines.append("The stored models were used, and were not fitted again.")
    if found.n_failed_refits:
        lines.append(
            f"The log has {found.n_failed_refits} failed refits, which the replay takes on trust."
        )
    output.show(as_json, {"ok": found.ok} | asdict(found), lines)
    raise typer.Exit(0 if found.ok else 1)
