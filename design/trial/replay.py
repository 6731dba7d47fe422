"""Replay a trial from its seed and from what was known at each step."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from design.trial.events import ASSIGN, FAILED_REFIT, REFIT, Event, Verification
from design.trial.state import State

# Another processor may round a refit differently.
_TOLERANCE = 1e-6


def replay(
    state: State,
    events: Sequence[Event],
    intact: Sequence[bool],
    stored_model: Callable[[int], Any] | None,
) -> Verification:
    """Check the events on a fresh state. Without ``stored_model``, models are fitted again."""
    n_steps = sum(event.kind == ASSIGN for event in events)
    n_failed = sum(event.kind == FAILED_REFIT for event in events)
    for number, (event, unchanged) in enumerate(zip(events, intact, strict=True), 1):
        mismatch = _check(state, event)
        if mismatch is None and not unchanged:
            mismatch = f"its {event.kind} entry, or what precedes it, was edited afterwards"
        if mismatch is not None:
            return Verification(n_steps, n_failed, event.step, f"Step {event.step}: {mismatch}.")
        if event.kind != REFIT:
            state.apply(event)
        elif stored_model is None:
            state.apply(state.refit())
        else:
            state.apply(event._replace(model=stored_model(number)))
    return Verification(n_steps, n_failed)


def _check(state: State, event: Event) -> str | None:
    if event.kind in (REFIT, FAILED_REFIT):
        return None if state.refit_is_due() else "the log has a refit that was not due"
    if event.kind != ASSIGN:
        return None
    logged = event.content
    if logged["available"] and state.refit_is_due():
        return "a refit was due, and the log has none"
    replayed = state.decide(logged["values"], logged["available"]).content
    for name in ("propensity", "treatment"):
        found, expected = logged[name], replayed[name]
        same = found == expected or (
            None not in (found, expected) and math.isclose(found, expected, abs_tol=_TOLERANCE)
        )
        if not same:
            return f"the log has {name} {found}, but the replay gives {expected}"
    return None
