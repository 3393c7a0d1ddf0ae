"""The dates on which a hedge is marked and traded, and the CDS that it holds in turn."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array, Bools
from backtest.contracts.schedule import SAME_TIME, Conventions
from backtest.engine.plan.study import Hedger, Study


class Rung(NamedTuple):
    """The CDS maturities that are held from a time on."""

    since: float
    maturities: tuple[float, ...]


Ladder = list[Rung]


def ladder(
    conventions: Conventions, tenors: tuple[float, ...] | None, start: float, maturity: float
) -> Ladder:
    """Replace each CDS that expires before the tranche by one of the same tenor.

    A replacement that would mature with another is lengthened by a year at a time, since two
    contracts of one maturity hedge one risk only.
    """
    if tenors is None:
        return [Rung(start, (maturity,))]
    held = [conventions.maturity_after(start, tenor) for tenor in tenors]
    rungs = [Rung(start, tuple(held))]
    while (expiry := min(held)) < maturity - SAME_TIME:
        place = held.index(expiry)
        tenor = tenors[place]
        while np.isclose(held, conventions.maturity_after(expiry, tenor), 0, SAME_TIME).any():
            tenor += 1
        held[place] = conventions.maturity_after(expiry, tenor)
        rungs.append(Rung(expiry, tuple(held)))
    return rungs


@dataclass(frozen=True, eq=False)
class Clock:
    """The flags are (dates,)."""

    dates: Array
    rebalance: Bools
    coupon: Mapping[float, Bools]  # by the maturity of the tranches that pay it

    @property
    def key(self) -> bytes:
        return self.dates.tobytes() + self.rebalance.tobytes()

    def date_of(self, time: float) -> int:
        """The first date on or after `time`, or else the last."""
        return min(int(np.searchsorted(self.dates, time - SAME_TIME)), len(self.dates) - 1)

    @classmethod
    def of(cls, study: Study, hedger: Hedger, ladders: Mapping[float, Ladder]) -> "Clock":
        """For the maturities that key `ladders`. The end of any contract forces a trade."""
        world = study.world
        end = max(ladders)
        forced = [rung.since for rungs in ladders.values() for rung in rungs] + list(ladders)
        forced += [study.tranches[place].maturity for place in hedger.tranches]
        coupons = {each: world.conventions.schedule(each).coupon_times for each in ladders}
        scripted = np.empty(0) if study.script is None else study.script.times
        events = np.concatenate([forced, *coupons.values(), scripted])
        dates, scheduled = world.trading_dates(hedger.per_year, events, end)
        rebalance = _first_on_or_after(dates, np.concatenate([scheduled, forced]))
        rebalance[-1] = False
        paid = {
            maturity: _first_on_or_after(dates, times[times > dates[0]])
            for maturity, times in coupons.items()
        }
        return cls(dates, rebalance, paid)


def _first_on_or_after(dates: Array, times: Array) -> Bools:
    return np.isin(np.arange(len(dates)), np.searchsorted(dates, times - SAME_TIME))
