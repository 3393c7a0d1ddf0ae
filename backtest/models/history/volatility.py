"""Scale a history's moves to the volatility of the moment, as in filtered historical simulation.

The variance that is known after a move x is 0.94 × the variance before it + 0.06 × x².
"""

import numpy as np

from backtest.arrays import Array

MEMORY = 0.94
_FIRST_MOVES = 20  # whose mean square starts the average
_STALE = 0.01  # of the usual variance: first moves below it are unchanged quotes, and no calm


def next_variance(variance: Array, move: Array) -> Array:
    """Return the variance that is known after a `move`, from the one that was known before it."""
    return MEMORY * variance + (1 - MEMORY) * move**2


def volatilities(moves: Array) -> Array:
    """Return the volatility known before each of the `moves`, and then today's: (moves + 1,)."""
    first = np.mean(moves[:_FIRST_MOVES] ** 2)
    usual = np.mean(moves**2)
    variances = np.full(len(moves) + 1, first if first > _STALE * usual else usual)
    for day, move in enumerate(moves):
        variances[day + 1] = next_variance(variances[day], move)
    return np.sqrt(variances)


def path_volatilities(today: float, standardised: Array) -> Array:
    """Return each path's volatility before each of its `standardised` moves: (steps, paths)."""
    variances = np.full(standardised.shape, today**2)
    for step in range(1, len(standardised)):
        before = variances[step - 1]
        variances[step] = next_variance(before, np.sqrt(before) * standardised[step - 1])
    return np.sqrt(variances)
