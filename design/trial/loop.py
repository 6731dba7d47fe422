"""The one trial loop, for simulated and real trials alike."""

import logging
import secrets
import threading
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, Self

import pandas as pd

from design.trial import store
from design.trial.events import CORRECT, FAILED_REFIT, RECORD, Assignment, Event, Verification
from design.trial.protocol import Protocol, read_values
from design.trial.protocol_file import from_tables, read_protocol, to_tables
from design.trial.replay import replay
from design.trial.state import State
from hal.blip.learner import Learner
from hal.blip.nuisance import WARM_UP
from hal.common.checks import check_count
from hal.common.errors import InputError, TooFewRows
from tmle import ValueEstimate
from tmle.estimate import estimate_series
from tmle.rules import Rule
from tmle.series import Series, read_series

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
        self._before, self._after = (
            self.protocol._measured("before"),
            self.protocol._measured("after"),
        )
        self._events: list[Event] = []  # if there is no file
        self._store: store.Store | None = None
        self._lock = threading.RLock()
        self._unsaved = False

    @classmethod
    def create(
        cls,
        path: str | PathLike[str],
        protocol: Protocol | str | PathLike[str],
        seed: int | None = None,
    ) -> Self:
        """Start a trial in a new file, from a protocol or a TOML file of one."""
        trial = cls(protocol if isinstance(protocol, Protocol) else read_protocol(protocol), seed)
        store.create(Path(path), to_tables(trial.protocol), trial._seed)
        return cls.open(path)

    @classmethod
    def open(cls, path: str | PathLike[str]) -> Self:
        """Open a trial's file."""
        opened = store.Store(Path(path))
        trial = cls(from_tables(opened.protocol), opened.seed)
        trial._store = opened
        return trial

    def close(self) -> None:
        """Close the trial's file. Everything acknowledged is already in it."""
        if self._store is not None:
            self._store.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _current(self, write: bool = False) -> AbstractContextManager[Any]:
        """Hold the trial still, with any other writer's events taken in."""
        return self._lock if self._store is None else self._transaction(self._store, write)

    @contextmanager
    def _transaction(self, file: store.Store, write: bool) -> Iterator[None]:
        with self._lock:
            self._unsaved = True
            try:
                with file.transaction(write):
                    for event in file.events_after(
                        self._state.n_events, len(self._state.assignments)
                    ):
                        self._state.apply(event)
                    self._unsaved = False
                    yield
            except BaseException:
                if self._unsaved:  # memory may be ahead of the file, so read the file again
                    self._state = State(self.protocol, self._seed)
                raise

    def _add(self, event: Event) -> None:
        if self._store is None:
            self._events.append(event._replace(model=None) if event.model is not None else event)
        else:
            self._unsaved = True
            self._store.append(event)
        self._state.apply(event)

    def assign(
        self,
        values: Mapping[str, Any] | None = None,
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
        with self._current(write=True):
            state = self._state
            upcoming = len(state.assignments) + 1
            if step is not None and check_count("step", step, 1) != upcoming:
                if step > upcoming:
                    raise InputError(
                        f"Step {step} cannot be assigned yet: the next is step {upcoming}. Log "
                        "skipped steps as unavailable."
                    )
                return _repeat(step, state.assignments[step - 1], given, bool(available))
            if available and len(given) < len(self._before):
                lacking = ", ".join(name for name in self._before if name not in given)
                raise InputError(
                    f"Step {upcoming} needs a value for: {lacking}. Give NA for one that was "
                    "not measured."
                )
            if available and state.refit_is_due():
                refit = state.refit()
                self._add(refit)
                if refit.kind == FAILED_REFIT:
                    _LOG.warning(
                        "The refit at step %d failed: %s", upcoming, refit.content["error"]
                    )
            event = state.decide(given, bool(available))
            self._add(event)
        return _assignment(upcoming, event.content, event.content["notice"])

    def record(
        self,
        outcome: Any,
        values: Mapping[str, Any] | None = None,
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
        given[self.protocol.outcome.name] = self.protocol.outcome._read(outcome)
        if correction is not None and not (isinstance(correction, str) and correction.strip()):
            raise InputError(f"correction must give the reason in words; got {correction!r}.")
        with self._current(write=True):
            step = self._step_to_record(step)
            old = self._state.records.get(step)
            if old is None:
                if correction is not None:
                    raise InputError(
                        f"Step {step} has nothing to correct. Record it without a correction."
                    )
                self._add(Event(RECORD, step, {"values": given}))
            elif changed := [name for name, value in given.items() if old.get(name) != value]:
                if correction is None:
                    was = ", ".join(
                        f"{name} = {'missing' if old.get(name) is None else old[name]}"
                        for name in changed
                    )
                    raise InputError(
                        f"Step {step} is already recorded with {was}. To change it, make a "
                        "correction and give its reason."
                    )
                self._add(
                    Event(CORRECT, step, {"values": old | given, "old": old, "reason": correction})
                )
        return step

    def _step_to_record(self, step: int | None) -> int:
        latest, pending = len(self._state.assignments), self._state.pending
        if not latest:
            raise InputError("No step has been assigned yet. Assign one first.")
        if step is not None:
            if check_count("step", step, 1) > latest:
                raise InputError(f"Step {step} has not been assigned; the latest is step {latest}.")
            return int(step)
        if len(pending) > (latest in pending):
            awaited = ", ".join(map(str, sorted(pending)[-10:]))
            raise InputError(
                f"Say which step this is for: the latest is {latest}, and outcomes are awaited "
                f"for {awaited}."
            )
        return latest

    @property
    def pending(self) -> list[int]:
        """The randomised steps for which nothing is recorded yet."""
        with self._current():
            return sorted(self._state.pending)

    def to_frame(self) -> pd.DataFrame:
        """Return the log, a row for each step, which `tmle.estimate_value` reads like any table."""
        with self._current():
            return self._state.table()

    def _audit(self) -> list[tuple[Event, str | None, bool]]:
        with self._current():
            if self._store is None:
                return [(event, None, True) for event in self._events]
            return list(self._store.audit())

    def history(self) -> list[dict[str, Any]]:
        """List every assignment, record, correction and refit, in the order they happened."""
        return [
            {"event": event.kind, "step": event.step, "time": time} | event.content
            for event, time, _ in self._audit()
        ]

    def verify(self, stored_models: bool = False) -> Verification:
        """Replay every probability and draw, and name the first mismatch.

        Models are fitted again from the data known at the time. With ``stored_models`` the file's
        own are used, which is quicker and still works if a later release fits differently.
        """
        audit = self._audit()
        models = self._store.model_at if stored_models and self._store is not None else None
        with self._lock:
            return replay(
                State(self.protocol, self._seed),
                [own[0] for own in audit],
                [own[2] for own in audit],
                models,
            )

    def _series(self, log: pd.DataFrame, id: str | None = None) -> Series:
        outcome = self.protocol.outcome
        if not len(log):
            raise TooFewRows("The series is too short: no step has been assigned yet.")
        return read_series(
            log,
            self.protocol.context,
            treatment="treatment",
            outcome=outcome.name,
            propensity="propensity",
            id=id,
            time=None,
            available="available",
            bounds=outcome.limits,
        )

    def _learner(self, learner: Any) -> Learner:
        """Return the sampler's own learner if it is the same, since it remembers its fits."""
        return (
            self._state.learner if learner is self.protocol.sampler.learner else Learner(learner, 0)
        )

    def estimate(
        self, rule: Rule = "sequential", baseline: Rule | None = None, learner: Any = None
    ) -> ValueEstimate:
        """Analyse the log as `tmle.estimate_value` does. An awaited outcome counts as missing.

        Any cause for doubt is in the result's ``diagnostics.warnings`` and its summary.
        """
        return self._estimate(self.to_frame(), rule, baseline, learner)

    def _estimate(
        self, log: pd.DataFrame, rule: Rule, baseline: Rule | None, learner: Any
    ) -> ValueEstimate:
        smaller = self.protocol.outcome.direction == "smaller"
        series = self._series(log)
        with self._lock:
            return estimate_series(
                series, rule, baseline, self._learner(learner), smaller, WARM_UP, 0
            )


def _assignment(step: int, logged: dict[str, Any], notice: str | None) -> Assignment:
    names = ("available", "treatment", "propensity", "blip", "lower", "upper")
    return Assignment(step, *[logged[name] for name in names], notice)  # type: ignore[call-arg]


def _repeat(
    step: int, logged: dict[str, Any], given: dict[str, Any], available: bool
) -> Assignment:
    notice = logged["notice"]
    if (logged["available"] and not available) or any(
        logged["values"].get(name) != value for name, value in given.items()
    ):
        differs = (
            f"Step {step} was already assigned, from other values. That answer stands, "
            "and these values were not stored."
        )
        notice = f"{notice} {differs}" if notice else differs
    return _assignment(step, logged, notice)
