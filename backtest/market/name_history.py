"""Putting single names' quotes on a history's dates, as curves."""

from bisect import bisect_left

import numpy as np

from backtest.arrays import Array
from backtest.contracts.schedule import SAME_TIME
from backtest.market.cleaning import carried
from backtest.market.data import MarketData
from backtest.market.files.keys import TableKeys
from backtest.market.name_spreads import name_spreads
from backtest.market.timeline import HeldContracts, Timeline
from backtest.pricing.curves import Curves, nearest_curves


def name_curves(
    file: MarketData, keys: TableKeys, holder: HeldContracts, timeline: Timeline
) -> tuple[list[Curves], Array]:
    """Return the curves and the half spreads (dates, names, tenors), from the first date on."""
    cleaner = timeline.cleaner
    rows = [row for row in timeline.rows(file.dates) if row is not None]
    assumptions = [timeline.assumptions[row] for row in rows]
    quoted = name_spreads(file, keys, timeline.times[rows].tolist(), assumptions)
    spreads, coupons, half_spreads = (timeline.aligned(file.dates, values) for values in quoted)
    coupons = np.where(np.isnan(spreads), np.nan, np.nan_to_num(coupons))
    is_alive = holder.events.times > timeline.times[:, None] + SAME_TIME
    for name, label in enumerate(file.names):
        is_fresh = spreads[:, name] > 0
        # A name's curve is that of the last date on which it had any quote, and of that alone.
        latest = carried(np.where(is_fresh.any(axis=1), np.arange(len(spreads)), np.nan))
        is_used = is_fresh[np.nan_to_num(latest).astype(np.int64)]
        for pillar, tenor in enumerate(file.tenors):
            series = label if len(file.tenors) == 1 else f"{label} {tenor:g}y"
            spreads[:, name, pillar] = cleaner.clean(
                series, spreads[:, name, pillar], is_alive[:, name], is_used=is_used[:, pillar]
            )
            for values in (coupons, half_spreads):
                values[:, name, pillar] = carried(values[:, name, pillar])

    curves = []
    failed = np.zeros(spreads.shape[:2], dtype=bool)
    until = np.inf if holder.reenters else holder.last_maturity
    has_coupons = bool((coupons > 0).any())
    for row in range(cleaner.first, len(spreads)):
        now = float(timeline.times[row])
        conventions, pool = timeline.assumptions[row]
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
    for label, flags in zip(file.names, failed.T, strict=True):
        cleaner.report(
            "infeasible curve", label, flags, "the nearest curve with no negative hazard"
        )
    return curves, half_spreads[cleaner.first :]
