"""Process pools, helpers that are left behind, and the order in which a command does its work."""

import multiprocessing
import pickle
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from helpers import ROOT, python, small

import backtest

POOL = """
import multiprocessing, sys, warnings
sys.path.insert(0, {tests!r})
from helpers import small
import backtest

class Half(backtest.Strategy):
    def target(self, market):
        return 0.5

def work(seed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = backtest.run(small(simulation__seed=seed), strategies={{"half": Half()}})
    try:
        unfit = small(tranche__1__spread=0.01, model__calibrate=True, model__threshold_spread=None)
        backtest.price(unfit)
    except backtest.InputError as error:
        return results, results.summary["rmse"][0], len(caught), str(error)

if __name__ == "__main__":
    own = work(1)
    with multiprocessing.get_context(sys.argv[1]).Pool(1) as pool:
        theirs = pool.apply_async(work, (1,)).get(timeout=200)
    assert theirs[1:] == own[1:] and own[2] > 0
    assert theirs[0].paths.equals(own[0].paths)
    assert theirs[0].table("pairs").equals(own[0].table("pairs"))
    print("same")
"""


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_pools_worker_runs_after_its_parent_has_and_hands_back_its_results(method):
    if method not in multiprocessing.get_all_start_methods():
        pytest.skip(f"there is no {method} here")
    Path("pool.py").write_text(POOL.format(tests=str(ROOT / "tests")))
    outcome = python("pool.py", method)
    assert outcome.stdout == "same\n", outcome.stderr


def test_results_outlive_the_copy_that_they_were_pickled_from():
    results = backtest.run(small())
    errors, folder, pickled = results.paths["error"], results.folder, pickle.dumps(results)
    del results
    assert not folder.exists()
    assert pickle.loads(pickled).paths["error"].equals(errors)


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="it sends SIGKILL")
def test_helpers_do_not_outlive_a_run_that_is_killed(monkeypatch):
    if psutil.cpu_count() < 2:
        pytest.skip("one core has no helpers")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(Path("empty").resolve()))
    monkeypatch.setenv("NUMBA_NUM_THREADS", "2")
    words = [sys.executable, "-m", "backtest", "run", "best-hedge"]
    with subprocess.Popen(words, stderr=subprocess.DEVNULL) as run:
        helpers = []
        while not any("backtest.cli.warming" in helper.cmdline() for helper in helpers):
            assert run.poll() is None
            time.sleep(0.1)
            helpers = psutil.Process(run.pid).children()
        run.kill()
    for _ in range(100):  # compiling what they were given would take several times as long
        if any(map(is_running, helpers)):
            time.sleep(0.1)
    assert not any(map(is_running, helpers))


@pytest.mark.slow
def test_the_findings_are_printed_before_anything_is_drawn(cli, saved, monkeypatch):
    def full_disk(*arguments):
        raise OSError("no room for the figures")

    monkeypatch.setattr("backtest.reports.pages.page.files", full_disk)
    outcome = cli("run", saved(small()))
    assert outcome.status == 1
    assert "- On 0-10%" in outcome.out


@pytest.mark.slow
def test_a_reader_that_leaves_early_costs_no_results(saved):
    words = [sys.executable, "-m", "backtest", "run", saved(small()), "--out", "out", "--no-report"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as run:
        run.stdout.close()
    assert len(backtest.Results("out").summary) == 4


@pytest.mark.slow
def test_with_no_report_nothing_that_draws_is_loaded_and_it_can_be_drawn_later(cli, saved):
    code = """
import sys
from backtest.cli.main import app
import backtest.api
app(["run", sys.argv[1], "--out", "out", "--no-report"], standalone_mode=False)
backtest.sweep(sys.argv[1], {"simulation.seed": [1]})
print({"matplotlib", "jinja2", "IPython"} & set(sys.modules))
"""
    assert python("-c", code, saved(small())).stdout.endswith("\nset()\n")
    assert not Path("out/figures").exists() and not Path("out/report.html").exists()
    assert cli("report", "out").status == 0
    cli("run", saved(small()), "--out", "whole/out")
    assert Path("out/report.html").read_bytes() == Path("whole/out/report.html").read_bytes()
