"""Results appear whole or not at all, and nothing else in the folder is touched."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from helpers import changed, small

import backtest
from backtest.models.chain_world import ChainWorld
from backtest.scenario.public import document_of
from backtest.store import folder
from backtest.store.folder import Destination
from backtest.workflows.backtests import running
from backtest.workflows.backtests.fingerprint import fingerprint
from backtest.workflows.backtests.requests import Request
from backtest.workflows.execution.chunks import RunChunks


def run(scenario, tick=lambda share: None, **flags):
    """Into `out`, without the figures."""
    running.run(
        document_of(scenario), Request(Destination(Path("out"), **flags), draw=False, tick=tick)
    )
    return backtest.Results("out")


def content(top="out"):
    files = (path for path in Path(top).rglob("*") if path.is_file())
    return {
        path: path.read_bytes()
        for path in files
        if not path.relative_to(top).parts[0].startswith(".")
    }


def test_earlier_results_are_kept_unless_overwritten_and_other_files_always():
    first = run(small()).summary
    Path("out/notes.txt").write_text("mine")
    run(small(simulation__seed=2))
    assert backtest.Results("out/.previous/1").summary.equals(first)
    run(small(simulation__seed=3), overwrite=True)
    assert not Path("out/.previous/2").exists()
    assert Path("out/notes.txt").read_text() == "mine"


def test_a_file_in_the_way_is_not_replaced():
    Path("out").mkdir()
    Path("out/summary.csv").write_text("mine")
    with pytest.raises(backtest.InputError, match="in the way, and backtest did not write it"):
        run(small(), overwrite=True)
    assert content() == {Path("out/summary.csv"): b"mine"}


def test_a_second_run_at_the_same_folder_is_refused(cli, saved):
    with folder.locked(Path("out")):
        status, _, err = cli("run", saved(small()), "--out", "out")
    assert status == 2
    assert "another run is writing" in err


@pytest.mark.slow
@pytest.mark.skipif(not Path("/dev/full").exists(), reason="no device that is always full")
@pytest.mark.parametrize("full_at", ["part-00000", "summary.csv", "run.json"])
def test_a_full_disk_damages_nothing(monkeypatch, full_at):
    run(small())
    before, opened = content(), Path.open

    def failing(path, mode="r", *others, **keys):
        if full_at in path.name and "w" in mode:
            path.touch()
            path = Path("/dev/full")
        return opened(path, mode, *others, **keys)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(Path, "open", failing)
        run(small(simulation__seed=2), overwrite=True)
    assert content() == before
    assert run(small(simulation__seed=2)).paths.equals(
        backtest.run(small(simulation__seed=2)).paths
    )


@pytest.mark.slow
@pytest.mark.parametrize("moves", [0, 3, 15])
def test_a_kill_while_files_move_into_place_loses_neither_run(monkeypatch, moves):
    first, move, left = run(small()).summary, folder._move, iter(range(moves))

    def failing(source, target):
        if next(left, None) is None:
            raise SystemExit
        move(source, target)

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(folder, "_move", failing)
        run(small(simulation__seed=2))
    run(small(simulation__seed=3))
    assert backtest.Results("out/.previous/1").summary.equals(first)
    assert backtest.Results("out/.previous/2").paths.equals(
        backtest.run(small(simulation__seed=2)).paths
    )


def test_a_changed_scenario_or_file_is_not_resumed(monkeypatch):
    monkeypatch.setattr(ChainWorld, "chunk", 1000)
    Path("names.csv").write_text("Name,5Y\nA,100\nB,100\n")
    scenario, save = small(pool={"file": "names.csv"}, simulation__paths=3000), RunChunks._save

    def interrupted(parts, number, part):
        if number == 2:
            raise KeyboardInterrupt
        save(parts, number, part)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(RunChunks, "_save", interrupted)
        run(scenario)
    assert content() == {}
    with pytest.raises(backtest.InputError, match="have changed since"):
        run(changed(scenario, simulation__seed=2))
    Path("names.csv").write_text("Name,5Y\nA,90\nB,90\n")
    with pytest.raises(backtest.InputError, match="have changed since"):
        run(scenario)
    assert run(scenario, restart=True).paths.equals(backtest.run(scenario).paths)


@pytest.mark.slow
@pytest.mark.parametrize("sign", [signal.SIGKILL, signal.SIGINT])
def test_a_run_killed_and_resumed_gives_the_same_tables(saved, sign):
    scenario = small(simulation__paths=400_000, strategy__1=None, tranche__2=None)
    words = [sys.executable, "-m", "backtest", "run", saved(scenario), "--out", "out"]
    parts = Path("out/.partial/out/paths.parquet")
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as process:
        while not (done := sorted(parts.glob("part-*"))) and process.poll() is None:
            time.sleep(0.005)
        process.send_signal(sign)
        assert "Traceback" not in process.stderr.read()
    assert content() == {}
    written = done[0].stat().st_mtime_ns
    resumed, whole = run(backtest.load("scenario.toml")), backtest.run(scenario)
    assert (Path("out/paths.parquet") / done[0].name).stat().st_mtime_ns == written
    for name in whole.tables:
        assert resumed.table(name).equals(whole.table(name)), name


class Weights(backtest.Strategy):
    def __init__(self, weights):
        self.weights = weights


def test_strategies_that_differ_deep_inside_an_array_have_different_fingerprints():
    def mark(weights):
        return fingerprint([document_of(small())], {"mine": Weights(weights)})

    other = np.zeros(5000)
    other[2500] = 1e-12
    assert mark(np.zeros(5000)) == mark(np.zeros(5000)) != mark(other)
    assert mark(pl.Series(np.zeros(5000))) != mark(pl.Series(other))
