"""A chain's spread factor, made from one number: the index spread's yearly relative volatility.

The levels rise in even steps of their logarithm, and the jump rate is such that they span a few
standard deviations over the tranches' life. The spread need not move in proportion to the factor,
so the step is then set by trial, and the chain is fitted again each time.

A world's factor that reverts is fine, so as to move on most days. Its step is first found on a few
levels with the same variance and reversion, where a fit is quick.
"""

import math
from collections.abc import Callable
from dataclasses import replace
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


_DAILY_JUMP_RATE = 250.0  # to each side, which leaves three trading days in ten with no net move
_COARSE_HALF = 8
_MOST_HALF = 80
_FINE_TRIALS = 2
_NEAR_ENOUGH_WHEN_FINE = 0.04
_CONTAGION = 2.0  # a first guess at how many times over contagion multiplies the factor's moves
_BOLDNESS = 1.3  # a wider step leaves less to contagion, so the volatility rises more slowly


def daily_grid(reversion: float, life: float) -> LevelGrid:
    """Return the grid of a factor that moves on most days, for tranches with so long a `life`."""
    years = -math.expm1(-2 * reversion * life) / (2 * reversion) if reversion else life
    deviation = math.sqrt(2 * _DAILY_JUMP_RATE * years)  # in levels
    stride = math.ceil(OF_A_WORLD.deviations * deviation / _COARSE_HALF)
    half = min(stride * _COARSE_HALF, _MOST_HALF)
    return LevelGrid(half, half / deviation, _FINE_TRIALS)


def coarsened(factor: Factor) -> Factor:
    """Return a factor on a few of these levels, with the same variance and reversion."""
    stride = max(factor.reach // _COARSE_HALF, 1)
    while stride > 1 and factor.lean * factor.reach * stride > 1:  # a rate would be negative
        stride -= 1
    return replace(
        factor,
        levels=factor.levels[factor.start % stride :: stride],
        start=factor.start // stride,
        jump_rate=factor.jump_rate / stride**2,
    )


def _factor(
    centre: float, grid: LevelGrid, step: float, jump_rate: float, reversion: float = 0.0
) -> Factor:
    levels = centre * np.exp(step * np.arange(-grid.half, grid.half + 1))
    return Factor(tuple(levels.tolist()), grid.half, jump_rate, reversion)


def _first_step(volatility: float, life: float, jump_rate: float, reversion: float) -> float:
    """Return the step at which the mean of the factor over the `life` has this volatility."""
    lasting = -math.expm1(-reversion * life) / (reversion * life) if reversion else 1.0
    step = volatility / math.sqrt(2 * jump_rate)
    return min(step / lasting, max(step, _WIDEST_STEP))


def with_volatility(
    volatility: float,
    life: float,
    centre: float,
    grid: LevelGrid,
    fit: Callable[[Factor], tuple[Fitted, float]],
    reversion: float = 0.0,
) -> tuple[Fitted, float]:
    """Return the trial that comes nearest.

    `fit` gives a model with a factor, and its volatility.
    """
    if volatility == 0:
        return fit(_factor(centre, grid, _STILL_STEP, 0.0))
    jump_rate = grid.half**2 / (2 * grid.deviations**2 * max(life, 1.0))
    jump_rate = max(jump_rate, reversion * grid.half / 2)  # so that no rate is negative
    step = _first_step(volatility, life, jump_rate, reversion)
    trials = []
    for _ in range(grid.trials):
        trials.append(fit(_factor(centre, grid, step, jump_rate, reversion)))
        shown = trials[-1][1]
        if shown == 0 or abs(shown / volatility - 1) < _NEAR_ENOUGH:
            break
        step = min(step * volatility / shown, _WIDEST_STEP * max(volatility, 1.0))
    return min(trials, key=lambda trial: abs(trial[1] - volatility))


def with_daily_moves(
    volatility: float,
    life: float,
    centre: float,
    fit: Callable[[Factor], tuple[Fitted, float]],
    reversion: float,
) -> tuple[Fitted, float]:
    """Return the trial that comes nearest, with a fine factor that reverts.

    `fit` is as in `with_volatility`. It is given coarse factors first, and then fine ones.
    """
    if volatility == 0:
        return with_volatility(volatility, life, centre, OF_A_WORLD, fit)
    grid = daily_grid(reversion, life)
    widest = _WIDEST_STEP * _COARSE_HALF / grid.half

    def factor(step: float) -> Factor:
        return _factor(centre, grid, step, _DAILY_JUMP_RATE, reversion)

    def nearest(
        trial: Callable[[float], tuple[Fitted, float]], step: float, count: int
    ) -> tuple[float, tuple[Fitted, float]]:
        """Return the best of at most `count` steps, and its trial."""
        trials = {}
        for _ in range(count):
            trials[step] = trial(step)
            shown = trials[step][1]
            if shown == 0 or abs(shown / volatility - 1) < _NEAR_ENOUGH_WHEN_FINE:
                break
            step = min(step * (volatility / shown) ** _BOLDNESS, widest)
            if step in trials:
                break
        return min(trials.items(), key=lambda item: abs(item[1][1] - volatility))

    first = min(_first_step(volatility, life, _DAILY_JUMP_RATE, reversion) / _CONTAGION, widest)
    step, _ = nearest(lambda step: fit(coarsened(factor(step))), first, OF_A_WORLD.trials)
    return nearest(lambda step: fit(factor(step)), step, grid.trials)[1]
