"""The groups of a common-shock world on a date, where its keys give none."""

import numpy as np

from backtest.arrays import Array
from backtest.contracts.instruments import Cds, Tranche
from backtest.contracts.schedule import Conventions
from backtest.models.common_shock.intensities import Intensities
from backtest.models.common_shock.world import CommonShockWorld
from backtest.pricing.curves import Curves
from backtest.scenario.dated_worlds.market_tables import Table, basis_points, life
from backtest.scenario.dated_worlds.marks import Marks

_FIRST_GUESS = 2e-3  # of each intensity
_STEADINESS = 1e-2  # the miss in upfront that is as bad as a step of one in an intensity


def group_sizes(marks: Marks) -> list[int]:
    """Return about how many defaults reach each strike, and last the number of all the names."""
    pool = marks.market.pool.alone
    restated = [marks.market.restated(tranche) for tranche in marks.targets]
    tops = np.array([one.detach for one in restated if isinstance(one, Tranche)])
    sizes = np.ceil((tops - pool.past_loss) / pool.losses.mean() - 1e-9).astype(int)
    return sorted({*np.clip(sizes, 2, pool.size).tolist(), pool.size})


def fitted_without_names(marks: Marks) -> Table:
    """Return the `[model]` keys that meet the marks, where no name has a quote of its own.

    Names of one spread leave nested groups too little room to price an equity tranche. So all get
    one intensity of their own, and the names in more groups are wider. The fit is by least
    squares on the upfronts of the tranches and of each index, with a step at each maturity.
    """
    from scipy.optimize import least_squares  # slow to import

    market = marks.market
    pool = market.pool
    conventions = Conventions(market.conventions.curve, market.conventions.continuous)
    sizes = group_sizes(marks)
    groups = tuple(tuple(range(size)) for size in sizes)
    steps = np.array([life(market.restated(index).maturity) for index in marks.indices[:-1]])
    contracts: list[Cds | Tranche] = [one for one in marks.labels if one in marks.targets]
    contracts += marks.indices
    wanted = np.array([marks.upfront(one) / market.units(one) for one in contracts])
    tranches = []
    for one in map(market.restated, contracts):
        strikes = (one.attach, one.detach) if isinstance(one, Tranche) else (0.0, 1.0)
        tranches.append(Tranche(*strikes, life(one.maturity), one.coupon))
    coupons = np.array([[tranche.coupon] for tranche in tranches])

    def misses(point: Array) -> Array:
        rates = point.reshape(1 + len(groups), -1, 1)
        own = Curves(steps, rates[:1].repeat(pool.size, axis=0))
        intensities = Intensities(own, groups, Curves(steps, rates[1:]), None)
        legs = CommonShockWorld(conventions, pool, intensities).opening_legs(tranches)
        changes = _STEADINESS * np.diff(rates, axis=1).ravel()
        return np.concatenate([legs.upfront(coupons)[:, 0] - wanted, changes])

    start = np.full((1 + len(groups)) * (len(steps) + 1), _FIRST_GUESS)
    best = least_squares(misses, start, bounds=(0, 5), x_scale=_FIRST_GUESS, max_nfev=40)
    rows = best.x.round(12).reshape(1 + len(groups), -1).tolist()
    own, *shared = (list(map(basis_points, row)) for row in rows)
    keys: Table = {
        "calibrate": False,
        "own_intensity": [own] * pool.size,
        "groups": [
            {"riskiest": size, "intensity": rates}
            for size, rates in zip(sizes, shared, strict=True)
        ],
    }
    return keys | ({"steps": steps.tolist()} if len(steps) else {})
