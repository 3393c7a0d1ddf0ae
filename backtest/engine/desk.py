"""Desks: the hedges that can be stepped together, since they share dates and marks.

What puts a hedger on a desk depends on that hedger alone, so adding one changes no other's result.
"""

from dataclasses import dataclass, replace

import numpy as np

from backtest.contracts.instruments import Book, Cds, Tranche
from backtest.contracts.schedule import SAME_TIME
from backtest.engine.clock import Clock, Ladder, ladder
from backtest.engine.market import Access
from backtest.engine.strategy import follows_paths
from backtest.engine.study import Hedger, Study


@dataclass(frozen=True, eq=False)
class Phase:
    """The contracts in use from one date on, and each hedger's access to them."""

    book: Book
    access: tuple[Access, ...]


@dataclass(frozen=True, eq=False)
class Desk:
    tranches: tuple[int, ...]  # places in the study
    hedgers: tuple[int, ...]
    clock: Clock
    phases: dict[int, Phase]  # by the date on which each begins
    remembers: bool  # whether positions depend on a path's past


def plan(study: Study) -> list[Desk]:
    world = study.world
    start, desks = float(world.today().time[0]), []
    for maturity, rows in Book(study.tranches).tranches_by_maturity.items():
        groups: dict[tuple[bytes, bool, bool], tuple[Clock, dict[int, Ladder]]] = {}
        for place, hedger in enumerate(study.hedgers):
            rungs = ladder(world.conventions, hedger.tenors, start, maturity)
            clock = Clock.of(study, hedger, maturity, rungs)
            key = (clock.key, follows_paths(hedger.strategy), hedger.band > 0)
            groups.setdefault(key, (clock, {}))[1][place] = rungs
        tranches = tuple(study.tranches[row] for row in rows)
        for (_, follows, banded), (clock, ladders) in groups.items():
            phases = _phases(study, tranches, clock, ladders)
            desks.append(Desk(tuple(rows), tuple(ladders), clock, phases, follows or banded))
    return desks


def _phases(
    study: Study, tranches: tuple[Tranche, ...], clock: Clock, ladders: dict[int, Ladder]
) -> dict[int, Phase]:
    hedgers = [study.hedgers[place] for place in ladders]
    struck = [_struck(study, study.hedgers[place], rungs) for place, rungs in ladders.items()]
    changes = np.array([time for rungs in ladders.values() for time, _ in rungs])
    phases = {}
    for date in np.unique(np.searchsorted(clock.dates, changes - SAME_TIME)).tolist():
        if date >= len(clock.dates) - 1:
            break
        columns: dict[Cds, int] = {}
        access = []
        for hedger, first, rungs in zip(hedgers, struck, ladders.values(), strict=True):
            held = [each for time, each in rungs if time <= clock.dates[date] + SAME_TIME][-1]
            cds = [replace(c, maturity=held[place % len(held)]) for place, c in enumerate(first)]
            places = tuple(columns.setdefault(each, len(columns)) for each in cds)
            access.append(Access(places, len(held), hedger.model, hedger.max_position))
        phases[date] = Phase(Book(tranches, tuple(columns)), tuple(access))
    return phases


def _struck(study: Study, hedger: Hedger, rungs: Ladder) -> list[Cds]:
    """The first contracts, with the coupons that their replacements keep."""
    cds = [Cds(reference, maturity) for reference in hedger.references for maturity in rungs[0][1]]
    coupons = study.world.cds_coupons(cds).tolist()
    return [replace(each, coupon=coupon) for each, coupon in zip(cds, coupons, strict=True)]
