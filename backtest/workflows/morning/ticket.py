"""The ticket: the trades that take what is really held to what one strategy wants.

The strategy's scale, lag, trigger and largest position set the target, as they do in a run. Its
no-trade band and its lots then apply against the hedges that are held.
"""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from backtest.accounting.ledger import Ledger
from backtest.arrays import identity
from backtest.contracts.book import Book, Holding, Trade
from backtest.contracts.instruments import Cds, Tranche
from backtest.engine.plan.study import Hedger, Study, TradingRules
from backtest.engine.step.marks import Marks
from backtest.engine.step.opening import Positions, position_wanted
from backtest.engine.step.rules import RuleMemory
from backtest.engine.view.replay import Replay
from backtest.errors import InputError
from backtest.inputs.values import nearest
from backtest.notes import Note, Topic
from backtest.scenario.hedgers import Strategies
from backtest.scenario.studies import studies
from backtest.scenario.warm_up import with_pasts
from backtest.workflows.morning.opening import Morning
from backtest.workflows.morning.pnl import booked
from backtest.workflows.morning.positions import position_table
from backtest.workflows.morning.risks import risk_table
from backtest.workflows.morning.unit_risks import as_contracts
from backtest.workflows.today.hedging import on_delta_note

_SMALLEST = 1e-8  # of the book's notional; a smaller trade is rounding
_COLUMNS = {
    "contract": pl.String,
    "series": pl.Int64,
    "maturity_date": pl.Date,
    "side": pl.String,
    "notional": pl.Float64,
    "level": pl.Float64,
    "quoted_as": pl.String,
    "coupon": pl.Float64,
    "cost": pl.Float64,
    "cs01_after": pl.Float64,
}


class Ticket(NamedTuple):
    """`bought` has the protection to buy in each contract of the `table`, in money."""

    strategy: str | None
    table: pl.DataFrame
    bought: Positions


def ticket(morning: Morning) -> Ticket:
    """Return the trades to do, each at the mark of its own contract.

    `cost` is what crossing the half spread costs. `cs01_after` is the CS01 of all that is held once
    that row and those above it are done.
    """
    chosen = _chosen(morning)
    if chosen is None:
        text = "There is no ticket, as no strategy is listed that is neither recorded nor unhedged."
        morning.notes.append(Note(Topic.METHOD, text))
        return Ticket(None, pl.DataFrame(schema=_COLUMNS), {})
    strategies, hedger_index = chosen
    study = studies(morning.setup, strategies, in_windows=False).each[0]
    hedger = study.hedgers[hedger_index]
    if not hedger.hedges(morning.book):
        raise InputError(f"--strategy: {hedger.name} hedges {hedger.book}, not {morning.book.name}")
    study, held = _as_held(morning, strategies, study, hedger_index)
    bought = _trades(morning, study, hedger.rules, _wanted(morning, study), held)
    return Ticket(hedger.name, _table(morning, study, bought), bought)


def _chosen(morning: Morning) -> tuple[Strategies, int] | None:
    """Return the strategies and the index of the one whose ticket it is, if there is one."""
    name = morning.asked.strategy
    passed = morning.asked.strategies
    if not (morning.scenario.spec.strategy or passed):
        if name is not None:
            raise InputError(f"--strategy: there is no {name!r}, as no [[strategy]] is listed")
        return None
    strategies = Strategies(morning.scenario, passed)
    if name is None:
        for position, strategy in enumerate(strategies.made):
            if not (strategy.never_trades or isinstance(strategy, Replay)):
                return strategies, position
        return None
    if name not in strategies.labels:
        raise InputError(f"--strategy: there is no {name!r}; {nearest(name, strategies.labels)}")
    position = strategies.labels.index(name)
    if isinstance(strategies.made[position], Replay):
        raise InputError(f"--strategy: {name} replays trades that were done, and has none to do")
    return strategies, position


def _as_held(
    morning: Morning, strategies: Strategies, study: Study, hedger_index: int
) -> tuple[Study, Positions]:
    """Return the study of one hedger and the book, and the hedges that are held, in money.

    An added tranche joins the book, unless the strategy or the recorded hedges trade it.
    """
    time = float(morning.world.today().time[0])
    hedger = study.hedgers[hedger_index]
    book, recorded = booked(morning)
    book = next((other for other in study.books if other.name == book.name), book)
    own: Positions = {
        morning.as_of.tranches[row]: -sold * book.notional for row, sold in morning.book.holdings
    }
    instruments = {study.tranches[row] for row in hedger.tranches}
    hedging = {*instruments, *(trade.contract for trade in recorded)}
    hedges: Positions = {}
    added = []
    for contract in dict.fromkeys([*morning.held, *own]):
        size = morning.held.get(contract, 0.0) - own.get(contract, 0.0)
        if abs(size) <= _SMALLEST * book.notional:
            continue
        if isinstance(contract, Cds) or contract in hedging:
            hedges[contract] = size
        else:
            added.append(Trade(time, contract, size / book.notional, is_opening=True))
    new = (trade.contract for trade in added if isinstance(trade.contract, Tranche))
    tranches = tuple(dict.fromkeys([*study.tranches, *new]))
    if study.past is not None and tranches != study.tranches:  # the new ones need a past too
        (study,) = with_pasts(morning.setup, strategies, [replace(study, tranches=tranches)])
    past = study.past
    if past is not None:
        learners = {0: past.hedgers[hedger_index]} if hedger_index in past.hedgers else {}
        past = replace(past, hedgers=learners)
    study = replace(
        study,
        world=morning.world.on(0.0),
        tranches=tranches,
        books=(_with_trades(book, added, tranches),),
        hedgers=(_before_band_and_lots(hedger),),
        past=past,
    )
    return study, hedges


def _with_trades(book: Book, added: list[Trade], tranches: tuple[Tranche, ...]) -> Book:
    """Return the book with some more trades. Fixed holdings become trades at the start."""
    if not added:
        return book
    opening = (Trade(0.0, tranches[row], -sold, is_opening=True) for row, sold in book.holdings)
    trades = (*(book.trades or opening), *added)
    rows = dict.fromkeys(tranches.index(trade.contract) for trade in trades)
    holdings = tuple(Holding(row, 0.0) for row in rows)
    return replace(book, holdings=holdings, trades=trades, is_lone=False)


def _before_band_and_lots(hedger: Hedger) -> Hedger:
    return replace(hedger, rules=replace(hedger.rules, band=0.0, lot=0.0))


def _wanted(morning: Morning, study: Study) -> Positions:
    """Return the protection that the strategy wants in each contract, in money."""
    today = morning.world.today()
    (book,) = study.books
    name = study.hedgers[0].name
    answer = position_wanted(study, float(today.time[0]))
    if answer.on_delta:
        morning.notes.append(on_delta_note(name, book.name, answer.on_delta))
    elif answer.fell_back:
        text = f"A fallback rule set the position of {name} on {book.name}."
        morning.notes.append(Note(Topic.DOUBT, text))
    wanted: Positions = {}
    for contract, size in answer.bought.items():
        if isinstance(contract, Cds) and contract.reference == "names":
            weights = morning.world.pool.weights * today.alive[:, 0]
            for name_index, weight in enumerate(weights.tolist()):
                wanted[replace(contract, reference=name_index)] = weight * size * book.notional
        else:
            wanted[contract] = size * book.notional
    return wanted


def _leg(contract: Cds | Tranche) -> Cds | Tranche:
    """Return the key of the CDS that differ only in their coupons and in when they were entered."""
    return replace(contract, coupon=0.0, since=0.0) if isinstance(contract, Cds) else contract


def _trades(
    morning: Morning, study: Study, rules: TradingRules, wanted: Positions, held: Positions
) -> Positions:
    """Return the protection to buy, in money, after the no-trade band and the lots."""
    (book,) = study.books
    targets = {_leg(contract): size for contract, size in wanted.items() if size}
    bought = {contract: -size for contract, size in held.items() if _leg(contract) not in targets}
    net: defaultdict[Cds | Tranche, float] = defaultdict(float)
    traded_as = {_leg(contract): contract for contract in wanted}
    for contract in sorted(held, key=lambda contract: abs(held[contract])):
        net[_leg(contract)] += held[contract]
        traded_as[_leg(contract)] = contract
    limit = rules.max_position
    if limit is not None:
        limit *= _size(morning, study) * book.notional
    before = np.array([net[leg] for leg in targets]).reshape(1, -1, 1)
    target = np.array(list(targets.values())).reshape(before.shape)
    memory = RuleMemory(TradingRules(band=rules.band, max_position=limit, lot=rules.lot), (1, 1, 1))
    no_trigger = (np.zeros(1), np.zeros(1, np.int64))
    after = memory.allowed(target, before, identity(1), no_trigger, np.array(rules.lot))
    for leg, size in zip(targets, (after - before).ravel().tolist(), strict=True):
        bought[traded_as[leg]] = size
    return {one: size for one, size in bought.items() if abs(size) > _SMALLEST * book.notional}


def _size(morning: Morning, study: Study) -> float:
    """Return what `max_position` is a multiple of, per unit of the book."""
    (book,) = study.books
    if not book.is_sized_by_trades:
        return 1.0
    time = float(morning.world.today().time[0])
    holdings = book.on(time, study.tranches).holdings
    return sum(abs(sold) for row, sold in holdings if study.tranches[row].maturity > time)


def _table(morning: Morning, study: Study, bought: Positions) -> pl.DataFrame:
    if not bought:
        return pl.DataFrame(schema=_COLUMNS)
    today = morning.world.today()
    contracts = as_contracts(bought)
    ledger = Ledger(morning.world, contracts, today.credit, float(today.time[0]))
    unit_costs = Marks(ledger, study.costs, today).prices.cost[:, 0].tolist()
    unit_cost = dict(zip(contracts.all, unit_costs, strict=True))
    notional = pl.col("notional")
    cs01_before = risk_table(morning, morning.held)["cs01"][-1]
    return (
        position_table(morning, bought)
        .with_columns(
            side=pl.when(notional > 0)
            .then(pl.lit("Buy protection"))
            .otherwise(pl.lit("Sell protection")),
            notional=notional.abs(),
            cost=notional.abs() * pl.Series([unit_cost[one] for one in morning.in_order(bought)]),
            cs01_after=cs01_before + risk_table(morning, bought)["cs01"][:-1].cum_sum(),
        )
        .select(*_COLUMNS)
    )
