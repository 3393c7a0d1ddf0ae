"""Importance sampling for the contagion chain: steering paths towards rare endings.

Senior tranches' errors come from cascades, above all from those under way near maturity. Give each
band of final default counts, and late losses of the whole pool, a fair share of the paths by a
factor g, and let h(t, state) be the expected g. Multiplying each transition's rate by
h(after) / h(before), which is Doob's h-transform, draws from just that law. The multipliers are
held constant over short steps, and each path is weighted by its exact likelihood ratio, so
estimates are unbiased however rough h is.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array
from backtest.models.chain.backward import Chain, expectation

_PLAIN = 0.4  # the share of paths drawn as they come, which keeps weights near 1 / 0.4 at most
_WHOLE_POOL = 0.15  # the share that loses every name
_BANDS = 14
_LEAST_CHANCE = 2e-5  # a rarer band gets fewer paths
_LATE = 1 / 52
_STRIDE = 4  # steps of the backward equation to a step of the multipliers


class Tilt(NamedTuple):
    ends: Array  # of the steps
    values: Array  # h: (steps, defaults, levels)


def untilted(chain: Chain, size: int, horizon: float) -> Tilt:
    return Tilt(np.array([float(horizon)]), np.ones((1, size + 1, len(chain.factor.levels))))


@lru_cache(maxsize=4)
def tilted(chain: Chain, size: int, horizon: float, risk_premium: float) -> Tilt:
    edges = np.unique(np.append(np.ceil(np.geomspace(0.06, 1, _BANDS) * size), 0))
    band = np.searchsorted(edges, np.arange(size + 1), side="right") - 1
    whole = np.arange(len(edges)) == len(edges) - 1

    def expected(payoff: Array, weight: Array, keep: bool) -> tuple[Array, Array]:
        def lateness(remaining: Array) -> Array:
            return np.where(weight, (_LATE / (remaining[..., None] + _LATE)) ** 1.25, 1.0)

        return expectation(chain, payoff, lateness, horizon, risk_premium, keep)

    chance = expected(np.eye(len(edges))[band], whole, False)[1][0, 0, chain.factor.start]
    factor = 1 / np.maximum(chance, _LEAST_CHANCE)
    factor[:-1] *= (1 - _PLAIN - _WHOLE_POOL) / max(factor[:-1] @ chance[:-1], 1.0)
    factor[-1] *= _WHOLE_POOL
    payoff = factor[band, None] * np.stack([~whole, whole], axis=1)[band]
    remaining, values = expected(payoff, np.array([False, True]), True)
    kept = np.unique(np.append(np.arange(0, len(remaining), _STRIDE), len(remaining) - 1))
    h = _PLAIN + np.maximum(values[kept].sum(axis=-1), 0.0)
    return Tilt(horizon - remaining[kept[-2::-1]], np.sqrt(h[1:] * h[:-1])[::-1].copy())
