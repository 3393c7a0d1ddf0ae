"""Trading rules: the step between what a strategy wants for a book and what is traded.

They apply to the book's net position, in the order scale, lag, trigger, no-trade band, largest
position and lot. The band lies around the target as far as the largest position allows it, so no
position is ever left beyond that.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from backtest.arrays import Array, Bools, Ints, Lookup, pick
from backtest.compiled import inner
from backtest.contracts.instruments import Cds, Tranche
from backtest.engine.plan.study import TradingRules
from backtest.engine.step.asking import Order

_ROUNDING = 1e-8


def lot_sizes(
    rules: TradingRules, instruments: Sequence[Cds | Tranche], notionals: Array, names: int
) -> Array:
    """Return a lot per unit of each book's notional: (books, instruments, 1).

    One lot of each of the pool's `names` makes so many lots of the CDS that stands for them all.
    """
    is_all_names = [isinstance(one, Cds) and one.reference == "names" for one in instruments]
    per_lot = np.where(is_all_names, names, 1)[:, None]
    return rules.lot / notionals[:, None, None] * per_lot


def apply_rules(order: Order, rules: TradingRules, lots: Array) -> Order:
    """Return the order after the rules that look at the target alone.

    `lots` is (books, instruments, 1).
    """
    position, fallback = order
    if rules.scale != 1:
        position = position * rules.scale
        fallback = fallback if rules.scale else None
    if rules.max_position is not None:
        position, is_cut = _within(position, rules.max_position)
        fallback = is_cut if fallback is None else fallback | is_cut
    if rules.lot and not rules.band:  # with a band, only a trade is rounded
        position = _in_lots(position, rules, lots)
    return Order(position, fallback)


def _within(position: Array, limit: float) -> tuple[Array, Bools]:
    """Return the position within the `limit`, and where it was cut: (books, states).

    All legs come down together, which keeps the hedge's proportions.
    """
    largest = np.abs(position).max(axis=1)
    if limit == 0:
        return np.zeros_like(position), largest > 0
    excess = largest / limit
    return position / np.maximum(excess, 1.0)[:, None], excess > 1


def _in_lots(position: Array, rules: TradingRules, lots: Array) -> Array:
    """The nearest whole number of them that is within the largest position."""
    most = np.inf if rules.max_position is None else np.floor(rules.max_position / lots + 1e-9)
    return np.clip(np.round(position / lots), -most, most) * lots


@inner
def after_trade(wanted: float, held: float, notional: float, band: float) -> float:
    """One leg's position, after the no-trade band."""
    wanted = wanted if notional > 0 else 0.0
    return wanted if abs(wanted - held) > band * abs(wanted) else held


class RuleMemory:
    """The rules that look at each path's past. Arrays end with the paths."""

    def __init__(self, rules: TradingRules, shape: tuple[int, ...]) -> None:
        """`shape` is (books, instruments, paths)."""
        self._rules = rules
        self._decided = np.zeros(shape)  # the latest target
        self._waiting = deque(np.zeros(shape) for _ in range(rules.lag))
        self._spread = np.full(shape[::2], np.nan)  # at the last trade; NaN allows the next
        self._defaults = np.zeros(shape[::2], dtype=np.int64)

    @staticmethod
    def is_needed(rules: TradingRules, limit_moves: bool = False) -> bool:
        """Return whether the rules need it. A limit moves if it follows the size of the book."""
        may_outgrow = limit_moves and rules.max_position is not None
        return bool(rules.lag or rules.trigger or (rules.band and (rules.lot or may_outgrow)))

    def start_from(self, held: Array) -> None:
        """Keep what is `held` (books, instruments, paths) until the first target is due."""
        for target in (self._decided, *self._waiting):
            target[:] = held

    def limit_to(self, max_position: float | None) -> None:
        """Take up the largest position that the book's present size allows."""
        self._rules = replace(self._rules, max_position=max_position)

    def decide(self, target: Array | None, paths: Lookup, is_rebalancing: bool) -> Array | None:
        """The target that is due now on these paths, if any. A new `target` may have to wait."""
        if target is not None:
            self._decided[..., paths.places] = target
        if not self._rules.lag:
            return pick(self._decided, paths.places) if is_rebalancing else target
        if not is_rebalancing:
            return None
        self._waiting.append(self._decided.copy())
        return self._waiting.popleft()

    def allowed(
        self, target: Array, held: Array, paths: Lookup, market: tuple[Array, Ints], lots: Array
    ) -> Array:
        """Return the position after the trigger, the band and the lot.

        `market` has the spread and the defaults.
        """
        rules = self._rules
        limit = np.inf if rules.max_position is None else rules.max_position * (1 + _ROUNDING)
        if np.abs(target).max(initial=0.0) > limit:  # the book has shrunk since it was decided
            target, _ = _within(target, rules.max_position or 0.0)
        keeps = np.abs(target - held) <= rules.band * np.abs(target)
        if rules.trigger:
            spread, defaults = market
            last = pick(self._spread, paths.places)
            is_quiet = np.abs(spread - last) < rules.trigger * last * (1 - 1e-12)
            keeps |= (is_quiet & (defaults == pick(self._defaults, paths.places)))[:, None]
        keeps &= np.abs(held) <= limit
        return np.where(keeps, held, _in_lots(target, rules, lots) if rules.lot else target)

    def note_trade(self, has_traded: Bools, paths: Lookup, market: tuple[Array, Ints]) -> None:
        """`has_traded` is (books, paths)."""
        book, column = np.nonzero(has_traded)
        self._spread[book, paths.places[column]] = market[0][column]
        self._defaults[book, paths.places[column]] = market[1][column]

    def release(self) -> None:
        """Let the next trade through the trigger, as the book or its instruments have changed."""
        self._spread[:] = np.nan

    def follow(self, successors: Array) -> None:
        """Hand each waiting target to its contract's successor: (new, old) instruments."""
        self._decided = successors @ self._decided
        self._waiting = deque(successors @ target for target in self._waiting)
        self.release()
