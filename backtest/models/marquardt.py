"""Penalised least squares by Levenberg and Marquardt's method, for fits that are run by thousands.

scipy's takes longer over its own bookkeeping than these models take to price, and has no place for
a quadratic penalty but as further residuals. With more unknowns than quotes the least cost lies in
a narrow, curved valley, so a step that leaves it is corrected back with the derivatives in hand.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array

_MOST_TRIALS = 80
_CORRECTIONS = 3
_LONGEST_STEP = 2.0
_SETTLED = 1e-4  # the share of the cost that a further step could still remove
_EXACT = 1e-12


class Linearised(NamedTuple):
    residuals: Array
    jacobian: Callable[[], Array]  # (residuals, unknowns); asked for only if the point is kept


def minimise(
    linearise: Callable[[Array], Linearised],
    start: Array,
    penalty: Array,
    centre: Array | float = 0.0,
) -> Array:
    """Return the x near `start` that minimises a penalised sum of squares.

    That sum is |residuals|² + (x − centre)ᵀ penalty (x − centre).
    """

    def cost(point: Array, residuals: Array) -> float:
        return float(residuals @ residuals + (point - centre) @ penalty @ (point - centre))

    point = start
    here = linearise(point)
    lowest = cost(point, here.residuals)
    jacobian = here.jacobian()
    damping = 1e-2 * lowest
    for _ in range(_MOST_TRIALS):
        curvature = jacobian.T @ jacobian + penalty
        slope = jacobian.T @ here.residuals + penalty @ (point - centre)
        inverse = np.linalg.inv(curvature + (damping + _EXACT) * np.eye(len(point)))
        step = -inverse @ slope
        step *= min(1.0, _LONGEST_STEP / max(np.abs(step).max(), _EXACT))
        promised = -float(2 * slope @ step + step @ curvature @ step)
        if promised < _SETTLED * lowest * min(1.0, 1e-2 * lowest / max(damping, _EXACT)) + _EXACT:
            break
        aimed = here.residuals + jacobian @ step
        there = linearise(point + step)
        reached = cost(point + step, there.residuals)
        for _ in range(_CORRECTIONS):
            if lowest - reached > 0.7 * promised:
                break
            corrected = step - inverse @ (jacobian.T @ (there.residuals - aimed))
            if not np.abs(corrected - step).max() < np.abs(step).max():
                break
            again = linearise(point + corrected)
            if not (lower := cost(point + corrected, again.residuals)) < reached:
                break
            step, there, reached = corrected, again, lower
        if not reached < lowest:
            damping = 4 * damping + 1e-3 * lowest
            continue
        share = (lowest - reached) / promised
        damping *= min(max(0.2, 1 - (2 * share - 1) ** 3), 2.0) * max(reached / lowest, 0.1)
        point = point + step
        here = there
        lowest = reached
        jacobian = here.jacobian()
    return point
