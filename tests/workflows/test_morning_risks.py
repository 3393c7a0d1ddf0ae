"""The morning sheet's positions, risks and limits, against made-up quotes bumped in the file."""

from datetime import date
from pathlib import Path

import polars as pl
import pytest
from helpers import shared

from backtest.errors import InputError
from backtest.scenario.document import Document, read
from backtest.workflows.morning.assemble import sheet
from backtest.workflows.morning.opening import open_morning
from backtest.workflows.morning.positions import position_table
from backtest.workflows.morning.risks import limit_table
from backtest.workflows.morning.sheet import Asked

pytestmark = pytest.mark.slow

OLD, NEW = date(2029, 12, 20), date(2030, 12, 20)
DAYS = [date(2025, 9, day) for day in (22, 23, 24, 25)]
BLOTTER = """Date,Contract,Maturity,Side,Notional,Coupon
2025-09-22,0-3%,2029-12-20,Sell,10mm,100bp
2025-09-22,index,2029-12-20,Buy,60mm,100bp
2025-09-23,3-7%,2030-12-20,Buy,20mm,100bp
2025-09-23,index,2030-12-20,Sell,15mm,100bp
2025-09-25,index,2030-12-20,Sell,5mm,100bp
"""
GONE = {"name": "1", "date": DAYS[1], "recovery": 0.25}


def desk(last=DAYS[2], bp=0.0, factor=1.0, equity=0.0, senior=0.0, events=(GONE,), **more):
    """Return a book in two series with a default, and bump the quotes of the `last` date."""
    lines = ["Date,Series,Maturity,Index spread (bp),0-3% base correlation,3-7% base correlation"]
    for day in (day for day in DAYS if day <= last):
        for series, maturity, spread in ((43, OLD, 48), (45, NEW, 60)):
            spread += min(DAYS.index(day), 2)
            low, high = 0.45, 0.6
            if day == last:
                spread, low, high = spread * factor + bp, low + equity, high + senior
            lines.append(f"{day},{series},{maturity},{spread},{100 * low}%,{100 * high}%")
    Path("quotes.csv").write_text("\n".join(lines))
    Path("blotter.csv").write_text(BLOTTER)
    quotes = {"file": "quotes.csv", "index": "CDX.NA.IG", "coupon": "100bp", "tranche_roll_lag": 0}
    data = {
        "market": {"rate": "4%"},
        "pool": {"size": 125},
        "model": {"kind": "history", "quotes": quotes, "events": list(events)},
        "book": [{"name": "desk", "trades": "blotter.csv"}],
        "strategy": [{"kind": "recorded", "trades": "blotter.csv"}],
    }
    return Document(data | more)


def tables(scenario, **asked):
    return sheet(scenario, Asked(**{"date": DAYS[2]} | asked)).tables


def positions(**bumps):
    morning = open_morning(desk(**bumps), Asked(bumps.get("last", DAYS[2])))
    return position_table(morning, morning.held)


def values(**bumps):
    return positions(**bumps)["value"].to_numpy()


def test_spread_and_correlation_risks_agree_with_bumped_quotes():
    found = tables(desk())
    risk = found["risk"][:-1]
    assert risk["series"].to_list() == [43, 43, 45, 45]
    down, level, up = values(bp=-1), values(), values(bp=1)
    assert risk["cs01"].to_numpy() == pytest.approx((up - down) / 2, rel=0.01)
    assert risk["gamma"].to_numpy() == pytest.approx(up - 2 * level + down, rel=0.01)
    parallel = (values(equity=0.01, senior=0.01) - values(equity=-0.01, senior=-0.01)) / 2
    assert risk["correlation_01"].to_numpy() == pytest.approx(parallel, rel=0.01)
    at_three = (values(equity=0.01) - values(equity=-0.01)).sum() / 2
    strikes = found["strikes"].filter(strike=0.03)["correlation_01"]
    assert strikes.sum() == pytest.approx(at_three, rel=0.01)


def test_the_jump_is_what_one_more_default_brings():
    before = positions()
    after = positions(events=[GONE, {"name": "2", "date": DAYS[2], "recovery": 0.4}])
    paid = before["notional"].to_numpy() * 0.6 / 125 / [0.03, 1, float("inf"), 1]
    jumps = (after["value"] - before["value"]).to_numpy() + paid
    found = tables(desk())["risk"]["jump_to_default"]
    assert found.to_list() == pytest.approx([*jumps, jumps.sum()], rel=0.01)


def test_theta_is_a_day_with_the_same_quotes():
    before = positions()
    after = positions(last=DAYS[3])
    change = (after["value"] / after["notional"] * before["notional"] - before["value"]).to_numpy()
    coupons = (before["notional"] * before["factor"]).to_numpy() * 0.01 / 360
    assert tables(desk())["risk"]["theta"][:-1].to_numpy() == pytest.approx(
        change - coupons, rel=0.01
    )


def test_the_ladder_agrees_with_bumped_quotes():
    ladder = tables(desk(stress=[{"name": "wider", "spread_shift": "10bp"}]))["ladder"]
    cell = ladder.filter(spread_factor=1.5, correlation_shift=0.05)["pnl"].item()
    moved = values(factor=1.5, equity=0.05, senior=0.05)
    assert cell == pytest.approx((moved - values()).sum(), rel=0.01)
    wider = ladder.filter(stress="wider")["pnl"].item()
    assert wider == pytest.approx((values(bp=10) - values()).sum(), rel=0.01)


def test_a_live_level_is_the_newest_series_and_the_other_follows():
    live = tables(desk(), index_level="68.2bp")["positions"]
    assert live.filter(contract="index")["level"].to_list() == pytest.approx([55e-4, 68.2e-4], 1e-4)
    assert live["value"].to_numpy() == pytest.approx(values(factor=1.1), rel=1e-3)
    assert set(live.filter(mark_source="live")["contract"]) == {"index"}
    with pytest.raises(InputError, match='as in "61bp"'):
        tables(desk(), index_level="61")


def test_later_quotes_and_trades_change_nothing():
    with_later = tables(desk(last=DAYS[3], bp=30))
    scenario = desk()
    Path("blotter.csv").write_text(BLOTTER[: BLOTTER.index("2025-09-25")])
    for name, table in tables(scenario).items():
        assert table.equals(with_later[name]), name
    assert tables(desk(), date="latest")["positions"]["notional"][-1] == -20e6


def test_added_trades_net_with_what_is_held():
    header = "contract,maturity_date,side,notional,level,coupon,cost,cs01_after\n"
    Path("ticket.csv").write_text(f"{header}index,{NEW},Buy protection,15000000.0,0.0062,0.01,9,-5")
    found = tables(desk(), add="ticket.csv")
    assert found["risk_without"].equals(tables(desk())["risk"])
    assert found["risk"]["cs01"][-1] == pytest.approx(found["risk_without"]["cs01"][:3].sum())
    assert len(found["risk"]) == 4
    Path("ticket.csv").write_text(header)
    assert tables(desk(), add="ticket.csv")["risk"].equals(found["risk_without"])
    Path("idea.csv").write_text("Contract,Side,Notional\nCDX.NA.IG.45 5Y 0-3%,Sell,5mm")
    new = tables(desk(), add="idea.csv")["risk"].filter(pl.col("contract").str.starts_with("0-3"))
    assert new["series"].to_list() == [43, 45]


def test_a_limit_is_on_the_absolute_total_before_and_after():
    morning = open_morning(desk(limits={"cs01": 100, "correlation_01": 1e9}), Asked(DAYS[2]))
    closing = {contract: -bought for contract, bought in morning.held.items()}
    limits = limit_table(morning, closing)
    assert limits["is_breached"].to_list() == [True, False]
    assert limits["after_trades"].to_list() == [0, 0]
    assert "The limit on cs01, 100, is breached now" in morning.notes[-1].text


def test_the_book_is_chosen_or_the_tranches_stand_together():
    tranches = [
        {"attach": low, "detach": high, "maturity": OLD, "coupon": 0.01, "notional": size}
        for low, high, size in ((0, 0.03, 1e6), (0.03, 0.07, 3e6))
    ]
    morning = open_morning(desk(tranche=tranches, book=[], strategy=[]), Asked())
    assert list(morning.held.values()) == [-1e6, -3e6]
    books = [{"name": name, "holds": {"0-3%": 1}} for name in "ab"]
    with pytest.raises(InputError, match="choose one with --book"):
        open_morning(desk(tranche=tranches, book=books, strategy=[]), Asked())
    model = {"kind": "gaussian-copula", "correlation": 0.3}
    tranche = {"attach": 0, "detach": 0.03, "maturity": 5}
    data = {"pool": {"size": 10, "spread": 0.01}, "model": model, "tranche": [tranche]}
    with pytest.raises(InputError, match="needs dated quotes"):
        open_morning(Document(data), Asked())


def test_the_hedges_of_a_real_book_are_netted():
    scenario = read(shared("cases/risk-omits-hedges/s.toml"))
    assert tables(scenario, date="2025-04-08")["risk"]["cs01"][-1] == pytest.approx(5300, rel=0.02)


@pytest.mark.parametrize("level", [None, "70bp"])
def test_the_ticket_as_written_leaves_nothing_to_trade(level):
    scenario = desk(
        strategy=[{"kind": "recorded", "trades": "blotter.csv"}, {"kind": "copula-delta"}]
    )
    trades = tables(scenario, index_level=level)["trades"]
    trades.write_csv("ticket.csv")
    after = tables(scenario, add="ticket.csv", index_level=level)
    assert len(trades) == 2
    assert after["trades"].is_empty()
    assert after["risk"]["cs01"][-1] == pytest.approx(trades["cs01_after"][-1], abs=1e-3)


def test_cs01_follows_the_index_where_the_names_have_quotes_of_their_own():
    rows = (f"{day},N{name},{20 + name}" for day in DAYS[:3] for name in range(50))
    Path("names.csv").write_text("\n".join(["Date,Name,5Y (bp)", *rows]))
    keys = {"pool": {"file": "names.csv"}, "events": ()}
    bumped = (values(bp=0.5, **keys) - values(bp=-0.5, **keys)).tolist()
    assert tables(desk(**keys))["risk"]["cs01"][:-1].to_list() == pytest.approx(bumped, rel=0.01)
