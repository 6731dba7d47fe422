"""A real server, in a process of its own, on loopback."""

import os
import signal
import socket
import stat
import threading
from pathlib import Path

import httpx
import pytest

from benchmarks.service.kills import kill_repeatedly
from benchmarks.service.running import Client, Server, protocol, situation
from design import Trial
from design.trial.tokens import Tokens
from hal import ComputeError
from haltrial.service.worker import Worker


def test_killing_the_server_loses_and_changes_nothing():
    found = kill_repeatedly(Path("trial.db"), 4)
    assert found["acknowledged"] > 20 and found["assign"] and found["verified"]
    assert found["lost or changed"] == 0


def test_it_refits_in_the_background_is_backed_up_and_stops_cleanly(haltrial):
    path = Path("trial.db")
    Trial.create(path, protocol(run_in=30, refit_every=1000), seed=0).close()
    app, viewer = (Tokens(path).issue(role)[1] for role in ("app", "viewer"))
    with Server(path) as server:
        client = Client(server.port, app)
        for person, step in ((person, step) for step in range(1, 21) for person in range(3)):
            values, outcomes = situation(person, step)
            treatment = client.put(person, step, values=values)["treatment"]
            client.put(person, step, "/outcome", outcome=outcomes[treatment])
        client.connection.close()  # or the server would drop it as idle, if the refit were slow
        server.wait_for("Refitted")
        assert client.put(9, 1, values=values)["blip"] is not None
        client.connection.close()
        with httpx.Client(auth=("", viewer), timeout=120, trust_env=False) as browser:
            assert browser.get(f"http://127.0.0.1:{server.port}/v1/status").json()["enrolled"] == 4
        assert haltrial("trial backup trial.db copy.db --json").json["events"] == 122
        server.process.send_signal(signal.SIGTERM)
        assert server.process.wait(60) == 0 and server.log.read_text().endswith("Stopped.\n")
    assert set(os.listdir()) - {"cache"} == {"copy.db", "trial.db", "trial.log"}
    assert stat.S_IMODE(os.stat("copy.db").st_mode) == 0o600
    assert haltrial("trial verify copy.db --json").json["n_steps"] == 61
    assert "would overwrite" in haltrial("trial backup trial.db copy.db").err


def die(_):
    os._exit(1)


def hang(_):
    threading.Event().wait()


def count(trial):
    return trial.n_events


def test_a_worker_that_dies_is_replaced():
    Trial.create("trial.db", protocol()).close()
    worker = Worker(Path("trial.db"))
    with pytest.raises(ComputeError, match="died"):
        worker.run(die)
    assert worker.run(count) == 0
    worker.close()


def test_a_worker_is_stopped_at_its_deadline():
    Trial.create("trial.db", protocol()).close()
    with pytest.raises(ComputeError, match="deadline of 0.2 seconds"):
        Worker(Path("trial.db"), 0.2).run(hang)


def test_a_port_in_use_is_a_message(haltrial):
    Trial.create("trial.db", protocol()).close()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        ran = haltrial(f"serve trial.db --port {taken.getsockname()[1]}")
    assert ran.code == 2 and "Choose another --host or --port" in ran.err
