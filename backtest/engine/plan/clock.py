"""The dates on which a hedge is marked and traded, and the CDS that it holds in turn."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array, Bools
from backtest.contracts.book import Trade
from backtest.contracts.schedule import SAME_TIME
from backtest.engine.plan.study import Hedger, Study
from backtest.models.capabilities import Recorded
from backtest.models.world import World


class HeldCds(NamedTuple):
    """The CDS maturities that are held from a time on."""

    since: float
    maturities: tuple[float, ...]
    rolled: float = 0.0  # when they were last all rolled into a new series


CdsSchedule = list[HeldCds]

_A_DAY = 1 / 365
_ON_THE_RUN = (5.0,)


def cds_schedule(world: World, hedger: Hedger, start: float, maturity: float) -> CdsSchedule:
    """The CDS that a hedger holds in turn, from `start` until a tranche's `maturity`."""
    record = world.can(Recorded)
    of_index = record is not None and record.has_index_rolls and "index" in hedger.references
    maturity_after = partial(world.conventions.maturity_after, of_index=of_index)
    if record is None or not hedger.rolls:
        if hedger.tenors is None:
            return [HeldCds(start, (maturity,))]
        return _replacing(maturity_after, hedger.tenors, start, maturity)
    rolls = [start, *(time for time in record.rolls().tolist() if start < time < maturity)]
    return [
        held._replace(rolled=since)
        for since, until in pairwise([*rolls, maturity])
        for held in _replacing(maturity_after, hedger.tenors or _ON_THE_RUN, since, until)
    ]


def _replacing(
    maturity_after: Callable[[float, float], float],
    tenors: tuple[float, ...],
    start: float,
    end: float,
) -> CdsSchedule:
    """Replace each CDS that expires before the `end` by one of the same tenor.

    A replacement that would mature with another is lengthened by a year at a time, since two
    contracts of one maturity hedge one risk only.
    """
    held = [maturity_after(start, tenor) for tenor in tenors]
    in_turn = [HeldCds(start, tuple(held))]
    while (expiry := min(held)) < end - SAME_TIME:
        slot = held.index(expiry)
        tenor = tenors[slot]
        while np.isclose(held, maturity_after(expiry, tenor), 0, SAME_TIME).any():
            tenor += 1
        held[slot] = maturity_after(expiry, tenor)
        in_turn.append(HeldCds(expiry, tuple(held)))
    return in_turn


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
    def of(
        cls,
        study: Study,
        hedger: Hedger,
        schedules: Mapping[float, CdsSchedule],
        book_trades: Sequence[Trade] = (),
    ) -> "Clock":
        """Return the clock for the maturities that key `schedules`.

        The end of any contract forces a rebalancing, and so does a trade in the book.
        """
        world = study.world
        end = min(max(schedules), study.end)
        forced = [held.since for in_turn in schedules.values() for held in in_turn]
        forced += [*schedules, *{trade.time for trade in book_trades}]
        forced += [study.tranches[tranche_index].maturity for tranche_index in hedger.tranches]
        coupons = {
            maturity: world.conventions.schedule(maturity).coupon_times for maturity in schedules
        }
        scripted = np.empty(0) if study.script is None else study.script.times
        events = np.concatenate([forced, *coupons.values(), scripted])
        dates, scheduled = world.trading_dates(hedger.per_year, events, end)
        rebalance = _first_on_or_after(dates, np.concatenate([scheduled, forced]))
        if study.until is not None and study.until < end:
            # The date asked about is one to trade on, and so is given a morrow.
            count = int(np.searchsorted(dates, study.until + SAME_TIME))
            dates = np.append(dates[:count], min(dates[count - 1] + _A_DAY, end))
            rebalance = np.append(rebalance[: count - 1], [True, False])
        rebalance[-1] = False
        paid = {
            maturity: _first_on_or_after(dates, times[times > dates[0]])
            for maturity, times in coupons.items()
        }
        return cls(dates, rebalance, paid)


def _first_on_or_after(dates: Array, times: Array) -> Bools:
    return np.isin(np.arange(len(dates)), np.searchsorted(dates, times - SAME_TIME))
