"""The books of a scenario, and the hedges that were really done on them."""

from dataclasses import dataclass, field, replace
from datetime import date

from backtest.caching import cached_property
from backtest.contracts.book import Book, Holding, Trade, net_positions
from backtest.contracts.instruments import Cds, Tranche
from backtest.contracts.schedule import SAME_TIME
from backtest.errors import InputError
from backtest.inputs.text import matching
from backtest.inputs.values import day, listed, plain
from backtest.market.files.keys import TradesKeys
from backtest.models.history.marks import modelled_marks
from backtest.models.history.world import HistoryWorld
from backtest.models.states import States
from backtest.models.world import World
from backtest.notes import Note, Topic
from backtest.scenario.as_of import AsOf
from backtest.scenario.blotter_terms import BlotterRow
from backtest.scenario.blotters import Blotters, Booked, largest_gross, per_unit
from backtest.scenario.trade_levels import TradeLevels
from backtest.scenario.worlds.common import CalibratedWorld, Context


@dataclass(eq=False)
class Desk:
    """`listed` has the scenario's tranches. Trades may be in others, which come after those."""

    context: Context
    built: CalibratedWorld
    listed: tuple[Tranche, ...]
    counts_later_trades: bool = False  # whether those after the last quotes are held
    tranches: tuple[Tranche, ...] = field(init=False)
    books: tuple[Book, ...] = field(init=False)  # those that the scenario names
    hedges: dict[int, tuple[Trade, ...]] = field(init=False)  # by the place of each `recorded`
    world: World = field(init=False)

    def __post_init__(self) -> None:
        self.tranches = self.listed
        self.world = self.built.world
        self._entered: dict[float, float] = {}  # by maturity, if its series comes after the start
        spec = self.context.spec
        self._booked: dict[str, Booked] = {}  # by the key of each table of trades
        self.books = tuple(self._book(position) for position in range(len(spec.book)))
        recorded = [position for position, keys in enumerate(spec.strategy) if keys.is_recorded]
        hedged = {position: self._book_hedges(position) for position in recorded}
        if self.world.can(HistoryWorld) and any(book.trades for book in self.books):
            for tranche in self.listed:
                if since := self.world.must(HistoryWorld).launch_time(tranche.maturity):
                    self._entered.setdefault(tranche.maturity, since)
        if self._entered:
            self.world = self.world.must(HistoryWorld).entering(self._entered)
            self._check_late_series()
        # Levels are checked against marks, which wait for the dates on which series are entered.
        self.books = tuple(
            replace(book, trades=self._priced(keys.trades, f"book[{n}].trades", book))
            for n, (book, keys) in enumerate(zip(self.books, spec.book, strict=True), 1)
        )
        self.hedges = {
            n: self._priced(spec.strategy[n].trades, f"strategy[{n + 1}].trades", book)
            for n, book in hedged.items()
        }
        for tranche in self.tranches[len(self.listed) :]:
            if tranche.width < 1:
                history = self.world.must(HistoryWorld)
                self.context.notes.extend(modelled_marks(history, tranche, spec.simulation.horizon))

    @cached_property
    def _blotters(self) -> Blotters:
        return Blotters(self.context, self.built, self.listed, self.counts_later_trades)

    @cached_property
    def _levels(self) -> TradeLevels:
        return self._blotters.levels(self.world.must(HistoryWorld))

    @property
    def lone(self) -> tuple[Book, ...]:
        """Each listed tranche that exists at the start, as a book of one."""
        return tuple(
            Book.lone(tranche_index, tranche)
            for tranche_index, tranche in enumerate(self.listed)
            if tranche.maturity not in self._entered
        )

    def _book(self, book_index: int) -> Book:
        spec = self.context.spec
        keys = spec.book[book_index]
        if keys.trades is None:
            holdings = (
                Holding(spec.labels.index(label), sold) for label, sold in keys.holds.items()
            )
            return Book(keys.name, tuple(holdings), keys.notional)
        key = f"book[{book_index + 1}].trades"
        is_shared = any(self._share_rows(keys.trades, other.trades) for other in spec.strategy)
        self._booked[key] = self._blotters.of_book(keys.trades, key, is_shared)
        trades = [trade for trade, _ in self._booked[key]]
        holdings = (Holding(row, 0.0) for row in self._places(trades))
        notional = keys.notional if keys.given("notional") else largest_gross(trades)
        return Book(keys.name, tuple(holdings), notional, trades=per_unit(trades, notional))

    def _book_hedges(self, strategy_index: int) -> Book:
        """Book a recorded strategy's trades, and return the book that they hedge."""
        spec = self.context.spec
        keys = spec.strategy[strategy_index]
        assert keys.trades is not None
        book = next(b for b in (*self.books, *self.lone) if b.name == spec.hedged_by(keys))
        maturities = sorted({self.tranches[holding.tranche].maturity for holding in book.holdings})
        sharing = {
            f"book[{n}].trades": other.trades
            for n, other in enumerate(spec.book, 1)
            if self._share_file(keys.trades, other.trades)
        }
        is_shared = any(self._share_rows(keys.trades, other) for other in sharing.values())
        is_shared |= bool(sharing) and keys.trades.where is None
        key = f"strategy[{strategy_index + 1}].trades"
        self._booked[key] = self._blotters.of_hedges(keys.trades, key, maturities, is_shared)
        trades = [trade for trade, _ in self._booked[key]]
        own = {
            f"book[{n}].trades" for n, other in enumerate(spec.book, 1) if other.name == book.name
        }
        for other in own.intersection(sharing):
            taken = {trade.source for trade, _ in self._booked[other]}
            if twice := [trade.source for trade in trades if trade.source in taken]:
                raise InputError(
                    f"{key}: {other} takes {listed(twice)} too, which would count twice; give "
                    "the two the same `where`, or ones that share no row"
                )
        self._places(trades)
        return book

    def _priced(self, keys: TradesKeys | None, key: str, book: Book) -> tuple[Trade, ...]:
        """Return a table's trades with their levels, per unit of the `book`."""
        if keys is None:
            return ()
        return per_unit(self._levels.checked(self._booked[key], keys.trust_levels), book.notional)

    def _share_rows(self, first: TradesKeys, second: TradesKeys | None) -> bool:
        """Return whether two tables choose their rows alike from one file."""
        return (
            second is not None and first.where == second.where and self._share_file(first, second)
        )

    def _share_file(self, first: TradesKeys, second: TradesKeys | None) -> bool:
        if second is None:
            return False
        own, other = (
            {path.resolve() for path in matching(self.context.folder, keys.file)}
            for keys in (first, second)
        )
        return not own.isdisjoint(other)

    def _places(self, trades: list[Trade]) -> list[int]:
        """Return the indices of the tranches that the trades are in, adding any that are new."""
        first_traded: dict[Tranche, float] = {}
        for trade in trades:
            if isinstance(trade.contract, Tranche):
                first_traded.setdefault(trade.contract, trade.time)
        history = self.world.must(HistoryWorld)
        for tranche, time in first_traded.items():
            if tranche not in self.tranches:
                self.tranches += (tranche,)
            if since := min(history.launch_time(tranche.maturity), time):
                self._entered[tranche.maturity] = since
        return [self.tranches.index(tranche) for tranche in first_traded]

    def _check_late_series(self) -> None:
        """Nothing can be held from the start in a series that is launched later."""
        late = [tranche.label for tranche in self.listed if tranche.maturity in self._entered]
        spec = self.context.spec
        used = [label for keys in spec.book for label in keys.holds]
        used += [label for keys in spec.strategy for label in (*keys.tranches, keys.book or "")]
        for label in set(late).intersection(used):
            raise InputError(f"{label} is not quoted at the start, so only trades can hold it")
        if late:
            self.context.notes.append(
                Note(
                    Topic.METHOD,
                    f"Launched after the start, and so studied only in a book: {listed(late)}.",
                )
            )

    def tried(
        self, rows: list[BlotterRow], key: str, maturities: list[float], world: HistoryWorld
    ) -> tuple[list[Trade], HistoryWorld]:
        """Return trades that are only tried, in money, and the `world` that follows them too."""
        booked = self._blotters.of_rows(rows, key, maturities)
        launches = {
            trade.contract.maturity: world.launch_time(trade.contract.maturity)
            for trade, _ in booked
            if isinstance(trade.contract, Tranche)
        }
        if any(since for maturity, since in launches.items() if maturity not in self._entered):
            world = world.entering(launches | self._entered)
        return [trade for trade, _ in booked], world

    def time_of(self, asked: date | str | None) -> float:
        """Return the time of a date of the history, or of `"latest"`; by default, the start."""
        if asked is None:
            return 0.0
        days = self.built.days
        if not days:
            raise InputError("--date does not apply: only history has dates")
        if isinstance(asked, str) and plain(asked) == "latest":
            return self.world.conventions.time_of(days[-1])
        try:
            wanted = day(asked)
        except ValueError as error:
            raise InputError(f'--date: {error}, nor "latest"') from None
        if not days[0] <= wanted <= days[-1]:
            raise InputError(f"--date: {wanted} is outside the history, {days[0]} to {days[-1]}")
        if wanted not in days:
            before = max(known for known in days if known < wanted)
            raise InputError(f"--date: {wanted} has no quotes; the date before it is {before}")
        return self.world.conventions.time_of(wanted)

    def on(self, asked: date | str | None) -> AsOf:
        """Return the market, the holdings and the held hedges on a date, or at the start."""
        time = self.time_of(asked)
        world = self.world.must(HistoryWorld).on(time) if time else self.world
        today = world.today()
        books = [book.on(time, self.tranches) for book in (*self.lone, *self.books)]
        is_live = [
            tranche.maturity > time + SAME_TIME
            and (not time or today.outstanding(tranche).item() > 0)
            for tranche in self.tranches
        ]
        books = [
            replace(book, holdings=tuple(held for held in book.holdings if is_live[held.tranche]))
            for book in books
        ]
        conventions = world.conventions
        when = None if conventions.origin is None else conventions.date_of(time)
        if empty := [book.name for book in books if not book.holdings]:
            if len(empty) == len(books):
                raise InputError(f"--date: by {when}, all that was held has matured or is gone")
            self.context.notes.append(
                Note(Topic.BOOKING, f"Nothing is held of {listed(empty)} on {when}.")
            )
        return AsOf(
            world=world,
            tranches=self.tranches,
            books=tuple(book for book in books if book.holdings),
            hedges=self._held_hedges(world),
            date=when,
        )

    def _held_hedges(self, world: World) -> dict[str, dict[Cds | Tranche, float]]:
        """Return what each book's first recorded strategy holds on the `world`'s today."""
        spec = self.context.spec
        today = world.today()
        time = float(today.time[0])
        held: dict[str, dict[Cds | Tranche, float]] = {}
        for position, trades in self.hedges.items():
            book = spec.hedged_by(spec.strategy[position])
            assert book is not None
            bought = net_positions(trades, time)
            live = {contract: bought[contract] for contract in bought if _is_live(contract, today)}
            held.setdefault(book, live)
        return held


def _is_live(contract: Cds | Tranche, today: States) -> bool:
    """Return whether a contract has neither matured nor been wiped out by defaults."""
    if contract.maturity <= today.time[0] + SAME_TIME:
        return False
    if isinstance(contract, Tranche):
        return bool(today.outstanding(contract).item() > 0)
    return not isinstance(contract.reference, int) or bool(today.alive[contract.reference, 0])
