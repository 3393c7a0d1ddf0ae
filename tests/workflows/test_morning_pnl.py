"""The morning sheet's P&L is cash plus marks, and its parts sum to it."""

import csv
from datetime import date
from math import exp

import polars as pl
import pytest
import untidy
from helpers import shared
from pytest import approx

import backtest
from backtest.contracts.instruments import Contracts, Tranche
from backtest.scenario.public import document_of
from backtest.workflows.morning.opening import open_morning
from backtest.workflows.morning.pnl import pnl_table
from backtest.workflows.morning.sheet import Asked

pytestmark = pytest.mark.slow


def opened(scenario, **asked):
    return open_morning(document_of(scenario), Asked(**asked))


def by_period(morning):
    table = pnl_table(morning)
    parts = table.drop("period", "pnl", "funding", "since").sum_horizontal()
    assert parts.to_list() == approx(table["pnl"].to_list(), abs=1e-5)
    return {row["period"]: row for row in table.to_dicts()}


def value_of(morning):
    total = 0.0
    for held, bought in morning.held.items():
        one = Contracts((held,)) if isinstance(held, Tranche) else Contracts(cds=(held,))
        legs = morning.world.value(one, morning.world.today()).legs
        total += bought * legs.upfront(held.coupon).item()
    return total


def flat_upfront(spread, years):
    """Return the upfront at a 100bp coupon, 4% interest and 40% recovery."""
    decay = 0.04 + spread * 365 / 360 / 0.6
    return (spread - 0.01) * 365 / 360 * (1 - exp(-decay * years)) / decay * exp(-0.04 / 8)


def test_a_real_books_pnl_is_its_cash_and_marks():
    folder = shared("cases/real-book")
    morning = opened(folder / "s.toml")
    cash = 0.0
    for row in csv.DictReader((folder / "blotter.csv").read_text().splitlines()):
        day = date.fromisoformat(row["Date"])
        bought = 1e6 * float(row["Notional"][:-2]) * (1 if row["Side"] == "Buy" else -1)
        if row["Upfront"]:
            upfront = float(row["Upfront"][:-1]) / 100
        else:
            years = (date.fromisoformat(row["Maturity"]) - day).days / 365
            upfront = flat_upfront(float(row["Spread"][:-2]) / 1e4, years)
        cash -= bought * (upfront + 0.01 * (morning.date - day).days / 360)
    gross = sum(map(abs, morning.held.values()))
    found = by_period(morning)["all"]
    assert found["pnl"] == approx(cash + value_of(morning), abs=1e-5 * gross)
    assert found["funding"] > 0  # the seller of equity has had the upfront to lend


def defaulted_market():
    market = untidy.draw(0)
    known = market.quoted - {(d, untidy.Contract(end)) for d, end in untidy.spoilt_closes(market)}
    days = [day for day in market.days if all((day, one) in known for one in market.held(day))]
    return market, days, untidy.scenario(market, untidy.write_csv(market))


def test_the_pnl_through_defaults_is_the_true_one():
    market, days, scenario = defaulted_market()
    found = by_period(opened(scenario, date=days[-1]))
    assert found["all"]["defaults"] != 0
    assert found["all"]["pnl"] == approx(market.pnl(days[-1], market.blotter), abs=1)
    assert found["all"]["funding"] == approx(0, abs=1e-4)


@pytest.mark.parametrize("rate", [0.0, 0.08])
def test_a_period_is_the_change_since_its_first_close(rate):
    _, days, scenario = defaulted_market()
    scenario = scenario.set({"market.rate": rate})
    found = by_period(opened(scenario, date=days[-1]))
    assert found["month"]["since"] < days[-1].replace(day=1)
    for period in ("day", "month"):
        before = by_period(opened(scenario, date=found[period]["since"]))["all"]["pnl"]
        assert found[period]["pnl"] == approx(found["all"]["pnl"] - before, abs=1)


def test_interest_changes_the_marks_and_not_the_cash():
    market, days, scenario = defaulted_market()
    tranches = [trade for trade in market.blotter if trade.contract.strikes != untidy.INDEX]
    untidy.write_blotter(tranches)
    data = scenario.to_dict() | {"strategy": [{"kind": "unhedged"}]}
    cash = []
    for rate in (0.0, 0.08):
        morning = opened(backtest.Scenario(data).set({"market.rate": rate}), date=days[-1])
        cash.append(by_period(morning)["all"]["pnl"] - value_of(morning))
    assert cash[1] == approx(cash[0], abs=1)


def test_the_first_date_has_only_the_cost_of_its_trades():
    market, _, scenario = defaulted_market()
    first = market.blotter[0].date
    table = pnl_table(opened(scenario.set({"model.start": first}), date=first))
    assert table["pnl"].to_list() == approx([market.pnl(first, market.blotter)] * 4, abs=1)
    assert table.select((pl.col("pnl") - pl.col("cost")).abs().max()).item() < 1e-6


def test_a_live_level_moves_every_period_by_the_change_in_value():
    _, days, scenario = defaulted_market()
    close = opened(scenario, date=days[-1])
    live = opened(scenario, date=days[-1], index_level="90bp")
    change = value_of(live) - value_of(close)
    assert abs(change) > 1e4
    expected = pnl_table(close)["pnl"] + change
    assert pnl_table(live)["pnl"].to_list() == approx(expected.to_list(), abs=1)
