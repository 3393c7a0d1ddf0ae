"""The dates on which a hedge is marked and traded, and the CDS that it holds in turn."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array, Bools
from backtest.contracts.schedule import SAME_TIME
from backtest.engine.plan.study import Hedger, Study
from backtest.models.world import World


class Rung(NamedTuple):
    """The CDS maturities that are held from a time on."""

    since: float
    maturities: tuple[float, ...]
    rolled: float = 0.0  # when they were last all rolled into a new series


Ladder = list[Rung]

_ON_THE_RUN = (5.0,)


def ladder(world: World, hedger: Hedger, start: float, maturity: float) -> Ladder:
    """The CDS that a hedger holds in turn, from `start` until a tranche's `maturity`."""
    of_index = world.has_index_rolls and "index" in hedger.references
    maturity_after = partial(world.conventions.maturity_after, of_index=of_index)
    if not hedger.rolls:
        if hedger.tenors is None:
            return [Rung(start, (maturity,))]
        return _replacing(maturity_after, hedger.tenors, start, maturity)
    rolls = [start, *(time for time in world.rolls().tolist() if start < time < maturity)]
    return [
        rung._replace(rolled=since)
        for since, until in pairwise([*rolls, maturity])
        for rung in _replacing(maturity_after, hedger.tenors or _ON_THE_RUN, since, until)
    ]


def _replacing(
    maturity_after: Callable[[float, float], float],
    tenors: tuple[float, ...],
    start: float,
    end: float,
) -> Ladder:
    """Replace each CDS that expires before the `end` by one of the same tenor.

    A replacement that would mature with another is lengthened by a year at a time, since two
    contracts of one maturity hedge one risk only.
    """
    held = [maturity_after(start, tenor) for tenor in tenors]
    rungs = [Rung(start, tuple(held))]
    while (expiry := min(held)) < end - SAME_TIME:
        place = held.index(expiry)
        tenor = tenors[place]
        while np.isclose(held, maturity_after(expiry, tenor), 0, SAME_TIME).any():
            tenor += 1
        held[place] = maturity_after(expiry, tenor)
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
        end = min(max(ladders), study.end)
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
