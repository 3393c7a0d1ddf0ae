"""These properties hold on any made-up untidy market, however it is written."""

from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import untidy
from pytest import approx
from untidy import INDEX, Contract, Print, write_csv, write_reports

import backtest
from backtest.market.files.keys import QuotesKeys
from backtest.market.reading import read_index

pytestmark = pytest.mark.slow
UNIT = 1e6  # the book's notional
WRITERS = (write_csv, write_reports)


def readable(market, file):
    """Return the true quotes that the file gives. Reports may leave a few of them in doubt."""
    if file == "quotes.csv":
        return market.quoted - {(day, Contract(end)) for day, end in untidy.spoilt_closes(market)}
    keys = QuotesKeys(file=file, index=market.family.name)
    quotes = read_index([Path(file)], keys, []).quotes
    read = {
        (day, Contract(maturity, INDEX if attach is None else (attach, detach)))
        for day, maturity, attach, detach in quotes["date", "maturity", "attach", "detach"].rows()
    }
    assert len(read & market.quoted) >= 0.9 * len(market.quoted)
    return read & market.quoted


def assert_true_pnl(market, file):
    """Check each date on which all that is held is quoted, to a unit of money."""
    dates = backtest.run(untidy.scenario(market, file)).dates.filter(tranche="desk")
    known = readable(market, file)
    book = [trade for trade in market.blotter if trade.contract.strikes != INDEX]
    for strategy, trades in (("unhedged", book), ("recorded", market.blotter)):
        contracts = {trade.contract for trade in trades}
        days = [
            day
            for day in market.days
            if all((day, contract) in known for contract in market.held(day) & contracts)
        ]
        assert len(days) >= 5
        found = dict(dates.filter(strategy=strategy)["date", "mean"].rows())
        true = {day: market.pnl(day, trades) for day in days}
        assert {day: UNIT * found[day] for day in days} == approx(true, abs=1)
    return known


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize("seed", range(8))
def test_the_pnl_is_the_true_one(seed, write):
    market = untidy.draw(seed)
    assert_true_pnl(market, write(market))


def wild_prints(market):
    """Return prints of contracts that nobody holds, at any level and factor, and on any weekday."""
    rng = np.random.default_rng(market.seed)
    prints = {}
    for _ in range(40):
        day = rng.choice(market.days[:-1])
        day += timedelta(int(day.weekday() < 4 and rng.random() < 0.2))
        maturity = rng.choice([date(2026, 12, 20), date(2028, 6, 20), date(2032, 12, 20)])
        level = 1e4 * market.family.spread * np.exp(rng.normal(0, 0.4))
        level = rng.uniform(92, 104) if market.family.is_priced else level
        factor = round(1 - rng.integers(4) / market.family.names, 6)
        prints[day, maturity] = Print(day, maturity, level, factor)
    return list(prints.values())


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize("seed", [8, 9, 14, 15])  # each index, and both ways to write each form
def test_a_print_of_another_contract_changes_no_quoted_mark(seed, write):
    market = untidy.draw(seed)
    before = readable(market, write(market))
    assert assert_true_pnl(market, write(market, wild_prints(market))) >= before


def trades_until(last, market, write):
    hedges = ["copula-delta", {"kind": "regression", "rebalance": "weekly"}]
    trades = backtest.run(untidy.scenario(market, write(market), hedges)).table("trades")
    trades = trades.filter(pl.col("date") < last, tranche="desk")
    assert "copula-delta" in trades["strategy"]
    return trades.group_by("strategy", "date", "maturity").agg(pl.col("bought").sum())


@pytest.mark.parametrize(("seed", "write"), list(zip(range(16, 20), WRITERS * 2, strict=True)))
def test_later_data_changes_no_earlier_position(seed, write):
    """Later levels may change from any date, and the data may end on any with no auction to come.

    Before an auction, nothing yet shows which series hold the name.
    """
    market = untidy.draw(seed)
    auction = market.defaults[seed // 2 % 2].auction
    last = market.days[market.days.index(auction) + 2]
    keys = ["strategy", "date", "maturity"]
    whole = trades_until(last, market, write).sort(keys)
    pending = market.days[market.days.index(auction) - 1]
    for day, other in ((last, market.until(last)), (pending, market.shocked_after(pending))):
        found = trades_until(day, other, write).sort(keys)
        expected = whole.filter(pl.col("date") < day)
        assert found[keys].equals(expected[keys])
        assert found["bought"].to_list() == approx(expected["bought"].to_list(), abs=1e-9)
