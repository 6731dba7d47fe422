"""The policy that a trial has learnt, and how it learns the next."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from design.sampling.base import Choice, Evidence, Step
from design.trial.events import Event, RefitFailed, Refitted
from design.trial.protocol import Protocol
from hal.blip.observations import Observations
from hal.common.arrays import Floats

if TYPE_CHECKING:
    from hal.blip.learner import Learner


class Policy:
    """The model in use, if there is one yet, and how the last refit went."""

    def __init__(self, protocol: Protocol) -> None:
        self.protocol = protocol
        self.last_attempt: int | None = None  # the step of the last refit
        self.failure: str | None = None  # of that refit
        self.n_failures = 0
        self._in_use: tuple[int, object, list[int]] | None = None  # its step, model and features
        if protocol.sampler.learner is not None:
            _ = self.learner  # refuses a bad one now, rather than in every refit

    @cached_property
    def learner(self) -> "Learner":
        from hal.blip.learner import Learner

        return Learner(self.protocol.sampler.learner, 0)

    def apply(self, step: int, refit: Refitted | RefitFailed, model: object) -> None:
        self.last_attempt, self.failure = step, None
        if isinstance(refit, Refitted):
            self._in_use = (step, model, refit.kept)
        else:
            self.failure = refit.error
            self.n_failures += 1

    @property
    def has_model(self) -> bool:
        return self._in_use is not None

    def ask(self, model: object, kept: list[int], step: int, context: Floats) -> Choice | None:
        """Return a model's choice, or None if it is not made of finite numbers."""
        encoded = context[None]
        asked = Step(
            step, encoded.take(kept, axis=1), lambda: self.protocol.encoder.decode(encoded)
        )
        with np.errstate(all="ignore"):
            choice = self.protocol.sampler.choose(model, asked)
        span = self.protocol.outcome.worst_and_range[1]
        probability, *blips = choice
        if math.isfinite(probability) and all(x is None or math.isfinite(span * x) for x in blips):
            return choice
        return None

    def choose(self, step: int, context: Floats) -> tuple[Choice, str | None]:
        """Return a step's choice, and what the caller should be told about it."""
        choice, basis = Choice(0.5), "equal odds"
        if self._in_use is not None:
            fitted_at, model, kept = self._in_use
            answer, basis = self.ask(model, kept, step, context), f"the model from step {fitted_at}"
            if answer is None:
                return choice, f"This step used equal odds, as {basis} gave no finite answer."
            choice = answer
        if self.failure is None:
            return choice, None
        return choice, (
            f"The refit at step {self.last_attempt} failed ({self.failure}), so this step used "
            f"{basis}."
        )


@dataclass(frozen=True)
class Refit:
    """A refit that is due. It has its own copy of the data, so it runs under no lock."""

    policy: Policy
    rows: Observations
    step: int
    saw: int  # events

    def run(self) -> Event:
        """Fit. The event is a failed refit if anything went wrong: a treatment is still needed."""
        try:
            from design.release import release

            kept, model = self._learn()
            return Event(self.step, Refitted(kept, self.saw, release()), model)
        except Exception as error:
            return self.failed(error)

    def failed(self, error: Exception) -> Event:
        return Event(self.step, RefitFailed(f"{type(error).__name__}: {error}", self.saw))

    def _learn(self) -> tuple[list[int], object]:
        protocol, data = self.policy.protocol, self.rows.take(self.rows.scored)
        kept = protocol.encoder.informative(data.X).tolist() if protocol.encoder.columns else [0]
        worst, span = protocol.outcome.worst_and_range
        evidence = Evidence(
            features=data.X[:, kept],
            names=[data.names[feature] for feature in kept],
            treatment=data.treatment,
            propensity=data.propensity,
            outcome=(data.y - worst) / span,
            _learner=self.policy.learner,
        )
        model = protocol.sampler.learn(evidence)
        if self.policy.ask(model, kept, self.step, data.X[-1]) is None:
            raise FloatingPointError("the model gives NaN or infinity")
        return kept, model
