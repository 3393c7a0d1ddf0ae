"""Open a scenario on the sheet's date, so that nothing later can matter."""

import datetime
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import polars as pl

from backtest.caching import cached_property
from backtest.contracts.book import Book, Holding
from backtest.contracts.instruments import Cds, Tranche
from backtest.errors import InputError
from backtest.inputs.values import day, listed, nearest, plain
from backtest.market.history import identified
from backtest.models.history.world import HistoryWorld
from backtest.notes import Note
from backtest.scenario.as_of import AsOf
from backtest.scenario.blotter_terms import BlotterRow, QuotedTerms
from backtest.scenario.document import Document
from backtest.scenario.model_schema import HistoryKeys
from backtest.scenario.setup import Setup
from backtest.scenario.worlds import history
from backtest.workflows.morning import adding
from backtest.workflows.morning.index_level import at_level
from backtest.workflows.morning.sheet import Asked
from backtest.workflows.morning.unit_risks import UnitRisks

Held = dict[Cds | Tranche, float]
"""The protection that is bought in each contract, in money of initial notional."""


@dataclass(eq=False)
class Morning:
    """This is one book on one date, with the hedges that are held and the market it is in."""

    scenario: Document
    setup: Setup  # of the history up to the date
    as_of: AsOf
    book: Book  # as fixed holdings on the date
    held: Held  # the book, its recorded hedges and the `added` trades
    world: HistoryWorld  # its today is the date, at any live index level
    asked: Asked
    notes: list[Note]
    desk_books: tuple[Book, ...] = ()  # the book with its trades, or the tranches that make it up
    added: Held = field(default_factory=dict)  # the trades to try
    names_quoted: Mapping[str, datetime.date] = field(default_factory=dict)  # when each last was

    @cached_property
    def unit_risks(self) -> UnitRisks:
        """Return what works out any contract's risks on the date."""
        return UnitRisks(self.setup, self.as_of, self.world)

    @property
    def really_held(self) -> Held:
        """Return what is held without the trades to try."""
        return combined(self.held, {contract: -size for contract, size in self.added.items()})

    @property
    def date(self) -> datetime.date:
        """Return the sheet's date."""
        return self.setup.built.days[-1]

    def label(self, contract: Cds | Tranche) -> str:
        """Return what the tables call a contract, which is also what a blotter may call it."""
        if isinstance(contract, Tranche):
            return contract.label
        if isinstance(contract.reference, int):
            return self.world.pool.names[contract.reference]
        return contract.reference

    def maturity_date(self, contract: Cds | Tranche) -> datetime.date:
        """Return the date on which a contract matures."""
        return self.world.conventions.date_of(contract.maturity)

    def series(self, contract: Cds | Tranche) -> int | None:
        """Return the number of a contract's series, if it has one and the quotes tell it."""
        context = self.setup.context
        assert isinstance(context, history.DatedContext)
        is_of_index = contract.reference == "index" if isinstance(contract, Cds) else True
        key = self.world.record.series_of(contract.maturity)
        if contract.portfolio or not is_of_index or key is None:
            return None
        if any(series == key for series, _ in context.terms.maturities or ()):
            return key  # quotes that number their series are keyed by those numbers
        offset = context.terms.offset
        return key - offset if offset is not None and key > offset else None

    def identity(self, contract: Cds | Tranche) -> dict[str, Any]:
        """Return the cells that say which contract a row is for."""
        return {
            "contract": self.label(contract),
            "series": self.series(contract),
            "maturity_date": self.maturity_date(contract),
        }

    @staticmethod
    def in_order(contracts: Iterable[Cds | Tranche]) -> list[Cds | Tranche]:
        """Return the contracts by maturity: its tranches from the lowest, its index, its names."""

        def rank(contract: Cds | Tranche) -> tuple[float, ...]:
            if isinstance(contract, Tranche):
                return contract.maturity, 0, contract.detach, contract.attach, contract.coupon
            name = contract.reference if isinstance(contract.reference, int) else -1
            return contract.maturity, 1, name, contract.coupon

        return sorted(contracts, key=rank)


def combined(*positions: Mapping[Cds | Tranche, float]) -> Held:
    """Return the sum of some positions, without the contracts of which nothing is left."""
    total: Held = {}
    for position in positions:
        for contract, bought in position.items():
            before = total.get(contract, 0.0)
            is_closed = abs(before + bought) <= 1e-12 * abs(bought)
            total[contract] = 0.0 if is_closed else before + bought
    return {contract: bought for contract, bought in total.items() if bought}


def open_morning(scenario: Document, asked: Asked) -> Morning:
    """Return the book that is asked for, on the date that is asked for."""
    with scenario.errors_prefixed():
        notes = list(scenario.notes)
        source = source_until(scenario, asked_date(asked.date), notes)
        days = source.period(notes)
        to_try: list[BlotterRow] = []
        if asked.add is not None:
            to_try = adding.rows_to_try(source, asked.add, days[-1], notes)
        setup = _setup(adding.with_contracts_of(source, to_try), days, notes)
        return morning_of(source, setup, asked, notes, to_try)


def morning_of(
    source: history.HistorySource,
    setup: Setup,
    asked: Asked,
    notes: list[Note],
    to_try: Sequence[BlotterRow] = (),
) -> Morning:
    """Return the book on the last date of a history that is already built."""
    desk = setup.desk
    as_of = desk.on("latest")
    books = _chosen(desk.books, desk.lone, asked.book)
    book = _on_date(books, as_of)
    own: Held = {as_of.tranches[row]: -sold * book.notional for row, sold in book.holdings}
    hedges = (
        {contract: bought * one.notional for contract, bought in as_of.hedges[one.name].items()}
        for one in books
        if one.name in as_of.hedges
    )
    held = combined(own, *hedges)
    world = as_of.world.must(HistoryWorld)
    added: Held = {}
    if to_try:
        maturities = sorted({as_of.tranches[row].maturity for row, _ in book.holdings})
        trades, world = desk.tried(list(to_try), adding.KEY, maturities, world)
        added = combined(adding.netted(trades, held))
    if asked.index_level is not None:
        world = at_level(world, asked.index_level, own, notes)
    return Morning(
        scenario=setup.scenario,
        setup=setup,
        as_of=as_of,
        book=book,
        held=combined(held, added),
        world=world,
        asked=asked,
        notes=notes,
        desk_books=books,
        added=added,
        names_quoted=_names_quoted(source, setup.built.days[-1]),
    )


def _names_quoted(source: history.HistorySource, last: datetime.date) -> dict[str, datetime.date]:
    """Return the date of each name's latest quote, up to the `last`."""
    if source.files.names is None:
        return {}
    is_quote = pl.col("kind").is_in(["spread", "upfront", "price"])
    quotes = source.files.names.quotes.filter(is_quote, pl.col("date") <= last)
    return dict(quotes.group_by("name").agg(pl.col("date").max()).rows())


def asked_date(asked: datetime.date | str) -> datetime.date | None:
    """Return the date, or None for the latest."""
    if isinstance(asked, str) and plain(asked) == "latest":
        return None
    try:
        return day(asked)
    except ValueError as error:
        raise InputError(f'--date: {error}, nor "latest"') from None


def source_until(
    scenario: Document, date: datetime.date | None, notes: list[Note]
) -> history.HistorySource:
    """Return the scenario's files as they were known on a date, or on their last."""
    model = scenario.spec.model
    if not isinstance(model, HistoryKeys) or model.kind != "history":
        raise InputError(
            f'the morning sheet needs dated quotes, with model.kind = "history", and this is '
            f"{model.kind}; `backtest risk` and `backtest hedge` answer for its today"
        )
    if date is not None:
        if model.start is not None and date < model.start:
            raise InputError(f"--date: {date} is before model.start, {model.start}")
        if model.end is not None and date > model.end:
            raise InputError(f"--date: {date} is after model.end, {model.end}")
        scenario = scenario.set({"model.end": date})
    source = history.HistorySource.open(scenario, notes, known_by=date or model.end)
    if date is not None and date not in source.dates:
        before = [known for known in source.dates if known < date]
        hint = f"the date before it is {before[-1]}" if before else "the history starts later"
        raise InputError(f"--date: {date} has no quotes; {hint}")
    if source.terms.maturities is None:  # with no blotter, nothing has numbered the series yet
        index = identified(source.files, source.period([]), source.wanted, [])
        source = replace(source, terms=QuotedTerms.of(index, [], source.scenario.spec))
    return source


def _setup(source: history.HistorySource, days: list[datetime.date], notes: list[Note]) -> Setup:
    """Build the history. Trades after the last quotes count only if no end is named."""
    maturities = [keys.maturity for keys in source.scenario.spec.tranche]
    context = source.context(days, maturities, notes)
    built = history.build(source.model, context)
    built.world.quoted_tenors = context.names.tenors
    return Setup(source.scenario, context, built, counts_later_trades=source.model.end is None)


def _chosen(books: Sequence[Book], lone: Sequence[Book], name: str | None) -> tuple[Book, ...]:
    """Return the book of that name, or the only one, or failing any the lone tranches."""
    if name is not None:
        by_name = {book.name: book for book in (*books, *lone)}
        if name not in by_name:
            raise InputError(f"--book: no book is named {name!r}; {nearest(name, list(by_name))}")
        return (by_name[name],)
    if len(books) > 1:
        names = listed([book.name for book in books])
        raise InputError(f"there are {len(books)} books, {names}; choose one with --book")
    return tuple(books or lone)


def _on_date(books: Sequence[Book], as_of: AsOf) -> Book:
    """Return the `books` as one book of fixed holdings."""
    names = [book.name for book in books]
    live = [book for book in as_of.books if book.name in names]
    if len(books) == 1:
        return live[0] if live else Book(names[0], (), books[0].notional)
    notional = sum(book.notional for book in books)
    holdings = (
        Holding(row, sold * book.notional / notional)
        for book in live
        for row, sold in book.holdings
    )
    return Book("all tranches", tuple(holdings), notional)
