import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from design import StoreError, Trial
from hal import ConflictError
from haltrial.service.batches import Batches
from tests.design.helpers import protocol
from tests.design.test_store import each_connection


def at_once(trial, steps):
    """Ask for these steps while the thread is busy, so that they make one batch."""

    async def ask():
        with ThreadPoolExecutor(1) as thread:
            thread.submit((gate := threading.Event()).wait)
            batches = Batches(thread, trial.together)
            jobs = [partial(Trial.assign, step=step, available=False) for step in steps]
            asked = asyncio.gather(*map(batches.run, jobs), return_exceptions=True)
            await asyncio.sleep(0)
            gate.set()
            return await asked

    return asyncio.run(ask())


@pytest.fixture
def trial():
    return Trial.create("trial.db", protocol())


def test_a_batch_is_one_commit_and_a_refusal_spoils_no_other(trial):
    statements = []
    assert trial.n_events == 0
    with each_connection(lambda connection: connection.set_trace_callback(statements.append)):
        first, refused, second = at_once(trial, [1, 9, 2])
    assert (first.step, second.step) == (1, 2) and isinstance(refused, ConflictError)
    assert statements.count("COMMIT") == 1 and Trial.open("trial.db").n_events == 2


def test_a_batch_that_is_not_committed_acknowledges_nothing(trial):
    with each_connection(lambda connection: connection.execute("PRAGMA max_page_count = 1")):
        answers = at_once(trial, [*range(1, 100), 1])
    assert {type(answer) for answer in answers} == {StoreError} and trial.n_events == 0
