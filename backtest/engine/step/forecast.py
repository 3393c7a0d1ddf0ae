"""The variance that each target would leave if it were traded continuously and for free."""

import numpy as np

from backtest.accounting.hedge_error import PREDICTED
from backtest.arrays import Array, Lookup, dense
from backtest.compiled import kernel
from backtest.engine.step.dispatch import Targets
from backtest.engine.step.marks import Marks
from backtest.engine.step.trader import Trader
from backtest.models.shocks import Kind

Rates = dict[Trader, Array]
"""Discounted variance per year, from defaults and from spreads: (2, books, distinct states)."""


def variance_rates(marks: Marks, sold: Array, targets: Targets) -> Rates:
    """Return each trader's variance rates by the world's own shocks, whatever it believes.

    `sold` is (books, tranches).
    """
    snapshot = marks.snapshot
    shocks = snapshot.shocks
    assert shocks is not None
    books, tranches = sold.shape
    if books == tranches and (sold == np.eye(books)).all() and snapshot.is_running[:books].all():
        exposed = shocks.tranche
    else:
        running = shocks.tranche * snapshot.is_running[:tranches]
        exposed = dense(np.einsum("bt,kts->kbs", sold, running))
    discount = marks.ledger.discount(marks.states.time)
    is_spread = (shocks.pattern.kinds != Kind.DEFAULT).astype(np.int64)
    rates = {}
    for trader, order in targets.items():

        def tradable(trader: Trader = trader, shape: tuple = order.position.shape) -> np.ndarray:
            return np.broadcast_to(snapshot.is_live[trader.rows], shape)

        rows = tuple(trader.rows.tolist())
        problem = shocks.problem(snapshot.contracts, exposed, rows, tradable)
        rates[trader] = problem.residual_variance(shocks.rate, is_spread, order.position)
        rates[trader] *= discount**2
    return rates


def accrue(
    entries: Array, span: float, start: Rates, origin: Lookup, end: Rates, arrival: Lookup
) -> None:
    """Integrate over a step by the trapezoid rule. The lookups give each move's two states.

    At the last date there is no target, and the rate at the start stands for both.
    """
    for trader, rate in start.items():
        before = origin.take(rate)
        after = arrival.take(end[trader]) if end else before
        for side, into in enumerate(entries[PREDICTED, trader.index]):
            _add_mean(into, span, before[side], after[side])


@kernel
def _add_mean(out: Array, span: float, start: Array, end: Array) -> None:
    for book in range(len(out)):
        for move in range(out.shape[1]):
            out[book, move] += span * (start[book, move] + end[book, move]) / 2
