"""One hedger at work on a batch of paths: the position that it holds, and the one that it wants.

A strategy answers for the tranches of one maturity, each on its own. So a trader has a sleeve for
each maturity in its books, with its own copy of the strategy, and nets their answers.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import cast

import numpy as np

from backtest.accounting.hedge_error import Item
from backtest.arrays import Array, Bools, ContractIndex, Ints, Lookup, identity, pick, read_only
from backtest.engine.plan.passes import Pass
from backtest.engine.plan.study import Hedger
from backtest.engine.step.asking import Order, ask, own_copy
from backtest.engine.step.marks import Marks
from backtest.engine.step.rules import ruled
from backtest.engine.step.trading import Trades, execute
from backtest.engine.view.beliefs import KeptFits, Refitting
from backtest.engine.view.events import Coupon, Event, Maturity, Rebalance, Start
from backtest.engine.view.mandate import Mandate
from backtest.engine.view.market import Market
from backtest.engine.view.query import Query
from backtest.engine.view.strategy import Answer, Strategy, overrides


@dataclass(eq=False)
class Sleeve:
    """The last three are kept only for a strategy that follows paths."""

    strategy: Strategy
    mandate: Mandate
    wanted: Array  # what it last answered, within a book: (tranches, instruments, paths)
    gains: Array  # since the start: (tranches + instruments, paths)
    fits: KeptFits | None


class Trader:
    def __init__(self, hedger: Hedger, place: int, plan: Pass, cohorts: int) -> None:
        self.hedger = hedger
        self.place = place  # among the pass's hedgers
        self.follows_paths = hedger.follows_paths
        self._plan = plan
        self.misses: dict[float, Array] = {}  # of the date's fits, by maturity: (moves,)
        mandates = plan.periods[0].mandates[place]
        paths = cohorts if self.follows_paths else 0
        self._sleeves: dict[float, Sleeve] = {}
        for maturity, mandate in mandates.items():
            tranches = len(mandate.tranches)
            instruments = len(mandate.instruments)
            self._sleeves[maturity] = Sleeve(
                strategy=own_copy(hedger),
                mandate=mandate,
                wanted=np.zeros((tranches, instruments, paths if plan.is_netted else 0)),
                gains=np.zeros((tranches + instruments, paths)),
                fits=KeptFits(cast(Refitting, hedger.belief), paths) if hedger.keeps_fits else None,
            )
        self._take_up(mandates)
        self.held = np.zeros((len(plan.books), len(self.rows), cohorts))
        self.fell_back: Bools | None = None  # (books, cohorts), once any fallback has applied

    def _take_up(self, mandates: Mapping[float, Mandate]) -> None:
        """List the sleeves' instruments, each once."""
        by_row = {
            row: contract
            for mandate in mandates.values()
            for row, contract in zip(mandate.instrument_rows, mandate.instruments, strict=True)
        }
        self.instruments = tuple(by_row.values())
        self.row_tuple = tuple(by_row)
        self.rows: ContractIndex = np.array(self.row_tuple)
        slot = {row: place for place, row in enumerate(by_row)}
        self._slots: dict[float, Ints] = {
            maturity: np.array([slot[row] for row in mandate.instrument_rows])
            for maturity, mandate in mandates.items()
        }

    def leaving(self, mandates: Mapping[float, Mandate]) -> Bools:
        """Which of its instruments the next period's `mandates` no longer have."""
        kept = {instrument for mandate in mandates.values() for instrument in mandate.instruments}
        return np.array([instrument not in kept for instrument in self.instruments])

    def begin_period(self, mandates: Mapping[float, Mandate]) -> None:
        """Keep what is held of each contract that stays. A replacement starts from nothing."""
        before = dict(zip(self.instruments, self.held.transpose(1, 0, 2), strict=True))
        nothing = np.zeros(self.held.shape[::2])
        self._take_up(mandates)
        self.held = np.stack(
            [before.get(instrument, nothing) for instrument in self.instruments], axis=1
        )
        self._sleeves = {maturity: self._sleeves[maturity] for maturity in mandates}
        for maturity, sleeve in self._sleeves.items():
            pairs = zip(sleeve.mandate.instruments, mandates[maturity].instruments, strict=True)
            sleeve.wanted[:, [old != new for old, new in pairs]] = 0.0
            sleeve.mandate = mandates[maturity]

    @property
    def maturities(self) -> Collection[float]:
        return self._sleeves.keys()

    def regroup(self, cohorts: Lookup) -> None:
        self.held = cohorts.take(self.held)
        if self.fell_back is not None:
            self.fell_back = cohorts.take(self.fell_back)

    def note_gains(self, gains: Array) -> None:
        """A step's gains (causes, contracts, paths), which `Rebalance` events pass on."""
        total = gains.sum(axis=0)
        for sleeve in self._sleeves.values():
            hedged = total[sleeve.mandate.tranche_rows]
            traded = total[list(sleeve.mandate.instrument_rows)]
            sleeve.gains = sleeve.gains + np.concatenate([hedged, traded])

    def target(self, marks: Marks, event: str) -> Order:
        """Of a strategy that looks at the market alone, in each of the marks' distinct states."""
        states = identity(len(marks.states))
        answers = {}
        for maturity, sleeve in self._sleeves.items():
            query = Query(marks.snapshot, sleeve.mandate, states)
            answer = ask(self.hedger.name, query, event, _target_of(sleeve), may_hold=False)
            assert answer is not None
            if event != "default":
                self._note_miss(maturity, query, marks.state_of)
            answers[maturity] = answer
        return self._ruled(self._netted(answers))

    def answer(
        self, kind: type[Event], trades: Trades, maturities: Collection[float], *details: Bools
    ) -> Order | None:
        """Of a strategy that follows paths, for each of `trades`; None if it holds.

        The event goes to the sleeves of these `maturities`.
        """
        paths = trades.moves
        answers = {}
        for maturity in maturities:
            sleeve = self._sleeves[maturity]
            if kind in (Coupon, Maturity) and not overrides(sleeve.strategy, "on_" + trades.event):
                continue
            held = pick(sleeve.wanted if self._plan.is_netted else self.held, paths.places)
            handle = _handler_of(sleeve, kind, trades.event, paths, held, details)
            query = _query(sleeve, trades, may_refit=kind in (Start, Rebalance))
            answer = ask(self.hedger.name, query, trades.event, handle, may_hold=True)
            if answer is not None:
                answers[maturity] = answer
                if kind in (Start, Rebalance):
                    self._note_miss(maturity, query, query.states)
        if not answers:
            return None
        if not self._plan.is_netted:
            return self._ruled(self._netted(answers))
        for maturity, answer in answers.items():
            self._sleeves[maturity].wanted[..., paths.places] = answer.position
        return self.standing_order(paths, answers)

    def _note_miss(self, maturity: float, query: Query, state_of_move: Lookup) -> None:
        model_view = query.model_view()
        if model_view is not None and model_view.miss is not None:
            self.misses[maturity] = state_of_move.take(model_view.miss)

    def standing_order(self, paths: Lookup, fresh: Mapping[float, Order]) -> Order:
        """The net of the `fresh` answers, and of the other sleeves' last ones."""
        last = {m: Order(paths.take(sleeve.wanted)) for m, sleeve in self._sleeves.items()}
        return self._ruled(self._netted(last | dict(fresh)))

    def _netted(self, answers: Mapping[float, Order]) -> Order:
        first = next(iter(answers.values()))
        if not self._plan.is_netted:
            return first
        position = np.zeros((len(self.held), len(self.rows), first.position.shape[-1]))
        fallback = np.zeros(position.shape[::2], dtype=bool)
        for maturity, answer in answers.items():
            mandate = self._sleeves[maturity].mandate
            # An answer is for the tranche's own side, which the book's may not be.
            multiple = self._plan.sold[:, mandate.tranche_rows] * mandate.sold[:, 0, 0]
            position[:, self._slots[maturity]] += np.einsum(
                "bt,tis->bis", multiple, answer.position
            )
            if answer.fallback is not None:
                fallback |= (multiple != 0) @ answer.fallback
        return Order(position, fallback)

    def _ruled(self, order: Order) -> Order:
        return ruled(order, self.hedger.rules)

    def trade(self, order: Order, trades: Trades, entries: Array) -> Array:
        """Gives what was bought: (books, instruments, trades)."""
        moves = trades.moves.places
        if order.fallback is not None and order.fallback.any():
            flags = trades.asked.take(order.fallback)
            book, trade = np.nonzero(flags)
            np.add.at(entries[Item.FALLBACKS], (book, moves[trade]), 1.0)
            if self.fell_back is None:
                self.fell_back = np.zeros(self.held.shape[::2], dtype=bool)
            self.fell_back[:, moves] = flags
        elif self.fell_back is not None:
            self.fell_back[:, moves] = False
        return execute(
            self.held, order.position, self.rows, self.hedger.rules.band, trades, entries
        )


def net_exposure(sold: Array, contracts: int, positions: Mapping[Trader, Array]) -> Array:
    """Protection bought, net of what the books have `sold`: (traders, books, contracts, states).

    `sold` is (books, tranches), and each trader's position (books, instruments, states).
    """
    states = next(iter(positions.values())).shape[-1]
    exposure = np.zeros((len(positions), len(sold), contracts, states))
    exposure[:, :, : sold.shape[1]] -= sold[:, :, None]
    for trader, position in positions.items():
        exposure[trader.place][:, trader.rows] += position
    return exposure


def _query(sleeve: Sleeve, trades: Trades, may_refit: bool) -> Query:
    snapshot = trades.marks.snapshot
    if sleeve.fits is None:
        return Query(snapshot, sleeve.mandate, trades.priced)
    # Paths in one state may have different fits, so each is shown a state of its own.
    states = trades.priced.places
    kept = sleeve.fits.read(snapshot, sleeve.mandate, trades.moves.places, states, may_refit)
    return Query(snapshot.at(states), sleeve.mandate, identity(len(states)), kept)


def _target_of(sleeve: Sleeve) -> Callable[[Market], Answer]:
    return lambda market: sleeve.strategy.target(market)


def _handler_of(
    sleeve: Sleeve,
    kind: type[Event],
    event: str,
    paths: Lookup,
    held: Array,
    details: tuple[np.ndarray, ...],
) -> Callable[[Market], Answer]:
    if kind is Rebalance:
        details = tuple(np.split(read_only(sleeve.gains), [len(sleeve.mandate.tranches)]))
    handler = getattr(sleeve.strategy, "on_" + event.replace(" ", "_"))
    return lambda market: handler(kind(read_only(paths.places), market, read_only(held), *details))
