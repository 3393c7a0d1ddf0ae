"""Strategies, rules, tickets and risks on a book of trades. All the data is made up."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from helpers import kinds, row
from made_up_desk import DAYS, DEFAULT, HEADER, NEW, OLD, blotter, traded
from polars.testing import assert_frame_equal
from pytest import approx

import backtest
from backtest.scenario.overrides import assign

TERMS = HEADER + ",Maturity,Coupon"
ROWS = [
    f"{DAYS[0]},0-3%,Sell,10mm,{OLD},500bp",
    f"{DAYS[3]},7-15%,Buy,5mm,{OLD},100bp",
    f"{DAYS[15]},3-7%,Sell,30mm,{NEW},100bp",
    f"{DAYS[19]},0-3%,Buy,10mm,{OLD},500bp",
]
HEDGES = [f"{DAYS[0]},index,Buy,80mm,{OLD},100bp", f"{DAYS[15]},index,Buy,50mm,{NEW},100bp"]
RULES = {
    "scale": 0.5,
    "lag": 1,
    "trigger": 0.02,
    "no_trade_band": 0.1,
    "max_position": 2,
    "lot": 1e6,
}
OWN_MODEL = {"model": {"kind": "local-intensity"}, "refit": "never"}
BUILT_IN = [
    *kinds("copula-delta", "copula-vod", "adjusted-delta", "regression"),
    *kinds("spread-delta", "vod", "risk-minimizing", "two-maturity", **OWN_MODEL),
    *kinds("variance-optimal", **OWN_MODEL),
    *kinds("cost-optimal", risk_aversion=10, rebalance=2, **OWN_MODEL),
]


def desk(rows, strategies, **keys):
    return traded(*rows, header=TERMS, strategy=strategies, model__events=DEFAULT, **keys)


def recorded(*rows, **keys):
    return {"kind": "recorded", "trades": blotter(*rows, header=TERMS, file="hedges.csv")} | keys


def under_each_rule(strategy):
    ruled = [strategy | {"name": rule, rule: value} for rule, value in RULES.items()]
    return [strategy | {"name": "plain"}, *ruled]


def ticket(scenario, day):
    return backtest.hedge(scenario, date=day).filter(tranche="desk")


@pytest.mark.slow
@pytest.mark.parametrize(
    "strategy", [*BUILT_IN, None], ids=lambda s: s["kind"] if s else "recorded"
)
def test_every_strategy_runs_under_every_rule(strategy):
    strategies = [*under_each_rule(strategy or recorded(*HEDGES)), {"kind": "unhedged"}]
    costs = {"index_half_spread": 1e-5 * (strategy is BUILT_IN[-1])}  # cost-optimal needs one
    scenario = desk(ROWS, strategies, model__end=DAYS[21], pool__size=50, costs=costs)
    summary = backtest.run(scenario).summary.filter(tranche="desk")
    pnl = dict(summary.select("strategy", "mean").iter_rows())
    assert np.isfinite([pnl[name] for name in ("plain", *RULES)]).all()
    if not costs["index_half_spread"]:
        assert pnl["scale"] == approx((pnl["plain"] + pnl["unhedged"]) / 2, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strategies", "day"),
    [
        (under_each_rule({"kind": "copula-delta"}), DAYS[10]),
        (kinds("copula-delta", instruments=["index", "0-3%"]), DAYS[2]),
        (kinds("two-maturity", **OWN_MODEL), DAYS[2]),
    ],
)
def test_no_ticket_depends_on_a_later_trade(strategies, day):
    so_far = [line for line in ROWS if date.fromisoformat(line[:10]) <= day]
    assert_frame_equal(ticket(desk(ROWS, strategies), day), ticket(desk(so_far, strategies), day))


@pytest.mark.parametrize("rule", [{}, {"lag": 2}, {"no_trade_band": 0.5}, {"trigger": 1}])
def test_the_largest_position_follows_what_the_book_holds(rule):
    rows = [ROWS[0], f"{DAYS[4]},0-3%,Buy,2mm,{OLD},", f"{DAYS[6]},0-3%,Sell,50mm,{OLD},"]
    scenario = desk(rows, kinds("copula-delta", max_position=2, **rule))
    assert ticket(scenario, DAYS[3])["notional"].item() == approx(20e6)
    assert ticket(scenario, DAYS[4])["notional"].item() == approx(16e6)


def test_a_leg_with_no_hedge_of_its_own_takes_the_delta_beside_a_hedged_one():
    day = DAYS[16]
    old = ticket(desk(ROWS[:1], kinds("regression")), day)["notional"].sum()
    new = ticket(desk(ROWS[2:3], kinds("copula-delta", "regression")), day)
    assert new["notional"][1] == 0
    with pytest.warns(UserWarning, match="no hedge of its own for 3-7%.* copula delta stands in"):
        both = ticket(desk([ROWS[0], ROWS[2]], kinds("regression")), day)
    assert both["notional"].to_list() == approx([old, new["notional"][0]])


@pytest.mark.parametrize("kind", ["regression", "adjusted-delta"])
def test_a_hedge_that_looks_back_is_not_dropped_at_a_default(kind):
    trades = backtest.run(desk(ROWS[:1], kinds(kind, rebalance_on_default=True))).table("trades")
    positions = trades.filter(pl.col("event") != "exit", tranche="desk")["position"]
    assert positions.min() > 0


def test_what_is_held_is_the_real_trades_whatever_the_rule():
    strategies = [recorded(*HEDGES, scale=0.5), {"kind": "copula-delta"}]
    table = ticket(desk(ROWS, strategies), DAYS[5])
    assert table["held"].to_list() == approx([80e6, 80e6])
    assert table["notional"][0] == approx(40e6)


@pytest.mark.slow
def test_recorded_hedges_pay_for_no_exit():
    summary = backtest.run("desk").summary
    line = row(summary, "desk", "as-traded")
    assert line["mean"] * line["notional"] == approx(361_444, abs=1)
    assert line["cost"] * line["notional"] == approx(75_922, abs=1)


STRESS = [{"name": "all", "spread_shift": 0.001, "defaults": 1, "recovery_shift": -0.1}]


@pytest.mark.slow
def test_a_hedged_book_has_the_risks_of_one_that_holds_its_hedges_as_tranches():
    hedges = [*HEDGES, f"{DAYS[5]},3-7%,Buy,4mm,{OLD},100bp"]
    hedged = backtest.risk(desk(ROWS, [recorded(*hedges)], stress=STRESS), date=DAYS[18])
    rows = [*ROWS, *(line.replace("index", "0-100%") for line in hedges)]
    whole = backtest.risk(desk(rows, kinds("unhedged"), stress=STRESS), date=DAYS[18])
    levels = pl.exclude("tranche", "spread", "^.*_correlation$")
    for name in ("tranches", "names", "tenors", "stress"):
        assert hedged[name]["tranche"][0] == "desk with hedges"
        own = hedged[name].filter(tranche="desk with hedges").select(levels)
        assert_frame_equal(own, whole[name].filter(tranche="desk").select(levels), rel_tol=1e-4)


def test_a_single_name_hedge_changes_the_risk_to_that_name_alone():
    hedge = recorded(f"{DAYS[0]},3,Buy,2mm,{OLD},100bp")
    tables = backtest.risk(desk(ROWS, [hedge]), date=DAYS[2])

    def added(table, column):
        hedged, alone = (tables[table].filter(tranche=b) for b in ("desk with hedges", "desk"))
        return (hedged[column] - alone[column]).to_numpy()

    is_hedged = (tables["names"].filter(tranche="desk")["name"] == "3").to_numpy()
    jump = 2e6 * 0.6 - added("tranches", "value").item()
    assert added("names", "jump_to_default") == approx(jump * is_hedged)
    assert added("names", "hedge_notional") == approx(-2e6 * is_hedged)


def test_a_setting_removes_an_entry_by_its_name():
    data = {
        "strategy": kinds("unhedged", "copula-delta"),
        "tranche": [{"attach": 0, "detach": "3%"}],
    }
    assign(data, "strategy.copula-delta", None)
    assign(data, "tranche.0-3%.side", "buy")
    assert data["strategy"] == kinds("unhedged")
    assert data["tranche"][0]["side"] == "buy"


@pytest.mark.parametrize("key", ["strategy.vod", "strategy.lag", "strategy.vod.lag", "costs.x"])
def test_removing_what_is_not_there_is_refused(key):
    with pytest.raises(backtest.InputError, match=f"cannot remove {key}"):
        assign({"strategy": kinds("unhedged")}, key, None)
