"""``haltrial demo``."""

from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Option

from haltrial.cli import options, output
from haltrial.cli.destinations import check_outputs

_STEPS, _LOOKS = 1000, range(200, 1001, 200)


def demo(
    seed: options.Seed = 0,
    plot: Annotated[Path, Option(help="Where to save the plot.", metavar="OUT.png")] = Path(
        "haltrial-demo.png"
    ),
    report: options.Report = None,
    as_json: options.Json = False,
) -> None:
    """Run a simulated HAL-CI trial, and compare what it learns with the truth."""
    from design import plot_estimate, simulate
    from haltrial.report import findings

    check_outputs({"--plot": plot, "--report": report})
    with output.progress("Running the trial", _STEPS) as advance:
        run = simulate("crossing", "hal-ci", steps=_STEPS, seed=seed, progress=lambda _: advance(1))
    lines = [
        "A simulated person gets a treatment that in truth helps when stress is above 5 and harms",
        f"below. The trial does not know that. It runs {_STEPS:,} steps, favouring what "
        "seems better.",
    ]
    looks = []
    for steps in _LOOKS:
        result = run.estimate(steps=steps)
        rule, truth = (
            findings.rule_in_words(result.contexts, result.latest_decisions),
            run.truth(result),
        )
        fields = findings.estimate_fields(result, 0.95)
        fields |= {"steps": steps, "truth": truth, "rule": rule}
        lower, upper = result.conf_int()
        place = "inside" if lower <= truth <= upper else "outside"
        looks.append(fields)
        lines += [
            f"\nAfter {steps:,} steps: {rule}",
            "  Chance of a good outcome under the rules learnt so far: "
            f"{findings.with_interval(result, 0.95)}",
            f"  Truth: {truth:.3f}, {place} the interval",
        ]
    output.show(as_json, fields | {"looks": looks}, lines)

    truths, blip = run.true_values(result), result.fit_blip()
    output.save_plot(
        plot,
        [
            partial(plot_estimate, result, truth=truths),
            partial(blip.plot, result.contexts, "stress"),
        ],
    )
    if report is not None:
        from haltrial.report.headline import Words, of_value
        from haltrial.report.page import value_page

        settings = {"Scenario": "crossing", "Sampler": "hal-ci", "Steps": _STEPS}
        words = Words("the outcome")
        head = of_value(result, words, 0.95)
        page = value_page(result, head, words, "Demonstration trial", settings, truth=truths)
        output.save_page(page, report)
