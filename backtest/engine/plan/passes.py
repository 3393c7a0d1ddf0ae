"""Passes over the paths: the hedges that can be stepped together, as they share dates and marks.

What puts a hedger in a pass depends on that hedger alone, so adding one changes no other's result.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array, read_only
from backtest.contracts.book import Trade
from backtest.contracts.instruments import Cds, Contracts
from backtest.contracts.schedule import SAME_TIME
from backtest.engine.plan.clock import CdsSchedule, Clock, cds_schedule
from backtest.engine.plan.study import Hedger, Study
from backtest.engine.view.mandate import Mandate
from backtest.pricing.least_squares.hedge import Limits

CdsSchedules = dict[float, CdsSchedule]
"""The schedules are keyed by the maturity of the tranches that they hedge."""


@dataclass(frozen=True, eq=False)
class Period:
    """The contracts in use from one date on. Only their CDS change from period to period."""

    contracts: Contracts
    mandates: tuple[Mapping[float, Mandate], ...]  # per hedger, by each maturity still to come


@dataclass(frozen=True, eq=False)
class Pass:
    books: tuple[int, ...]  # places in the study
    hedgers: tuple[int, ...]
    tranches: tuple[int, ...]  # those that are valued, in the order of the contracts' rows
    sold: Array  # protection sold at the start, read-only: (books, tranches)
    is_netted: bool  # if not, the books are the first tranches, each on its own
    remembers: bool  # whether positions depend on a path's past
    clock: Clock
    periods: dict[int, Period]  # by the date on which each begins
    notionals: Array  # (books,)
    names: int  # in the pool
    trades: tuple[Trade, ...]  # of its one book, which then starts from no holdings
    is_sized_by_trades: bool  # if so, a limit is per unit of what that book holds at the time


class _Books(NamedTuple):
    """What the books of one pass have in common."""

    maturities: tuple[float, ...]
    is_netted: bool
    may_offset: bool
    own_book: int | None  # one that is made of trades is stepped alone


class _Hedgers(NamedTuple):
    """What the hedgers of one pass have in common."""

    dates: bytes
    maturities: tuple[float, ...]  # of the tranches that they trade, beyond the books'
    follow_paths: bool
    rules_remember: bool


def plan(study: Study) -> list[Pass]:
    groups: dict[_Books, list[int]] = {}
    for book_index, book in enumerate(study.books):
        key = _Books(
            maturities=study.maturities(book),
            is_netted=not book.is_lone,
            may_offset=len(book.holdings) > 1,
            own_book=book_index if book.trades else None,
        )
        groups.setdefault(key, []).append(book_index)
    of_all = [
        hedger_index for hedger_index, hedger in enumerate(study.hedgers) if hedger.book is None
    ]
    passes: list[Pass] = []
    for key, books in groups.items():
        passes += _passes(study, key, books, of_all)
        for (hedger_index, hedger), own in product(enumerate(study.hedgers), books):
            if hedger.book == study.books[own].name:
                passes += _passes(study, key._replace(is_netted=True), [own], [hedger_index])
    return passes


def _passes(
    study: Study, common: _Books, books: list[int], hedger_indices: list[int]
) -> Iterator[Pass]:
    world = study.world
    start = float(world.today().time[0])
    trades = study.books[books[0]].trades
    clocks: dict[_Hedgers, Clock] = {}
    groups: dict[_Hedgers, dict[int, CdsSchedules]] = {}
    for hedger_index in hedger_indices:
        hedger = study.hedgers[hedger_index]
        schedules = {
            maturity: cds_schedule(world, hedger, start, maturity) for maturity in common.maturities
        }
        clock = Clock.of(study, hedger, schedules, trades)
        others = {study.tranches[traded].maturity for traded in hedger.tranches} - set(schedules)
        key = _Hedgers(
            clock.key, tuple(sorted(others)), hedger.follows_paths, hedger.rules.memory is not None
        )
        clocks.setdefault(key, clock)
        groups.setdefault(key, {})[hedger_index] = schedules

    for key, hedgers in groups.items():
        # A maturity's tranches are valued all together, since base correlation needs the ladder.
        tranches = [
            tranche_index
            for maturity in common.maturities + key.maturities
            for tranche_index, tranche in enumerate(study.tranches)
            if tranche.maturity == maturity
        ]
        sold = np.zeros((len(books), len(tranches)))
        for row, book in enumerate(books):
            for holding in study.books[book].holdings:
                sold[row, tranches.index(holding.tranche)] = holding.sold
        yield Pass(
            books=tuple(books),
            hedgers=tuple(hedgers),
            tranches=tuple(tranches),
            sold=read_only(sold),
            is_netted=common.is_netted,
            remembers=key.follow_paths or key.rules_remember,
            clock=clocks[key],
            periods=_periods(study, common, tranches, clocks[key], hedgers),
            notionals=np.array([study.books[book].notional for book in books]),
            names=world.pool.size,
            trades=trades,
            is_sized_by_trades=study.books[books[0]].is_sized_by_trades,
        )


def _periods(
    study: Study,
    common: _Books,
    tranches: list[int],
    clock: Clock,
    hedgers: dict[int, CdsSchedules],
) -> dict[int, Period]:
    changes = [
        r.since
        for by_maturity in hedgers.values()
        for in_turn in by_maturity.values()
        for r in in_turn
    ]
    offsets_from = _offsets_from(study, common)
    if 0 < offsets_from < math.inf and any(study.hedgers[index].tranches for index in hedgers):
        changes.append(offsets_from)
    dates = sorted({clock.date_of(time) for time in [*changes, *common.maturities]})
    first_cds = {
        (hedger_index, maturity): _struck(study, study.hedgers[hedger_index], in_turn)
        for hedger_index, schedules in hedgers.items()
        for maturity, in_turn in schedules.items()
    }
    periods = {}
    for date in dates[:-1]:  # the last is the end
        now = clock.dates[date] + SAME_TIME
        held = {
            (hedger_index, maturity): cds
            if study.hedgers[hedger_index].replay is not None
            else _replaced(cds, hedgers[hedger_index][maturity], now)
            for (hedger_index, maturity), cds in first_cds.items()
            if maturity > now
        }
        all_cds = tuple(dict.fromkeys(contract for cds in held.values() for contract in cds))
        contracts = Contracts(
            tuple(study.tranches[tranche_index] for tranche_index in tranches), all_cds
        )
        row_of_cds = {contract: row for row, contract in enumerate(all_cds, len(tranches))}
        mandates: dict[int, dict[float, Mandate]] = {hedger_index: {} for hedger_index in hedgers}
        for (hedger_index, maturity), cds in held.items():
            hedger = study.hedgers[hedger_index]
            hedged = contracts.tranches_by_maturity[maturity]
            traded = [row_of_cds[contract] for contract in cds] + [
                tranches.index(t) for t in hedger.tranches
            ]
            mandates[hedger_index][maturity] = Mandate(
                contracts=contracts,
                tranche_rows=slice(hedged[0], hedged[-1] + 1),
                instrument_rows=tuple(traded),
                limits=_limits(hedger, common.is_netted),
                may_offset=now >= offsets_from,
                may_use=None if hedger.names is None else hedger.may_use,
                belief=hedger.belief,
                dates=np.append(clock.dates[clock.rebalance], clock.dates[-1]),
                per_year=hedger.per_year,
                on_default=hedger.on_default,
                horizon=study.end,
                purpose=study.purpose,
                half_spreads=tuple(study.costs.of(contracts.all[row]) for row in traded),
            )
        periods[date] = Period(contracts, tuple(mandates.values()))
    return periods


def _offsets_from(study: Study, common: _Books) -> float:
    """Return the time from which the books have had several tranches, which may then offset."""
    if not common.may_offset:
        return math.inf
    if common.own_book is None:
        return 0.0
    trades = study.books[common.own_book].trades
    return min(trade.time for trade in trades if trade.contract != trades[0].contract)


def _limits(hedger: Hedger, is_netted: bool) -> Limits:
    """Return the hedger's limits.

    In a book, `max_position` applies to the net position, and not to its parts.
    """
    rules = hedger.rules
    if rules.max_position is None or rules.scale == 0:
        return Limits()
    before_scaling = rules.max_position / rules.scale
    return Limits(math.inf if is_netted else before_scaling, before_scaling)


def _struck(study: Study, hedger: Hedger, in_turn: CdsSchedule) -> list[Cds]:
    """Return the first contracts, with the coupons that their replacements keep.

    A hedger who already holds a reference at some maturity goes on trading that contract.
    """
    if hedger.replay is not None:
        return [contract for contract in hedger.replay.contracts if isinstance(contract, Cds)]
    cds = [
        Cds(reference, maturity)
        for reference in hedger.references
        for maturity in in_turn[0].maturities
    ]
    coupons = study.world.cds_coupons(cds).tolist() if cds else []
    held = {replace(one, coupon=0.0): one.coupon for one in hedger.held if isinstance(one, Cds)}
    return [
        replace(contract, coupon=held.get(contract, coupon))
        for contract, coupon in zip(cds, coupons, strict=True)
    ]


def _replaced(first: list[Cds], in_turn: CdsSchedule, time: float) -> list[Cds]:
    """What has become of the `first` contracts by `time`."""
    _, maturities, rolled = [held for held in in_turn if held.since <= time][-1]
    return [
        replace(contract, maturity=maturities[slot % len(maturities)], since=rolled)
        for slot, contract in enumerate(first)
    ]
