"""What each name's default adds to the pool's losses, and to its recoveries, in lattice units.

With a `floor`, a name's recovery falls towards it in bad states of the factor, while its expected
loss holds (Amraoui and Hitier, 2008): the loss given default is (1 − floor) q(s) / p(s), where p is
the conditional probability of default and q the one that goes with the marginal
P (1 − R) / (1 − floor).
"""

from functools import lru_cache

import numpy as np

from backtest.arrays import AnyArray, Array
from backtest.contracts.pool import Pool
from backtest.pricing.recursion import lattice_unit, outcomes, upper_share

LOST, RECOVERED = range(2)
"""The two sides."""

PROBABILITY, JUMP, RECOVERY = range(3)
"""A name's effects on an expected sum: the derivative in its default probability, the change if it
defaults now, and the derivative in its recovery."""

Amounts = AnyArray
"""A record of `_FIELDS` for each name."""

_FIELDS = np.dtype(
    [
        ("usual", float),  # the amount, where recovery is fixed or the default is now
        ("base", float),  # a random amount is base + swing × q(s) / p(s)
        ("swing", float),
        ("largest", float),
        ("per_recovery", float),  # the derivative of `usual` in the recovery rate
        ("upper", float),  # the share of a fixed amount that goes to the higher of its two points
        ("low", np.int64),  # as in the recursion's `Outcomes`
        ("width", np.int64),
    ]
)
_STEPS_OF_RECOVERY = 4


@lru_cache(maxsize=64)
def amounts_of(pool: Pool, floor: float | None) -> tuple[Amounts, Array]:
    """Return the amounts (sides, names), and each side's lattice unit."""
    if floor is None:
        units = np.array([lattice_unit(pool.losses), lattice_unit(pool.weights * pool.recoveries)])
    else:
        units = np.full(2, pool.weights.mean() * (1 - floor) / _STEPS_OF_RECOVERY)
    size = pool.weights / units[:, None]
    recovered = size * pool.recoveries
    sign = np.array([[1.0], [-1.0]])
    amounts = np.zeros(size.shape, _FIELDS)
    amounts["usual"] = size[LOST] - recovered[LOST], recovered[RECOVERED]
    amounts["base"][RECOVERED] = size[RECOVERED]
    amounts["swing"] = sign * size * (1 - (floor or 0.0))
    amounts["per_recovery"] = -sign * size
    for side in amounts:
        ends = [side["usual"]] if floor is None else [side["base"], side["base"] + side["swing"]]
        side["largest"] = np.max(ends, axis=0)
        side["low"], side["width"], _ = outcomes(np.min(ends, axis=0), side["largest"])
        side["upper"] = upper_share(side["usual"])
    return amounts, units
