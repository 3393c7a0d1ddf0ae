"""One scripted path, such as "spreads double in month six, then three names default"."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from backtest.arrays import AnyArray, Array
from backtest.contracts.pool import CreditStates
from backtest.contracts.schedule import SAME_TIME
from backtest.errors import InputError
from backtest.models.capabilities import CorrelationShifts
from backtest.models.paths import Draw
from backtest.models.states import States
from backtest.models.steerable import Steerable


@dataclass(frozen=True)
class Act:
    """An act moves spreads and correlation at `time`.

    Then the given names, or the widest, default.
    """

    time: float
    spread_factor: float = 1.0
    defaults: int | tuple[int, ...] = 0
    name_factors: Mapping[int, float] = field(default_factory=dict)  # beside the `spread_factor`
    correlation_shift: float = 0.0

    def moved(self, world: Steerable, before: States, maturity: float) -> States:
        after = before
        if self.spread_factor != 1 or self.name_factors:
            quotes = self.spread_factor * world.factor_quotes(world, before, maturity)
            if self.name_factors and len(quotes) < world.pool.size:
                raise InputError("name_factors: in this world no name's spread moves on its own")
            for name, multiple in self.name_factors.items():
                quotes[name] *= multiple
            inferred, is_met = world.infer(before, maturity, quotes)
            if self.name_factors and not is_met.all():
                raise InputError("name_factors: no intensities give these spreads")
            after = replace(before, factor=inferred.factor)
        if self.correlation_shift:
            if (copula := world.can(CorrelationShifts)) is None:
                raise InputError(
                    "correlation_shift: only a copula world has a correlation to shift"
                )
            after = copula.with_correlation_shift(after, self.correlation_shift)
        return after


@dataclass(frozen=True, eq=False)
class Script:
    """A script holds what its acts did. Between them the factor is still and nothing defaults."""

    times: Array
    factors: AnyArray  # (acts + 1, factors, 1): at the start, and after each act
    deaths: tuple[tuple[int, int], ...]  # (act, name)
    reached: tuple[float, ...]  # the multiple of the index spread that each act achieved

    @classmethod
    def play(cls, world: Steerable, acts: Sequence[Act], maturity: float) -> Self:
        alive = np.ones((world.pool.size, 1), dtype=bool)
        factors, deaths, reached = [world.start], [], []
        for act_index, act in enumerate(acts):
            credit = CreditStates(world.realised, alive.copy())
            before = States(np.array([act.time]), factors[-1], credit, np.zeros(1, np.int64))
            try:
                after = act.moved(world, before, maturity)
            except InputError as error:
                raise InputError(f"script[{act_index + 1}].{error}") from None
            was, now = (
                float(world.index_spread(states, maturity)[0]) for states in (before, after)
            )
            factors.append(after.factor)
            reached.append(now / was if was > 0 else act.spread_factor)
            spreads = np.where(alive, world.name_spreads(after, maturity), -1.0)[:, 0]
            if isinstance(act.defaults, int):
                names = np.argsort(-spreads, kind="stable")[: act.defaults].tolist()
            else:
                names = list(act.defaults)
            wanted = act.defaults if isinstance(act.defaults, int) else len(names)
            if alive[names].sum() < wanted or len(set(names)) < wanted:
                raise InputError(f"script[{act_index + 1}].defaults: a name would default twice")
            alive[names] = False
            deaths += [(act_index, name) for name in names]
        times = np.array([act.time for act in acts])
        return cls(times, np.array(factors), tuple(deaths), tuple(reached))

    def draw(self, dates: Array) -> Draw:
        act, name = np.array(self.deaths, dtype=np.int64).reshape(-1, 2).T
        factor = self.factors[np.searchsorted(self.times, dates + SAME_TIME)]
        then = self.factors[act + 1, :, 0].T
        return Draw(factor, np.zeros_like(act), self.times[act], name, then, np.ones(1))
