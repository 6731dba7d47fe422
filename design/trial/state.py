"""What a trial knows after its events so far, and what it would do next."""

import hashlib
from typing import Any

import numpy as np
import pandas as pd

from design.sampling.base import Choice, Evidence, Step
from design.sampling.samplers import BalancedSampler
from design.trial.events import ASSIGN, FAILED_REFIT, REFIT, Event
from design.trial.protocol import FEWEST_STEPS, LEADING, TRAILING, Protocol, Value
from hal.blip.learner import Learner
from hal.common.arrays import Floats, Integers
from hal.common.errors import InputError
from tmle.history import History


def uniform_draw(seed: int, step: int) -> float:
    """Return the step's uniform number, which cannot be foreseen without the seed."""
    digest = hashlib.sha256(f"haltrial:{seed}:{step}".encode()).digest()
    return (int.from_bytes(digest[:8]) >> 11) / 2**53


class State:
    """Only `apply` changes it, so a trial replayed from its events is the same trial."""

    def __init__(self, protocol: Protocol, seed: int) -> None:
        self.protocol, self._seed = protocol, seed
        self._features = protocol._features()
        self._measured = [protocol.outcome.name, *(own.name for own in protocol.covariates)]
        self._history = History(self._features, self._past)
        self.learner = Learner(protocol.sampler.learner, 0)
        self.assignments: list[dict[str, Any]] = []
        self.records: dict[int, dict[str, Value]] = {}
        self.pending: set[int] = set()  # randomised steps with nothing recorded
        self.n_events = 0
        self.failure: str | None = None  # of the last refit
        self._refit: Event | None = None
        self._kept = np.zeros(0, int)
        self._last_attempt: int | None = None

    def apply(self, event: Event) -> None:
        kind, step, content = event.kind, event.step, event.content
        self.n_events += 1
        if kind in (REFIT, FAILED_REFIT):
            self._last_attempt, self.failure = step, content.get("error")
            if kind == REFIT:
                self._refit, self._kept = event, np.array(content["kept"], int)
            return
        if kind == ASSIGN:
            self.assignments.append(content)
            if content["available"]:
                self.pending.add(step)
            row = {**content["values"], "treatment": float(content["treatment"])}
        else:
            self.records[step] = content["values"]
            self.pending.discard(step)
            row = {**self._history.rows[step - 1], **content["values"]}
        self._history.put(step - 1, row)

    def _scored(self) -> list[int]:
        steps = range(self._history.first_step, len(self.assignments))
        return [step for step in steps if self.assignments[step]["available"]]

    def refit_is_due(self) -> bool:
        protocol, step = self.protocol, len(self.assignments) + 1
        if step <= protocol.run_in or isinstance(protocol.sampler, BalancedSampler):
            return False
        if self._last_attempt is not None:
            return step - self._last_attempt >= protocol.refit_every
        # The run-in goes on until there is something to learn from.
        rows = [self._history.rows[own] for own in self._scored()]
        arms = [row["treatment"] for row in rows if row.get(protocol.outcome.name) is not None]
        return len(arms) >= FEWEST_STEPS and len(set(arms)) == 2

    def refit(self) -> Event:
        step = len(self.assignments) + 1
        scored, rows, outcome = self._scored(), self._history.rows, self.protocol.outcome
        values = np.array([self._history.context(own) or [0.0] for own in scored])
        kept = self._features.informative(values) if self._features.names else np.zeros(1, int)
        worst, span = outcome._worst_and_range
        evidence = Evidence(
            features=values[:, kept],
            names=[(self._features.names or ["constant"])[column] for column in kept],
            treatment=np.array([rows[own]["treatment"] for own in scored]),
            propensity=np.array([self.assignments[own]["propensity"] for own in scored]),
            outcome=(np.array([rows[own].get(outcome.name) for own in scored], float) - worst)
            / span,
            _learner=self.learner,
        )
        try:
            model = self.protocol.sampler.learn(evidence)
            if np.isnan(self._choose(model, kept, step, values[-1:]).probability):
                raise FloatingPointError("the model gives NaN")
        except Exception as error:  # whatever went wrong, the person still needs a treatment
            return Event(FAILED_REFIT, step, {"error": f"{type(error).__name__}: {error}"})
        return Event(REFIT, step, {"kept": kept.tolist()}, model)

    def _choose(self, model: Any, kept: Integers, step: int, encoded: Floats) -> Choice:
        asked = Step(step, encoded.take(kept, axis=1), lambda: self._features.frame(encoded))
        return self.protocol.sampler.choose(model, asked)

    def decide(self, values: dict[str, Value], available: bool) -> Event:
        step = len(self.assignments) + 1
        content = {
            "available": available,
            "values": values,
            "treatment": 0,
            "propensity": None,
            "blip": None,
            "lower": None,
            "upper": None,
            "notice": None,
        }
        if not available:
            return Event(ASSIGN, step, content)
        choice = Choice(0.5)
        if self._refit is not None:
            encoded = np.array([self._history.next_context(values) or [0.0]])
            choice = self._choose(self._refit.model, self._kept, step, encoded)
        if not 0 < choice.probability < 1:
            raise InputError(
                f"The sampler gave probability {choice.probability!r} at step {step}; it must be "
                "strictly between 0 and 1."
            )
        span = self.protocol.outcome._worst_and_range[1]
        content["propensity"] = float(choice.probability)
        content["treatment"] = int(uniform_draw(self._seed, step) < choice.probability)
        if choice.blip is not None:
            content["blip"] = float(span * choice.blip)
        if choice.lower is not None and choice.upper is not None:
            content["lower"], content["upper"] = sorted(
                [float(span * choice.lower), float(span * choice.upper)]
            )
        if self.failure is not None:
            fallback = (
                "equal odds" if self._refit is None else f"the model from step {self._refit.step}"
            )
            content["notice"] = (
                f"The refit at step {self._last_attempt} failed ({self.failure}), so this step "
                f"used {fallback}."
            )
        return Event(ASSIGN, step, content)

    def _past(self, n_steps: int) -> pd.DataFrame:
        return self.table(n_steps).drop(columns=list(TRAILING))

    def table(self, n_steps: int | None = None) -> pd.DataFrame:
        assignments, rows = self.assignments[:n_steps], self._history.rows[:n_steps]
        text = {own.name for own in self.protocol.covariates if own.levels}
        columns: dict[str, Any] = {"step": np.arange(1, len(rows) + 1)}
        for name in (*LEADING[1:], *self._measured, *TRAILING):
            source: Any = rows if name in self._measured else assignments
            kind = int if name in ("available", "treatment") else object if name in text else float
            columns[name] = np.array([own.get(name) for own in source], kind)
        return pd.DataFrame(columns)
