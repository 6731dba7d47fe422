"""A stored trial: its protocol, its seed, and a chain of events that only grows."""

import json
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np

from design.sampling.stored import read_model, write_model
from design.trial import database
from design.trial.events import CONTENTS, Assigned, Entry, Event, RefitFailed, Refitted
from design.trial.protocol import Protocol
from design.trial.protocol_file import from_tables, to_tables
from hal.common.errors import ConflictError, DamagedFileError
from hal.common.limits import limits_waived
from hal.models.records import reading, require, to_json

_HEADER = "SELECT protocol, seed, created FROM trial"
_EVENTS = "SELECT number, digest, kind, step, content, time, model FROM events"


class _Row(NamedTuple):
    """A row of the table of events. Its digest covers the one before it and the later fields."""

    number: int
    digest: str
    kind: str
    step: int
    content: str
    time: str
    model: str | None


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def create(path: Path, protocol: Protocol, seed: int) -> None:
    tables = json.dumps(to_tables(protocol), default=np.generic.item)
    database.create(path, (tables, str(seed), _now()))


class Store:
    """An open trial file. It is not for several threads at once, `close` and `audit` apart."""

    def __init__(self, path: Path) -> None:
        self._database = database.Database(path)
        with self._database.transaction(write=False) as connection:
            self._header = connection.execute(_HEADER).fetchone()
        with self._reading("the protocol"), limits_waived():
            self.protocol = from_tables(json.loads(self._header[0]))
            self.seed = int(self._header[1])
            require(self.seed >= 0, "its seed is negative")
        self._start = (0, database.digest(*self._header))
        #: The number and digest of the last event that this process has read or committed.
        self._seen = self._start
        self._reached = self._start  # the same, within a transaction that may yet fail

    def close(self) -> None:
        self._database.close()

    def _reading(self, what: str) -> AbstractContextManager[None]:
        return reading(f"In {self._database.path}, {what}", "Restore the file from a backup.")

    @contextmanager
    def transaction(self, write: bool) -> Iterator[sqlite3.Connection]:
        with self._database.transaction(write) as connection:
            self._check_unchanged(connection)
            yield connection
        self._seen = self._reached

    def _check_unchanged(self, connection: sqlite3.Connection) -> None:
        """Refuse a file that lacks what this process has seen, and may have acted on."""
        number, digest = self._seen
        found = connection.execute("SELECT digest FROM events WHERE number = ?", (number,))
        if connection.execute(_HEADER).fetchone() != self._header or (
            number and found.fetchone() != (digest,)
        ):
            raise ConflictError(
                f"{self._database.path} has changed since it was opened, and no longer holds all "
                "that this process read or wrote. Was a backup restored? Nothing was changed. Open "
                "it again to go on from what it holds."
            )

    def _rows(self, connection: sqlite3.Connection, after: int) -> Iterator[_Row]:
        query = f"{_EVENTS} WHERE number > ? ORDER BY number"
        return map(_Row._make, connection.execute(query, (after,)))

    def _checked(
        self, rows: Iterable[_Row], before: tuple[int, str]
    ) -> Iterator[tuple[_Row, bool]]:
        """Yield each row with whether its digest holds."""
        for row in rows:
            if row.number != before[0] + 1:
                raise self._out_of_order(row)
            yield row, row.digest == database.digest(before[1], *row[2:])
            before = row.number, row.digest

    def _out_of_order(self, row: _Row) -> DamagedFileError:
        return self._database.damaged(
            f"an event is missing or out of order at or before step {row.step}"
        )

    def _check_end(self, heads: list[tuple[int, str]], last: tuple[int, str]) -> None:
        if heads != [last]:
            lost = (
                "its last events are missing" if last[0] else "its protocol, seed or events changed"
            )
            raise self._database.damaged(lost)

    def catch_up(self, connection: sqlite3.Connection, afresh: bool, n_steps: int) -> list[Event]:
        """Read the events not yet seen, or all. Only the last refit comes with its model."""
        last = self._start if afresh else self._seen
        events: list[Event] = []
        refit = None
        for row, intact in self._checked(self._rows(connection, last[0]), last):
            if not intact:
                raise self._database.damaged(
                    f"event {row.number}, at step {row.step}, or what precedes it, does not match "
                    "its digest"
                )
            event = self._event(row, n_steps)
            n_steps += isinstance(event.content, Assigned)
            if isinstance(event.content, Refitted):
                refit = len(events), row, event.content
            events.append(event)
            last = row.number, row.digest
        self._check_end(connection.execute("SELECT number, digest FROM head").fetchall(), last)
        if refit is not None:
            events[refit[0]] = events[refit[0]]._replace(model=self._model(*refit[1:]))
        self._seen = self._reached = last
        return events

    def _event(self, row: _Row, n_steps: int) -> Event:
        with self._reading(f"event {row.number}, at step {row.step},"):
            fields = json.loads(row.content)
            if CONTENTS[row.kind] in (Refitted, RefitFailed):
                fields.setdefault("saw", row.number - 1)  # version 1 fitted under the lock
            event = Event(row.step, msgspec.convert(fields, CONTENTS[row.kind]))
            is_next = isinstance(event.content, Assigned | Refitted | RefitFailed)
            in_order = row.step == n_steps + 1 if is_next else 0 < row.step <= n_steps
        if not in_order:
            raise self._out_of_order(row)
        return event

    def _model(self, row: _Row, refit: Refitted) -> object:
        with self._reading(f"the model of step {row.step}"):
            n_features = max(len(self.protocol.encoder.features), 1)
            require(max(refit.kept) < n_features, "it uses a feature that the trial lacks")
            return read_model(row.model or "", len(refit.kept))

    @staticmethod
    def storable(event: Event) -> Event:
        """Return a refit with its model as the file will give it back, or raise if it cannot."""
        if not isinstance(event.content, Refitted):
            return event
        return event._replace(model=read_model(write_model(event.model), len(event.content.kept)))

    def append(self, connection: sqlite3.Connection, event: Event) -> None:
        model = None if event.model is None else write_model(event.model)
        fields = (event.kind, event.step, to_json(event.content), _now(), model)
        self._reached = self._reached[0] + 1, database.digest(self._reached[1], *fields)
        connection.execute(
            "INSERT INTO events (number, digest, kind, step, content, time, model) "
            "VALUES (?, ?, ?, ?, ?, ?, ?)",
            (*self._reached, *fields),
        )

    def audit(self) -> list[Entry]:
        """Return every event, damaged or not. The file is locked only while it is copied."""
        with self._database.transaction(write=False) as connection:
            self._check_unchanged(connection)
            rows = list(self._rows(connection, 0))
            heads = connection.execute("SELECT number, digest FROM head").fetchall()
        entries, n_steps, sound = [], 0, True
        for row, intact in self._checked(rows, self._start):
            sound &= intact
            try:
                event = self._event(row, n_steps)
            except DamagedFileError:
                if sound:
                    raise
                event = None
            n_steps += row.kind == "assign"
            step = row.step if row.step in range(1, n_steps + 2) else n_steps
            entries.append(
                Entry(str(row.kind), step, event, row.time, intact, partial(self._model, row))
            )
        if sound:
            self._check_end(heads, rows[-1][:2] if rows else self._start)
        return entries
