"""One self-contained HTML page for a clinician."""

import base64
import io
import itertools
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from importlib import resources
from pathlib import Path

import jinja2
import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from design import plots
from design.trial.protocol import Protocol
from design.trial.protocol_file import to_tables
from hal import HALBlip
from hal.common.text import printable
from hal.common.writing import write_whole
from hal.models.encoding import label
from haltrial.report import findings, study_plots
from haltrial.report.headline import Headline, Words, as_shown
from tmle import PeriodEstimate, ValueEstimate

_MOST_COVARIATES, _MOST_TERMS = 4, 10
_FEWEST_FOR_BLIP, _MOST_SERIES = 30, 12


@dataclass
class Page:
    """What the template shows. All of it is escaped."""

    title: str
    finding: str
    meaning: str
    settings: Mapping[str, object]
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    doubts: Sequence[str] = ()
    people: list[tuple[str, str]] = field(default_factory=list)
    people_figures: list[tuple[str, str]] = field(default_factory=list)
    rule: list[str] = field(default_factory=list)
    figures: list[tuple[str, str]] = field(default_factory=list)
    blip_figures: list[tuple[str, str]] = field(default_factory=list)
    terms: list[tuple[str, str]] = field(default_factory=list)
    diagnostics: dict[str, str] = field(default_factory=dict)
    checks: list[tuple[str, str]] = field(default_factory=list)

    def write(self, path: Path) -> None:
        source = resources.files("haltrial.report").joinpath("page.html").read_text("utf-8")
        template = jinja2.Environment(
            autoescape=True, undefined=jinja2.StrictUndefined
        ).from_string(source)
        write_whole(path, printable(template.render(page=self)).encode())


def _figure(caption: str, draw: Callable[..., object]) -> tuple[str, str]:
    """Return a caption and its picture as a data address. The browser draws the picture's text."""
    figure, svg = Figure(figsize=(4.6, 3.2), layout="constrained"), io.BytesIO()
    draw(ax=figure.subplots())
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "haltrial"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(svg, format="svg", metadata={"Date": None})
    return caption, "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def protocol_settings(protocol: Protocol) -> dict[str, object]:
    sampler, outcome = to_tables(protocol)["sampler"], protocol.outcome
    shown = {
        key: f"{value[0]} falling to {value[-1]}" if isinstance(value, tuple) else value
        for key, value in sampler.items()
    }
    return {
        "Outcome": f"{outcome.name}, from {outcome.limits[0]:g} to {outcome.limits[1]:g} "
        f"({outcome.direction} is better)",
        "Context": ", ".join(column.name for column in protocol.encoder.columns) or "none",
        "Sampler": ", ".join(
            [shown.pop("name"), *(f"{key} = {value}" for key, value in shown.items())]
        ),
        "Balanced run-in": f"{protocol.run_in} steps",
        "Refitted every": f"{protocol.refit_every} steps",
    }


def main_terms(blip: HALBlip) -> list[tuple[str, float]]:
    return list(
        blip.summary()[["term", "coef"]].iloc[: _MOST_TERMS + 1].itertuples(index=False, name=None)
    )


def _main_covariates(blip: HALBlip) -> list[str]:
    """Rank columns by their terms' importance. If the blip uses none, show it along the first."""
    model = blip.regressor_
    encoder, importance = model.fit_.encoder, np.zeros(blip.n_features_in_)
    for features, size in zip(
        model.function_.terms.feature, np.abs(model.coef_) * model.fit_.statistics[1], strict=True
    ):
        importance[[encoder.features[feature][0] for feature in features if feature >= 0]] += size
    ranked = np.argsort(-importance, kind="stable")[
        : np.clip((importance > 0).sum(), 2, _MOST_COVARIATES)
    ]
    return [encoder.columns[column].name for column in ranked]


def _add_blip(page: Page, blip: HALBlip, contexts: pd.DataFrame, level: float) -> None:
    lower, upper = blip.predict_interval(contexts, level)
    page.rule.append(
        f"The effect's interval is wholly above zero in {(lower > 0).mean():.0%} of rows and "
        "wholly below in "
        f"{(upper < 0).mean():.0%}. Elsewhere the data cannot yet say which is better."
    )
    page.terms = [(term, f"{coef:+.3g}") for term, coef in main_terms(blip)]
    for name in _main_covariates(blip):
        caption = f"The effect along {name}, with the other covariates at typical values."
        page.blip_figures.append(_figure(caption, partial(blip.plot, contexts, name, level=level)))


def _begin(
    title: str,
    head: Headline,
    meaning: Iterable[str | None],
    settings: Mapping[str, object],
    notes: Sequence[str],
) -> Page:
    """Start a page with its finding, any doubts about the design, and the people."""
    said = " ".join(filter(None, [head.narrower, *meaning]))
    page = Page(title, head.text, said, settings, notes=notes)
    page.doubts = page.warnings = [doubt.message for doubt in head.doubts]
    if head.people is not None and head.across is not None and head.people["estimate"].count():
        rows = findings.people_rows(head.people)
        page.people = [(who, f"{centre} ({limits})") for who, centre, limits in rows]
        what = "Difference" if head.is_difference else "Mean outcome"
        caption = f"Each person's own estimate and {100 * head.level:g}% interval, unshrunken."
        draw = partial(study_plots.plot_people, head.people, head.across, head.level, what)
        page.people_figures = [_figure(caption, draw)]
    return page


def _period_page(
    result: PeriodEstimate,
    head: Headline,
    words: Words,
    title: str,
    settings: Mapping[str, object],
    notes: Sequence[str],
) -> Page:
    meaning = [result.design, result.describe_test(head.level)]
    page = _begin(title, head, meaning, settings, [*notes, *result.notes])
    people = result.steps.groupby("participant", sort=False)
    for person, steps in itertools.islice(people, _MOST_SERIES):
        whose = f"Participant {label(person)}" if people.ngroups > 1 else "The outcome at each step"
        draw = partial(study_plots.plot_periods, steps, words.outcome, words.treated)
        page.figures.append(_figure(f"{whose}.", draw))
    if people.ngroups > _MOST_SERIES:
        page.meaning += f" The plots show the first {_MOST_SERIES} of {people.ngroups:,} people."
    return page


def value_page(
    result: ValueEstimate | PeriodEstimate,
    head: Headline,
    words: Words,
    title: str,
    settings: Mapping[str, object],
    notes: Sequence[str] = (),
    truth: pd.Series | None = None,
) -> Page:
    result = as_shown(result)
    if isinstance(result, PeriodEstimate):
        return _period_page(result, head, words, title, settings, notes)
    checks, level = result.diagnostics, head.level
    meaning = [
        "This is a one-step effect in the situations that actually arose. It is not the "
        "long-run outcome of following a rule from the start."
    ]
    if not (result.in_sample or head.doubts):
        meaning.append(findings.sequence_finding(findings.sequence_fields(result, level), level))
    page = _begin(title, head, meaning, settings, [*notes, *result.notes])
    page.warnings = checks.warnings
    page.rule.append(findings.rule_in_words(result.contexts, result.latest_decisions))
    page.figures = [
        _figure(
            "The estimate as the data came in.",
            partial(plots.plot_estimate, result, level=level, truth=truth),
        ),
        _figure(
            "The chance of treatment at each randomised step.",
            partial(plots.plot_propensity, result.propensity),
        ),
    ]
    if result.contexts.shape[1] and result.n >= _FEWEST_FOR_BLIP:
        _add_blip(page, result.fit_blip(), result.contexts, level)
    page.diagnostics = {
        "Steps scored": f"{result.n:,}",
        "Standard error": f"{result.std_error:.3g}",
        "Effective sample size": f"{checks.effective_sample_size:,.0f}",
        "Smallest probability of either arm": f"{checks.smallest_propensity:.3g}",
        "Change in variance over the last quarter": f"{checks.variance_drift:.0%}",
        "Residual of the score equation": f"{checks.score_residual:.1g}",
    }
    page.checks = [
        _figure(
            "The interval assumes that this line levels off.",
            partial(plots.plot_running_variance, result),
        )
    ]
    return page


def blip_page(
    blip: HALBlip,
    X: pd.DataFrame,
    head: Headline,
    words: Words,
    title: str,
    smaller_is_better: bool,
    settings: Mapping[str, object],
    notes: Sequence[str],
) -> Page:
    effect, predicted, level, outcome = (
        blip.average_effect_,
        blip.predict(X),
        head.level,
        words.outcome,
    )
    meaning = "This is the mean outcome with treatment minus the mean without it, over all rows."
    page = _begin(title, head, [meaning], settings, notes)
    aim = f"To make {outcome} {'smaller' if smaller_is_better else 'larger'}: "
    page.rule.append(
        aim + findings.rule_in_words(X, predicted < 0 if smaller_is_better else predicted > 0)
    )
    if not smaller_is_better:
        page.rule.append(f"If a smaller {outcome} is better, the opposite rule applies.")
    if blip.time_ordered:
        page.figures.append(
            _figure(
                "The average effect as the data came in.",
                partial(plots.plot_running_effect, blip, level=level),
            )
        )
    page.checks = [
        _figure(
            "The chance of treatment in each row.", partial(plots.plot_propensity, blip.propensity_)
        )
    ]
    _add_blip(page, blip, X, level)
    rarest = 0.5 - np.nanmax(np.abs(blip.propensity_ - 0.5))
    page.diagnostics = {
        "Rows": f"{effect.n:,}",
        "Standard error": f"{effect.std_error:.3g}",
        "Smallest probability of either arm": f"{rarest:.3g}",
        "Terms in the effect's model": str(len(blip.regressor_.coef_)),
    }
    return page
