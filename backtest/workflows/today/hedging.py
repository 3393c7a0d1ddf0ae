"""`hedge`: the positions on one date, and on history the trades that lead to them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import date
from typing import NamedTuple

import numpy as np
import polars as pl

from backtest.contracts.book import Book, net_positions
from backtest.contracts.instruments import Cds, Contracts, Tranche
from backtest.contracts.schedule import SAME_TIME
from backtest.engine.plan.study import Study
from backtest.engine.step.opening import Positions, PositionsOnDate, opening_positions
from backtest.engine.view.strategy import Strategy
from backtest.errors import InputError
from backtest.inputs.values import listed
from backtest.models.capabilities import Recorded
from backtest.models.history.world import HistoryWorld
from backtest.models.world import World
from backtest.notes import Note, Topic
from backtest.scenario.blotters import largest_gross
from backtest.scenario.document import Document
from backtest.scenario.hedgers import Strategies
from backtest.scenario.setup import Setup
from backtest.scenario.studies import studies
from backtest.workflows.execution.chunks import with_dates
from backtest.workflows.today.bespokes import mapped_strikes

_TRADING = ("held", "trade", "trade_cost")


class _Leg(NamedTuple):
    """A line of the table. Contracts that differ in their coupons alone share one."""

    reference: str
    maturity: float


class _Lines:
    """Turns positions into the lines of the table, in one market."""

    def __init__(self, world: World, horizon: float) -> None:
        self._world = world
        self._today = world.today()
        names = world.name_spreads(self._today, horizon)[:, 0]
        self._names = np.broadcast_to(names, world.pool.size)
        self._horizon = horizon
        self._tranches: dict[Tranche, float] = {}

    def _index_spread(self, index: Cds) -> float:
        """Return the index's spread. On history, each series and maturity has its own."""
        if self._world.can(Recorded):
            return self._world.value(Contracts(cds=(index,)), self._today).legs.par_spread.item()
        return float(self._world.index_spread(self._today, self._horizon)[0])

    def of(self, contract: Cds | Tranche) -> Iterator[tuple[_Leg, float, float]]:
        """Each one's share of the position, and its spread."""
        pool = self._world.pool
        if isinstance(contract, Tranche):
            if contract not in self._tranches:
                legs = self._world.value(Contracts((contract,)), self._today).legs
                self._tranches[contract] = legs.par_spread.item()
            yield _Leg(contract.label, contract.maturity), 1.0, self._tranches[contract]
        elif contract.reference == "names":
            for name, weight, spread in zip(pool.names, pool.weights, self._names, strict=True):
                yield _Leg(name, contract.maturity), weight, spread
        elif contract.reference == "index":
            yield _Leg("index", contract.maturity), 1.0, self._index_spread(contract)
        else:
            name_index = contract.reference
            yield _Leg(pool.names[name_index], contract.maturity), 1.0, self._names[name_index]


def position_table(
    study: Study, time: float | None = None, notes: list[Note] | None = None
) -> pl.DataFrame:
    """Return the table of hedge positions, and add to any `notes` which legs fell back.

    With a `time` of a history, it also has what is held then, and the trades to make.
    """
    world = study.world.must(HistoryWorld).on(time) if time else study.world
    lines = _Lines(world, study.horizon)
    openings = sorted(opening_positions(study, time), key=_books_first(study))
    recorded: dict[int, PositionsOnDate] = {}
    for opening in openings:
        if study.hedgers[opening.hedger].trades:
            recorded.setdefault(opening.book, opening)
    rows = []
    for opening in openings:
        book = study.books[opening.book]
        hedger = study.hedgers[opening.hedger]
        actual = opening if hedger.trades else recorded.get(opening.book)
        held = opening.before
        if actual is not None:  # its file's trades, whatever rules it is run under
            held = net_positions(study.hedgers[actual.hedger].trades, time or 0.0)
        if opening.on_delta and notes is not None:
            notes.append(on_delta_note(hedger.name, book.name, opening.on_delta))
        unit = _unit(book, time or 0.0)
        to_come = _maturities_to_come(book, time or 0.0)
        costs = opening.costs | (actual.costs if actual else {})
        hedged = [study.tranches[holding.tranche] for holding in book.holdings]
        target = {
            contract: size
            for contract, size in opening.bought.items()
            if any(hedger.may_use(contract, tranche) for tranche in hedged)
        }
        legs = _merged(lines, target, {} if time is None else held, costs, time is not None)
        for leg, (ratio, before, spread, cost) in legs.items():
            is_of_another_date = bool(hedger.trades) or leg.maturity in to_come
            if is_of_another_date and not (ratio or before):
                continue
            trade = (ratio - before) * book.notional
            rows.append(
                {
                    "tranche": book.name,
                    "strategy": hedger.name,
                    **leg._asdict(),
                    "ratio": ratio / unit,
                    "notional": ratio * book.notional,
                    "spread": spread,
                    "fallback": opening.fell_back,
                    "held": before * book.notional,
                    "trade": trade,
                    "trade_cost": abs(trade) * cost,
                }
            )
    if not rows:
        return pl.DataFrame()
    table = with_dates(pl.DataFrame(rows), world.conventions, "maturity", "maturity_date")
    if time is None:
        return table.drop(_TRADING)
    day = pl.lit(world.conventions.date_of(time)).alias("date")
    return table.select(pl.exclude(_TRADING), day, *_TRADING)


def on_delta_note(strategy: str, book: str, legs: Sequence[str]) -> Note:
    """Return the warning that the copula delta stands in for a strategy on some `legs`."""
    return Note(
        Topic.DOUBT,
        f"{strategy} has no hedge of its own for {listed(list(legs))} in {book}, so the copula "
        "delta stands in there, as the book's other legs are hedged.",
    )


def _unit(book: Book, time: float) -> float:
    """Return the share of a book's notional that it would have without its trades after `time`."""
    so_far = [trade for trade in book.trades if trade.time <= time + SAME_TIME]
    return largest_gross(so_far) if book.is_sized_by_trades and so_far else 1.0


def _maturities_to_come(book: Book, time: float) -> set[float]:
    """Return the maturities that only the book's trades after `time` bring in."""
    so_far = {trade.contract.maturity for trade in book.trades if trade.time <= time + SAME_TIME}
    return {trade.contract.maturity for trade in book.trades} - so_far if so_far else set()


def _books_first(study: Study) -> Callable[[PositionsOnDate], tuple[bool, int, int]]:
    """The order of the lines: a desk's own book, then the rest as the scenario lists them."""
    return lambda opening: (not study.books[opening.book].trades, opening.book, opening.hedger)


def _merged(
    lines: _Lines, target: Positions, held: Positions, costs: Positions, only_live: bool
) -> dict[_Leg, list[float]]:
    """Each line's target, what is held of it, its spread and the cost of trading a unit."""
    legs: dict[_Leg, list[float]] = {}
    for contract in dict.fromkeys([*target, *(c for c, size in held.items() if size)]):
        if only_live and contract not in costs:
            continue
        for leg, share, spread in lines.of(contract):
            line = legs.setdefault(leg, [0.0, 0.0, spread, costs.get(contract, 0.0)])
            line[0] += share * target.get(contract, 0.0)
            line[1] += share * held.get(contract, 0.0)
    return legs


def hedges(
    scenario: Document, passed: Mapping[str, Strategy], asked: date | str | None = None
) -> tuple[pl.DataFrame, list[Note]]:
    strategies = Strategies(scenario, passed)
    setup = Setup.of(scenario).for_date(asked)
    with scenario.errors_prefixed():
        time = setup.desk.time_of(asked)
        study = studies(setup, strategies, in_windows=not time).each[0]
        table = position_table(study, time if setup.world.can(Recorded) else None, setup.notes)
        world = study.world.must(HistoryWorld).on(time) if time else study.world
        mapped_strikes(world, study.tranches, setup.notes)
        if table.is_empty():
            day = setup.world.conventions.describe(time)
            raise InputError(f"on {day} nothing is held, and nothing is left to hedge")
    fell_back = table.filter("fallback").select(pl.format("{} on {}", "strategy", "tranche"))
    if named := fell_back.to_series().unique(maintain_order=True).to_list():
        setup.notes.append(
            Note(Topic.DOUBT, f"A fallback rule set the position of {listed(named)}.")
        )
    if len(names := [hedger.book for hedger in study.hedgers if hedger.trades]) > len(set(names)):
        setup.notes.append(
            Note(
                Topic.ASSUMPTION,
                "A book has several recorded strategies; what is held is the first's.",
            )
        )
    return table, setup.notes
