"""What the commands that estimate a rule's value share."""

from collections.abc import Sequence
from typing import Any

from haltrial.cli import parsing
from haltrial.files.table import Table
from haltrial.report import findings
from tmle import ValueEstimate


def context_columns(
    table: Table,
    current: str | None,
    lags: str | None,
    running: str | None = None,
    rolling: str | None = None,
    ewma: str | None = None,
) -> dict[str, Any]:
    """Read the context's flags into `tmle.Context`'s arguments, spelt as the file's headers."""
    given = {
        "lags": parsing.pairs("--lags", lags, int),
        "rolling": parsing.pairs("--rolling", rolling, int),
        "ewma": parsing.pairs("--ewma", ewma, float),
    }
    found: dict[str, Any] = {
        kind: {table.find(name): value for name, value in own.items()}
        for kind, own in given.items()
    }
    return found | {
        kind: list(map(table.find, parsing.names(own)))
        for kind, own in (("current", current), ("running", running))
    }


def describe_value(
    result: ValueEstimate, outcome: str, level: float, notes: Sequence[str], cautions: Sequence[str]
) -> tuple[dict[str, Any], list[str]]:
    """Return a result as JSON's fields and as lines of text."""
    checks, scoring = result.diagnostics, result._scoring
    fields: dict[str, Any] = findings.estimate_fields(result, level) | {
        "description": result.description,
        "confidence_sequence": None,
    }
    lines = [findings.value_finding(result, outcome, level)]
    if not scoring.in_sample:
        fields["confidence_sequence"] = findings.sequence_fields(result, level)
        lines.append(findings.sequence_finding(fields["confidence_sequence"], level))
    if len(set(scoring.people)) > 1:
        across = result.across_participants()
        fields["across_participants"] = findings.estimate_fields(across, level)
        lines.append(f"For other people like these, it is {findings.with_interval(across, level)}.")
    if any(isinstance(rule, str) for rule in scoring.rules):
        fields["learnt_rule"] = findings.rule_in_words(result.contexts, result.latest_decisions)
        lines.append(f"The latest rule: {fields['learnt_rule']}")
    names = ("score_residual", "smallest_propensity", "effective_sample_size", "variance_drift")
    fields |= {
        "diagnostics": {name: getattr(checks, name) for name in names},
        "notes": [*notes, *result.notes],
        "warnings": list(cautions),
    }
    lines += [
        "",
        f"{result.n:,} steps scored; standard error {result.std_error:.3g}.",
        str(checks),
        *fields["notes"],
    ]
    return fields, [*lines, *(f"Warning: {own}" for own in cautions)]
