"""What happens to a batch of paths.

Events at one instant come in the order spread move, default, coupon, maturity, rebalance. A
default strictly between two dates comes at its own time, before all events of the later date.
"""

from dataclasses import dataclass

from backtest.arrays import Array, Bools, Ints
from backtest.engine.view.market import Market


@dataclass(frozen=True)
class Event:
    """`market` and `held` have one state for each of `paths`."""

    paths: Ints  # places in the batch that `Start` announced
    market: Market
    held: Array  # protection bought: (tranches, instruments, paths)


@dataclass(frozen=True)
class Start(Event):
    """The first date, for every path of the batch."""


@dataclass(frozen=True)
class SpreadMove(Event):
    """Spreads have moved since the last date on these paths."""


@dataclass(frozen=True)
class Default(Event):
    """One name or several have just defaulted on each of these paths."""

    names: Bools  # (names, paths)


@dataclass(frozen=True)
class Coupon(Event):
    """The tranches pay a quarterly coupon."""


@dataclass(frozen=True)
class Maturity(Event):
    """The last date. Whatever the answer, every position is then closed."""


@dataclass(frozen=True)
class Rebalance(Event):
    """A scheduled date to trade, or one on which a CDS was replaced.

    The gains are a protection buyer's since the start, discounted, per unit of each contract.
    """

    tranche_gains: Array  # (tranches, paths)
    cds_gains: Array  # (instruments, paths)
