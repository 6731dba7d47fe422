"""A trial's SQLite file: its protocol, its seed, and a list of events that only grows."""

import hashlib
import json
import os
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from design.sampling.models import read_model, write_model
from design.trial.events import ASSIGN, CORRECT, FAILED_REFIT, RECORD, REFIT, Event
from hal.common.errors import InputError

APPLICATION_ID = int.from_bytes(b"HALt")
VERSION = 1
_WAIT = 120.0  # seconds, for another writer
_SCHEMA = f"""
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {VERSION};
CREATE TABLE trial (protocol TEXT NOT NULL, seed TEXT NOT NULL, created TEXT NOT NULL);
CREATE TABLE events (
    number INTEGER PRIMARY KEY,
    kind TEXT NOT NULL,
    step INTEGER NOT NULL,
    content TEXT NOT NULL,
    time TEXT NOT NULL,
    digest TEXT NOT NULL,
    model TEXT
);
CREATE UNIQUE INDEX once_per_step ON events (kind, step) WHERE kind IN ('assign', 'record');
"""


class StoreError(OSError):
    """A trial file could not be read or written. Nothing acknowledged has been lost."""


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def _digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()


def _plain(value: Any) -> Any:
    return value.item()  # a NumPy scalar


def create(path: Path, protocol: dict[str, Any], seed: int) -> None:
    """Build the file aside and link it into place, which fails if the name is taken."""
    taken = FileExistsError(
        f"{path} already exists, and a trial is never overwritten. Choose another name."
    )
    if os.path.lexists(path):
        raise taken
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent}. Create it first.")
    handle, partial = tempfile.mkstemp(".partial", path.name, path.parent)
    os.close(handle)
    try:
        with closing(sqlite3.connect(partial)) as connection, connection:
            connection.executescript(_SCHEMA)
            row = (json.dumps(protocol, default=_plain), str(seed), _now())
            connection.execute("INSERT INTO trial VALUES (?, ?, ?)", row)
        _publish(Path(partial), path)
    except FileExistsError:
        raise taken from None
    except sqlite3.Error as error:
        raise StoreError(f"{path} could not be created: {error}.") from error
    finally:
        Path(partial).unlink()


def _publish(partial: Path, path: Path) -> None:
    try:
        os.link(partial, path)
    except FileExistsError:
        raise
    except OSError:  # a file system without links
        with partial.open("rb") as source, path.open("xb") as copy:
            shutil.copyfileobj(source, copy)
            copy.flush()
            os.fsync(copy.fileno())
    if os.name == "posix":
        folder = os.open(path.parent, os.O_RDONLY)
        os.fsync(folder)
        os.close(folder)


class Store:
    """An open trial file. All reading and writing happens inside `transaction`."""

    def __init__(self, path: Path) -> None:
        if not path.is_file():
            raise FileNotFoundError(
                f"There is no trial at {path}. Start one with 'haltrial trial new'."
            )
        self.path = path
        with self._translated():
            self._connection = sqlite3.connect(
                f"{path.resolve().as_uri()}?mode=rw",
                _WAIT,
                isolation_level=None,
                check_same_thread=False,
                uri=True,
            )
        try:
            self._read_header()
        except BaseException:
            self.close()
            raise

    def _read_header(self) -> None:
        run = self._connection.execute
        with self._translated():
            if run("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
                raise self._not_a_trial()
            if (version := run("PRAGMA user_version").fetchone()[0]) != VERSION:
                raise InputError(
                    f"{self.path} has format version {version}, and this release reads version "
                    f"{VERSION}. Upgrade haltrial."
                )
            run("PRAGMA synchronous = EXTRA")
            run("PRAGMA fullfsync = ON")
            header = run("SELECT protocol, seed, created FROM trial").fetchone()
        try:
            self.protocol, self.seed = json.loads(header[0]), int(header[1])
        except (TypeError, ValueError):
            raise self._damaged("its protocol is unreadable") from None
        self._first_digest = _digest(*header)

    def close(self) -> None:
        self._connection.close()

    def _not_a_trial(self) -> ValueError:
        return InputError(f"{self.path} is not a haltrial trial file. Check the path.")

    def _damaged(self, how: str) -> ValueError:
        return InputError(f"{self.path} is damaged: {how}. Restore it from a backup.")

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            name = getattr(error, "sqlite_errorname", "")
            if name == "SQLITE_NOTADB":
                raise self._not_a_trial() from None
            if name.startswith("SQLITE_CORRUPT"):
                raise self._damaged(str(error)) from None
            raise StoreError(
                f"{self.path} could not be used: {error}. Nothing was changed. Free some "
                "space, check "
                "its permissions or wait for the other writer, and try again."
            ) from error

    @contextmanager
    def transaction(self, write: bool) -> Iterator[None]:
        with self._translated():
            try:
                self._connection.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                yield
                self._connection.execute("COMMIT")
            finally:
                if self._connection.in_transaction:
                    self._connection.execute("ROLLBACK")

    def last_digest(self) -> str:
        last = self._connection.execute(
            "SELECT digest FROM events ORDER BY number DESC LIMIT 1"
        ).fetchone()
        return str(last[0]) if last else self._first_digest

    def append(self, event: Event) -> None:
        model = (
            None if event.model is None else json.dumps(write_model(event.model), allow_nan=False)
        )
        row = (event.kind, event.step, json.dumps(event.content, allow_nan=False), _now(), model)
        self._connection.execute(
            "INSERT INTO events (kind, step, content, time, model, digest) VALUES (?, "
            "?, ?, ?, ?, ?)",
            (*row, _digest(self.last_digest(), *row)),
        )

    def _event(self, number: int, kind: str, step: int, content: str, with_model: bool) -> Event:
        try:
            model = None
            if with_model:
                (text,) = self._connection.execute(
                    "SELECT model FROM events WHERE number = ?", (number,)
                ).fetchone()
                model = read_model(json.loads(text), "a stored model")
            return Event(kind, step, dict(json.loads(content)), model)
        except (TypeError, ValueError, LookupError) as error:
            raise self._damaged(
                f"event {number}, at step {step}, is unreadable ({error})"
            ) from None

    def events_after(self, n_events: int, n_steps: int) -> list[Event]:
        """Read the later events. Only the last refit among them comes with its model."""
        query = "SELECT number, kind, step, content FROM events WHERE number > ? ORDER BY number"
        rows = self._connection.execute(query, (n_events,)).fetchall()
        for expected, (number, kind, step, _) in enumerate(rows, n_events + 1):
            n_steps += kind == ASSIGN
            in_order = {
                ASSIGN: step == n_steps,
                REFIT: step == n_steps + 1,
                RECORD: 0 < step <= n_steps,
            }
            if number != expected or not in_order.get(
                {CORRECT: RECORD, FAILED_REFIT: REFIT}.get(kind, kind)
            ):
                raise self._damaged(f"an event is missing or out of order at or before step {step}")
        last_refit = max((row[0] for row in rows if row[1] == REFIT), default=None)
        return [
            self._event(number, kind, step, content, number == last_refit)
            for number, kind, step, content in rows
        ]

    def audit(self) -> list[tuple[Event, str, bool]]:
        """Return each event, without its model, with its time and whether its digest holds."""
        previous, found = self._first_digest, []
        query = (
            "SELECT number, digest, kind, step, content, time, model FROM events ORDER BY number"
        )
        for number, digest, *row in self._connection.execute(query):
            event = self._event(number, row[0], row[1], row[2], with_model=False)
            found.append((event, row[3], digest == _digest(previous, *row)))
            previous = digest
        return found

    def model_at(self, number: int) -> Any:
        with self.transaction(write=False):
            return self._event(number, REFIT, 0, "{}", with_model=True).model
