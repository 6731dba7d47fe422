"""What the commands that estimate a rule's value share."""

import math
from collections.abc import Sequence
from dataclasses import asdict

from haltrial.cli import output
from haltrial.report import findings
from haltrial.report.headline import Headline, as_shown
from tmle import PeriodEstimate, ValueEstimate

_DIAGNOSTICS = ("score_residual", "smallest_propensity", "effective_sample_size", "variance_drift")
_MOST_LISTED = 20  # people


def describe_value(
    result: ValueEstimate | PeriodEstimate,
    head: Headline,
    notes: Sequence[str],
    cautions: Sequence[str],
) -> tuple[dict[str, object], list[str]]:
    """Return a result as JSON's fields and as lines of text."""
    shown = as_shown(result)
    checks = {name: getattr(result.diagnostics, name) for name in _DIAGNOSTICS}
    fields = head.fields() | {"description": result.description, "confidence_sequence": None}
    more, lines = (
        _periods(shown, head.level) if isinstance(shown, PeriodEstimate) else _steps(shown, head)
    )
    notes = [*notes, *shown.notes]
    fields |= more | {
        "diagnostics": {name: None if math.isnan(x) else x for name, x in checks.items()},
        "notes": notes,
        "warnings": list(cautions),
    }
    return fields, [
        *head.lines(),
        *lines,
        *people_lines(head),
        *notes,
        *other_warnings(head, cautions),
    ]


def other_warnings(head: Headline, cautions: Sequence[str]) -> list[str]:
    """Return the warnings that the headline has not given already."""
    said = {doubt.message for doubt in head.doubts}
    return [f"Warning: {caution}" for caution in cautions if caution not in said]


def people_lines(head: Headline) -> list[str]:
    rows = [] if head.people is None else findings.people_rows(head.people)
    if not rows:
        return []
    if len(rows) > _MOST_LISTED:
        return ["Each person's own estimate is in the report and the JSON."]
    return [
        "",
        *output.aligned([("person", "estimate", f"{100 * head.level:g}% interval"), *rows]),
        "",
    ]


def _steps(result: ValueEstimate, head: Headline) -> tuple[dict[str, object], list[str]]:
    fields: dict[str, object] = {}
    lines = []
    if not result.in_sample:
        fields["confidence_sequence"] = sequence = findings.sequence_fields(result, head.level)
        lines += [findings.sequence_finding(sequence, head.level)] * (not head.doubts)
    if any(isinstance(rule, str) for rule in result.rules):
        fields["learnt_rule"] = findings.rule_in_words(result.contexts, result.latest_decisions)
        lines += [f"The latest rule: {fields['learnt_rule']}"] * (not head.doubts)
    counts = f"{result.n:,} steps scored; standard error {result.std_error:.3g}."
    return fields, [*lines, "", counts, str(result.diagnostics)]


def _periods(result: PeriodEstimate, level: float) -> tuple[dict[str, object], list[str]]:
    test = result.randomisation_test
    fields: dict[str, object] = {
        "association": result.is_association,
        "periods": {"n": len(result.periods), "design": result.design},
        "randomisation_test": test and asdict(test) | {"can_reject": test.can_reject(level)},
    }
    counts = f"{result.n:,} steps counted; standard error {result.std_error:.3g}."
    return fields, [*filter(None, [result.describe_test(level)]), "", result.design, counts]
