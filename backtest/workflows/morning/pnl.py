"""The P&L of the book and its recorded hedges, undiscounted, as an accountant sees it.

`pnl` is the change in value, plus upfronts, coupons and default payments, less costs. The value is
clean, as `positions.value` is, and the coupon counts day by day as it accrues. So since the start,

    pnl = Σ positions.value + clean upfronts + coupons accrued + default payments − costs.

One who counts coupons when they are paid must add today's accrued coupon to the value, and the
accrued that changed hands with each trade to the cash. What is held at the start is entered at its
first mark. Trades that are only being tried are left out.

The ledger's gains are discounted. Brought to the money of its own date, a step's gain is the
accountant's P&L plus `funding`: the interest that is paid to carry a positive value, or earned on a
negative one. Funding stands apart here, so it is taken out of the explain's `carry`.
"""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl

from backtest.arrays import Array
from backtest.contracts.book import Book, Holding, Trade
from backtest.contracts.instruments import Tranche
from backtest.engine.plan.passes import Pass, plan
from backtest.engine.plan.study import Hedger, Study
from backtest.engine.step.chunks import Simulation
from backtest.engine.step.marks import Marks
from backtest.engine.step.misses import CalibrationErrors
from backtest.engine.step.trace import Trace
from backtest.engine.step.trader import Trader, net_exposure
from backtest.engine.step.walk import Walk
from backtest.inputs.values import FREQUENCIES
from backtest.models.paths import Paths
from backtest.scenario.studies import costs_of
from backtest.strategies.recorded import RecordedTrades
from backtest.strategies.unhedged import Unhedged
from backtest.workflows.morning.opening import Morning


class _FundedTrace(Trace):
    """This trace of one book on a history also keeps each date's funding, in that date's money."""

    def __init__(self, one_pass: Pass, paths: Paths) -> None:
        super().__init__(one_pass, paths.number, explains=True, by_contract=False)
        self._defaults_by_step = paths.defaults_by_step()
        self.funding = [0.0]

    def note_gains(
        self, start: Marks, end: Marks, gains: Array, sold: Array, traders: Sequence[Trader]
    ) -> None:
        super().note_gains(start, end, gains, sold, traders)
        ledger = end.ledger
        time = end.states.time
        income = ledger.income(start.states, next(self._defaults_by_step), float(time[0]))
        accounted = (end.snapshot.upfronts - start.snapshot.upfronts)[:, 0] + income
        funded = gains.sum(axis=0)[:, 0] / ledger.discount(time)
        bought = net_exposure(sold, len(income), {trader: trader.held for trader in traders})
        self.funding.append(float(bought.ravel() @ (funded - accounted)))


def booked(morning: Morning) -> tuple[Book, tuple[Trade, ...]]:
    """Return the book from the start, and its first recorded strategy's trades per unit of it.

    Several lone tranches make one book.
    """
    spec = morning.setup.spec
    notional = morning.book.notional
    recorded: dict[str | None, tuple[Trade, ...]] = {}
    for position, trades in morning.setup.desk.hedges.items():
        recorded.setdefault(spec.hedged_by(spec.strategy[position]), trades)
    parts = morning.desk_books
    if len(parts) == 1:
        return parts[0], recorded.get(parts[0].name, ())
    holdings = (
        Holding(row, sold * part.notional / notional)
        for part in parts
        for row, sold in part.holdings
    )
    hedges = (
        trade._replace(bought=trade.bought * part.notional / notional)
        for part in parts
        for trade in recorded.get(part.name, ())
    )
    book = replace(morning.book, holdings=tuple(holdings))
    return book, tuple(sorted(hedges, key=lambda trade: trade.time))


def _study(morning: Morning) -> Study:
    """Return the study of the one book with the hedges that were done, up to the date."""
    setup = morning.setup
    tranches = setup.desk.tranches
    book, trades = booked(morning)
    hedger = Hedger("unhedged", Unhedged(), per_year=FREQUENCIES["daily"], book=book.name)
    if trades:
        replay = RecordedTrades().of(trades)
        traded = (tranches.index(one) for one in replay.contracts if isinstance(one, Tranche))
        hedger = replace(
            hedger, name="recorded", strategy=replay, references=(), tranches=tuple(traded)
        )
    return Study(
        world=morning.world.on(0.0),
        tranches=tranches,
        books=(book,),
        hedgers=(hedger,),
        costs=costs_of(setup.spec, setup.desk),
        until=float(morning.world.today().time[0]),
    )


def _by_date(study: Study) -> pl.DataFrame:
    """Return each date's P&L, its parts and its funding, as gains in that date's money."""
    assert study.until is not None
    (one_pass,) = plan(study)
    paths = Simulation(study).draw(one_pass.clock.dates, np.zeros(1, np.int64))
    trace = _FundedTrace(one_pass, paths)
    walk = Walk(study, one_pass, paths, CalibrationErrors(), trace)
    steps = walk.until(one_pass.clock.date_of(study.until))
    discount = np.concatenate([marks.ledger.discount(marks.states.time) for marks in steps])
    explained = trace.explained()
    amounts = explained.drop("path", "tranche", "strategy", "time")
    funding = pl.Series(trace.funding)
    return (
        amounts.select(pl.all() / pl.Series(discount))
        .with_columns(pl.col("pnl", "carry") - funding, cost=-pl.col("cost"), funding=funding)
        .select("pnl", pl.exclude("pnl"))
        .select(pl.all() * study.books[0].notional)
        .with_columns(date=pl.Series(map(study.world.conventions.date_of, explained["time"])))
    )


def pnl_table(morning: Morning) -> pl.DataFrame:
    """Return the P&L of the day, the month, the year and all the history, in money.

    The columns between `pnl` and `funding` are the explain's parts, and sum to `pnl`. Each is a
    gain, so a `cost` that was paid is negative. A period runs from the close of `since`.
    """
    by_date = _by_date(_study(morning))
    days: list[date] = by_date["date"].to_list()
    today = days[-1]
    firsts = {
        "day": today,
        "month": today.replace(day=1),
        "year": today.replace(month=1, day=1),
        "all": days[0],
    }
    return pl.concat(
        by_date.filter(pl.col("date") >= first).select(
            pl.lit(period).alias("period"),
            pl.exclude("date").sum() + 0.0,
            since=max((day for day in days if day < first), default=days[0]),
        )
        for period, first in firsts.items()
    )
