"""The positions that strategies take on one date: the first, or a later one of a history."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from backtest.accounting.ledger import Ledger
from backtest.contracts.instruments import Cds, Contracts, Tranche
from backtest.contracts.schedule import SAME_TIME
from backtest.engine.plan.clock import Clock
from backtest.engine.plan.passes import Pass, plan
from backtest.engine.plan.study import Study
from backtest.engine.step.books import HeldBooks
from backtest.engine.step.chunks import Simulation
from backtest.engine.step.marks import Marks
from backtest.engine.step.misses import CalibrationErrors
from backtest.engine.step.trader import Trader
from backtest.engine.step.walk import Walk
from backtest.engine.step.warm_up import learnt_before
from backtest.models.capabilities import Recorded
from backtest.models.paths import Paths

Positions = dict[Cds | Tranche, float]


class PositionsOnDate(NamedTuple):
    book: int  # places in the study
    hedger: int
    bought: Positions
    fell_back: bool
    before: Positions  # what it came into the date with
    costs: Positions  # of trading a unit of each of those, in money of that date
    on_delta: tuple[str, ...]  # the labels of the legs for which the copula delta stood in


def opening_positions(study: Study, time: float | None = None) -> Iterator[PositionsOnDate]:
    """Yield the positions today, or on a later date after replaying those that bear on it.

    Books that have matured are left out.
    """
    today = float(study.world.today().time[0])
    time = today if time is None else time
    study = (
        replace(study, purpose="opening", end=np.inf, until=time)
        if study.is_history
        else replace(study, purpose="opening")
    )
    for one_pass in plan(study):
        last = int(np.searchsorted(one_pass.clock.dates, time - SAME_TIME))
        if last < len(one_pass.clock.dates) - 1:
            yield from _replayed(study, one_pass, last)


def position_wanted(study: Study, time: float) -> PositionsOnDate:
    """Return what a history's one hedger wants for its one book on a date.

    The dates before it are replayed only if the strategy or its rules remember them. If they are
    not, `before` is empty.
    """
    study = replace(study, purpose="opening", end=np.inf, until=time)
    (one_pass,) = plan(study)
    last = one_pass.clock.date_of(time)
    if one_pass.remembers:
        return next(_replayed(study, one_pass, last))
    period = one_pass.periods[max(date for date in one_pass.periods if date <= last)]
    sold = dict(study.books[0].on(time, study.tranches).holdings)
    is_running = [study.tranches[row].maturity > time + SAME_TIME for row in one_pass.tranches]
    sold_now = np.array([[sold.get(row, 0.0) for row in one_pass.tranches]]) * is_running
    one_pass = replace(one_pass, periods={0: period}, sold=sold_now, trades=())
    today = study.world.must(Recorded).states_on(time)
    marks = Marks(Ledger(study.world, period.contracts, today.credit, 0.0), study.costs, today)
    trader = Trader(study.hedgers[0], 0, one_pass, HeldBooks(one_pass), cohorts=1)
    position, fallback = trader.target(marks, "rebalance" if last else "start")
    bought = position[0, :, 0] * (marks.notional[trader.rows, 0] > 0)
    return PositionsOnDate(
        book=0,
        hedger=0,
        bought=dict(zip(trader.instruments, bought.tolist(), strict=True)),
        fell_back=fallback is not None and bool(fallback[0, 0]),
        before={},
        costs={},
        on_delta=tuple(sorted(leg.label for _, leg in trader.source.on_delta)),
    )


def _without_idle_dates(study: Study, one_pass: Pass, last: int) -> tuple[Pass, int]:
    """Return a history's pass on only the dates that bear on its `last`, and that one's row.

    Without memory, what is held coming into that date was set at the rebalancing before. Until then
    a walk need only stop where its contracts change, where a book or a recorded strategy trades,
    and where a strategy has a quote to learn from. Any other memory needs every date.
    """
    clock = one_pass.clock
    hedgers = [study.hedgers[hedger] for hedger in one_pass.hedgers]
    learners = [hedger for hedger in hedgers if hedger.follows_paths]
    if any(hedger.rules.memory for hedger in hedgers) or not all(
        learner.learns_from_quotes_alone for learner in learners
    ):
        return one_pass, last
    is_kept = np.zeros(len(clock.dates), dtype=bool)
    for row in one_pass.tranches if learners else ():
        world = study.world.must(Recorded)
        is_kept[:last] |= world.quoted_on(study.tranches[row], clock.dates[:last])
    recorded = [trade for hedger in hedgers for trade in hedger.trades]
    traded = [clock.date_of(trade.time) for trade in (*one_pass.trades, *recorded)]
    last_rebalancing = np.flatnonzero(clock.rebalance[:last]).max(initial=0)
    is_kept[[0, *one_pass.periods, *traded]] = True
    is_kept[last_rebalancing:] = True
    kept = np.flatnonzero(is_kept).tolist()
    coupon = {maturity: flags[kept] for maturity, flags in clock.coupon.items()}
    shorter = replace(
        one_pass,
        clock=Clock(clock.dates[kept], clock.rebalance[kept], coupon),
        periods={kept.index(date): period for date, period in one_pass.periods.items()},
    )
    return shorter, kept.index(last)


def _replayed(study: Study, one_pass: Pass, last: int) -> Iterator[PositionsOnDate]:
    if study.is_history and last:
        one_pass, last = _without_idle_dates(study, one_pass, last)
    dates = one_pass.clock.dates
    if study.is_history:
        paths = Simulation(study).draw(dates, np.zeros(1, np.int64))
    else:
        paths = Paths.standing_still(study.world.today(), dates)
    walk = Walk(study, one_pass, paths, CalibrationErrors())
    walk.resume(learnt_before(study, one_pass))
    before: list[list[Positions]] = [[{} for _ in one_pass.books] for _ in walk.traders]
    costs: Positions = {}
    for date, marks in enumerate(walk.until(last)):
        if date == last - 1:
            before = list(map(_positions, walk.traders))
        if date == last and study.is_history:
            costs = _costs(study, marks, [c for by_book in before for c in by_book[0]])
    for hedger, trader, held in zip(one_pass.hedgers, walk.traders, before, strict=True):
        for row, (book, bought) in enumerate(zip(one_pass.books, _positions(trader), strict=True)):
            fell_back = trader.position.fell_back is not None and bool(
                trader.position.fell_back[row, 0]
            )
            legs = sorted(leg.label for owner, leg in trader.source.on_delta if owner == row)
            yield PositionsOnDate(book, hedger, bought, fell_back, held[row], costs, tuple(legs))


def _positions(trader: Trader) -> list[Positions]:
    """Return each book's protection bought, by contract."""
    return [
        dict(zip(trader.instruments, held, strict=True)) for held in trader.held[..., 0].tolist()
    ]


def _costs(study: Study, marks: Marks, earlier: list[Cds | Tranche]) -> Positions:
    """Return the cost of trading a unit of each contract that is still live.

    The `earlier` ones that a roll has replaced are included.
    """
    contracts = marks.ledger.contracts
    cds = dict.fromkeys([*contracts.cds, *(c for c in earlier if isinstance(c, Cds))])
    contracts = Contracts(contracts.tranches, tuple(cds))
    ledger = Ledger(study.world, contracts, marks.states.credit, float(marks.states.time[0]))
    notional, cost = Marks(ledger, study.costs, marks.states).prices
    return {c: cost[row].item() for row, c in enumerate(contracts.all) if notional[row, 0] > 0}
