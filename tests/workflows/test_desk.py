"""A desk's own trades and hedges, and what it should trade today. All the data is made up."""

from datetime import date
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from helpers import WORLDS, changed, kinds, row, setup
from made_up_desk import (
    DAYS,
    DEFAULT,
    EQUITY,
    HEADER,
    MEZZANINE,
    NEW,
    OLD,
    ROLL,
    blotter,
    market,
    traded,
)
from pytest import approx

import backtest


def money(scenario, book="desk"):
    """The cumulative P&L: (strategies, dates)."""
    results = backtest.run(scenario)
    notional = results.summary.filter(tranche=book)["notional"][0]
    return notional * results.dates.filter(tranche=book)["mean"].to_numpy().reshape(-1, len(DAYS))


STRATEGIES = kinds("unhedged", "copula-delta", "regression", "adjusted-delta")


@pytest.mark.slow
def test_one_trade_at_the_first_mark_is_a_fixed_holding():
    keys = {"strategy": STRATEGIES, "model__events": DEFAULT, "costs__index_half_spread": 1e-4}
    fixed = money(market(book=[{"name": "desk", "holds": {"0-3%": 1}}], **keys))
    assert money(traded(f"{DAYS[0]},0-3%,Sell,1", **keys)) == approx(fixed, abs=1e-12)
    quote = Path("quotes.csv").read_text().split("\n")[1].split(",")[3]
    priced = traded(f"{DAYS[0]},0-3%,Sell,1,{quote}", header=HEADER + ",Upfront", **keys)
    assert money(priced) == approx(fixed, abs=1e-12)


@pytest.mark.slow
def test_two_trades_are_the_sum_of_two_runs():
    rows = [f"{DAYS[2]},0-3%,Sell,10mm,{OLD}", f"{DAYS[20]},3-7%,Buy,25mm,{NEW}"]
    keys = {"header": HEADER + ",Maturity", "model__events": DEFAULT}
    alone = [money(traded(one, **keys)) for one in rows]
    assert money(traded(*rows, **keys)) == approx(alone[0] + alone[1], abs=1e-6)
    assert not alone[1][:, :21].any()


def test_a_trade_in_a_later_series_is_marked_as_a_run_that_starts_with_it():
    rows = f"{DAYS[20]},0-3%,Sell,1,{NEW}"
    pnl = money(traded(rows, header=HEADER + ",Maturity"))[:, 20:]
    later = market(
        model__start=DAYS[20], tranche=[t | {"maturity": NEW} for t in (EQUITY, MEZZANINE)]
    )
    alone = backtest.run(later).dates.filter(tranche="0-3%")["mean"].to_numpy().reshape(2, -1)
    assert pnl == approx(alone * np.exp(-0.04 * (DAYS[20] - DAYS[0]).days / 365), abs=1e-9)


def test_five_trades_worked_by_hand():
    """With no interest, and all closed by the end, the P&L is the cash that changed hands."""
    rows = [
        "2024-09-03,0-3%,Sell,10mm,20%",
        "2024-09-03,index,Buy,80mm,-1.7%",
        '2024-09-10,0-3%,Sell protection,"5,000,000",21.5%',
        "2024-10-01,0-3%,Buy,15m,12%",
        "2024-10-02,CDX.NA.IG,S,80 million,-1.5%",
    ]
    recorded = [{"kind": "recorded", "trades": "trades.csv"}, {"kind": "unhedged"}]
    keys = {"market__rate": 0, "model__events": DEFAULT, "strategy": recorded}
    results = backtest.run(traded(*rows, header=HEADER + ",Upfront", **keys))
    # Coupons were last paid on 20 June and on 20 September. Accrual includes the day itself.
    lost = 0.75 * 0.01 / 0.03
    tranche = [
        10e6 * (0.20 - 0.05 * 76 / 360),  # the upfront, less the accrued that the seller pays
        5e6 * (0.215 - 0.05 * 83 / 360),
        15e6 * 0.05 * 92 / 360,  # September's coupon
        -15e6 * lost * (1 - 0.05 * 6 / 360),  # the default, with the accrued on what was lost
        -15e6 * (1 - lost) * (0.12 - 0.05 * 12 / 360),
    ]
    index = [
        -80e6 * (-0.017 - 0.01 * 76 / 360),
        -80e6 * 0.01 * 92 / 360,
        80e6 * 0.01 * (0.75 - 0.01 * 6 / 360),
        80e6 * 0.99 * (-0.015 - 0.01 * 13 / 360),
    ]
    done = row(results.summary, "desk", "recorded")
    assert done["notional"] == 15e6
    assert done["mean"] * 15e6 == approx(sum(tranche) + sum(index), abs=0.005)
    assert row(results.summary, "desk", "unhedged")["mean"] * 15e6 == approx(
        sum(tranche), abs=0.005
    )
    by_contract = results.table("by_contract").filter(tranche="desk", strategy="recorded")
    assert dict(by_contract["reference", "amount"].rows()) == approx(
        {"0-3%": sum(tranche), "index": sum(index)}, abs=0.005
    )
    months = results.table("by_month").filter(tranche="desk", strategy="recorded")
    assert months["month"].to_list() == [date(2024, 9, 1), date(2024, 10, 1)]
    assert months["amount"].sum() == approx(sum(tranche) + sum(index), abs=0.005)
    assert results.table("last_positions").filter(tranche="desk").is_empty()
    assert results.summary.filter(strategy="recorded")["tranche"].to_list() == ["desk"]
    assert results.table("explain")["residual"].abs().max() < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "keys"),
    [
        (market, {"roll": True}),
        (market, {"instruments": ["index", "3-7%"], "rebalance": "weekly"}),
        (lambda **keys: changed(WORLDS["history"], **keys), {"instruments": "names"}),
    ],
)
def test_a_runs_own_trades_replayed_give_its_pnl_on_every_date(scenario, keys):
    costs = {"index_half_spread": 5e-5, "name_half_spread": 2e-4, "tranche_half_spread": 5e-4}
    scenario = scenario(costs=costs, strategy=kinds("copula-delta", **keys))
    if "quotes" in scenario.to_dict()["model"]:
        scenario = changed(scenario, model__events=DEFAULT)
    label = backtest.price(scenario)["instrument"][0]
    scenario = changed(scenario, book=[{"name": "desk", "holds": {label: 1}, "notional": 1e7}])
    first = backtest.run(scenario)
    trades = first.table("trades").filter(tranche="desk")
    trades.select(
        Date="date",
        Contract="reference",
        Side=pl.when(pl.col("bought") > 0).then(pl.lit("Buy")).otherwise(pl.lit("Sell")),
        Notional=pl.col("bought").abs() * 1e7,
        Maturity="maturity_date",
        Coupon=pl.col("coupon") * 1e4,
    ).write_csv("own.csv")
    assert trades["maturity"].n_unique() == 1 + ("roll" in keys)
    again = backtest.run(changed(scenario, strategy=kinds("recorded", trades="own.csv")))
    wanted = first.dates.filter(tranche="desk")["mean"].to_numpy()
    assert again.dates["mean"].to_numpy() == approx(wanted, abs=1e-12)
    assert again.summary["turnover"][0] == approx(
        row(first.summary, "desk", "copula-delta")["turnover"]
    )


def test_a_trade_at_the_quoted_spread_costs_nothing_and_one_with_no_price_pays_costs():
    market()
    day, _, spread, *_ = Path("quotes.csv").read_text().split("\n")[4].split(",")
    hedges = blotter(
        f"{day},index,Buy,1,{spread}",
        f"{day},index,Sell,1,",
        header=HEADER + ",Spread",
        file="h.csv",
    )
    strategy = kinds("recorded", trades=hedges, book="0-3%")
    results = backtest.run(market(strategy=strategy, costs__index_half_spread=1e-4))
    assert results.summary["cost"].to_list() == approx([4.3e-4], rel=0.02)  # one annuity of 1 bp
    assert results.summary["turnover"].to_list() == [2]


@pytest.mark.parametrize(
    ("side", "notional", "keys", "sold"),
    [
        ("SELL", "10mm", {}, 1e7),
        ("b", '"10,000,000"', {}, -1e7),
        ("Sold Prot.", "$2.5M", {}, 2.5e6),
        ("Long risk", "USD 500k", {}, 5e5),
        ("Buy", '"500,000"', {"sides": "risk"}, 5e5),
        ("Buy protection", "1.2bn", {"sides": "risk"}, -1.2e9),
        ("Receive", "1e7", {}, 1e7),
    ],
)
def test_sides_and_notionals_as_desks_write_them(side, notional, keys, sold):
    trades = {"file": blotter(f"{DAYS[0]},0-3,{side},{notional}")} | keys
    value = backtest.risk(market(book=[{"name": "desk", "trades": trades}]))["tranches"]["value"]
    assert value[-1] == approx(sold * value[0])


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        ("2024-09-07,0-3%,Buy,1,", "2024-09-07 has no quotes to mark it"),
        ("2024-09-04,Acme,Buy,1,", "'Acme' is no tranche"),
        ("2024-09-04,7-15%,Buy,1,", "needs a Maturity"),
        ("2024-09-04,7-15%,Buy,1,5Y", "needs a Coupon"),
        ("2024-09-04,0-3%,Buy,1,2024-06-20", "must come after its date"),
        ("2024-09-04,0-3%,Hold,1,", "is not a side"),
        ("2024-09-04,0-3%,Buy,-1,", "must be above zero"),
        ("2024-09-04,0-3%,Buy,ten,", "is not a notional"),
        ("2024-09-26,7,Buy,1,", "defaults have left nothing"),
    ],
)
def test_a_trade_that_cannot_be_marked_names_its_row(bad, cause):
    strategy = kinds("recorded", trades="trades.csv")
    rows = ("2024-09-03,0-3%,Sell,1,", bad)
    scenario = traded(*rows, header=HEADER + ",Maturity", strategy=strategy, model__events=DEFAULT)
    with pytest.raises(backtest.InputError, match=f"trades.csv[:,] row 3.*{cause}"):
        backtest.run(scenario)


def test_trades_before_the_start_open_the_run_and_those_after_the_end_are_left_out():
    rows = [f"{DAYS[0]},0-3%,Sell,3,1%", f"{DAYS[1]},0-3%,Buy,1,", f"{DAYS[-1]},0-3%,Buy,9,"]
    span = {"model__start": DAYS[3], "model__end": DAYS[9], "costs__tranche_half_spread": 0.01}
    results = backtest.run(traded(*rows, header=HEADER + ",Upfront", **span))
    assert results.summary.filter(tranche="desk")["notional"][0] == 2
    assert results.summary["mean"][-2:].to_list() == approx(results.summary["mean"][:2].to_list())
    assert sum("model.start" in note or "model.end" in note for note in results.warnings) == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"kind": "regression"},
        {"kind": "adjusted-delta", "no_trade_band": 0.02},
        {"kind": "copula-delta", "lag": 2, "trigger": 0.02, "lot": 1e6, "roll": True},
        {"kind": "vod", "model": {"kind": "local-intensity"}, "refit": "weekly"},
    ],
)
def test_hedge_on_a_date_is_what_the_run_did_on_it(keys):
    rows = (f"{DAYS[0]},0-3%,Sell,10mm", f"{DAYS[8]},3-7%,Buy,5mm")
    scenario = traded(*rows, strategy=[keys], costs__index_half_spread=1e-4)
    trades = backtest.run(scenario).table("trades").filter(tranche="desk")
    for day in (DAYS[0], DAYS[8], ROLL, DAYS[-2]):
        table = backtest.hedge(scenario, date=day).filter(tranche="desk")
        assert set(table["date"]) == {day}
        assert (table["held"] + table["trade"]).to_list() == approx(table["notional"].to_list())
        for line in table.iter_rows(named=True):
            own = trades.filter(maturity=line["maturity"])
            assert line["held"] == approx(
                15e6 * own.filter(pl.col("date") < day)["bought"].sum(), abs=1e-4
            )
            assert line["trade"] == approx(15e6 * own.filter(date=day)["bought"].sum(), abs=1e-4)
        paid = 15e6 * trades.filter(date=day)["cost"].sum()
        assert table["trade_cost"].sum() == approx(paid * np.exp(0.04 * (day - DAYS[0]).days / 365))


def test_what_is_held_is_what_was_recorded():
    rows = [
        f"{DAYS[0]},0-3%,Sell,10mm,",
        f"{DAYS[0]},index,Buy,60mm,",
        f"{DAYS[-1]},index,Buy,5mm,{NEW}",
    ]
    strategy = [{"kind": "recorded", "trades": "trades.csv"}, {"kind": "copula-delta"}]
    scenario = traded(*rows, header=HEADER + ",Maturity", strategy=strategy)
    table = backtest.hedge(scenario, date="latest").filter(tranche="desk", strategy="copula-delta")
    assert table["maturity_date", "held"].rows() == [(OLD, approx(60e6)), (NEW, approx(5e6))]
    alone = backtest.hedge(market(model__start=DAYS[-1])).filter(
        tranche="0-3%", strategy="copula-delta"
    )
    assert table["notional"].to_list() == approx([1e7 * alone["ratio"][0], 0], rel=1e-6)


def test_price_and_risk_on_a_date_are_those_of_a_scenario_that_starts_then():
    stress = [{"name": "wider", "spread_factor": 2, "defaults": 1}]
    rows = (f"{DAYS[0]},0-3%,Sell,10mm", f"{DAYS[5]},3-7%,Buy,5mm", f"{DAYS[9]},0-3%,Buy,4mm")
    scenario = traded(*rows, stress=stress, book__notional=1e6)
    fixed = [{"name": "desk", "holds": {"0-3%": 10, "3-7%": -5}, "notional": 1e6}]
    then = market(model__start=DAYS[7], stress=stress, book=fixed)
    pairs = [(backtest.price(scenario, date=str(DAYS[7])), backtest.price(then))]
    risks = backtest.risk(scenario, date=DAYS[7]), backtest.risk(then)
    pairs += [(risks[0][name], risks[1][name]) for name in ("tranches", "names", "stress")]
    for mine, theirs in pairs:
        numbers = pl.selectors.float()
        assert mine.drop(numbers).equals(theirs.drop(numbers))
        assert mine.select(numbers).to_numpy() == approx(
            theirs.select(numbers).to_numpy(), rel=1e-5, abs=1e-7, nan_ok=True
        )


@pytest.mark.slow
@pytest.mark.parametrize("command", ["price", "hedge", "risk"])
def test_the_date_is_always_printed(cli, command):
    first = cli(command, "desk")
    assert "on 2024-03-21" in " ".join(first.out.split())
    assert "the first date, 2024-03-21; --date latest gives the last" in first.err
    more = ["--overwrite"] * (command == "risk")
    assert "on 2024-09-12" in " ".join(cli(command, "desk", "--date", "latest", *more).out.split())
    assert "the date before it is 2024-03-22" in cli(command, "desk", "--date", "2024-03-23").err
    assert "only history has dates" in cli(command, "cir", "--date", "latest").err


@pytest.mark.slow
def test_the_terminal_and_the_page_speak_in_money_first(cli):
    printed = cli("run", "desk", "--out", "out").out
    results = backtest.Results("out")
    done = row(results.summary, "desk", "as-traded")
    pnl = f"{round(done['mean'] * done['notional']):,}"
    assert printed.index("in EUR") < printed.index(pnl)
    best = results.summary.filter(tranche="desk")["daily_pnl_rms"].min() * done["notional"]
    assert f"an RMS daily P&L of EUR {round(best):,}" in " ".join(printed.split())
    page = Path("out/report.html").read_text("utf-8")
    assert page.index("In money") < page.index(pnl, page.index("In money")) < page.index("Per unit")
    assert "P&amp;L by month</h2>" in page
    held = results.table("last_positions").filter(tranche="desk", strategy="as-traded")
    assert dict(held["reference", "notional"].rows()) == approx({"0-3%": -15e6, "index": 110e6})
    assert backtest.run("out/resolved.toml").summary.equals(results.summary)


def test_a_date_has_the_holdings_and_the_hedges_of_its_trades():
    rows = [
        f"{DAYS[0]},0-3%,Sell,10mm,{OLD}",
        f"{DAYS[0]},index,Buy,60mm,{OLD}",
        f"{DAYS[5]},0-3%,Buy,4mm,{OLD}",
        f"{DAYS[6]},index,Sell,20mm,{OLD}",
        f"{DAYS[9]},3-7%,Sell,5mm,{OLD}",
    ]
    strategy = [{"kind": "recorded", "trades": "trades.csv"}]
    as_of = setup(traded(*rows, header=HEADER + ",Maturity", strategy=strategy)).desk.on(DAYS[6])
    book = as_of.books[-1]
    assert as_of.date == DAYS[6]
    assert [sold * book.notional for _, sold in book.holdings] == approx([6e6])
    assert [size * book.notional for size in as_of.hedges["desk"].values()] == approx([40e6])


def test_a_dates_market_is_that_of_a_history_that_starts_on_it():
    as_of = setup(market(model__events=DEFAULT)).desk.on(DAYS[20])
    fresh = setup(market(model__events=DEFAULT, model__start=DAYS[20]))
    seen = as_of.market
    tranches = [seen.restated(tranche) for tranche in as_of.tranches]
    assert [t.maturity for t in tranches] == [t.maturity for t in fresh.tranches]
    assert (seen.pool.size, seen.pool.past_loss) == (99, approx(0.0075))
    expected = fresh.world.opening_legs(fresh.tranches)
    assert seen.legs(tranches).protection == approx(expected.protection, abs=1e-9)
