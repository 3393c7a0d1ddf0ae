"""A hedger's copy of its strategy for the tranches of one maturity, and how it is asked."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array, Lookup, identity, read_only
from backtest.engine.step.trading import Trades
from backtest.engine.view.beliefs import KeptFits
from backtest.engine.view.events import Event, Rebalance, Start
from backtest.engine.view.mandate import Mandate
from backtest.engine.view.market import Market
from backtest.engine.view.query import Query
from backtest.engine.view.strategy import Answer, Strategy


class Learnt(NamedTuple):
    """This is a strategy as its past has left it, with the gains that it was shown."""

    strategy: Strategy
    gains: Array  # (tranches + instruments, paths)


@dataclass(eq=False)
class Sleeve:
    """The last five are kept only for a strategy that follows paths."""

    strategy: Strategy
    mandate: Mandate
    wanted: Array  # what it last answered, within a book: (tranches, instruments, paths)
    stand_in: Array  # the copula delta where that answer left a leg idle, in the same shape
    gains: Array  # since the start: (tranches + instruments, paths)
    fits: KeptFits | None
    has_past: bool = False  # if so, its strategy has already started


def query_of(sleeve: Sleeve, trades: Trades, may_refit: bool) -> Query:
    snapshot = trades.marks.snapshot
    if sleeve.fits is None:
        return Query(snapshot, sleeve.mandate, trades.priced)
    # Paths in one state may have different fits, so each is shown a state of its own.
    states = trades.priced.places
    kept = sleeve.fits.read(snapshot, sleeve.mandate, trades.moves.places, states, may_refit)
    return Query(snapshot.at(states), sleeve.mandate, identity(len(states)), kept)


def target_of(sleeve: Sleeve) -> Callable[[Market], Answer]:
    return lambda market: sleeve.strategy.target(market)


def handler_of(
    sleeve: Sleeve,
    kind: type[Event],
    event: str,
    paths: Lookup,
    held: Array,
    details: tuple[np.ndarray, ...],
) -> Callable[[Market], Answer]:
    if kind is Start and sleeve.has_past:
        kind = Rebalance
        event = "rebalance"
    if kind is Rebalance:
        details = tuple(np.split(read_only(sleeve.gains), [len(sleeve.mandate.tranches)]))
    handler = getattr(sleeve.strategy, "on_" + event.replace(" ", "_"))
    return lambda market: handler(kind(read_only(paths.places), market, read_only(held), *details))
