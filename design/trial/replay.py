"""Replay a trial from its seed and from what was known at each step."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from design.release import release
from design.trial.events import Assigned, Entry, Event, RefitFailed, Refitted, Verification
from design.trial.policy import Refit
from design.trial.protocol import Protocol
from design.trial.state import State
from hal.common.errors import ComputeError

# Another processor may round a refit differently.
_TOLERANCE = 1e-6


def verify(
    protocol: Protocol, seed: int, entries: Sequence[Entry], stored_models: bool
) -> Verification:
    """Fit every model again. If that fails, use the stored ones that another release fitted."""

    def replay(use_stored: Callable[[Refitted], bool]) -> Verification:
        return _replay(State(protocol, seed), entries, use_stored)

    def is_foreign(refit: Refitted) -> bool:
        return refit.release != release()

    if stored_models:
        return replay(lambda _: True)
    if not any(map(is_foreign, _refits(entries))):
        return replay(lambda _: False)
    try:
        found, reason = replay(lambda _: False), "they come out differently here"
        if found.ok:
            return found
    except ComputeError as error:
        reason = f"they could not be fitted again ({error.__cause__})"
    found = replay(is_foreign)
    if not found.ok:
        return found
    note = (
        f"{found.n_stored_models:,} models were fitted by another release or processor, and "
        f" {reason}. Their "
        "probabilities and draws were checked against the stored models."
    )
    return replace(found, note=note)


def _refits(entries: Sequence[Entry]) -> list[Refitted]:
    contents = (entry.event.content for entry in entries if entry.event)
    return [content for content in contents if isinstance(content, Refitted)]


def _replay(
    state: State, entries: Sequence[Entry], use_stored: Callable[[Refitted], bool]
) -> Verification:
    found = Verification(
        n_steps=sum(entry.kind == "assign" for entry in entries),
        n_failed_refits=sum(entry.kind == "failed_refit" for entry in entries),
    )
    # A fit saw the events up to some point before it was logged, so its data are taken there.
    starts = {refit.saw for refit in _refits(entries) if not use_stored(refit)}
    begun: dict[int, Refit] = {}
    for entry in entries:
        if state.n_events in starts and state.refit_is_due():
            begun[state.n_events] = state.begin_refit()
        event, mismatch = entry.event, _check(state, entry)
        if event is not None and mismatch is None and isinstance(event.content, Refitted):
            refit = event.content
            if entry.stored_model is not None and use_stored(refit):
                event = event._replace(model=entry.stored_model(refit))
                found = replace(found, n_stored_models=found.n_stored_models + 1)
            elif refit.saw in begun:
                event = _fit_again(begun[refit.saw])._replace(step=event.step)
            else:
                mismatch = "the log has a refit from data at which none was due"
            begun.clear()
        if event is None or mismatch is not None:
            return replace(found, step=entry.step, mismatch=f"Step {entry.step}: {mismatch}.")
        state.apply(event)
    return found


def _fit_again(refit: Refit) -> Event:
    event = refit.run()
    if isinstance(event.content, RefitFailed):
        raise ComputeError(
            f"The model of step {refit.step} could not be fitted again ({event.content.error}). "
            "That says nothing against the trial. Mend the cause, or check the stored models "
            "instead (--stored-models)."
        ) from RuntimeError(event.content.error)
    return event


def _check(state: State, entry: Entry) -> str | None:
    content = entry.event.content if entry.event else None
    mismatch = None
    if isinstance(content, Refitted | RefitFailed) and not state.refit_is_due():
        mismatch = "the log has a refit that was not due"
    elif isinstance(content, Assigned):
        try:
            mismatch = _check_draw(state, content)
        except (TypeError, ValueError):
            if entry.intact:
                raise
    if mismatch is None and not entry.intact:
        return f"its {entry.kind} entry, or what precedes it, was damaged or edited afterwards"
    return mismatch


def _check_draw(state: State, logged: Assigned) -> str | None:
    if logged.available and state.refit_is_due():
        return "a refit was due, and the log has none"
    replayed = state.decide(logged.values, logged.available)
    for name in ("propensity", "treatment"):
        found, expected = getattr(logged, name), getattr(replayed, name)
        same = found == expected or (
            None not in (found, expected) and math.isclose(found, expected, abs_tol=_TOLERANCE)
        )
        if not same:
            return f"the log has {name} {found}, but the replay gives {expected}"
    return None
