"""The dates on which a hedge is marked and traded, and the CDS that it holds in turn."""

import math
from dataclasses import dataclass

import numpy as np

from backtest.arrays import Array, Bools
from backtest.contracts.schedule import SAME_TIME, Conventions
from backtest.engine.study import Hedger, Study

Ladder = list[tuple[float, tuple[float, ...]]]
"""From which time on which maturities are held."""

_DAILY = 252


def ladder(
    conventions: Conventions, tenors: tuple[float, ...] | None, start: float, maturity: float
) -> Ladder:
    """Replace each CDS that expires before the tranche by one of the same tenor.

    A replacement that would mature with another is lengthened by a year at a time, since two
    contracts of one maturity hedge one risk only.
    """
    if tenors is None:
        return [(start, (maturity,))]
    held = [conventions.maturity_after(start, tenor) for tenor in tenors]
    rungs = [(start, tuple(held))]
    while (expiry := min(held)) < maturity - SAME_TIME:
        place, tenor = held.index(expiry), tenors[held.index(expiry)]
        while np.isclose(held, conventions.maturity_after(expiry, tenor), 0, SAME_TIME).any():
            tenor += 1
        held[place] = conventions.maturity_after(expiry, tenor)
        rungs.append((expiry, tuple(held)))
    return rungs


@dataclass(frozen=True, eq=False)
class Clock:
    dates: Array
    rebalance: Bools
    coupon: Bools

    @property
    def key(self) -> bytes:
        return self.dates.tobytes() + self.rebalance.tobytes()

    @classmethod
    def of(cls, study: Study, hedger: Hedger, maturity: float, rungs: Ladder) -> "Clock":
        world, rolls = study.world, np.array([time for time, _ in rungs])
        coupons = world.conventions.schedule(maturity).coupon_times
        if world.calendar is None:
            scheduled = np.arange(math.ceil(maturity * hedger.per_year)) / hedger.per_year
            scripted = np.empty(0) if study.script is None else study.script.times
            dates = np.unique(np.concatenate([scheduled, rolls, coupons, scripted]))
            dates = np.append(dates[dates < maturity - SAME_TIME], maturity)
            dates = dates[np.diff(dates, prepend=-1.0) > SAME_TIME]
        else:
            dates = world.calendar[: np.searchsorted(world.calendar, maturity - SAME_TIME) + 1]
            periods = math.ceil((dates[-1] - dates[0]) * hedger.per_year)
            scheduled = dates[0] + np.arange(periods) / hedger.per_year
            scheduled = dates if hedger.per_year >= _DAILY else scheduled
        rebalance = _first_on_or_after(dates, np.concatenate([scheduled, rolls]))
        rebalance[-1] = False
        return cls(dates, rebalance, _first_on_or_after(dates, coupons[coupons > dates[0]]))


def _first_on_or_after(dates: Array, times: Array) -> Bools:
    return np.isin(np.arange(len(dates)), np.searchsorted(dates, times - SAME_TIME))
