"""What a trial knows after its events so far, and what it would do next."""

import hashlib

import numpy as np

from design.sampling.samplers import BalancedSampler
from design.trial.events import Assigned, Event, RefitFailed, Refitted
from design.trial.participant import Participant
from design.trial.policy import Policy, Refit
from design.trial.protocol import FEWEST_STEPS, Protocol
from hal.common.errors import InputError
from tmle.features import Value


def uniform_draw(seed: int, step: int) -> float:
    """Return the step's uniform number, which cannot be foreseen without the seed."""
    digest = hashlib.sha256(f"haltrial:{seed}:{step}".encode()).digest()
    return (int.from_bytes(digest[:8]) >> 11) / 2**53


class State:
    """Only `apply` changes it, so a trial replayed from its events is the same trial."""

    def __init__(self, protocol: Protocol, seed: int) -> None:
        self.protocol, self._seed = protocol, seed
        self.participant, self.policy = Participant(protocol), Policy(protocol)
        self.n_events = 0

    def apply(self, event: Event) -> None:
        step, content, model = event
        self.n_events += 1
        if isinstance(content, Assigned):
            self.participant.add_assignment(content)
        elif isinstance(content, Refitted | RefitFailed):
            self.policy.apply(step, content, model)
        else:
            self.participant.add_record(step, content.values)

    def refit_is_due(self) -> bool:
        protocol, step = self.protocol, self.participant.next_step
        if step <= protocol.run_in or isinstance(protocol.sampler, BalancedSampler):
            return False
        if self.policy.last_attempt is not None:
            return step - self.policy.last_attempt >= protocol.refit_every
        # The run-in goes on until there is something to learn from.
        arms = self.participant.arms_with_outcomes()
        return len(arms) >= FEWEST_STEPS and len(set(arms)) == 2

    def begin_refit(self) -> Refit:
        person = self.participant
        return Refit(self.policy, person.observations(), person.next_step, self.n_events)

    def decide(self, values: dict[str, Value], available: bool) -> Assigned:
        if not available:
            return Assigned(False, values, 0, None, None, None, None, None)
        step = self.participant.next_step
        context = self.participant.next_context(values) if self.policy.has_model else np.zeros(0)
        choice, notice = self.policy.choose(step, context)
        if not 0 < choice.probability < 1:
            raise InputError(
                f"The sampler gave probability {choice.probability!r} at step {step}; it must be "
                "strictly between 0 and 1."
            )
        span = self.protocol.outcome.worst_and_range[1]
        blip = None if choice.blip is None else float(span * choice.blip)
        lower = upper = None
        if choice.lower is not None and choice.upper is not None:
            lower, upper = sorted([float(span * choice.lower), float(span * choice.upper)])
        treatment = int(uniform_draw(self._seed, step) < choice.probability)
        return Assigned(
            True, values, treatment, float(choice.probability), blip, lower, upper, notice
        )
