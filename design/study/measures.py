"""Score one simulated trial against the truth, and summarise many."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from design.sampling.base import Sampler
from design.study.scenario import Scenario
from design.study.simulation import Simulation, simulate
from design.trial.analysis import read_log
from hal.common.arrays import Vector
from tmle.rules import Rule, best_arm

_FRESH_STEPS = 300


@dataclass(frozen=True)
class TrialDraw:
    """A study's settings. Calling it runs and scores one trial."""

    scenario: Scenario
    sampler: Sampler
    steps: int
    run_in: int
    refit_every: int
    rule: Rule
    baseline: Rule | None
    level: float

    def simulate(self, seed: np.random.SeedSequence) -> Simulation:
        return simulate(
            self.scenario,
            self.sampler,
            steps=self.steps,
            run_in=self.run_in,
            refit_every=self.refit_every,
            seed=seed,
        )

    def __call__(self, seed: np.random.SeedSequence) -> dict[str, float | None]:
        run = self.simulate(seed)
        result = run.estimate(self.rule, self.baseline)
        (lower, upper), truth = result.conf_int(self.level), run.truth(result)
        fresh = simulate(self.scenario, "balanced", steps=_FRESH_STEPS, seed=seed.spawn(1)[0])
        return {
            "estimate": result.estimate,
            "std_error": result.std_error,
            "truth": truth,
            "coverage": float(lower <= truth <= upper),
            "bias": result.estimate - truth,
            "width": upper - lower,
            **regret(run),
            **final_rule(run, fresh),
            "warned": float(bool(result.diagnostics.warnings)),
            "failed_refits": run.n_failed_refits,
        }


def _gain(run: Simulation) -> np.ndarray:
    """Return the true blip at each step, signed so that positive favours treatment."""
    untreated, treated = run.true_means
    return np.asarray(
        treated - untreated
        if run.trial.protocol.outcome.direction == "larger"
        else untreated - treated
    )


def regret(run: Simulation) -> dict[str, float | None]:
    """Sum the expected outcome lost to the worse arm, in all and beyond what the design forces.

    The oracle knows the better arm, but has the same run-in and gives the other arm probability c.
    A sampler with no c of its own is held against the usual 0.1.
    """
    protocol, randomised = run.trial.protocol, run.log["available"].to_numpy(bool)
    gain, propensity = _gain(run), run.log["propensity"].to_numpy()
    worse = np.where(gain > 0, 1 - propensity, propensity)
    c = np.atleast_1d(getattr(protocol.sampler, "c", 0.1))
    forced = c[np.minimum(np.arange(len(gain)), len(c) - 1)]
    forced[: protocol.run_in] = 0.5
    matters = randomised & (gain != 0)
    on_better = (run.log["treatment"].to_numpy() == (gain > 0))[matters]
    return {
        "regret": float((worse * np.abs(gain))[matters].sum()),
        "avoidable_regret": float(((worse - forced) * np.abs(gain))[matters].sum()),
        "share_on_better_arm": float(on_better.mean()) if matters.any() else None,
    }


def final_rule(run: Simulation, fresh: Simulation) -> dict[str, float]:
    """Learn a rule from the whole trial, with the default learner, and score it on new contexts."""
    trial, count = run.trial, len(run.log)
    # Reading both logs as one table gives them the same features. No context uses "blip",
    # so that column can tell the two apart.
    both = pd.concat([run.log.assign(blip=0), fresh.log.assign(blip=1)], ignore_index=True)
    series = read_log(trial.protocol, both, id="blip")
    new = series.position >= count
    arms = trial.learner_for(None).fit_outcome(series.data.take(~new)).arms(series.data.X[new])
    treat = best_arm(arms, trial.protocol.outcome.direction == "smaller")
    steps = series.position[new] - count
    gain = _gain(fresh)[steps]
    return {
        "final_rule_value": float(fresh.true_means[treat.astype(int), steps].mean()),
        "final_rule_shortfall": float((np.maximum(gain, 0) - treat * gain).mean()),
    }


def mean_with_error(values: Vector) -> tuple[float, float]:
    """Return the mean of the values that exist, and its Monte Carlo standard error."""
    known = pd.Series(values, dtype=float).dropna()
    return float(known.mean()), float(known.sem())


def spread_ratio(std_errors: Vector, errors: Vector) -> tuple[float, float]:
    """Return the mean standard error over the errors' actual spread, and its Monte Carlo error."""
    std_errors, errors = np.asarray(std_errors, float), np.asarray(errors, float)
    if len(errors) < 2 or not errors.std() or not std_errors.any():
        return math.nan, math.nan
    ratio = float(std_errors.mean() / errors.std(ddof=1))
    influence = std_errors / std_errors.mean() - (errors - errors.mean()) ** 2 / errors.var() / 2
    return ratio, ratio * mean_with_error(influence)[1]
