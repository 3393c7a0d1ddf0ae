"""This module converts between all the names of a scenario and those that one portfolio holds."""

from typing import NamedTuple

import numpy as np

from backtest.arrays import Array, Bools
from backtest.contracts.pool import Pool
from backtest.pricing.curves import Curves


class Members(NamedTuple):
    curves: Curves  # with one row if they are all alike
    alive: Bools  # (members, states)
    loading: Array  # (members,)


def members_of(pool: Pool, curves: Curves, alive: Bools, loading: Array | None) -> Members:
    loading = np.ones(pool.size) if loading is None else loading
    if pool.alone is pool:
        return Members(curves, alive, loading)
    hazard = curves.hazard[pool.members] if len(curves.hazard) > 1 else curves.hazard
    if not np.ptp(hazard, axis=0).any():
        hazard = hazard[:1]
    return Members(curves.with_hazard(hazard), alive[pool.members], loading[pool.members])


def to_all_names(risks: Array, pool: Pool, alive: Bools) -> Array:
    """Return the `risks` with a last axis of all the names.

    They come as (strikes, states, legs, risks, members or 1).
    """
    if pool.alone is pool:
        return risks
    by_name = np.zeros((*risks.shape[:-1], pool.size))
    by_name[..., pool.members] = risks
    return by_name * alive.T[:, None, None]
