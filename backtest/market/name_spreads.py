"""A file's single-name quotes, in whatever convention, as spreads that a curve can be fitted to."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array
from backtest.errors import InputError
from backtest.market.cleaning import carried
from backtest.market.data import MarketData
from backtest.market.files.keys import TableKeys
from backtest.market.timeline import Assumptions
from backtest.notes import Note, Topic
from backtest.pricing.upfronts import quoted_spread, standard_coupon


class NameSpreads(NamedTuple):
    """Each is (dates, names, tenors), and NaN where there is none."""

    spreads: Array
    coupons: Array  # where a spread is a quoted one, and not a par one
    half_spreads: Array


def name_spreads(
    file: MarketData, keys: TableKeys, times: Sequence[float], assumptions: Sequence[Assumptions]
) -> NameSpreads:
    """The `times` and the `assumptions` are those of the file's dates, up to any end."""
    spreads = file.levels.copy()
    half_spreads = file.half_spreads.copy()
    is_quoted = file.is_upfront | (keys.spreads == "quoted")
    if not is_quoted.any():
        if keys.coupon is not None:
            raise InputError("pool.coupon does not apply to par spreads; see pool.spreads")
        return NameSpreads(spreads, np.full(spreads.shape, np.nan), half_spreads)

    stated = file.traits.get("coupon", np.full(spreads.shape[:2], np.nan))
    stated = np.array([carried(column) for column in stated.T]).T[:, :, None]
    stated = np.where(np.isnan(stated), np.nan if keys.coupon is None else keys.coupon, stated)
    for _, name, _ in np.argwhere(file.is_upfront & ~(stated > 0))[:1]:
        raise InputError(
            f"the upfront of {file.names[name]} needs its running coupon; add a Coupon column, or "
            "set pool.coupon"
        )
    coupons = np.where(np.isnan(stated), standard_coupon(spreads), stated)

    for row, pillar in np.argwhere(file.is_upfront[: len(times)].any(axis=1)):
        conventions, pool = assumptions[row]
        now = max(times[row], 0.0)  # one from before the start is only ever carried forward
        maturity = conventions.maturity_after(now, file.tenors[pillar])
        is_upfront = file.is_upfront[row, :, pillar]
        level = np.where(is_upfront, file.levels[row, :, pillar], np.nan)
        sides = level[:, None] + file.half_spreads[row, :, pillar, None] * [0, -1, 1]
        sides[:, 0] = level
        coupon = coupons[row, :, pillar, None].repeat(3, axis=1)
        mid, bid, ask = quoted_spread(
            conventions, maturity, np.full(3, now), sides, coupon, 1 - pool.recoveries
        ).T
        for name in np.flatnonzero(is_upfront & np.isnan(mid)):
            raise InputError(
                f"no hazard gives {pool.names[name]} an upfront of {level[name]:.2%} at "
                f"{conventions.describe(now)}; check its recovery, its coupon and pool.upfront_unit"
            )
        spreads[row, is_upfront, pillar] = mid[is_upfront]
        half_spreads[row, is_upfront, pillar] = (ask - bid)[is_upfront] / 2
    return NameSpreads(spreads, np.where(is_quoted, coupons, np.nan), half_spreads)


def warn_of_scale(scale: float, what: str, notes: list[Note]) -> None:
    if not 0.7 <= scale <= 1.4:
        notes.append(
            Note(
                Topic.SUSPECT_QUOTE,
                f"The names must be scaled by {scale:.3g} to meet {what}. A gap so wide usually "
                "means a wrong unit or convention on one of the two.",
            )
        )
