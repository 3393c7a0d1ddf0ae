"""Tell the moves of a level that last from the noise in its sparse prints.

A print is slope × index + a random walk + noise. The slope and the two variances are those of the
greatest likelihood, by Kalman's filter. The walk's moves are the filter's surprises, scaled to the
walk's own variance. Prints with no noise therefore keep their changes.
"""

from typing import NamedTuple

import numpy as np

from backtest.arrays import Array, Ints

FEWEST_CHANGES = 8  # between prints, that can tell noise from a walk
_WALK_SHARES = np.concatenate([[0.0], 1 / (1 + np.geomspace(1e5, 1e-2, 57)), [1.0]])


class Prints(NamedTuple):
    """These are the prints of one contract. Each array is (prints,)."""

    periods: Ints  # how many of the history's periods had passed
    levels: Array


class LastingMoves(NamedTuple):
    changes: Array  # (periods,)
    printed: float  # the sum of the squared changes from print to print
    number: int  # of those changes


def lasting_moves(contracts: list[Prints], of_index: Array) -> LastingMoves:
    """Return the lasting change in each period, given the index's changes (periods,).

    The `contracts` share their dynamics, but not their levels, so a step from one to another is no
    move. With too few prints to tell, every change is taken to last.
    """
    changes = np.zeros(len(of_index))
    contracts = [prints for prints in contracts if len(prints.periods) > 1]
    if not contracts:
        return LastingMoves(changes, 0.0, 0)
    ends = np.concatenate([prints.periods[1:] for prints in contracts])
    gaps = np.concatenate([np.diff(prints.periods) for prints in contracts])
    steps = np.concatenate([np.diff(prints.levels) for prints in contracts])
    printed = float(steps @ steps)
    if len(steps) < FEWEST_CHANGES or printed == 0:
        np.add.at(changes, ends - 1, steps)
        return LastingMoves(changes, printed, len(steps))

    index = np.append(0.0, np.cumsum(of_index))
    filtered = np.concatenate([_surprises(prints, index) for prints in contracts])
    of_level, of_driver, variances = filtered.transpose(1, 0, 2)
    spread = (of_driver**2).sum(axis=0)
    slopes = (of_level * of_driver).sum(axis=0) / np.where(spread > 0, spread, 1.0)
    surprises = of_level - slopes * of_driver
    scales = np.maximum((surprises**2).mean(axis=0), np.finfo(float).tiny)
    best = np.argmin(np.log(scales) + np.log(variances).mean(axis=0))
    # The prints may span only some of the periods, and the walk goes on in the others too.
    spans = gaps * len(of_index) / gaps.sum()
    np.add.at(changes, ends - 1, surprises[:, best] * np.sqrt(_WALK_SHARES[best] * spans))
    return LastingMoves(changes + slopes[best] * of_index, printed, len(steps))


def _surprises(prints: Prints, index: Array) -> Array:
    """Filter the prints and the index alike, at each share that the walk may have in the variance.

    The result is (prints − 1, 3, shares): the two standardised surprises, and their variance.
    """
    seen = np.array([prints.levels, index[prints.periods]]).T[:, :, None]
    noise = 1 - _WALK_SHARES
    level = seen[0]
    doubt = noise
    rows = []
    for gap, observed in zip(np.diff(prints.periods), seen[1:], strict=True):
        doubt = doubt + gap * _WALK_SHARES
        variance = doubt + noise
        surprise = np.broadcast_to(observed - level, (2, len(noise)))
        rows.append([*surprise / np.sqrt(variance), variance])
        level = level + surprise * doubt / variance
        doubt = doubt * noise / variance
    return np.array(rows)
