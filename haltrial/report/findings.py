"""Results in plain words, for the terminal and the page alike."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from sklearn.tree import DecisionTreeClassifier

from hal import Estimate
from hal.common.arrays import Vector
from hal.models.encoding import Encoder, label
from hal.models.summary import format_knot
from tmle import ValueEstimate

if TYPE_CHECKING:
    from sklearn.tree._tree import Tree

_FAITHFUL = 0.95
_MOST_CASES = 6


def estimate_fields(estimate: Estimate, level: float) -> dict[str, object]:
    lower, upper = estimate.conf_int(level)
    return {
        "n": estimate.n,
        "estimate": estimate.estimate,
        "std_error": estimate.std_error,
        "lower": lower,
        "upper": upper,
        "level": level,
    }


def numbers(estimate: float, lower: float, upper: float) -> list[str]:
    """Round an estimate and its limits to what the interval's width can tell apart."""
    width = upper - lower
    digits = int(np.clip(2 - np.floor(np.log10(width * 5)), 0, 12)) if 1e-12 < width < np.inf else 3
    return [f"{round(value, digits) + 0.0:.{digits}f}" for value in (estimate, lower, upper)]


def with_interval(estimate: Estimate, level: float) -> str:
    centre, lower, upper = numbers(estimate.estimate, *estimate.conf_int(level))
    return f"{centre} ({100 * level:g}% interval {lower} to {upper})"


def people_rows(people: pd.DataFrame) -> list[tuple[str, str, str]]:
    """Return each person's label, estimate and interval, leaving out those with no estimate."""
    rows = []
    for person, row in people.dropna(subset="estimate").iterrows():
        centre, lower, upper = numbers(row["estimate"], row["lower"], row["upper"])
        rows.append((label(person), centre, "none" if lower == "nan" else f"{lower} to {upper}"))
    return rows


def sequence_fields(result: ValueEstimate, level: float) -> dict[str, float] | None:
    """Return the confidence sequence's latest interval, if it has begun."""
    sequence = result.confidence_sequence(level)
    return (
        {name: float(sequence[name].iloc[-1]) for name in ("estimate", "lower", "upper")}
        if len(sequence)
        else None
    )


def sequence_finding(fields: dict[str, float] | None, level: float) -> str:
    if fields is None:
        return "The confidence sequence has not begun: it needs 30 scored steps."
    _, lower, upper = numbers(**fields)
    return (
        f"If you look after every step and may stop at will, use the {100 * level:g}% "
        f"confidence sequence: {lower} to {upper}."
    )


@dataclass
class _Case:
    above: dict[int, float] = field(default_factory=dict)
    below: dict[int, float] = field(default_factory=dict)


def rule_in_words(contexts: pd.DataFrame, treat: Vector) -> str:
    """Describe decisions by the smallest tree that matches them well, and say how well."""
    treat = np.asarray(treat, bool)
    if treat.all() or not treat.any():
        return (
            "Treat in every situation seen so far."
            if treat.all()
            else "Do not treat in any situation seen so far."
        )
    encoder, X = Encoder.learn(contexts)
    ranks = np.column_stack([np.unique(column, return_inverse=True)[1] for column in X.T])
    for n_cases in range(2, _MOST_CASES + 1):
        model = DecisionTreeClassifier(max_leaf_nodes=n_cases, random_state=0).fit(ranks, treat)
        matched = model.predict(ranks)
        if (matched == treat).mean() >= _FAITHFUL and matched.any() and not matched.all():
            break
    share = np.floor(100 * (matched == treat).mean())
    fidelity = "" if share == 100 else f" (This wording matches the rule in {share:.0f}% of rows.)"
    if matched.all() or not matched.any():
        return f"{'Treat' if matched.all() else 'Do not treat'} in most situations.{fidelity}"
    cases = [_describe_case(case, encoder, X) for case in _treated_cases(model.tree_, 0, _Case())]
    return f"Treat when {'; or when '.join(cases)}. Otherwise do not treat.{fidelity}"


def _treated_cases(tree: "Tree", node: int, case: _Case) -> list[_Case]:
    if tree.children_left[node] < 0:
        return [case] if tree.value[node][0].argmax() else []
    cut = {int(tree.feature[node]): float(tree.threshold[node])}
    left = _treated_cases(tree, tree.children_left[node], _Case(case.above, case.below | cut))
    right = _treated_cases(tree, tree.children_right[node], _Case(case.above | cut, case.below))
    whole = [_Case(case.above, case.below | cut), _Case(case.above | cut, case.below)]
    return [case] if left + right == whole else left + right


def _describe_case(case: _Case, encoder: Encoder, X: np.ndarray) -> str:
    parts = []
    for feature in sorted({*case.above, *case.below}):
        column, level = encoder.features[feature]
        name, values = encoder.columns[column].name, np.unique(X[:, feature])
        if level is not None:
            parts.append(f"{name} is {'' if feature in case.above else 'not '}{level}")
        elif len(values) == 2:
            parts.append(f"{name} is {values[int(feature in case.above)]:g}")
        else:
            for sign, cuts in (("≥", case.above), ("<", case.below)):
                if feature in cuts:
                    parts.append(
                        f"{name} {sign} "
                        f"{format_knot(values[int(cuts[feature]) + 1], np.ptp(values))}"
                    )
    return " and ".join(parts)
