"""The one trial loop, for simulated and real trials alike."""

import logging
import secrets
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import msgspec

from design.trial import store
from design.trial.events import (
    Assigned,
    Assignment,
    Corrected,
    Entry,
    Event,
    Recorded,
    RefitFailed,
    Verification,
)
from design.trial.policy import Refit
from design.trial.protocol import Protocol, read_values
from design.trial.protocol_file import read_protocol
from design.trial.state import State
from hal.common.checks import check_count
from hal.common.errors import ConflictError, InputError
from tmle.features import Value

if TYPE_CHECKING:
    import pandas as pd
    from sklearn.base import BaseEstimator

    from hal.blip.learner import Learner
    from tmle import ValueEstimate
    from tmle.rules import Rule

_LOG = logging.getLogger("haltrial")


class Trial:
    """A trial for one person: `assign` a treatment, then `record` what followed.

    ``Trial(protocol)`` lives in memory. `Trial.create` and `Trial.open` keep the same trial in a
    file, which any number of processes may share. The seed is drawn from the system unless given.
    """

    def __init__(self, protocol: Protocol | None = None, seed: int | None = None) -> None:
        if not isinstance(protocol, Protocol | None):
            raise InputError(
                f"protocol must be a Protocol, such as Protocol(sampler=...); got {protocol!r}."
            )
        self.protocol = protocol or Protocol()
        self._seed = secrets.randbits(128) if seed is None else check_count("seed", seed, 0)
        self._state = State(self.protocol, self._seed)
        self._before = self.protocol.measured("before")
        self._after = self.protocol.measured("after")
        self._events: list[Event] = []  # if there is no file
        self._store: store.Store | None = None
        self._lock = threading.RLock()  # never held during a fit
        self._in_doubt = True  # whether the state may differ from the file's committed events

    @classmethod
    def create(
        cls,
        path: str | PathLike[str],
        protocol: Protocol | str | PathLike[str],
        seed: int | None = None,
    ) -> Self:
        """Start a trial in a new file, from a protocol or a TOML file of one."""
        trial = cls(protocol if isinstance(protocol, Protocol) else read_protocol(protocol), seed)
        store.create(Path(path), trial.protocol, trial._seed)
        return cls.open(path)

    @classmethod
    def open(cls, path: str | PathLike[str]) -> Self:
        """Open a trial's file, from this release or an earlier one."""
        opened = store.Store(Path(path))
        trial = cls(opened.protocol, opened.seed)
        trial._store = opened
        return trial

    def close(self) -> None:
        """Close the trial's file, once any write has ended. Everything acknowledged is in it."""
        if self._store is not None:
            self._store.close()
            with self._lock:
                self._in_doubt = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @contextmanager
    def _current(self, write: bool = False) -> Iterator[Callable[[Event], None]]:
        """Hold the trial still, with other writers' events taken in. Yield a way to add one."""
        with self._lock:
            if (file := self._store) is None:
                yield self._remember
                return
            with file.transaction(write) as connection:
                afresh, self._in_doubt = self._in_doubt, True
                if afresh:
                    self._state = State(self.protocol, self._seed)
                state = self._state
                for event in file.catch_up(connection, afresh, state.participant.next_step - 1):
                    state.apply(event)
                self._in_doubt = False

                def add(event: Event) -> None:
                    self._in_doubt = True
                    file.append(connection, event)
                    state.apply(event)

                yield add
            self._in_doubt = False

    def _remember(self, event: Event) -> None:
        self._events.append(event._replace(model=None) if event.model is not None else event)
        self._state.apply(event)

    def assign(
        self,
        values: Mapping[str, object] | None = None,
        *,
        step: int | None = None,
        available: bool = True,
    ) -> Assignment:
        """Randomise the next step. A stored trial commits before it answers.

        Parameters
        ----------
        values
            Every covariate measured before treatment, with None for a missing one.
        step
            The step meant. If it is already assigned, the same answer is returned, so passing it
            makes a retry safe.
        available
            False logs a step at which the person could not be treated. Nothing is drawn.
        """
        given = read_values(self._before, values, "before")
        fitted: tuple[int | None, Event] | None = None  # a refit, after the attempt it follows
        while True:
            with self._current(write=True) as add:
                state = self._state
                upcoming = state.participant.next_step
                if step is not None and check_count("step", step, 1) < upcoming:
                    logged = state.participant.assignments[step - 1]
                    return _repeat(step, logged, given, bool(available))
                self._check_next(step, given, bool(available))
                follows = state.policy.last_attempt
                if available and fitted is not None and fitted[0] == follows:
                    add(fitted[1]._replace(step=upcoming))
                    if isinstance(failed := fitted[1].content, RefitFailed):
                        _LOG.warning("The refit at step %d failed: %s", upcoming, failed.error)
                if not (available and state.refit_is_due()):
                    assigned = state.decide(given, bool(available))
                    add(Event(upcoming, assigned))
                    return _assignment(upcoming, assigned, assigned.notice)
                refit = state.begin_refit()
            # Others may write meanwhile. If one of them logs a refit first, this one is dropped.
            fitted = follows, self._fit(refit)

    def _check_next(self, step: int | None, given: Mapping[str, Value], available: bool) -> None:
        upcoming = self._state.participant.next_step
        if step is not None and step > upcoming:
            raise ConflictError(
                f"Step {step} cannot be assigned yet: the next is step {upcoming}. Log skipped "
                "steps as unavailable."
            )
        if available and len(given) < len(self._before):
            lacking = ", ".join(name for name in self._before if name not in given)
            raise InputError(
                f"Step {upcoming} needs a value for: {lacking}. Give NA for one that was not "
                "measured."
            )

    def _fit(self, refit: Refit) -> Event:
        event = refit.run()
        try:
            return event if self._store is None else self._store.storable(event)
        except (TypeError, ValueError) as error:
            return refit.failed(ValueError(f"the model cannot be stored: {error}"))

    def record(
        self,
        outcome: object,
        values: Mapping[str, object] | None = None,
        *,
        step: int | None = None,
        correction: str | None = None,
    ) -> int:
        """Record a step's outcome, and return the step. An identical repeat changes nothing.

        Parameters
        ----------
        outcome
            None if it is missing.
        values
            Covariates measured after treatment. Those left out are missing.
        step
            By default the latest. It must be given for a late outcome, or if several are awaited.
        correction
            The reason for replacing what was recorded. The old values stay in `history`.
        """
        given = read_values(self._after, values, "after")
        given[self.protocol.outcome.name] = self.protocol.outcome.read(outcome)
        if correction is not None and not (isinstance(correction, str) and correction.strip()):
            raise InputError(f"correction must give the reason in words; got {correction!r}.")
        with self._current(write=True) as add:
            step = self._step_to_record(step)
            old = self._state.participant.records.get(step)
            if old is None:
                if correction is not None:
                    raise ConflictError(
                        f"Step {step} has nothing to correct. Record it without a correction."
                    )
                add(Event(step, Recorded(given)))
            elif changed := [name for name, value in given.items() if old.get(name) != value]:
                if correction is None:
                    was = ", ".join(
                        f"{name} = {'missing' if old.get(name) is None else old[name]}"
                        for name in changed
                    )
                    raise ConflictError(
                        f"Step {step} is already recorded with {was}. To change it, make a "
                        "correction and give its reason."
                    )
                add(Event(step, Corrected(old | given, old, correction)))
        return step

    def _step_to_record(self, step: int | None) -> int:
        latest, pending = self._state.participant.next_step - 1, self._state.participant.pending
        if not latest:
            raise ConflictError("No step has been assigned yet. Assign one first.")
        if step is not None:
            if check_count("step", step, 1) > latest:
                raise ConflictError(
                    f"Step {step} has not been assigned; the latest is step {latest}."
                )
            return int(step)
        if len(pending) > (latest in pending):
            awaited = ", ".join(map(str, sorted(pending)[-10:]))
            raise ConflictError(
                f"Say which step this is for: the latest is {latest}, and outcomes are awaited "
                f"for {awaited}."
            )
        return latest

    @property
    def pending(self) -> list[int]:
        """The randomised steps for which nothing is recorded yet."""
        with self._current():
            return sorted(self._state.participant.pending)

    def recorded(self, step: int) -> dict[str, Value] | None:
        """Return a step's outcome and the covariates measured after it, if they are recorded."""
        with self._current():
            values = self._state.participant.records.get(step)
        names = [self.protocol.outcome.name, *self._after]
        return None if values is None else dict.fromkeys(names) | values

    @property
    def refit_failure(self) -> str | None:
        """Why the last refit failed, if it did."""
        with self._current():
            return self._state.policy.failure

    @property
    def n_failed_refits(self) -> int:
        """How many refits failed, leaving the trial with its last model."""
        with self._current():
            return self._state.policy.n_failures

    def to_frame(self) -> "pd.DataFrame":
        """Return the log, a row for each step, which `tmle.estimate_value` reads like any table."""
        import pandas  # noqa: F401 - slow, so it is done before the lock is taken

        with self._current():
            return self._state.participant.table()

    def _audit(self) -> list[Entry]:
        if self._store is not None:
            return self._store.audit()
        with self._lock:
            return [Entry(event.kind, event.step, event) for event in self._events]

    def history(self) -> list[dict[str, Any]]:
        """List every assignment, record, correction and refit, in the order they happened.

        This works on a damaged file too: an event that fails its digest has ``"damaged": True``.
        """
        return [
            {"event": entry.kind, "step": entry.step, "time": entry.time}
            | (msgspec.to_builtins(entry.event.content) if entry.event else {})
            | ({} if entry.intact else {"damaged": True})
            for entry in self._audit()
        ]

    def verify(self, stored_models: bool = False) -> Verification:
        """Replay every probability and draw, and name the first mismatch.

        Models are fitted again from the data known at the time. With ``stored_models`` the file's
        own are used, which is quicker. They are also used, with a note, where another release
        fitted them differently. A model that cannot be fitted here raises `hal.ComputeError`.
        """
        from design.trial.replay import verify

        stored = stored_models and self._store is not None
        return verify(self.protocol, self._seed, self._audit(), stored)

    def learner_for(self, estimator: "BaseEstimator | None") -> "Learner":
        """Internal: return the sampler's learner if it is the same, since it remembers its fits."""
        from hal.blip.learner import Learner

        is_same = estimator is self.protocol.sampler.learner
        return self._state.policy.learner if is_same else Learner(estimator, 0)

    def estimate(
        self,
        rule: "Rule" = "sequential",
        baseline: "Rule | None" = None,
        learner: "BaseEstimator | None" = None,
    ) -> "ValueEstimate":
        """Analyse the log as `tmle.estimate_value` does. An awaited outcome counts as missing.

        Any cause for doubt is in the result's ``diagnostics.warnings`` and its summary.
        """
        from design.trial.analysis import estimate_log

        log = self.to_frame()
        return estimate_log(self.protocol, log, rule, baseline, self.learner_for(learner))


def _assignment(step: int, logged: Assigned, notice: str | None) -> Assignment:
    blips = logged.blip, logged.lower, logged.upper
    return Assignment(step, logged.available, logged.treatment, logged.propensity, *blips, notice)


def _repeat(step: int, logged: Assigned, given: dict[str, Value], available: bool) -> Assignment:
    notice = logged.notice
    if (logged.available and not available) or any(
        logged.values.get(name) != value for name, value in given.items()
    ):
        differs = (
            f"Step {step} was already assigned, from other values. That answer stands, "
            "and these values were not stored."
        )
        notice = f"{notice} {differs}" if notice else differs
    return _assignment(step, logged, notice)
