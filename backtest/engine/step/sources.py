"""A trader's targets come from a strategy that is asked, or from trades that are replayed.

A target is the protection wanted for each whole book, before any trading rule.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from backtest.arrays import Array, Bools, Lookup, identity, pick
from backtest.contracts.instruments import Tranche
from backtest.engine.plan.passes import Pass
from backtest.engine.plan.study import Hedger
from backtest.engine.step.asking import Order, ask, own_copy
from backtest.engine.step.blotter import DailyFills, fills_on
from backtest.engine.step.books import HeldBooks
from backtest.engine.step.instruments import Instruments
from backtest.engine.step.marks import Marks
from backtest.engine.step.sleeves import Learnt, Sleeve, handler_of, query_of, target_of
from backtest.engine.step.stand_ins import copula_deltas, idle_legs
from backtest.engine.step.trading import Trades
from backtest.engine.view.beliefs import KeptFits
from backtest.engine.view.events import Coupon, Event, Maturity, Rebalance, Start
from backtest.engine.view.mandate import Mandate
from backtest.engine.view.query import Query
from backtest.engine.view.replay import Replay, TradeLog
from backtest.engine.view.strategy import overrides
from backtest.models.capabilities import Recorded


class Source(ABC):
    """Every source gives targets by state. One that follows paths also answers events."""

    has_own_prices = False
    """True if its `fills` say what was traded and at what cost."""

    def __init__(self) -> None:
        self.misses: dict[float, Array] = {}  # of the date's fits, by maturity: (moves,)
        self.on_delta: set[tuple[int, Tranche]] = set()  # each book's legs that fell back on it

    @abstractmethod
    def target(self, marks: Marks, event: str) -> Order:
        """Return the target in each of the marks' distinct states."""

    @abstractmethod
    def begin_period(self, mandates: Mapping[float, Mandate], instruments: Instruments) -> None:
        """Take up the next period's contracts."""

    def answer(
        self,
        kind: type[Event],
        trades: Trades,
        maturities: Collection[float],
        held: Array,
        details: tuple[Bools, ...],
    ) -> Order | None:
        """Return the target for each of the `trades` after an event, or None to hold.

        The event concerns the tranches of these `maturities`. `held` is (books, instruments,
        paths), and `details` are the event's own fields.
        """
        return None

    def standing_order(self, paths: Lookup) -> Order | None:
        """Return what its last answers come to on these paths, if it keeps any."""
        return None

    def fills(self, marks: Marks) -> DailyFills | None:
        """Return the trades that it did on the marks' date at prices of its own, if any."""
        return None

    def learnt(self) -> dict[float, Learnt]:
        """Return what it has learnt so far, by the maturity of the tranches."""
        return {}

    def resume(self, learnt: Mapping[float, Learnt]) -> None:  # noqa: B027
        """Go on from what was learnt before the start."""

    def note_gains(self, gains: Array) -> None:  # noqa: B027
        """Hear of a step's gains: (causes, contracts, paths)."""

    def note_book_change(self) -> None:  # noqa: B027
        """Hear that the books' holdings have changed since its last answer."""


class ReplayedTrades(Source):
    """It gives the positions that a `Replay`'s trades add up to, for one book on one path."""

    has_own_prices = True

    def __init__(self, replay: Replay, instruments: Instruments) -> None:
        super().__init__()
        self._log = TradeLog(replay.trades, instruments.contracts)
        self._rows = instruments.rows

    def target(self, marks: Marks, event: str) -> Order:
        position = self._log.position(float(marks.states.time[0])).reshape(1, -1, 1)
        return Order(np.repeat(position, len(marks.states), axis=-1))

    def begin_period(self, mandates: Mapping[float, Mandate], instruments: Instruments) -> None:
        self._rows = instruments.rows

    def fills(self, marks: Marks) -> DailyFills | None:
        return fills_on(self._log, marks, self._rows)


class AskedStrategy(Source):
    """It asks a strategy, and nets the answers over each book's tranches.

    A strategy answers for the tranches of one maturity, each on its own. So there is a sleeve for
    each maturity in the books, with its own copy of the strategy.
    """

    def __init__(
        self,
        hedger: Hedger,
        mandates: Mapping[float, Mandate],
        books: HeldBooks,
        is_netted: bool,
        paths: int,
    ) -> None:
        super().__init__()
        self._name = hedger.name
        self._books = books
        self._is_netted = is_netted
        self._keeps_answers = is_netted or hedger.rules.changes_answers
        self._may_idle = is_netted and hedger.learns_from_quotes_alone
        self._is_stale = False  # whether the books have changed since the last answer
        self._instruments = Instruments.of(mandates)
        followed = paths if hedger.follows_paths else 0
        self._sleeves = {
            maturity: self._sleeve(hedger, mandate, followed)
            for maturity, mandate in mandates.items()
        }

    def _sleeve(self, hedger: Hedger, mandate: Mandate, paths: int) -> Sleeve:
        tranches = len(mandate.tranches)
        instruments = len(mandate.instruments)
        refitting = hedger.kept_refitting
        return Sleeve(
            strategy=own_copy(hedger),
            mandate=mandate,
            wanted=np.zeros((tranches, instruments, paths if self._keeps_answers else 0)),
            stand_in=np.zeros((tranches, instruments, paths if self._is_netted else 0)),
            gains=np.zeros((tranches + instruments, paths)),
            fits=None if refitting is None else KeptFits(refitting, paths),
        )

    def begin_period(self, mandates: Mapping[float, Mandate], instruments: Instruments) -> None:
        self._instruments = instruments
        self._sleeves = {maturity: self._sleeves[maturity] for maturity in mandates}
        for maturity, sleeve in self._sleeves.items():
            pairs = zip(sleeve.mandate.instruments, mandates[maturity].instruments, strict=True)
            is_replaced = [old != new for old, new in pairs]
            sleeve.wanted[:, is_replaced] = 0.0
            sleeve.stand_in[:, is_replaced] = 0.0
            sleeve.mandate = mandates[maturity]

    def learnt(self) -> dict[float, Learnt]:
        return {
            maturity: Learnt(sleeve.strategy, sleeve.gains)
            for maturity, sleeve in self._sleeves.items()
        }

    def resume(self, learnt: Mapping[float, Learnt]) -> None:
        for maturity, (strategy, gains) in learnt.items():
            self._sleeves[maturity] = replace(
                self._sleeves[maturity], strategy=strategy, gains=gains, has_past=True
            )

    def note_gains(self, gains: Array) -> None:
        total = gains.sum(axis=0)
        for sleeve in self._sleeves.values():
            hedged = total[sleeve.mandate.tranche_rows]
            traded = total[list(sleeve.mandate.instrument_rows)]
            sleeve.gains = sleeve.gains + np.concatenate([hedged, traded])

    def note_book_change(self) -> None:
        self._is_stale = True

    def target(self, marks: Marks, event: str) -> Order:
        states = identity(len(marks.states))
        answers: dict[float, Order] = {}
        queries = {}
        for maturity, sleeve in self._sleeves.items():
            if answers and not self._books.sold[:, sleeve.mandate.tranche_rows].any():
                continue  # a book of trades holds nothing of this maturity just now
            query = queries[maturity] = Query(marks.snapshot, sleeve.mandate, states)
            answer = ask(self._name, query, event, target_of(sleeve), may_hold=False)
            assert answer is not None
            if event != "default":
                self._note_miss(maturity, query, marks.state_of)
            answers[maturity] = answer
        return self._netted(answers, self._stand_ins(answers, queries, event))

    def answer(
        self,
        kind: type[Event],
        trades: Trades,
        maturities: Collection[float],
        held: Array,
        details: tuple[Bools, ...],
    ) -> Order | None:
        paths = trades.moves
        is_decision = kind in (Start, Rebalance)
        answers: dict[float, Order] = {}
        queries = {}
        for maturity in maturities:
            sleeve = self._sleeves[maturity]
            if kind in (Coupon, Maturity) and not overrides(sleeve.strategy, "on_" + trades.event):
                continue
            if answers and kind is Rebalance and self._is_idle(maturity, trades.marks):
                continue
            shown = pick(sleeve.wanted if self._keeps_answers else held, paths.places)
            if spare := len(sleeve.mandate.tranches) - len(shown):  # only another book holds them
                shown = np.pad(shown, ((0, spare), (0, 0), (0, 0)))
            handle = handler_of(sleeve, kind, trades.event, paths, shown, details)
            query = query_of(sleeve, trades, may_refit=is_decision)
            answer = ask(self._name, query, trades.event, handle, may_hold=True)
            if answer is not None:
                answers[maturity] = answer
                queries[maturity] = query
                if is_decision:
                    self._note_miss(maturity, query, query.states)
        must_net_again = self._is_stale and kind is Rebalance
        if must_net_again:
            self._is_stale = False
        if not (answers or must_net_again):
            return None
        if not self._keeps_answers:
            return self._netted(answers, {})
        latest = self._last_answers(paths) | answers
        stand_ins = self._stand_ins(latest, queries, trades.event)
        for maturity, answer in answers.items():
            sleeve = self._sleeves[maturity]
            sleeve.wanted[..., paths.places] = answer.position
            if self._is_netted:
                sleeve.stand_in[..., paths.places] = stand_ins.get(maturity, 0.0)
        return self._netted(latest, self._last_stand_ins(paths))

    def _is_idle(self, maturity: float, marks: Marks) -> bool:
        """Return whether a sleeve has nothing to hedge on this date, and nothing to learn."""
        record = marks.ledger.world.can(Recorded)
        if not self._may_idle or record is None or self._holds(maturity).any():
            return False
        tranches = self._sleeves[maturity].mandate.tranches
        return not any(record.quoted_on(tranche, marks.states.time).any() for tranche in tranches)

    def standing_order(self, paths: Lookup) -> Order:
        return self._netted(self._last_answers(paths), self._last_stand_ins(paths))

    def _last_stand_ins(self, paths: Lookup) -> dict[float, Array]:
        return {
            maturity: paths.take(sleeve.stand_in)
            for maturity, sleeve in self._sleeves.items()
            if sleeve.stand_in.any()
        }

    def _holds(self, maturity: float) -> Bools:
        """Flag each book's legs of one maturity: (books, tranches)."""
        return self._books.sold[:, self._sleeves[maturity].mandate.tranche_rows] != 0

    def _has_hedged_leg(self, answers: Mapping[float, Order]) -> Bools:
        """Flag the books of which the answers hedge any leg: (books, states)."""
        by_maturity = [
            self._holds(maturity) @ answer.position.any(axis=1)
            for maturity, answer in answers.items()
        ]
        return np.logical_or.reduce(by_maturity)

    def _stand_ins(
        self, answers: Mapping[float, Order], queries: Mapping[float, Query], event: str
    ) -> dict[float, Array]:
        """Return the copula deltas of idle legs, for each maturity at which some book needs any."""
        stand_ins = {}
        for maturity, query in queries.items() if self._is_netted else ():
            is_idle = idle_legs(answers[maturity])
            has_idle_leg = self._holds(maturity) @ is_idle
            if has_idle_leg.any() and (has_idle_leg & self._has_hedged_leg(answers)).any():
                stand_ins[maturity] = copula_deltas(self._name, query, event) * is_idle[:, None]
        return stand_ins

    def _last_answers(self, paths: Lookup) -> dict[float, Order]:
        return {
            maturity: Order(paths.take(sleeve.wanted)) for maturity, sleeve in self._sleeves.items()
        }

    def _note_miss(self, maturity: float, query: Query, state_of_move: Lookup) -> None:
        model_view = query.model_view()
        if model_view is not None and model_view.miss is not None:
            self.misses[maturity] = state_of_move.take(model_view.miss)

    def _netted(self, answers: Mapping[float, Order], stand_ins: Mapping[float, Array]) -> Order:
        """Sum the answers for each maturity's tranches into (books, instruments, states).

        The `stand_ins` count in each book that has another leg hedged.
        """
        self.on_delta = set()
        first = next(iter(answers.values()))
        sold = self._books.sold
        if not self._is_netted:  # any further tranches are only another book's
            flags = None if first.fallback is None else first.fallback[: len(sold)]
            return Order(first.position[: len(sold)], flags)
        position = np.zeros((len(sold), len(self._instruments), first.position.shape[-1]))
        fallback = np.zeros(position.shape[::2], dtype=bool)
        for maturity, answer in answers.items():
            mandate = self._sleeves[maturity].mandate
            # An answer is for the tranche's own side, which the book's may not be.
            multiple = sold[:, mandate.tranche_rows] * mandate.sold[:, 0, 0]
            slots = self._instruments.slots[maturity]
            position[:, slots] += np.einsum("bt,tis->bis", multiple, answer.position)
            if answer.fallback is not None:
                fallback |= (multiple != 0) @ answer.fallback
            if (deltas := stand_ins.get(maturity)) is not None:
                is_hedged = self._has_hedged_leg(answers)
                position[:, slots] += np.einsum("bt,tis,bs->bis", multiple, deltas, is_hedged)
                fallback |= is_hedged & ((multiple != 0) @ deltas.any(axis=1))
                books, rows = np.nonzero((multiple != 0) & (is_hedged @ deltas.any(axis=1).T))
                legs = (mandate.tranches[row] for row in rows)
                self.on_delta.update(zip(books.tolist(), legs, strict=True))
        return Order(position, fallback)


def source_of(
    hedger: Hedger, mandates: Mapping[float, Mandate], plan: Pass, books: HeldBooks, paths: int
) -> Source:
    """Make the source of a hedger's targets, for a batch of so many `paths`."""
    if hedger.replay is not None:
        return ReplayedTrades(hedger.replay, Instruments.of(mandates))
    return AskedStrategy(hedger, mandates, books, plan.is_netted, paths)
