"""Exact hedge errors, and the best hedges."""

from functools import cache

import numpy as np
import polars as pl
import pytest
from helpers import WORLDS, changed, kinds, row, small, summary
from pytest import approx

import backtest
from backtest.reports.findings import verdict
from backtest.store.run import SavedRun
from backtest.strategies.cost_optimal import CostOptimal

FEW = {"simulation.exact": True, "simulation.paths": 2}
EXACT = small(simulation__exact=True)
HEDGES = ("unhedged", "spread-delta", "vod", "risk-minimizing", "variance-optimal")

# From a separate implementation.
TABLE = {
    "unhedged": [0.3546, 0.1641, 0.08955, 0.07592, 0.07270],
    "spread-delta": [0.05587, 0.03881, 0.02106, 0.01392, 0.00562],
    "vod": [0.03897, 0.01842, 0.01045, 0.00867, 0.00364],
    "risk-minimizing": [0.03689, 0.01828, 0.01040, 0.00863, 0.00355],
    "variance-optimal": [0.03677, 0.01816, 0.01013, 0.00785, 0.00328],
}


@pytest.mark.slow
def test_the_exact_table_with_its_book_and_tranche_hedges():
    strategy = kinds(*HEDGES) + [
        {"kind": "variance-optimal", "name": label, "instruments": ["index", label]}
        for label in ("3-6%", "6-9%")
    ]
    book = [{"name": "book", "holds": {"0-3%": 1, "3-6%": -4}}]
    results = backtest.run(changed("contagion-high", strategy=strategy, book=book, **FEW))
    table = results.summary
    for name, expected in TABLE.items():
        found = table.filter(strategy=name)["exact_rmse"].to_list()
        assert found[:4] == approx(expected[:4], rel=0.01)
        assert found[4] == approx(expected[4], rel=0.02)  # as far as that figure is good
    removed = row(table, "0-3%", "spread-delta")["variance_removed"]
    assert 1 - removed == approx((0.05599 / 0.3546) ** 2, rel=0.02)
    of_book = table.filter(tranche="book")["exact_rmse"]
    assert of_book.gather([0, 3, 4]).to_list() == approx([0.5804, 0.0777, 0.0772], rel=0.01)
    assert row(table, "0-3%", "3-6%")["exact_rmse"] == approx(0.0243, rel=0.01)
    assert row(table, "3-6%", "6-9%")["exact_rmse"] == approx(0.0096, rel=0.01)
    ratios = results.table("positions").filter(strategy="variance-optimal")["ratio"][:5]
    assert ratios.to_list() == approx([15.51, 4.138, 1.336, 0.948, 0.868], rel=0.01)
    on_index = table.filter(pl.col("strategy").is_in(HEDGES))
    assert (on_index["exact_bound"] < 0.01 * on_index["exact_rmse"]).all()


class Mine(backtest.Strategy):
    def target(self, market):
        return 200 * market.index_spread[None, None] + market.defaults


@pytest.mark.slow
def test_the_exact_table_with_trading_on_default():
    """From the separate implementation."""
    wanted = {
        "vod": [0.03962, 0.01525, 0.00911, 0.00808, 0.00308],
        "risk-minimizing": [0.03484, 0.01407, 0.00894, 0.00799, 0.00283],
        "variance-optimal": [0.03416, 0.01210, 0.00608, 0.00617, 0.00250],
    }
    keys = {"simulation.rebalance": 12, "simulation.rebalance_on_default": True}
    table = summary("contagion-high", strategy=kinds(*wanted), **keys, **FEW)
    for name, errors in wanted.items():
        assert table.filter(strategy=name)["exact_rmse"].to_list() == approx(errors, rel=0.01)


LOCAL = {"kind": "local-intensity", "defaults": [0, 6], "intensity": [0.02, 0.5]}
LOCAL |= {"factor_levels": [1, 2, 4], "factor_start": 2, "factor_jump_rate": 2}


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"simulation.rebalance_on_default": True, "simulation.paths": 10_000},
        {"simulation.rebalance_on_default": True, "model": LOCAL, "simulation.paths": 10_000},
    ],
    ids=["on dates", "on defaults", "local intensity"],
)
def test_exact_and_sampled_errors_agree_at_every_date(keys):
    """With interest, quarterly premium, dates off the coupons, replaced hedges and a book."""
    strategy = kinds(*HEDGES) + kinds("two-maturity", maturities=[0.7, 3])
    strategy += kinds("copula-delta") * (not keys)  # which is slow at so many times
    scenario = changed(
        EXACT,
        market__rate=0.04,
        simulation={"paths": 40_000, "rebalance": 3, "sampling": "importance", "exact": True},
        book=[{"name": "book", "holds": {"0-10%": 1, "10-30%": -2}}],
        strategy=strategy,
        **{"tranche.2.maturity": 1.5} | keys,
    )
    results = backtest.run(scenario, strategies={"mine": Mine()})
    for each in results.summary.iter_rows(named=True):
        assert each["rmse"] == approx(each["exact_rmse"], abs=4 * each["rmse_se"]), each
    early = results.dates.filter(pl.col("time") > 0, tranche="0-10%", strategy="vod")
    assert early["rmse"].to_list() == approx(early["exact_rmse"].to_list(), rel=0.1)
    assert not any("contradict" in each for each in results.warnings)


@pytest.mark.slow
def test_the_exact_error_tends_to_the_predicted_and_waiting_to_nothing():
    waiting = []
    for per_year in (12, 48, 192):
        table = summary(EXACT, simulation__rebalance=per_year, **FEW)
        found = row(table, "0-10%", "risk-minimizing")
        waiting.append(found["exact_rmse"] ** 2 - found["predicted_rmse"] ** 2)
        assert found["risk_waiting"] == approx(waiting[-1] / found["exact_rmse"] ** 2)
    assert waiting == approx([16 * waiting[2], 4 * waiting[2], waiting[2]], rel=0.1)


@pytest.mark.parametrize("world", ["contagion", "cir"])
def test_a_hedge_that_cancels_a_kind_of_shock_leaves_none_of_its_risk(world):
    table = summary(WORLDS[world], strategy=kinds("vod", instruments="names"))
    assert table["risk_default"].to_list() == approx([0, 0], abs=1e-9)
    assert table["risk_spread"].min() > 0.001
    total = table["risk_spread"] + table["risk_default"] + table["risk_waiting"]
    assert total.to_list() == approx([1, 1])


class Scaled(backtest.Strategy):
    needs_chain = True

    def __init__(self, size):
        self.size = size

    def target(self, market):
        return self.size * market.ahead.least_variance()


@pytest.mark.slow
def test_nothing_beats_the_variance_optimal_hedge_which_is_the_verdicts_yardstick():
    scenario = changed(EXACT, strategy=kinds(*HEDGES, "copula-delta"), **{"tranche.2.side": "buy"})
    results = backtest.run(scenario, "out", strategies={"less": Scaled(0.99), "more": Scaled(1.01)})
    best = results.summary.sort("exact_rmse").unique("tranche", keep="first")
    assert set(best["strategy"]) == {"variance-optimal"}
    run = SavedRun.open(results.folder)
    assert "(the optimal hedge aside)" in verdict.findings(run)[0]
    assert "the leader 1.00 times" in " ".join(verdict.findings(run))


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"strategy": kinds("regression")}, "depends on the path"),
        ({"simulation.no_trade_band": 0.1}, "no-trade band"),
        ({"simulation.risk_premium": 2}, "risk premium"),
        ({key: WORLDS["cir"][key] for key in ("pool", "model")}, "not a finite chain"),
    ],
)
def test_where_it_cannot_apply_the_cell_is_empty_and_the_run_says_why(keys, reason):
    results = backtest.run(changed(EXACT, **keys))
    assert results.summary["exact_rmse"].count() == 0
    assert any("No exact error" in each and reason in each for each in results.warnings)


class TwoFaced(backtest.Strategy):
    """Its answer in one state depends on which others it is shown."""

    def target(self, market):
        return 6.0 * (market.defaults.max() > 8)


def test_paths_that_contradict_the_exact_error_are_a_warning():
    results = backtest.run(changed(EXACT, strategy=[]), strategies={"odd": TwoFaced()})
    assert any("contradict the exact error of odd on 0-10%" in each for each in results.warnings)


@pytest.mark.slow
def test_a_chain_too_large_is_refused_with_the_limit():
    levels = np.linspace(0.02, 0.04, 101).tolist()
    keys = {"pool.size": 1000, "model.factor_levels": levels, "simulation.rebalance": 5000}
    with pytest.raises(backtest.InputError, match="over the limit of 2,000,000,000"):
        backtest.run(changed(EXACT, **keys))


@pytest.mark.slow
def test_the_cost_optimal_policy_reaches_the_least_value_there_is():
    equity = backtest.load("contagion-high").to_dict()["tranche"][:1]
    strategy = [{"kind": "cost-optimal", "name": f"{n}", "risk_aversion": n} for n in (1, 10)]
    keys = {"costs.index_half_spread": "0.5bp", "simulation.paths": 40_000}
    paths = backtest.run(changed("contagion-high", tranche=equity, strategy=strategy, **keys)).paths
    for aversion, least in ((1, 0.0120), (10, 0.0279)):
        own = paths.filter(strategy=f"{aversion}")
        value = (own["cost"] + aversion * (own["error"] + own["cost"]) ** 2).to_numpy()
        assert value.mean() == approx(least, abs=0.02 * least + 3 * value.std() / len(value) ** 0.5)


@cache
def under_costs():
    bands = [
        {"kind": "risk-minimizing", "name": f"band {band}", "no_trade_band": band}
        for band in (0.0, 0.05, 0.1, 0.2, 0.4)
    ]
    strategy = [{"kind": "cost-optimal", "risk_aversion": 2}, *bands]
    keys = {"costs.index_half_spread": "10bp", "simulation.rebalance": 26, "tranche.2.side": "buy"}
    return backtest.run(changed(EXACT, strategy=strategy, simulation__paths=20_000, **keys))


@pytest.mark.slow
def test_it_beats_every_fixed_band():
    paths = under_costs().paths.filter(tranche="0-10%")
    value = pl.col("cost") + 2 * (pl.col("error") + pl.col("cost")) ** 2
    by_strategy = paths.with_columns(value=value).pivot("strategy", index="path", values="value")
    for name in by_strategy.columns[2:]:
        gap = by_strategy[name] - by_strategy["cost-optimal"]
        assert gap.mean() > 2 * gap.std() / len(gap) ** 0.5


@pytest.mark.slow
def test_its_exact_error_its_band_and_the_frontier_are_those_of_its_paths():
    results = under_costs()
    for tranche in ("0-10%", "10-30%"):
        found = row(results.summary, tranche, "cost-optimal")
        assert found["gross_rmse"] == approx(found["exact_rmse"], abs=4 * found["gross_rmse_se"])
        low, high = results.table("bands").filter(tranche=tranche).select("low", "high").row(0)
        opening = results.table("positions").filter(tranche=tranche)["ratio"][0]
        assert opening == approx(np.clip(0, low, high))
    frontier = results.table("frontier").filter(tranche="0-10%")
    assert frontier["rmse"].is_sorted(descending=True)
    assert frontier["cost"].is_sorted()
    found = row(results.summary, "0-10%", "cost-optimal")
    cost = np.interp(-found["exact_rmse"], -frontier["rmse"], frontier["cost"])
    assert found["cost"] == approx(cost, rel=0.1)


@pytest.mark.slow
def test_the_frontier_starts_unhedged_and_is_for_the_most_frequent_trading():
    strategy = kinds("unhedged") + kinds(
        "variance-optimal", rebalance=12, rebalance_on_default=True
    )
    strategy += kinds("cost-optimal", risk_aversion=1)
    results = backtest.run(
        changed(EXACT, strategy=strategy, costs__index_half_spread="1bp", tranche__2=None)
    )
    ends = results.table("frontier")["rmse"].gather([0, -1])
    assert ends.to_list() == approx(results.summary["exact_rmse"][:2].to_list(), rel=1e-3)
    assert results.table("bands").filter(defaults=0)["time"].to_list() == approx(np.arange(8) / 4)


@pytest.mark.slow
def test_a_cost_optimal_hedger_plans_for_its_trades_on_default():
    """It does better than the same hedger who trades on defaults with a plan that has none."""

    class Unplanned(CostOptimal):
        def on_default(self, event):
            return self.on_rebalance(event)

    strategy = kinds("cost-optimal", risk_aversion=20, rebalance_on_default=True)
    keys = {"costs.index_half_spread": "10bp", "simulation.rebalance": 1, "tranche.2": None}
    scenario = changed(EXACT, strategy=strategy, simulation__paths=20_000, **keys)
    results = backtest.run(scenario, strategies={"unplanned": Unplanned(20)})
    planned = results.summary.row(0, named=True)
    assert planned["gross_rmse"] == approx(planned["exact_rmse"], abs=4 * planned["gross_rmse_se"])
    value = pl.col("cost") + 20 * (pl.col("error") + pl.col("cost")) ** 2
    values = results.paths.with_columns(value=value).pivot("strategy", index="path", values="value")
    gap = values["unplanned"] - values["cost-optimal"]
    assert gap.mean() > 4 * gap.std() / len(gap) ** 0.5


@pytest.mark.parametrize("on_default", [False, True])
def test_as_costs_vanish_it_becomes_the_variance_optimal_hedge(on_default):
    strategy = kinds("variance-optimal") + kinds("cost-optimal", risk_aversion=1)
    scenario = small(simulation__rebalance_on_default=on_default)
    table = summary(scenario, strategy=strategy, costs__index_half_spread=1e-12)
    assert table["rmse"][1::2].to_list() == approx(table["rmse"][::2].to_list(), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("world", ["history", "gaussian-copula", "contagion"])
def test_both_work_as_a_hedgers_own_model(world):
    own = {"model": {"kind": "local-intensity"}}
    strategy = kinds("variance-optimal", **own) + kinds("cost-optimal", risk_aversion=1, **own)
    strategy += kinds("risk-minimizing", **own)
    keys = {"simulation.rebalance": 52} | ({} if world == "history" else {"simulation.paths": 2})
    ratios = backtest.hedge(changed(WORLDS[world], strategy=strategy, **keys))
    free, costly, instant = ratios.filter(tranche="0-10%")["ratio"]
    assert costly == approx(free, rel=1e-3)
    assert free == approx(instant, rel=0.05)
    keys |= {"costs.index_half_spread": "20bp", "simulation.rebalance": 12}
    turnover = summary(WORLDS[world], strategy=strategy, **keys)["turnover"]
    assert 0 < turnover[1] < turnover[0]


def test_a_model_that_is_no_chain_is_refused():
    with pytest.raises(backtest.InputError, match="needs a contagion or local-intensity model"):
        backtest.run(changed(WORLDS["cir"], strategy=kinds("variance-optimal")))
    with pytest.raises(backtest.InputError, match="cost-optimal needs risk_aversion"):
        backtest.run(small(strategy=kinds("cost-optimal")))
