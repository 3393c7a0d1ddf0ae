"""The protocol of a strategy whose trades are given in advance, and the positions they make."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from backtest.arrays import Array
from backtest.contracts.book import Trade
from backtest.contracts.instruments import Cds, Tranche
from backtest.contracts.schedule import SAME_TIME
from backtest.engine.view.strategy import Strategy


class TradeLog:
    """Trades in order of time, summed into positions in some contracts."""

    def __init__(self, trades: Sequence[Trade], contracts: Sequence[Cds | Tranche]) -> None:
        self.trades = tuple(trades)
        self.contracts = tuple(contracts)
        slot_of = {contract: slot for slot, contract in enumerate(contracts)}
        self._slots = np.array([slot_of[trade.contract] for trade in trades], dtype=np.int64)
        self._times = np.array([trade.time for trade in trades])
        self._bought = np.array([trade.bought for trade in trades])

    def _count_until(self, time: float) -> int:
        return int(np.searchsorted(self._times, time + SAME_TIME))

    def position(self, time: float) -> Array:
        """Return the protection bought after that date's trades: (contracts,).

        A position that has been closed is exactly zero, whatever rounding its sum leaves.
        """
        so_far = slice(self._count_until(time))
        slots = self._slots[so_far]
        net = np.bincount(slots, self._bought[so_far], len(self.contracts))
        gross = np.bincount(slots, np.abs(self._bought[so_far]), len(self.contracts))
        return np.where(np.abs(net) > 1e-13 * gross, net, 0.0)

    def on(self, time: float) -> list[tuple[int, Trade]]:
        """List that date's trades, each with its contract's slot among the `contracts`."""
        todays = range(self._count_until(time - 2 * SAME_TIME), self._count_until(time))
        return [(int(self._slots[number]), self.trades[number]) for number in todays]


class Replay(Strategy, ABC):
    """A strategy that hedges one whole book with given trades, and not tranche by tranche.

    It names its own contracts, which are never rolled or replaced. Its trades are done at their
    own prices, unless trading rules change them: then its positions are targets like any other.
    """

    @abstractmethod
    def of(self, trades: Sequence[Trade]) -> "Replay":
        """Return a copy that does these trades, which are per unit of its book."""

    @property
    @abstractmethod
    def trades(self) -> tuple[Trade, ...]:
        """Return its trades in order of time."""

    @property
    def contracts(self) -> tuple[Cds | Tranche, ...]:
        """Return each contract that it ever trades, in the order of their first trades."""
        return tuple(dict.fromkeys(trade.contract for trade in self.trades))
