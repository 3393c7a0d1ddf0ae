"""One hedger at work on a batch of paths: asking its strategy, and trading to the answer."""

import copy
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from backtest.accounting.accounts import Item
from backtest.arrays import Array, Bools, Ints, dense, pick
from backtest.compiled import kernel
from backtest.engine.market import Access, Market
from backtest.engine.strategy import Answer, Target, follows_paths
from backtest.engine.study import Hedger
from backtest.errors import StrategyError

_LARGEST_POSITION = 1e12


class Order(NamedTuple):
    """A checked answer."""

    position: Array  # (tranches, instruments, states)
    fallback: Bools | None = None  # (tranches, states)


class Prices(NamedTuple):
    """What trading a unit of each CDS of the book means in each state: (cds, states)."""

    notional: Array  # zero once it has expired or its name has died
    cost: Array


class Seat:
    def __init__(self, hedger: Hedger, access: Access, tranches: int, cohorts: int) -> None:
        self.hedger, self.access = hedger, access
        try:
            self.strategy = copy.deepcopy(hedger.strategy)
        except Exception as error:
            raise StrategyError(f"strategy {hedger.name!r} cannot be copied: {error}") from error
        self.strategy.rebalance_on_default = hedger.on_default
        self.follows_paths = follows_paths(self.strategy)
        self.held = np.zeros((tranches, len(access.columns), cohorts))
        self.variance: Array | None = None  # a year, of its target in each state
        self.fell_back: Bools | None = None  # (tranches, cohorts), once any fallback has applied

    def regroup(self, cohorts: Ints) -> None:
        self.held = pick(self.held, cohorts)
        if self.fell_back is not None:
            self.fell_back = pick(self.fell_back, cohorts)

    @property
    def columns(self) -> Ints:
        return np.array(self.access.columns)

    def ask(
        self, method: Callable[[Any], Answer], argument: object, market: Market, event: str
    ) -> Order | None:
        """Call the strategy, and blame it by name, date and event for whatever goes wrong."""
        try:
            answer = method(argument)
            if answer is None and argument is not market:
                return None
            return self._checked(answer, market)
        except MemoryError:
            raise
        except Exception as error:
            when = market._snapshot.world.conventions.describe(float(market.time.min()))
            raise StrategyError(
                f"strategy {self.hedger.name!r}, at {when}, on the {event} event: {_cause(error)}"
            ) from error

    def _checked(self, answer: Answer, market: Market) -> Order:
        answer, fallback = answer if isinstance(answer, Target) else (answer, None)
        position, shape = np.asarray(answer), market.shape
        if position.dtype.kind not in "fiub":
            raise StrategyError(f"it answered with {type(answer).__name__}, not with numbers")
        fits = all(n in (1, want) for n, want in zip(position.shape, shape, strict=False))
        if position.ndim not in (0, 3) or not fits:
            raise StrategyError(
                f"it answered with shape {position.shape}, where (tranches, instruments, states) "
                f"is {shape}"
            )
        if not _is_sane(position := dense(position, shape)):
            raise StrategyError("it answered with NaN, or with an infinite or absurd position")
        flags = [*market._damped, *([] if fallback is None else [np.asarray(fallback, dtype=bool)])]
        if self.access.model is not None:
            flags.append(pick(~market._snapshot.believed(self.access.model)[1], market._states))
        if self.access.max_position < np.inf:
            excess = np.abs(position).max(axis=1) / self.access.max_position
            position = position / np.maximum(excess, 1.0)[:, None]
            flags.append(excess > 1)
        fallback = np.zeros(shape[::2], dtype=bool) if flags else None
        for each in flags:
            fallback |= each
        return Order(position, fallback)

    def trade(
        self,
        order: Order,
        asked: Ints,
        prices: Prices,
        priced: Ints,
        moves: Ints,
        items: Array,
        in_line: bool,
    ) -> Array:
        """Trade each of `moves` in turn, and give what was bought: (tranches, instruments, trades).

        `asked` and `priced` are each trade's state in the order and in the prices. `items` is
        this seat's part of the date's page: (items, tranches, moves). `in_line` says that all
        three lists just count up from zero.
        """
        if order.fallback is not None and order.fallback.any():
            tranche, trade = np.nonzero(order.fallback[:, asked])
            np.add.at(items[Item.FALLBACKS], (tranche, moves[trade]), 1.0)
            if self.fell_back is None:
                self.fell_back = np.zeros(self.held.shape[::2], dtype=bool)
        if self.fell_back is not None:
            self.fell_back[:, moves] = False if order.fallback is None else order.fallback[:, asked]
        return _trade(
            self.held,
            order.position,
            self.columns,
            prices,
            (asked, priced, moves),
            in_line,
            float(self.hedger.band),
            items[Item.COST],
            items[Item.TURNOVER],
        )


def _cause(error: Exception) -> str:
    if isinstance(error, StrategyError):
        return str(error)
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames[1:] if frame.filename != __file__]
    own = [frame for frame in own if not frame.filename.endswith("engine/strategy.py")]
    where = f" ({own[0].filename}, line {own[0].lineno})" if own else ""
    return f"it raised {type(error).__name__}: {error}{where}"


@kernel
def _is_sane(position: Array) -> bool:
    sizes, sane = position.ravel(), 0
    for place in range(len(sizes)):
        sane += 1 if abs(sizes[place]) < _LARGEST_POSITION else 0
    return sane == len(sizes)


@kernel
def _size(wanted: float, held: float, notional: float, band: float) -> tuple[float, float]:
    """The position after a trade, and what was bought."""
    wanted = wanted if notional > 0 else 0.0
    after = wanted if abs(wanted - held) > band * abs(wanted) else held
    return after, after - held


@kernel
def _trade(
    held: Array,
    target: Array,
    columns: Ints,
    prices: Prices,
    places: tuple[Ints, Ints, Ints],
    in_line: bool,
    band: float,
    cost: Array,
    turnover: Array,
) -> Array:
    """Trades `in_line` need no `places`, so their loop vectorises."""
    asked, priced, moves = places
    bought = np.empty((held.shape[0], held.shape[1], len(moves)))
    for tranche in range(held.shape[0]):
        paid, turned = cost[tranche], turnover[tranche]
        for each, column in enumerate(columns):
            own, wanted, sizes = held[tranche, each], target[tranche, each], bought[tranche, each]
            notional, price = prices.notional[column], prices.cost[column]
            if in_line:
                for at in range(len(sizes)):
                    own[at], sizes[at] = _size(wanted[at], own[at], notional[at], band)
                for at in range(len(sizes)):
                    paid[at] += abs(sizes[at]) * price[at]
                    turned[at] += abs(sizes[at]) * notional[at]
                continue
            for trade in range(len(sizes)):
                move, state = np.uint32(moves[trade]), np.uint32(priced[trade])
                goal = wanted[np.uint32(asked[trade])]
                own[move], sizes[trade] = _size(goal, own[move], notional[state], band)
                paid[move] += abs(sizes[trade]) * price[state]
                turned[move] += abs(sizes[trade]) * notional[state]
    return bought
