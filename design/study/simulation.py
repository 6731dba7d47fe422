"""One simulated trial."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from design.sampling.base import Sampler
from design.sampling.samplers import make_sampler
from design.study.lookup import get_scenario
from design.study.scenario import Row, Scenario
from design.trial.analysis import estimate_log
from design.trial.loop import Trial
from design.trial.protocol import Protocol
from hal.common.arrays import Floats
from hal.common.checks import check_count
from hal.common.errors import InputError
from tmle import ValueEstimate
from tmle.rules import Rule

MAX_STEPS = 1_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """A finished trial, with the truth behind it.

    Attributes
    ----------
    trial : Trial
    log : DataFrame
        The trial's log.
    true_means : (2, n_steps) array
        The mean outcome at each step without treatment and with it.
    """

    trial: Trial
    log: pd.DataFrame
    true_means: Floats

    def __repr__(self) -> str:
        return f"Simulation of {len(self.log):,} steps under {self.trial.protocol.sampler!r}"

    @property
    def n_failed_refits(self) -> int:
        """How many refits failed, leaving the trial with its last model."""
        return self.trial.n_failed_refits

    def estimate(
        self,
        rule: Rule = "sequential",
        baseline: Rule | None = None,
        learner: BaseEstimator | None = None,
        steps: int | None = None,
    ) -> ValueEstimate:
        """Analyse the log, or only its first ``steps``, as `Trial.estimate` does."""
        trial, log = self.trial, self.log.iloc[:steps]
        return estimate_log(trial.protocol, log, rule, baseline, trial.learner_for(learner))

    def true_values(self, result: ValueEstimate) -> pd.Series:
        """Return what ``result`` aims at in each scored step. Their mean is its true target."""
        treat, baseline = result.decisions, result.baseline_decisions
        untreated, treated = self.true_means[:, treat.index]
        if baseline is None:
            return untreated + treat * (treated - untreated)
        return (treat - baseline) * (treated - untreated)

    def truth(self, result: ValueEstimate) -> float:
        """Return the true value of what ``result`` estimates."""
        return float(self.true_values(result).mean())


def make_protocol(
    scenario: Scenario, sampler: str | Sampler, run_in: int, refit_every: int
) -> Protocol:
    return Protocol(
        outcome=scenario.outcome,
        covariates=scenario.covariates,
        context=scenario.context,  # type: ignore[arg-type]  # None is its default
        sampler=make_sampler(sampler),
        run_in=run_in,
        refit_every=refit_every,
        title="Simulated trial",
    )


def check_steps(steps: int) -> int:
    if check_count("steps", steps, 1) > MAX_STEPS:
        raise InputError(f"steps must be at most {MAX_STEPS:,}; got {steps:,}.")
    return int(steps)


def simulate(
    scenario: str | Scenario,
    sampler: str | Sampler = "hal-ci",
    *,
    steps: int = 1000,
    run_in: int = 100,
    refit_every: int = 100,
    seed: int | np.random.SeedSequence = 0,
    progress: Callable[[int], None] | None = None,
) -> Simulation:
    """Run one trial on a simulated person, through the same `Trial` as a real one.

    ``progress`` is called with the number of each finished step. For many trials, see `run_study`.
    """
    scenario = get_scenario(scenario)
    sequence = (
        seed
        if isinstance(seed, np.random.SeedSequence)
        else np.random.SeedSequence(check_count("seed", seed, 0))
    )
    rng = np.random.default_rng(sequence)
    trial = Trial(make_protocol(scenario, sampler, run_in, refit_every), int(rng.integers(2**63)))
    name, (low, high) = scenario.outcome.name, scenario.outcome.limits
    before, after = trial.protocol.measured("before"), trial.protocol.measured("after")
    past: list[Row] = []
    means = []
    for step in range(1, check_steps(steps) + 1):
        now = dict(scenario.before(past, rng))
        given = {key: now[key] for key in before if key in now}
        treatment = trial.assign(given, available=now.get("available", True)).treatment
        arms = (scenario.mean(past, now, 0), scenario.mean(past, now, 1))
        if not (low <= arms[0] <= high and low <= arms[1] <= high):
            raise InputError(
                f"The scenario's means at step {step}, {arms}, must lie within the outcome's "
                f"bounds, {low:g} to {high:g}."
            )
        now["treatment"], now[name] = treatment, scenario.draw_outcome(arms[treatment], rng)
        now.update(scenario.after(past, now, rng))
        trial.record(
            now[name] if now.get("observed", True) else None,
            {key: now[key] for key in after},
        )
        past.append(now)
        means.append(arms)
        if progress is not None:
            progress(step)
    return Simulation(trial, trial.to_frame(), np.array(means, float).T)
