"""TMLE, a whole trial, and one step of a stored trial."""

import tempfile
from dataclasses import replace
from pathlib import Path

from design import Trial, simulate
from tmle import ValueEstimate, estimate_value

from . import sizes


class Tmle:
    """The sequential rule's value from a balanced trial's log."""

    params = sizes(1000, 10_000)
    param_names = ("steps",)

    def setup(self, steps: int) -> None:
        self.run = simulate("crossing", "balanced", steps=steps)
        self.run.estimate(steps=100)

    def _estimate(self) -> ValueEstimate:
        context = self.run.trial.protocol.context
        return estimate_value(self.run.log, "treatment", "outcome", "propensity", context)

    def time_estimate(self, _: int) -> None:
        self._estimate()

    def peakmem_estimate(self, _: int) -> None:
        self._estimate()

    def track_absolute_error(self, _: int) -> float:
        result = self._estimate()
        return abs(result.estimate - self.run.truth(result))


class WholeTrial:
    """A simulated HAL-CI trial."""

    params = sizes(1000, 5000)
    param_names = ("steps",)

    def setup(self, _: int) -> None:
        simulate("crossing", steps=120)

    def time_trial(self, steps: int) -> None:
        simulate("crossing", steps=steps)

    def peakmem_trial(self, steps: int) -> None:
        simulate("crossing", steps=steps)

    def track_mean_true_outcome(self, steps: int) -> float:
        run = simulate("crossing", steps=steps)
        return float(run.true_means[run.log["treatment"], run.log.index].mean())


class StoredStep:
    """Assignments between refits, each committed to a file that holds many steps."""

    params = sizes(1000, 10_000)
    param_names = ("steps",)
    number, repeat, rounds = 1, 2, 1  # asv runs the whole setup again before every timed call

    def setup(self, steps: int) -> None:
        run = simulate("crossing", "balanced", steps=steps)
        protocol = replace(run.trial.protocol, sampler="hal-ci", run_in=steps, refit_every=10**6)
        self.folder = tempfile.TemporaryDirectory()
        self.trial = Trial.create(Path(self.folder.name, "trial.db"), protocol, seed=0)
        with self.trial.together():  # a commit for each step would take minutes
            for row in run.log.to_dict("records"):
                self.trial.assign({"stress": row["stress"], "weekend": row["weekend"]})
                self.trial.record(row["outcome"])
        self._assign()

    def teardown(self, _: int) -> None:
        self.trial.close()
        self.folder.cleanup()

    def time_100_assignments(self, _: int) -> None:
        for _ in range(100):
            self._assign()

    def _assign(self) -> None:
        self.trial.assign({"stress": 5.0, "weekend": 0})
