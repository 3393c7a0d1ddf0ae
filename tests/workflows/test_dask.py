"""A real cluster: a scheduler and two worker processes on loopback."""

import json
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import dask
import pytest
from distributed import Client, LocalCluster
from helpers import crisis, kinds, small

import backtest
from backtest.engine.step.chunks import Simulation
from backtest.workflows.execution import cluster as remote

MINE = """
import os, signal, typing
import backtest

class Mine(backtest.Strategy, typing.Generic[typing.AnyStr]):
    def __init__(self, fuse=""):
        self.fuse = fuse

    def target(self, market):
        if "IS_WORKER" in os.environ and market.time[0] == 1:
            try:
                os.remove(self.fuse)
                os.kill(os.getpid(), signal.SIGKILL)
            except FileNotFoundError:
                pass
        return 100 * market.index_spread[None, None]
"""


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    with LocalCluster(n_workers=0, **options) as scheduler:
        address, elsewhere = scheduler.scheduler_address, tmp_path_factory.mktemp("workers")
        words = [sys.executable, "-m", "dask", "worker", address, "--host", "127.0.0.1"]
        words += [
            "--nthreads",
            "1",
            "--no-nanny",
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
        ]
        variables = os.environ | {"IS_WORKER": "1"}
        workers = [subprocess.Popen(words, cwd=elsewhere, env=variables) for _ in range(2)]
        try:
            with Client(address, set_as_default=False) as client:
                client.wait_for_workers(2, timeout=120)
            yield address, workers
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


@pytest.mark.slow
def test_a_sweep_gives_the_same_table(cluster):
    grid = {"simulation.rebalance": [1, 2, 4]}
    assert backtest.sweep(small(), grid, scheduler=cluster[0]).equals(backtest.sweep(small(), grid))


@pytest.mark.slow
def test_a_users_world_travels_to_the_workers(cluster):
    scenario = crisis(simulation={"paths": 100, "rebalance": 2})
    there = backtest.run(scenario, scheduler=cluster[0])
    assert there.summary.equals(backtest.run(scenario).summary)


def test_a_worker_with_another_release_is_refused(cluster, cli, saved, monkeypatch):
    monkeypatch.setattr(remote, "release", lambda: "9.9")
    outcome = cli("run", saved(small()), "--scheduler", cluster[0])
    assert outcome.status == 2
    assert "and this machine 9.9; install the same" in outcome.err


@pytest.mark.slow
def test_a_run_gives_the_same_tables_also_when_a_worker_is_killed(cluster):
    (address, workers), fuse = cluster, Path("fuse").resolve()
    Path("mine.py").write_text(MINE)
    hedges = [*kinds("vod"), {"kind": "mine.py:Mine", "options": {"fuse": str(fuse)}}]
    scenario = small(simulation__paths=200_000, tranche__2=None, strategy=hedges)
    here, there = backtest.run(scenario), backtest.run(scenario, scheduler=address)
    fuse.touch()
    shaken = backtest.run(scenario, scheduler=address)
    assert [worker.poll() is None for worker in workers].count(True) == 1
    for name in here.tables:
        assert there.table(name).equals(here.table(name)), name
        assert shaken.table(name).equals(here.table(name)), name


@pytest.mark.slow
def test_with_no_workers_left_the_run_says_so_and_resumes(cluster, cli, saved, monkeypatch):
    monkeypatch.setattr(remote, "_WORKER_SECONDS", 1)
    Path("mine.py").write_text(MINE)
    Path("fuse").touch()
    strategy = [{"kind": "mine.py:Mine", "options": {"fuse": str(Path("fuse").resolve())}}]
    file = saved(small(strategy=strategy))
    outcome = cli("run", file, "--scheduler", cluster[0])
    assert outcome.status == 1
    assert outcome.err.splitlines()[-1].startswith("error: the Dask cluster has no workers left")
    assert cli("run", file).status == 0


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["killed", "lost"])
def test_a_killed_task_or_a_lost_scheduler_is_one_line(fault, cli, saved, monkeypatch):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    options["scheduler_kwargs"] = {"allowed_failures": 0}
    ended = threading.Event()
    # A closing worker would otherwise look for its lost scheduler for half a minute.
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "5s"}),
        LocalCluster(n_workers=1, processes=False, protocol="tcp://", **options) as here,
    ):
        scheduler = here.scheduler

        def fail():
            if fault == "lost":
                return scheduler.close()
            return scheduler.remove_worker(next(iter(scheduler.workers)), stimulus_id="test")

        def run_chunk(*arguments, **keys):
            scheduler.loop.add_callback(fail)
            ended.wait(3)

        monkeypatch.setattr(Simulation, "run_chunk", run_chunk)
        outcome = cli("run", saved(small()), "--scheduler", here.scheduler_address)
        ended.set()
    assert outcome.status == 1
    assert fault in outcome.err.splitlines()[-1]
    assert "Traceback" not in outcome.err


@pytest.mark.slow
def test_a_scheduler_that_is_killed_is_one_line(saved):
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    dask_command = [sys.executable, "-m", "dask"]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    known = ["--scheduler-file", "address.json"]
    scheduler = subprocess.Popen(
        [*dask_command, "scheduler", "--port", "0", *known, *local], **quiet
    )
    worker = subprocess.Popen([*dask_command, "worker", "--no-nanny", *known, *local], **quiet)
    try:
        while not (Path("address.json").exists() and Path("address.json").stat().st_size):
            assert scheduler.poll() is None
            time.sleep(0.1)
        address = json.loads(Path("address.json").read_text())["address"]
        words = [sys.executable, "-m", "backtest", "run", saved(small(simulation__paths=5_000_000))]
        words += ["--out", "out", "--scheduler", address, "--no-report"]
        with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as run:
            while not list(Path("out").rglob("part-*")) and run.poll() is None:
                time.sleep(0.05)
            scheduler.kill()
            said = run.stderr.read()
    finally:
        for process in (scheduler, worker):
            process.kill()
            process.wait()
    assert run.returncode == 1
    assert "Traceback" not in said, said
    assert said.splitlines()[-1].startswith(f"error: the Dask scheduler at {address} was lost")
