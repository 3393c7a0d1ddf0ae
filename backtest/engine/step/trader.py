"""One hedger at work on a batch of paths: the position that it holds, and the one that it wants.

A strategy answers for the tranches of one maturity, each on its own. So a trader has a sleeve for
each maturity in its books, with its own copy of the strategy, and nets their answers.
"""

from collections.abc import Collection, Mapping
from typing import cast

import numpy as np

from backtest.accounting.hedge_error import Item
from backtest.arrays import Array, Bools, ContractIndex, Ints, Lookup, dense, identity, pick
from backtest.contracts.instruments import Cds
from backtest.engine.plan.passes import Pass
from backtest.engine.plan.study import Hedger, TradingRules
from backtest.engine.step.asking import Order, ask, own_copy
from backtest.engine.step.blotter import Blotter
from backtest.engine.step.marks import Marks
from backtest.engine.step.rules import RuleMemory, apply_rules
from backtest.engine.step.sleeves import Sleeve, handler_of, query_of, target_of
from backtest.engine.step.trading import Fill, Trades, execute
from backtest.engine.view.beliefs import KeptFits, Refitting
from backtest.engine.view.events import Coupon, Event, Maturity, Rebalance, Start
from backtest.engine.view.mandate import Mandate
from backtest.engine.view.query import Query
from backtest.engine.view.strategy import overrides


class Trader:
    def __init__(self, hedger: Hedger, place: int, plan: Pass, cohorts: int) -> None:
        self.hedger = hedger
        self.place = place  # among the pass's hedgers
        self.follows_paths = hedger.follows_paths
        self._plan = plan
        self.misses: dict[float, Array] = {}  # of the date's fits, by maturity: (moves,)
        mandates = plan.periods[0].mandates[place]
        paths = cohorts if self.follows_paths else 0
        self._keeps_answers = plan.is_netted or hedger.rules.changes_answers
        self._sleeves: dict[float, Sleeve] = {}
        for maturity, mandate in mandates.items():
            tranches = len(mandate.tranches)
            instruments = len(mandate.instruments)
            self._sleeves[maturity] = Sleeve(
                strategy=own_copy(hedger),
                mandate=mandate,
                wanted=np.zeros((tranches, instruments, paths if self._keeps_answers else 0)),
                gains=np.zeros((tranches + instruments, paths)),
                fits=KeptFits(cast(Refitting, hedger.belief), paths) if hedger.keeps_fits else None,
            )
        self._take_up(mandates)
        self.held = np.zeros((len(plan.books), len(self.rows), cohorts))
        self.fell_back: Bools | None = None  # (books, cohorts), once any fallback has applied
        self.is_stale = False  # whether the book has changed since the last answer
        self._blotter = Blotter(hedger.trades, self.instruments) if hedger.trades else None
        self.memory = (
            RuleMemory(hedger.rules, (len(plan.books), len(self.rows), cohorts))
            if RuleMemory.is_needed(hedger.rules)
            else None
        )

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
        # One lot of each name makes so many lots of the CDS that stands for them all.
        names = [isinstance(c, Cds) and c.reference == "names" for c in self.instruments]
        per_lot = np.where(names, self._plan.names, 1)[:, None]
        self._lots = self.hedger.rules.lot / self._plan.notionals[:, None, None] * per_lot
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
        old_slots = self._slots
        self._take_up(mandates)
        if self.memory is not None:
            successors = np.zeros((len(self.instruments), len(before)))
            for maturity, slots in self._slots.items():
                successors[:, old_slots[maturity]] = 0.0
                successors[slots, old_slots[maturity]] = 1.0
            self.memory.follow(successors)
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
        if self._blotter is not None:
            position = self._blotter.position(float(marks.states.time[0]))
            return self._ruled(Order(position.reshape(1, -1, 1)))
        states = identity(len(marks.states))
        answers: dict[float, Order] = {}
        for maturity, sleeve in self._sleeves.items():
            if answers and not self._plan.sold[:, sleeve.mandate.tranche_rows].any():
                continue  # a book of trades holds nothing of this maturity just now
            query = Query(marks.snapshot, sleeve.mandate, states)
            answer = ask(self.hedger.name, query, event, target_of(sleeve), may_hold=False)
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
            held = pick(sleeve.wanted if self._keeps_answers else self.held, paths.places)
            handle = handler_of(sleeve, kind, trades.event, paths, held, details)
            query = query_of(sleeve, trades, may_refit=kind in (Start, Rebalance))
            answer = ask(self.hedger.name, query, trades.event, handle, may_hold=True)
            if answer is not None:
                answers[maturity] = answer
                if kind in (Start, Rebalance):
                    self._note_miss(maturity, query, query.states)
        is_stale = self.is_stale and kind is Rebalance
        self.is_stale &= not is_stale
        if not (answers or is_stale):
            return None
        if not self._keeps_answers:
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
        return apply_rules(order, self.hedger.rules, self._lots)

    def trade(self, order: Order | None, trades: Trades, entries: Array) -> Fill | None:
        """With no `order`, an earlier one may still be due."""
        if (
            self._blotter is not None
            and self.hedger.rules == TradingRules()
            and trades.event != "exit"
        ):
            return self.trade_as_recorded(trades.marks, entries)
        if self.memory is None or trades.event == "exit":
            return (
                None
                if order is None
                else self._execute(order, trades, entries, self.hedger.rules.band)
            )
        paths = trades.moves
        target = None if order is None else trades.asked.take(order.position)
        target = self.memory.decide(target, paths, trades.event in ("start", "rebalance"))
        if target is None:
            return None
        snapshot = trades.marks.snapshot
        spread = trades.priced.take(snapshot.index_spread(max(self.maturities)))
        market = (spread, trades.priced.take(snapshot.states.defaults))
        held = pick(self.held, paths.places)
        position = self.memory.allowed(target, held, paths, market, self._lots)
        flags = (
            None if order is None or order.fallback is None else trades.asked.take(order.fallback)
        )
        trades = trades._replace(asked=identity(len(paths)))
        fill = self._execute(Order(dense(position), flags), trades, entries, band=0.0)
        self.memory.note_trade((fill.bought != 0).any(axis=1), paths, market)
        return fill

    def trade_as_recorded(self, marks: Marks, entries: Array) -> Fill | None:
        """The date's trades that were really done, at their own prices. There is one path."""
        if self._blotter is None or self.hedger.rules != TradingRules():
            return None
        if (done := self._blotter.on(marks, self.rows)) is None:
            return None
        self.held[0, :, 0] = self._blotter.position(float(marks.states.time[0]))
        entries[Item.COST] += done.cost.sum()
        entries[Item.TURNOVER] += done.gross.sum()
        return Fill(done.bought.reshape(1, -1, 1), self.held.copy(), done.cost.reshape(1, -1, 1))

    def _execute(self, order: Order, trades: Trades, entries: Array, band: float) -> Fill:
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
        bought = execute(self.held, order.position, self.rows, band, trades, entries)
        return Fill(bought, order.position, asked=trades.asked)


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
