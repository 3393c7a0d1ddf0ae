"""Trading rules: the step between what a strategy wants for a book and what is traded.

They apply to the book's net position. `max_position` caps the target, and the no-trade band then
lies around that capped target, so no position is ever left beyond the cap.
"""

import numpy as np

from backtest.compiled import inner
from backtest.engine.plan.study import TradingRules
from backtest.engine.step.asking import Order


def ruled(order: Order, rules: TradingRules) -> Order:
    """After the rules that look at the target alone."""
    if rules.max_position is None:
        return order
    # All legs come down together, which keeps the hedge's proportions.
    excess = np.abs(order.position).max(axis=1) / rules.max_position
    fallback = excess > 1 if order.fallback is None else order.fallback | (excess > 1)
    return Order(order.position / np.maximum(excess, 1.0)[:, None], fallback)


@inner
def after_trade(wanted: float, held: float, notional: float, band: float) -> float:
    """One leg's position, after the rules that look at what is held."""
    wanted = wanted if notional > 0 else 0.0
    return wanted if abs(wanted - held) > band * abs(wanted) else held
