"""One participant's history: their assignments, their outcomes, and the contexts these give."""

from typing import TYPE_CHECKING

import numpy as np

from design.trial.events import Assigned
from design.trial.protocol import LEADING, TRAILING, Protocol
from hal.blip.observations import Observations
from hal.common.arrays import Floats
from tmle.features import Value
from tmle.history import History

if TYPE_CHECKING:
    import pandas as pd


class Participant:
    """Steps count from 1. With no context, there is one feature, which is always 0."""

    def __init__(self, protocol: Protocol) -> None:
        self._protocol = protocol
        self._history = History(protocol.context.features, protocol.encoder, self._past)
        self.assignments: list[Assigned] = []
        self.records: dict[int, dict[str, Value]] = {}
        self.pending: set[int] = set()  # randomised steps with nothing recorded

    @property
    def next_step(self) -> int:
        return len(self.assignments) + 1

    def add_assignment(self, assigned: Assigned) -> None:
        step = self.next_step
        self.assignments.append(assigned)
        if assigned.available:
            self.pending.add(step)
        self._history.put(step - 1, assigned.values | {"treatment": float(assigned.treatment)})

    def add_record(self, step: int, values: dict[str, Value]) -> None:
        self.records[step] = values
        self.pending.discard(step)
        self._history.put(step - 1, {**self._history.rows[step - 1], **values})

    def next_context(self, values: dict[str, Value]) -> Floats:
        return np.array(self._history.next_context(values) or [0.0])

    def arms_with_outcomes(self) -> list[int]:
        """Return the treatment at each scored step whose outcome is known."""
        history, name = self._history, self._protocol.outcome.name
        return [
            assigned.treatment
            for step, assigned in enumerate(self.assignments)
            if assigned.available
            and step >= history.first_step
            and history.rows[step].get(name) is not None
        ]

    def observations(self) -> Observations:
        """Return a copy of the steps so far, which later events leave alone."""
        history, protocol = self._history, self._protocol
        steps = np.arange(len(self.assignments))
        available = np.array([assigned.available for assigned in self.assignments], bool)
        return Observations(
            participant=np.zeros_like(steps),
            step=steps,
            available=available,
            scored=available & (steps >= history.first_step),
            X=np.array([history.context(step) or [0.0] for step in range(len(steps))]),
            treatment=np.array([assigned.treatment for assigned in self.assignments], float),
            propensity=np.array([assigned.propensity for assigned in self.assignments], float),
            y=np.array([row.get(protocol.outcome.name) for row in history.rows], float),
            names=[*(protocol.encoder.feature_names() or ["constant"]), "treatment"],
        )

    def _past(self, n_steps: int) -> "pd.DataFrame":
        return self.table(n_steps).drop(columns=list(TRAILING))

    def table(self, n_steps: int | None = None) -> "pd.DataFrame":
        import pandas as pd

        assignments, rows = self.assignments[:n_steps], self._history.rows[:n_steps]

        def logged(name: str) -> np.ndarray:
            kind = int if name in ("available", "treatment") else float
            return np.array([getattr(assigned, name) for assigned in assignments], kind)

        kinds: dict[str, type] = {self._protocol.outcome.name: float}
        kinds |= {one.name: object if one.levels else float for one in self._protocol.covariates}
        return pd.DataFrame(
            {"step": np.arange(1, len(rows) + 1)}
            | {name: logged(name) for name in LEADING[1:]}
            | {
                name: np.array([row.get(name) for row in rows], kind)
                for name, kind in kinds.items()
            }
            | {name: logged(name) for name in TRAILING}
        )
