"""The processes that draw and compile beside a command."""

import sys
from pathlib import Path

import numba
import pytest
from helpers import WORLDS, changed, kinds, small

import backtest
from backtest.cli import warming
from backtest.pricing.least_squares import by_name
from backtest.reports.figures import figure_pool, run_figures
from backtest.scenario.public import document_of
from backtest.store.run import SavedRun


def pictures(files):
    return {name: content for name, content in files if name.endswith(".png")}


@pytest.fixture
def run():
    return SavedRun.open(backtest.run(small(), "out").folder)


@pytest.fixture
def drawers():
    started = figure_pool.FigurePool(1)
    yield started
    started.close()


@pytest.mark.slow
def test_another_process_draws_the_same_pictures(run, drawers):
    here = pictures(run_figures.rendered(run, run_figures.NAMES))
    assert "figures/story.png" in here
    assert pictures(drawers.finish(run)) == here


@pytest.mark.slow
def test_the_command_draws_for_itself_if_its_helpers_die(cli, saved, monkeypatch):
    start = figure_pool._FigureWorker.__init__
    killed = []

    def short_lived(self):
        start(self)
        self.process.kill()
        killed.append(self)

    monkeypatch.setattr(figure_pool._FigureWorker, "__init__", short_lived)
    monkeypatch.setattr(figure_pool, "most_cores", lambda: 2)
    monkeypatch.setattr(figure_pool, "free_memory", lambda: 2**31)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "2")
    assert cli("run", saved(small()), "--out", "out").status == 0
    assert killed
    assert Path("out/figures/comparison.png").read_bytes().startswith(b"\x89PNG")
    assert "data:image/png" in Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("world", "strategy", "exact", "expected"),
    [
        ("contagion", "vod", False, ["paths"]),
        ("contagion", "copula-delta", True, ["exact", "equal names", "paths"]),
        ("cir", "vod", False, ["least squares", "paths"]),
        ("history", "copula-delta", False, ["unequal names", "paths"]),
    ],
)
def test_helpers_have_working_exercises_for_what_a_run_will_meet(world, strategy, exact, expected):
    """A helper fails in silence, so nothing else would show an exercise that no longer runs."""
    scenario = changed(WORLDS[world], strategy=kinds(strategy), simulation__exact=exact)
    assert warming._needed_later(document_of(scenario)) == expected
    for name in expected:
        warming._EXERCISES[name]()


def test_the_least_squares_exercise_compiles_what_a_run_calls(monkeypatch):
    solve = by_name.solve
    signatures = []

    def noting(*arguments):
        signatures.append([numba.typeof(each) for each in arguments])
        return solve(*arguments)

    monkeypatch.setattr(by_name, "solve", noting)
    warming._EXERCISES["least squares"]()
    backtest.run(changed(WORLDS["cir"], strategy=kinds("vod")))
    exercised, *used = signatures
    assert exercised in used


def test_compiling_starts_helpers_once_says_so_and_leaves_none_behind(monkeypatch, capsys):
    def ours(number):
        return number + 1

    ours.__module__ = "backtest.made_up"
    started = []
    popen = warming.subprocess.Popen

    def noting(*arguments, **options):
        started.append(popen(*arguments, **options))
        return started[-1]

    monkeypatch.setattr(warming.subprocess, "Popen", noting)
    monkeypatch.setattr(warming, "thread_count", lambda: 2)
    monkeypatch.setattr(warming, "free_memory", lambda: 2**32)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with warming.compiling_together(document_of(small())):
        numba.njit(lambda number: number)(1)
        assert not started
        kernel = numba.njit(ours)
        kernel(1)
        kernel(1.0)
    assert capsys.readouterr().err.count("Compiling for this machine on 2 core") == 1
    assert [each.args[-1] for each in started] == ["paths"]
    assert started[0].returncode is not None
