"""Workers and schedulers that die."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from distributed import LocalCluster

from design.study.runner import Runner
from hal import ComputeError


def dying(times):
    folder = Path.cwd()

    def draw(seed):
        if seed.spawn_key == (3,) and len(deaths := list(folder.iterdir())) < times:
            (folder / str(len(deaths))).touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return {"value": int(seed.generate_state(1)[0])}

    return draw


def test_a_killed_workers_draws_are_run_again(caplog):
    assert Runner(jobs=2).run(dying(1), 6, 0) == Runner().run(dying(0), 6, 0)
    assert "worker process died" in caplog.text


def test_workers_that_keep_dying_are_reported():
    with pytest.raises(ComputeError, match="died 4 times.*fewer jobs"):
        Runner(jobs=2).run(dying(99), 6, 0)


def test_a_cluster_with_no_workers_is_reported(monkeypatch, caplog):
    monkeypatch.setenv("HALTRIAL_WORKER_WAIT", "0")
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster,
        pytest.raises(ComputeError, match="has no workers. Start some"),
    ):
        Runner(scheduler=cluster.scheduler_address).run(dying(0), 2, 0)
    assert "no workers. Waiting" in caplog.text


def test_a_lost_scheduler_is_reported():
    code = (
        "import sys, distributed\n"
        "cluster = distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, "
        "protocol='tcp', host='127.0.0.1', dashboard_address=None)\n"
        "print(cluster.scheduler_address, flush=True); sys.stdin.read()"
    )

    def draw(seed):
        if seed.spawn_key == (0,):  # the worker is a thread of the scheduler's process
            os.kill(os.getpid(), signal.SIGKILL)
        return {}

    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as cluster:
        address = cluster.stdout.readline().strip()
        with pytest.raises(ComputeError, match="scheduler at .* was lost"):
            Runner(scheduler=address).run(draw, 4, 0)
