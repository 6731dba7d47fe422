"""What the commands that estimate a rule's value share."""

from collections.abc import Sequence
from typing import Any

from haltrial.report import findings
from tmle import ValueEstimate


def describe_value(
    result: ValueEstimate, outcome: str, level: float, notes: Sequence[str], cautions: Sequence[str]
) -> tuple[dict[str, Any], list[str]]:
    """Return a result as JSON's fields and as lines of text."""
    checks = result.diagnostics
    fields: dict[str, Any] = findings.estimate_fields(result, level) | {
        "description": result.description,
        "confidence_sequence": None,
    }
    lines = [findings.value_finding(result, outcome, level)]
    if not result.in_sample:
        fields["confidence_sequence"] = findings.sequence_fields(result, level)
        lines.append(findings.sequence_finding(fields["confidence_sequence"], level))
    if result.n_participants > 1:
        across = result.across_participants()
        fields["across_participants"] = findings.estimate_fields(across, level)
        lines.append(f"For other people like these, it is {findings.with_interval(across, level)}.")
    if any(isinstance(rule, str) for rule in result.rules):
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
    return fields, [*lines, *(f"Warning: {caution}" for caution in cautions)]
