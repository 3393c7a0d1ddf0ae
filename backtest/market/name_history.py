"""Putting single names' quotes on a history's dates, as curves."""

from bisect import bisect_left

import numpy as np

from backtest.arrays import Array, Bools
from backtest.market.cleaning import carried
from backtest.market.data import MarketData
from backtest.market.files.keys import TableKeys
from backtest.market.name_spreads import name_spreads
from backtest.market.timeline import Holder, Timeline
from backtest.pricing.curves import Curves, nearest_curves


def name_curves(
    file: MarketData, keys: TableKeys, holder: Holder, timeline: Timeline, alive: Bools
) -> tuple[list[Curves], Array]:
    """From the first date on: the curves, and half spreads (dates, names, tenors)."""
    conventions = timeline.conventions
    pool = holder.pool
    cleaner = timeline.cleaner
    times = [conventions.time_of(day) for day in file.dates]
    quoted = name_spreads(file, keys, conventions, pool, times)
    spreads, coupons, half_spreads = (timeline.aligned(file.dates, values) for values in quoted)
    coupons = np.where(np.isnan(spreads), np.nan, np.nan_to_num(coupons))
    for name, label in enumerate(pool.names):
        for pillar, tenor in enumerate(file.tenors):
            series = label if len(file.tenors) == 1 else f"{label} {tenor:g}y"
            spreads[:, name, pillar] = cleaner.clean(
                series, spreads[:, name, pillar], alive[:, name]
            )
            for values in (coupons, half_spreads):
                values[:, name, pillar] = carried(values[:, name, pillar])

    curves = []
    failed = np.zeros(spreads.shape[:2], dtype=bool)
    until = np.inf if holder.reenters else holder.last_maturity
    has_coupons = bool((coupons > 0).any())
    for row in range(cleaner.first, len(spreads)):
        now = float(timeline.times[row])
        maturities = [conventions.maturity_after(now, tenor) for tenor in file.tenors]
        curve, status = nearest_curves(
            conventions,
            1 - pool.recoveries,
            maturities,
            spreads[row],
            now,
            coupons[row] if has_coupons else None,
        )
        curves.append(curve)
        failed[row] = status[:, : bisect_left(maturities, until) + 1].any(axis=1)
    for label, flags in zip(pool.names, failed.T, strict=True):
        cleaner.report(
            "infeasible curve", label, flags, "the nearest curve with no negative hazard"
        )
    return curves, half_spreads[cleaner.first :]
