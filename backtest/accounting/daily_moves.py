"""These statistics say how a spread moves from day to day.

Each takes `moves` (days,), the changes in the spread's logarithm. NaN stands where there is no
move, as on a default or between two paths, and the days on either side of it are not neighbours.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array

STILL = 0.003
"""A day on which the spread's logarithm moves by less than this is a still one."""

FEWEST_MOVES = 20
_GROUPS = 20  # that the jackknife leaves out in turn
_ROUNDING = 1e-9


class Estimate(NamedTuple):
    """This is a figure with its standard error, or the reason why there is none."""

    value: float | None = None
    standard_error: float | None = None
    why_empty: str | None = None


def volatility(moves: Array, years: Array) -> float:
    """Return the yearly root mean square of moves that took so many `years` (days,) each."""
    return math.sqrt(np.nansum(moves**2) / years[~np.isnan(moves)].sum())


def still_share(moves: Array) -> float:
    """Return the share of the moves that are smaller than `STILL`."""
    return float(np.mean(np.abs(moves[~np.isnan(moves)]) < STILL))


def excess_kurtosis(moves: Array) -> float:
    """Return the fourth central moment over the squared variance, less a normal law's 3."""
    centred = moves - np.nanmean(moves)
    variance = np.nanmean(centred**2)
    if variance < _ROUNDING**2:
        return math.nan
    return float(np.nanmean(centred**4) / variance**2 - 3)


def clustering(moves: Array) -> float:
    """Return the correlation of a move's size with that of the next."""
    pairs = np.abs([moves[:-1], moves[1:]])
    pairs = pairs[:, ~np.isnan(pairs).any(axis=0)]
    if pairs.shape[1] < 3 or pairs.std(axis=1).min() < _ROUNDING:
        return math.nan
    return float(np.corrcoef(pairs)[0, 1])


def slope(changes: Array, index_changes: Array) -> float:
    """Return the least-squares slope of `changes` on `index_changes`, with an intercept."""
    is_move = ~np.isnan(changes)
    centred = index_changes[is_move] - index_changes[is_move].mean()
    if centred.std() < _ROUNDING:
        return math.nan
    return float(centred @ changes[is_move] / (centred @ centred))


def estimated(statistic: Callable[..., float], moves: Array, *beside: Array) -> Estimate:
    """Return a statistic of the `moves` and of any arrays `beside` them, with its standard error.

    That is the jackknife's, which leaves out one run of days at a time. So it allows for moves
    that depend on their neighbours.
    """
    days = np.flatnonzero(~np.isnan(moves))
    if len(days) < FEWEST_MOVES:
        return Estimate(why_empty=f"it needs {FEWEST_MOVES} moves, and there are {len(days)}")
    partial = []
    for group in np.array_split(days, _GROUPS):
        others = moves.copy()
        others[group] = np.nan
        partial.append(statistic(others, *beside))
    value = statistic(moves, *beside)
    if np.isnan([value, *partial]).any():
        return Estimate(why_empty="too few of the days show a move")
    return Estimate(value, float(np.std(partial) * math.sqrt(_GROUPS - 1)))
