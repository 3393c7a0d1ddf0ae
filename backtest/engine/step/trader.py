"""One hedger at work on a batch of paths.

A trader joins three things. Its source (`sources.py`) says what position is wanted. Its rules
(`rules.py`) say how much of that may be traded now. Its position (`trading.py`) does the trade and
pays for it.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from backtest.arrays import Array, Bools, ContractIndex, Lookup, dense, identity, pick
from backtest.contracts.instruments import Cds, Tranche
from backtest.engine.plan.passes import Pass
from backtest.engine.plan.study import Hedger, TradingRules
from backtest.engine.step.asking import Order
from backtest.engine.step.books import HeldBooks
from backtest.engine.step.instruments import Instruments
from backtest.engine.step.marks import Marks
from backtest.engine.step.rules import RuleMemory, apply_rules, lot_sizes
from backtest.engine.step.sources import source_of
from backtest.engine.step.trading import Fill, Position, Trades
from backtest.engine.view.events import Event
from backtest.engine.view.mandate import Mandate


class Trader:
    def __init__(
        self, hedger: Hedger, index: int, plan: Pass, books: HeldBooks, cohorts: int
    ) -> None:
        self.hedger = hedger
        self.index = index  # among the pass's hedgers
        self.follows_paths = hedger.follows_paths
        self._plan = plan
        self._books = books
        mandates = plan.periods[0].mandates[index]
        self.source = source_of(hedger, mandates, plan, books, cohorts)
        self.position = Position(Instruments.of(mandates), len(plan.books), cohorts)
        for slot, contract in enumerate(self.instruments):
            self.position.held[:, slot] = hedger.held.get(contract, 0.0)
        self._lots = lot_sizes(hedger.rules, self.instruments, plan.notionals, plan.names)
        self.memory: RuleMemory | None = None
        if RuleMemory.is_needed(hedger.rules, plan.is_sized_by_trades):
            self.memory = RuleMemory(hedger.rules, self.held.shape)
            self.memory.start_from(self.held)
        # A rule would change the trades, and then their own prices would not apply.
        self._uses_own_prices = self.source.has_own_prices and hedger.rules == TradingRules()

    @property
    def _rules(self) -> TradingRules:
        """Return its rules, with the largest position that the books' present size allows."""
        rules = self.hedger.rules
        if rules.max_position is None:
            return rules
        return replace(rules, max_position=rules.max_position * self._books.size)

    @property
    def held(self) -> Array:
        """Return the protection bought: (books, instruments, cohorts)."""
        return self.position.held

    @property
    def instruments(self) -> tuple[Cds | Tranche, ...]:
        return self.position.instruments.contracts

    @property
    def rows(self) -> ContractIndex:
        """Return each instrument's row among the period's contracts."""
        return self.position.instruments.rows

    @property
    def maturities(self) -> Collection[float]:
        """Return the maturities of the tranches that it still hedges."""
        return self.position.instruments.slots.keys()

    def leaving(self, mandates: Mapping[float, Mandate]) -> Bools:
        """Flag the instruments that the next period's `mandates` no longer have: (instruments,)."""
        kept = {instrument for mandate in mandates.values() for instrument in mandate.instruments}
        return np.array([instrument not in kept for instrument in self.instruments])

    def begin_period(self, mandates: Mapping[float, Mandate]) -> None:
        """Take up the next period's instruments."""
        instruments = Instruments.of(mandates)
        if self.memory is not None:
            self.memory.follow(instruments.succeeding(self.position.instruments))
        self.position.carry_into(instruments)
        self.source.begin_period(mandates, instruments)
        plan = self._plan
        self._lots = lot_sizes(self.hedger.rules, self.instruments, plan.notionals, plan.names)

    def note_book_change(self) -> None:
        """Hedge the books' new holdings at the next rebalancing, whatever the trigger says."""
        self.source.note_book_change()
        if self.memory is not None:
            self.memory.release()

    def target(self, marks: Marks, event: str) -> Order:
        """Return the order in each distinct state, for a hedger who looks at the market alone."""
        return apply_rules(self.source.target(marks, event), self._rules, self._lots)

    def answer(
        self, kind: type[Event], trades: Trades, maturities: Collection[float], *details: Bools
    ) -> Order | None:
        """Return a path follower's order for each of the `trades`, or None if it holds."""
        return self._after_rules(self.source.answer(kind, trades, maturities, self.held, details))

    def standing_order(self, paths: Lookup) -> Order | None:
        """Return the order that a path follower's last answers come to."""
        return self._after_rules(self.source.standing_order(paths))

    def _after_rules(self, order: Order | None) -> Order | None:
        return None if order is None else apply_rules(order, self._rules, self._lots)

    def trade(self, order: Order | None, trades: Trades, entries: Array) -> Fill | None:
        """Trade towards the `order`. Without one, an earlier order may still be due."""
        if trades.event != "exit":
            if self._uses_own_prices:
                return self.trade_at_own_prices(trades.marks, entries)
            if self.memory is not None:
                return self._trade_with_memory(self.memory, order, trades, entries)
        if order is None:
            return None
        return self.position.trade_to(order, trades, entries, self.hedger.rules.band)

    def trade_at_own_prices(self, marks: Marks, entries: Array) -> Fill | None:
        """Do the date's trades that the source has priced itself, if there are any."""
        fills = self.source.fills(marks) if self._uses_own_prices else None
        return None if fills is None else self.position.enter(fills, entries)

    def _trade_with_memory(
        self, memory: RuleMemory, order: Order | None, trades: Trades, entries: Array
    ) -> Fill | None:
        """Trade what the lag, the trigger, the band and the lot let through on each path."""
        paths = trades.moves
        target = None if order is None else trades.asked.take(order.position)
        target = memory.decide(target, paths, trades.event in ("start", "rebalance"))
        if target is None:
            return None
        snapshot = trades.marks.snapshot
        spread = trades.priced.take(snapshot.index_spread(self._books.longest(self.maturities)))
        market = (spread, trades.priced.take(snapshot.states.defaults))
        memory.limit_to(self._rules.max_position)
        allowed = memory.allowed(target, pick(self.held, paths.places), paths, market, self._lots)
        fallback = None
        if order is not None and order.fallback is not None:
            fallback = trades.asked.take(order.fallback)
        by_path = trades._replace(asked=identity(len(paths)))
        fill = self.position.trade_to(Order(dense(allowed), fallback), by_path, entries, band=0.0)
        memory.note_trade((fill.bought != 0).any(axis=1), paths, market)
        return fill


def net_exposure(sold: Array, contracts: int, positions: Mapping[Trader, Array]) -> Array:
    """Return protection bought, net of what the books `sold`: (traders, books, contracts, states).

    `sold` is (books, tranches), and each trader's position (books, instruments, states).
    """
    states = next(iter(positions.values())).shape[-1]
    exposure = np.zeros((len(positions), len(sold), contracts, states))
    exposure[:, :, : sold.shape[1]] -= sold[:, :, None]
    for trader, position in positions.items():
        exposure[trader.index][:, trader.rows] += position
    return exposure
