"""A chain's spread factor, made from one number: the index spread's yearly relative volatility.

The levels rise in even steps of their logarithm, and the jump rate is such that they span a few
standard deviations over the tranches' life. The spread need not move in proportion to the factor,
so the step is then set by trial, and the chain is fitted again each time.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from backtest.models.chain.backward import Factor

Fitted = TypeVar("Fitted")

_NEAR_ENOUGH = 0.02  # as a share of the volatility
_WIDEST_STEP = 1.0
_STILL_STEP = 1e-3  # for a factor that never moves, whose shocks then give plain deltas


class LevelGrid(NamedTuple):
    half: int  # levels on each side of the start
    deviations: float  # that they span on each side
    trials: int


OF_A_WORLD = LevelGrid(half=12, deviations=3.0, trials=5)
OF_A_HEDGER = LevelGrid(half=3, deviations=1.5, trials=3)  # which is fitted at every decision


def _factor(centre: float, grid: LevelGrid, step: float, jump_rate: float) -> Factor:
    levels = centre * np.exp(step * np.arange(-grid.half, grid.half + 1))
    return Factor(tuple(levels.tolist()), grid.half, jump_rate)


def with_volatility(
    volatility: float,
    life: float,
    centre: float,
    grid: LevelGrid,
    fit: Callable[[Factor], tuple[Fitted, float]],
) -> tuple[Fitted, float]:
    """Return the trial that comes nearest.

    `fit` gives a model with a factor, and its volatility.
    """
    if volatility == 0:
        return fit(_factor(centre, grid, _STILL_STEP, 0.0))
    jump_rate = grid.half**2 / (2 * grid.deviations**2 * max(life, 1.0))
    step = volatility / math.sqrt(2 * jump_rate)
    trials = []
    for _ in range(grid.trials):
        trials.append(fit(_factor(centre, grid, step, jump_rate)))
        shown = trials[-1][1]
        if shown == 0 or abs(shown / volatility - 1) < _NEAR_ENOUGH:
            break
        step = min(step * volatility / shown, _WIDEST_STEP * max(volatility, 1.0))
    return min(trials, key=lambda trial: abs(trial[1] - volatility))
