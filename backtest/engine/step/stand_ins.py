"""The copula delta stands in for a leg of a book that its strategy cannot hedge yet.

A book's legs often offset, so that hedging only some of them can add to its risk. A leg is idle
where its strategy holds nothing for it and calls that a fallback.
"""

import numpy as np

from backtest.arrays import Array, Bools
from backtest.contracts.instruments import Cds
from backtest.engine.step.asking import Order, ask
from backtest.engine.view.market import Market
from backtest.engine.view.query import Query


def idle_legs(answer: Order) -> Bools:
    """Flag the tranches that the answer gives up on: (tranches, states)."""
    if answer.fallback is None:
        return np.zeros(answer.position.shape[::2], dtype=bool)
    return answer.fallback & ~answer.position.any(axis=1)


def copula_deltas(name: str, query: Query, event: str) -> Array:
    """Return each tranche's delta in the strategy's instruments: (tranches, instruments, states).

    The copula cannot choose among several maturities of one reference, and then gives none.
    """
    references = [one.reference for one in query.mandate.instruments if isinstance(one, Cds)]
    if len(set(references)) < len(references):
        return np.zeros(Market(query).shape)
    answer = ask(name, query, event, _delta, may_hold=False)
    assert answer is not None
    return answer.position


def _delta(market: Market) -> Array:
    return market.sold * market.copula().delta.ratio
