"""One scripted path, such as "spreads double in month six, then three names default"."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from backtest.arrays import AnyArray, Array
from backtest.contracts.pool import CreditStates
from backtest.contracts.schedule import SAME_TIME
from backtest.errors import InputError
from backtest.models.paths import Draw
from backtest.models.states import States
from backtest.models.world import World


@dataclass(frozen=True)
class Act:
    """At `time` spreads are multiplied, then the given names, or the widest so many, default."""

    time: float
    spread_factor: float = 1.0
    defaults: int | tuple[int, ...] = 0


@dataclass(frozen=True, eq=False)
class Script:
    """Between acts the factor stands still and nothing defaults."""

    times: Array
    factors: AnyArray  # (acts + 1, factors, 1): at the start, and after each act
    deaths: tuple[tuple[int, int], ...]  # (act, name)
    reached: tuple[float, ...]  # the multiple of the index spread that each act achieved

    @classmethod
    def play(cls, world: World, acts: Sequence[Act], maturity: float) -> Self:
        alive = np.ones((world.pool.size, 1), dtype=bool)
        factors, deaths, reached = [world.start], [], []
        for place, act in enumerate(acts):
            credit = CreditStates(world.realised, alive.copy())
            before = States(np.array([act.time]), factors[-1], credit, np.zeros(1, np.int64))
            after = before
            if act.spread_factor != 1:
                quotes = act.spread_factor * world.factor_quotes(world, before, maturity)
                after = replace(before, factor=world.infer(before, maturity, quotes)[0].factor)
            was, now = (float(world.index_spread(each, maturity)[0]) for each in (before, after))
            factors.append(after.factor)
            reached.append(now / was if was > 0 else act.spread_factor)
            spreads = np.where(alive, world.name_spreads(after, maturity), -1.0)[:, 0]
            if isinstance(act.defaults, int):
                names = np.argsort(-spreads, kind="stable")[: act.defaults].tolist()
            else:
                names = list(act.defaults)
            wanted = act.defaults if isinstance(act.defaults, int) else len(names)
            if alive[names].sum() < wanted or len(set(names)) < wanted:
                raise InputError(f"script[{place + 1}].defaults: a name would default twice")
            alive[names] = False
            deaths += [(place, name) for name in names]
        times = np.array([act.time for act in acts])
        return cls(times, np.array(factors), tuple(deaths), tuple(reached))

    def draw(self, dates: Array) -> Draw:
        act, name = np.array(self.deaths, dtype=np.int64).reshape(-1, 2).T
        factor = self.factors[np.searchsorted(self.times, dates + SAME_TIME)]
        then = self.factors[act + 1, :, 0].T
        return Draw(factor, np.zeros_like(act), self.times[act], name, then, np.ones(1))
