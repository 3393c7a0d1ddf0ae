"""The protocol that every strategy follows."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from backtest.arrays import Bools
from backtest.engine.view.events import Coupon, Default, Maturity, Rebalance, SpreadMove, Start
from backtest.engine.view.market import Market


class Target(NamedTuple):
    """A position, and where it comes from a fallback rule: (tranches, states). Runs count those."""

    position: ArrayLike
    fallback: Bools


Answer = ArrayLike | Target | None

_HANDLERS = (
    "on_start",
    "on_spread_move",
    "on_default",
    "on_coupon",
    "on_maturity",
    "on_rebalance",
)


class Strategy:
    """Turns markets, or events, into positions.

    A position is protection bought per unit of tranche notional, of `market.shape`:
    (tranches, instruments, states). Any axis may have length one, and a number stands for all.

    Override `target` alone if the position depends on the market only. Paths in the same state
    then share one call. Override any `on_…` handler to follow each path: every batch of paths
    gets its own deep copy of the strategy, and a handler answers with a position or None to hold.

    A strategy always answers tranche by tranche. For a book, the engine nets those answers.
    """

    needs_shocks = False
    """True if it reads `market.shocks`, which only worlds with a model of their dynamics offer."""

    needs_chain = False
    """True if it reads `market.ahead`, which only contagion and local-intensity models offer."""

    maturities: int | None = None
    """How many CDS maturities per reference it works with; None for any number."""

    takes_one_instrument = False
    """True if a scenario may give it only one kind of instrument."""

    needs_spread_moves = False
    """True if it holds nothing where spreads never move, which the run then says."""

    looks_back = False
    """True if its handlers learn from the dates that they see.

    With `model.warm_up` it then starts that much earlier, and rebalances on the run's first date.
    """

    learns_from_quotes_alone = False
    """True if it answers every rebalancing, and learns only where one of its tranches is quoted.

    It is then spared the other dates on which its answer is not needed. Subclasses do not inherit
    this, since they may learn more.
    """

    never_trades = False
    """True if it leaves the book unhedged, so that other strategies are measured against it."""

    is_yardstick = False
    """True if it is optimal by construction when it has the world's own model.

    Other strategies' errors are then given as multiples of its error, and it is not ranked.
    """

    rebalance_on_default = False
    """The scenario sets this."""

    @property
    def policy_aversion(self) -> float | None:
        """Return the risk aversion at which it follows the cost-optimal policy, if it does.

        The run then reports that policy's bands and exact error as this strategy's.
        """
        return None

    def target(self, market: Market) -> ArrayLike | Target:
        """The position wanted in each state: (tranches, instruments, states).

        For half the copula delta, say: `return market.sold * market.copula().delta.ratio / 2`.
        """
        return np.zeros((1, 1, 1))

    def on_start(self, event: Start) -> Answer:
        """The first position, (tranches, instruments, paths). By default, the `target`."""
        return self.target(event.market)

    def on_spread_move(self, event: SpreadMove) -> Answer:
        """A position for the paths whose spreads moved, or None to hold."""
        return None

    def on_default(self, event: Default) -> Answer:
        """A position for the paths that met a default, or None to hold."""
        return self.target(event.market) if self.rebalance_on_default else None

    def on_coupon(self, event: Coupon) -> Answer:
        """A position for every path, or None to hold."""
        return None

    def on_maturity(self, event: Maturity) -> Answer:
        """A last look. The answer is checked and then ignored, as every position is closed."""
        return None

    def on_rebalance(self, event: Rebalance) -> Answer:
        """A position for every path, or None to hold. By default, the `target`."""
        return self.target(event.market)


def overrides(strategy: Strategy, handler: str) -> bool:
    return getattr(type(strategy), handler) is not getattr(Strategy, handler)


def answers_as(strategy: Strategy, base: type[Strategy]) -> bool:
    """Tell whether a strategy handles every event with the methods of its `base` class."""
    return all(getattr(type(strategy), name) is getattr(base, name) for name in _HANDLERS)


def follows_paths(strategy: Strategy) -> bool:
    return any(overrides(strategy, handler) for handler in _HANDLERS)
