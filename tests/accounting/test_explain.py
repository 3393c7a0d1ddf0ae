"""The P&L explain, on made-up histories in which one thing alone moves."""

from datetime import date
from pathlib import Path

import made_up
import numpy as np
import polars as pl
import pytest
from helpers import changed, kinds, row, small
from pytest import approx

import backtest

DAYS = made_up.weekdays("2024-04-01", 4)
MATURITY = date(2029, 6, 20)
PARTS = ["index_move", "convexity", "dispersion", "correlation", "basis", "defaults", "recovery"]
SPREADS = np.linspace(60.0, 180.0, 20)
RISING = np.array([1.0, 1.1, 1.25, 1.4])
HEDGES = kinds("unhedged", "copula-delta") + kinds(
    "copula-delta", name="names", instruments="names"
)


def of_names(spreads, index=None, **model):
    """`spreads` is (dates, names)."""
    names = {f"N{place}": each for place, each in enumerate(spreads.T)}
    pl.DataFrame({"Date": DAYS} | names).write_csv("names.csv")
    if index is not None:
        pl.DataFrame({"Date": DAYS, "Index": index}).write_csv("index.csv")
        model["quotes"] = {"file": "index.csv", "unit": "bp"}
    data = {
        "pool": {"file": "names.csv", "unit": "bp", "tenor": 5},
        "model": {"kind": "history", "correlation": 0.3} | model,
        "costs": {"index_half_spread": "1bp"},
        "tranche": [{"attach": 0, "detach": 0.07, "coupon": 0.05, "maturity": MATURITY}],
        "strategy": HEDGES,
    }
    return backtest.run(backtest.Scenario(data))


def of_quotes(quotes, strategy=HEDGES[:2]):
    quotes.write_csv("quotes.csv")
    keys = {"model.quotes.file": str(Path("quotes.csv").resolve()), "strategy": strategy}
    return backtest.run(backtest.load("history-tranches", keys))


def totals(results, strategy):
    table = results.table("explain")
    summed = table.select(pl.sum_horizontal("carry", *PARTS, "residual") - pl.col("cost"))
    assert summed.to_series().to_list() == approx(table["pnl"].to_list(), abs=1e-14)
    found = table.filter(strategy=strategy, tranche=table["tranche"][0]).sum().row(0, named=True)
    assert found["pnl"] == approx(row(results.summary, table["tranche"][0], strategy)["mean"])
    return found


def assert_due_to(results, strategy, *parts):
    found = totals(results, strategy)
    net = found["pnl"] - found["carry"] + found["cost"]
    assert abs(net) > 1e-3
    assert sum(found[each] for each in parts) == approx(net, rel=0.05)
    for other in {*PARTS, "residual"} - set(parts):
        assert abs(found[other]) < 0.05 * abs(net), other
    return found


@pytest.mark.slow
def test_the_index_alone():
    results = of_names(RISING[:, None] * SPREADS)
    assert assert_due_to(results, "unhedged", "index_move", "convexity")["index_move"] < 0
    hedged = totals(results, "copula-delta")
    assert abs(hedged["index_move"]) < 0.05 * hedged["convexity"]


def test_dispersion_alone():
    spreads = np.tile(SPREADS, (4, 1))
    spreads[:, -1] += 500 * (RISING - 1)
    spreads[:, :-1] -= (430 * (RISING - 1) / 19)[:, None]
    assert_due_to(of_names(spreads), "copula-delta", "dispersion")


@pytest.mark.parametrize("strategy", ["unhedged", "names"])
def test_the_basis_alone(strategy):
    assert_due_to(of_names(np.tile(SPREADS, (4, 1)), 115 * RISING), strategy, "basis")


@pytest.mark.slow
def test_correlation_alone():
    results = of_quotes(made_up.quotes(DAYS, [60] * 4, 0.1 * (1 - RISING), MATURITY))
    for strategy in ("unhedged", "copula-delta"):
        assert assert_due_to(results, strategy, "correlation")["correlation"] < 0


def test_a_default_and_its_recovery():
    found = []
    for recovery in (0.4, 0.1):
        events = [{"name": "N19", "date": DAYS[2], "recovery": recovery}]
        results = of_names(np.tile(SPREADS, (4, 1)), events=events)
        found.append(assert_due_to(results, "unhedged", "defaults", "recovery"))
    assert found[0]["recovery"] == 0
    assert found[1]["defaults"] == approx(found[0]["defaults"], rel=1e-3)
    assert found[1]["recovery"] == approx(found[1]["pnl"] - found[0]["pnl"], rel=0.01)


def test_the_drawdown_is_from_the_highest_point():
    results = of_names(np.array([1.0, 0.8, 1.3, 1.1])[:, None] * SPREADS)
    path = results.dates.filter(strategy="unhedged")["mean"]
    assert row(results.summary, "0-7%", "unhedged")["drawdown"] == approx(path[1] - path[2])


def test_in_may_2005_the_delta_neutral_book_loses_on_both_legs():
    results = backtest.run(backtest.load("may-2005"))
    ratios = results.table("positions").filter(strategy="copula-delta")["ratio"]
    assert abs(ratios[2]) < 0.02 * ratios[0]
    assert (results.summary.filter(strategy="unhedged")["mean"] < 0).all()
    book = results.table("explain").filter(tranche="delta-neutral", strategy="unhedged").sum()
    assert book["dispersion"].item() < -0.01
    assert book["correlation"].item() < -0.01
    assert abs(book["residual"].item()) < 1e-9


def test_a_script_moves_names_and_correlation_as_pricing_them_would():
    act = {"time": 0.001, "name_factors": {"1": 3}, "correlation_shift": 0.1}
    scenario = changed("may-2005", script=[act], simulation__horizon=0.002, pool__size=20)
    moved = changed(scenario, model__correlation=0.3, pool__spread=[0.0165] + [0.0055] * 19)
    gain = backtest.price(scenario)["upfront"][0] - backtest.price(moved)["upfront"][0]
    assert backtest.run(scenario).summary["mean"][0] == approx(gain, abs=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("act", [{"correlation_shift": 0.1}, {"name_factors": {"1": 2}}])
def test_a_world_that_cannot_follow_the_script_says_so(act):
    with pytest.raises(backtest.InputError, match=rf"script\[1\].{next(iter(act))}"):
        backtest.run(small(simulation={}, script=[{"time": 1} | act]))


@pytest.mark.slow
def test_a_delta_that_allows_for_correlation_hedges_it():
    days = made_up.weekdays("2024-04-01", 12)
    logs = 0.02 * np.sin(2.0 * np.arange(12))
    quotes = made_up.quotes(days, 60 * np.exp(logs), 0.2 * logs, MATURITY)
    strategy = kinds("copula-delta", "adjusted-delta")
    strategy += kinds("copula-delta", name="given", correlation_slope=0.2)
    results = of_quotes(quotes, strategy)
    plain, _, given = results.summary["daily_pnl_rms"][:3]
    assert given < 0.1 * plain
    held = results.table("stories").filter(tranche="0-3%")
    held = held.pivot("strategy", index="time", values="position")
    assert held["adjusted-delta"][:5].to_list() == held["copula-delta"][:5].to_list()
    assert held["adjusted-delta"][5:].to_list() == approx(held["given"][5:].to_list(), rel=0.02)
