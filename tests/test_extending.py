"""Worlds, statistics and hedges that users bring."""

from importlib import metadata
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from helpers import WORLDS, assert_unbiased, changed, crisis, kinds, row, small
from pytest import approx

import backtest
from backtest.inputs import values

INDEPENDENT = """
import itertools
import numpy as np
import backtest

class Independent(backtest.CustomWorld):
    names_alike = False

    def __init__(self, hazards):
        self.hazards = np.array(hazards)

    def draw(self, rng, dates, paths):
        return backtest.WorldPaths(0, rng.standard_exponential((3, paths)) / self.hazards[:, None])

    def survival(self, state, times):
        return np.exp(-self.hazards[:, None] * (times - state.time)[:, None])

    def losses(self, state, times):
        dies = np.array(list(itertools.product([0, 1], repeat=3)))
        fails = ((1 - self.survival(state, times)) * state.alive)[:, None]
        chances = np.where(dies[:, :, None], fails, 1 - fails).prod(axis=2)
        lost = dies @ self.pool.losses
        return backtest.LossLaw(lost, dies @ self.pool.weights - lost, chances)

    def shocks(self, state):
        return [backtest.Shock(self.hazards[n] * state.alive[n], defaults=[n]) for n in range(3)]
"""


@pytest.mark.slow
def test_the_manuals_world_gives_martingales_and_every_strategy_hedges_in_it():
    names = [
        name
        for name in values.installed("backtest.strategies")
        if "optimal" not in name and name != "recorded"
    ]
    on_default = {"kind": "vod", "name": "at once", "rebalance_on_default": True}
    scenario = crisis(strategy=[*kinds(*names), on_default], simulation__rebalance=4)
    summary = backtest.run(scenario).summary
    assert_unbiased(summary)
    left = dict(summary.select("strategy", "rmse").rows())
    assert left["risk-minimizing"] < left["copula-delta"] < left["unhedged"]
    assert row(summary, "0-10%", "risk-minimizing")["predicted_rmse"] < left["risk-minimizing"]


def test_a_world_of_unequal_names_prices_and_hedges_as_the_built_in_one():
    Path("own.py").write_text(INDEPENDENT)
    hazards = [0.05, 0.1, 0.2]
    data = {
        "market": {"rate": 0.03},
        "pool": {"size": 3, "notional": [1, 2, 1], "recovery": [0.5, 0.5, 0.0]},
        "tranche": [{"attach": 0.1, "detach": 0.6, "maturity": 2}],
        "strategy": kinds("risk-minimizing", instruments="names"),
        "simulation": {"paths": 500, "rebalance": 4},
    }
    own = changed(data | {"model": {"kind": "own.py:Independent", "options": {"hazards": hazards}}})
    built_in = changed(data | {"model": {"kind": "common-shock"}}, pool__hazard=hazards)
    for command, column in ((backtest.price, "par_spread"), (backtest.hedge, "ratio")):
        assert command(own)[column].to_list() == approx(command(built_in)[column].to_list(), 1e-6)
    assert_unbiased(backtest.run(own).summary)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("recovery, chances)", "recovery, chances / 2)", "in losses: the probabilities do not sum"),
        ("recovery, chances)", "recovery, chances[0])", "probability has shape"),
        ("recovery, chances)", "recovery, chances * np.nan)", "probability holds NaN"),
        ("share * recovery", "9 * share", "more can default than is left"),
        ("(factor, times,", "(factor, -times,", "in draw: a default time is not after zero"),
        ("(factor, times,", "(factor / 2, times,", "the factor must be one from 0 to 999"),
        ("(factor, times,", "(1, times,", "on the first date is not its start"),
        ("return backtest.WorldPaths", "return dict(a=0) or backtest.WorldPaths", "gave dict"),
        ("Shock(self.crisis_rate", "Shock(-self.crisis_rate", "in shocks: a rate is below zero"),
        ("defaults=1", "defaults=[1]", "defaults is a number of them"),
        ("span = times", "span = 1 / 0 * times", r"raised ZeroDivisionError.*crisis.py, line 3"),
        ("def shocks", "def other", "risk-minimizing needs a model of spread moves"),
        (", factor_at_default=~is_early[None]", "", "draw must give factor_at_default"),
        ("Crisis(backtest.CustomWorld)", "Crisis", "not a subclass of backtest.CustomWorld"),
        ("stressed=0.08", "strained=0.08", "stressed does not apply"),
    ],
)
def test_a_wrong_answer_names_its_cause(old, new, message):
    scenario = crisis(old, new, simulation={"paths": 50, "rebalance_on_default": True})
    with pytest.raises(backtest.InputError, match=message):
        backtest.run(scenario)


def test_an_installed_world_goes_by_its_name(monkeypatch):
    by_file = crisis()
    monkeypatch.syspath_prepend(Path.cwd())
    entry = metadata.EntryPoint("crisis", "crisis:Crisis", "backtest.worlds")
    monkeypatch.setitem(values.installed("backtest.worlds"), "crisis", entry)
    assert backtest.price(changed(by_file, model__kind="Crisis")).equals(backtest.price(by_file))


@pytest.mark.slow
def test_a_run_in_a_users_world_can_be_repeated_from_its_folder():
    first = backtest.run(crisis(simulation={"paths": 50, "rebalance": 2}), "deep/out")
    assert backtest.run("deep/out/resolved.toml").summary.equals(first.summary)


@pytest.mark.slow
def test_a_statistic_is_a_column_with_its_standard_error(cli, saved):
    Path("own.py").write_text("def average(paths):\n    return paths['weight'].dot(paths['error'])")
    scenario = small(statistic=[{"kind": "own.py:average"}], simulation__paths=4000)
    summary = backtest.run(scenario, statistics={"none": lambda paths: None}).summary
    assert summary["average"].to_list() == approx(summary["mean"].to_list())
    # From 20 sections, a standard error is itself good to a sixth.
    assert summary["average_se"].to_list() == approx(summary["mean_se"].to_list(), rel=3 / 6)
    assert summary["none"].null_count() == len(summary)
    swept = backtest.sweep(scenario, {"simulation.seed": [1]})
    assert swept["average"].to_list() == summary["average"].to_list()
    assert "average" in cli("run", saved(scenario), "--out", "out").out
    assert "Your own statistics" in Path("out/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("statistics", "message"),
    [
        ({"rmse": len}, "the summary uses that name"),
        ({"own": 3}, "is not a function"),
        ({"own": lambda paths: np.nan}, "gave nan, not a finite number"),
        ({"own": lambda paths: paths["nothing"]}, "raised ColumnNotFoundError"),
    ],
)
def test_a_bad_statistic_is_named(statistics, message):
    with pytest.raises(backtest.InputError, match=message):
        backtest.run(small(), statistics=statistics)


class BySpread(backtest.Strategy):
    def target(self, market):
        return (20 * market.index_spread + market.time - market.defaults / 10)[None, None]


@pytest.mark.slow
@pytest.mark.parametrize("world", WORLDS)
def test_simulated_gains_and_positions_in_plain_numpy_give_a_runs_errors(world):
    scenario = changed(WORLDS[world], simulation__rebalance=10, market__rate=0.04)
    paths = backtest.run(scenario, strategies={"own": BySpread()}).paths
    market = backtest.simulate(scenario)
    held = 20 * market.index_spread + market.times[:, None] - market.defaults / 10
    on_hedge = (held[:-1] * np.diff(market.instrument_gains[0], axis=0)).sum(axis=0)
    for tranche, gains in zip(market.tranches, market.tranche_gains, strict=True):
        errors = paths.filter(tranche=tranche.label)["error"].to_numpy()
        assert on_hedge - gains[-1] == approx(errors, abs=1e-12)


def test_simulate_has_the_instruments_of_the_strategies_and_the_weights_of_the_run():
    strategy = kinds("two-maturity", instruments="names", maturities=[0.5, 1])
    scenario = changed(WORLDS["cir"], strategy=strategy, simulation__sampling="importance")
    market = backtest.simulate(scenario)
    terms = [(cds.reference, cds.maturity) for cds in market.instruments]
    assert terms == [("index", 1), (0, 1), (1, 1), (0, 0.5), (1, 0.5), (0, 2), (1, 2)]
    assert not market.instrument_gains[-1, market.times <= 0.5].any()
    assert market.instrument_gains[-1, -1].any()
    weights = backtest.run(scenario).paths.filter(tranche="0-10%")["weight"]
    assert market.weight == approx(weights.to_numpy())


def test_simulate_refuses_what_would_not_fit():
    with pytest.raises(backtest.InputError, match=r"5,041 dates take 2.25e\+03 GB"):
        backtest.simulate(small(simulation={"paths": 10**7, "rebalance": 2520}))


def test_a_recorder_can_tell_the_runs_paths_and_sees_each_once():
    seen = []

    class Recorder(backtest.Strategy):
        def on_maturity(self, event):
            seen.extend((event.market.purpose, count) for count in event.market.defaults.tolist())

    paths = backtest.run(small(strategy=[]), strategies={"recorder": Recorder()}).paths
    table = pl.DataFrame(seen, ["purpose", "defaults"], orient="row")
    assert set(table["purpose"]) == {"run", "pilot", "trace"}
    assert table.filter(purpose="run")["defaults"].equals(paths.filter(tranche="0-10%")["defaults"])
