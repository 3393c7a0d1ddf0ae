"""Importance sampling for the contagion chain: steering paths towards rare numbers of defaults.

Senior tranches' errors come from cascades, above all from those under way at maturity. Give each
band of final default counts a fair share of the paths by a factor g(count), and let h(t, state) be
the expected g. Multiplying each transition's rate by h(after) / h(before), which is Doob's
h-transform, draws from just that law. The multipliers are held constant over short steps, and each
path is weighted by its exact likelihood ratio, so estimates are unbiased however rough h is.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array
from backtest.models.contagion.chain import Chain, expected_at_maturity

_PLAIN = 0.3  # the share of paths drawn as they come, which keeps weights near 1 / 0.3 at most
_WHOLE_POOL = 3.0  # bands' worth of paths for losing every name, which can happen at any time
_LEAST_CHANCE = 1e-7  # a rarer band gets fewer paths


class Tilt(NamedTuple):
    ends: Array  # of the steps
    values: Array  # h: (steps, defaults, levels)


def untilted(chain: Chain, size: int, horizon: float) -> Tilt:
    return Tilt(np.array([float(horizon)]), np.ones((1, size + 1, len(chain.levels))))


@lru_cache(maxsize=4)
def tilted(chain: Chain, size: int, horizon: float, risk_premium: float) -> Tilt:
    edges = np.unique(np.append(np.ceil(np.geomspace(0.05, 1, 9) * size), 0))
    band = np.searchsorted(edges, np.arange(size + 1), side="right") - 1
    within = (band[:, None] == np.arange(len(edges))).astype(float)
    chance = expected_at_maturity(chain, within, horizon, risk_premium, False).values[
        0, 0, chain.start
    ]
    share = np.append(np.ones(len(edges) - 1), _WHOLE_POOL)
    factor = _PLAIN + (1 - _PLAIN) * share / share.sum() / np.maximum(chance, _LEAST_CHANCE)
    remaining, values = expected_at_maturity(chain, factor[band, None], horizon, risk_premium, True)
    middles = np.maximum((values[1:] + values[:-1])[::-1, :, :, 0] / 2, _PLAIN)
    return Tilt(horizon - remaining[-2::-1], np.ascontiguousarray(middles))
