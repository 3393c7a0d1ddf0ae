"""Simulated paths: the spread factor on a grid of dates, and defaults at their exact times."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from backtest.arrays import AnyArray, Array, Ints, pick
from backtest.contracts.pool import CreditStates, Pool
from backtest.contracts.schedule import SAME_TIME
from backtest.models.states import States


@dataclass(frozen=True)
class Sampling:
    """How paths are drawn.

    `risk_premium` divides the default intensities that paths follow, while marks keep them.
    `importance` draws default-heavy paths more often than they occur, and weights them down.
    """

    seed: int = 0
    risk_premium: float = 1.0
    importance: bool = False


@dataclass(frozen=True)
class Block:
    """A fixed block of paths, whose random numbers depend on the seed and its number alone."""

    sampling: Sampling
    number: int
    size: int
    horizon: float

    def stream(self, purpose: int) -> np.random.Generator:
        """Return a generator for one purpose.

        Changing one part of a model then leaves the draws of the rest alone.
        """
        key = np.random.SeedSequence(self.sampling.seed, spawn_key=(self.number, purpose))
        return np.random.default_rng(key)

    def boosts(self, mixture: Sequence[float]) -> Array:
        """Return each path's multiple of the intensities, drawn evenly from `mixture`."""
        if not self.sampling.importance:
            return np.ones(self.size)
        return self.stream(99).choice(np.array(mixture, dtype=float), self.size)

    def weights(self, mixture: Sequence[float], arrivals: AnyArray, exposure: Array) -> Array:
        """Return likelihood ratios against the whole mixture, from the boosted clocks' arrivals.

        `exposure` is their integrated intensity before the boost. A mixture with 1 in it bounds
        the weights by its length, so no estimate can be much worse than the plain one.
        """
        if not self.sampling.importance:
            return np.ones(self.size)
        boost = np.array(mixture, dtype=float)[:, None]
        logs = arrivals * np.log(boost) - (boost - 1) * exposure
        return len(mixture) * np.exp(-np.logaddexp.reduce(logs, axis=0))


class Draw(NamedTuple):
    """What a world draws for a block. Deaths are listed by path, then time, one row per name."""

    factor: AnyArray  # (dates, factors, paths)
    path: Ints
    time: Array
    name: Ints
    factor_then: AnyArray  # (factors, deaths)
    weight: Array
    extra_loss: Array = np.empty(0)  # of each death beyond its name's usual, if any has one


def constant_factor(start: AnyArray, dates: int, paths: int, deaths: int) -> tuple[AnyArray, ...]:
    """Return `Draw.factor` and `Draw.factor_then` for a factor that never moves."""
    return np.tile(start, (dates, 1, paths)), np.tile(start, (1, deaths))


@dataclass(frozen=True)
class Defaults:
    """Default events by path, then time. A group's default is one event."""

    path: Ints
    time: Array
    before: Ints  # default patterns
    after: Ints
    factor: AnyArray  # (factors, events)

    def __len__(self) -> int:
        return len(self.path)

    def at(self, events: AnyArray) -> Self:
        return type(self)(*(pick(values, events) for values in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Paths:
    """Paths on one grid of dates."""

    dates: Array
    factor: AnyArray  # (dates, factors, paths)
    credit: CreditStates
    opening: int  # the default pattern in which all start
    defaults: Defaults
    weight: Array
    number: Ints  # each path's number in the run

    def __len__(self) -> int:
        return len(self.number)

    @classmethod
    def join(
        cls, draws: Sequence[Draw], dates: Array, number: Ints, pool: Pool, exchangeable: bool
    ) -> Self:
        offsets = np.cumsum([0, *(len(draw.weight) for draw in draws[:-1])])
        draws = [d._replace(path=d.path + offset) for d, offset in zip(draws, offsets, strict=True)]
        draw = Draw(*(np.concatenate(parts, axis=-1) for parts in zip(*draws, strict=True)))
        new = (np.diff(draw.path, prepend=-1) != 0) | (np.diff(draw.time, prepend=-np.inf) != 0)
        first = np.flatnonzero(new)
        if exchangeable and len(draw.extra_loss):
            # The count no longer tells the loss. The first names still stand for the dead.
            rank = np.arange(len(new)) - np.searchsorted(draw.path, draw.path)
            credit, before, after = _patterns(draw._replace(name=rank), first, pool)
        elif exchangeable:
            credit = CreditStates.by_count(pool)
            before = first - np.searchsorted(draw.path, draw.path[first])
            after = before + np.diff(first, append=len(new))
        else:
            credit, before, after = _patterns(draw, first, pool)
        defaults = Defaults(
            draw.path[first], draw.time[first], before, after, pick(draw.factor_then, first)
        )
        # A record may hold defaults from before the first date, which are no events.
        past = defaults.time <= dates[0]
        opening = int(defaults.after[past][-1]) if past.any() else 0
        defaults = defaults.at(np.flatnonzero(~past & (defaults.time <= dates[-1] + SAME_TIME)))
        return cls(dates, draw.factor, credit, opening, defaults, draw.weight, number)

    @classmethod
    def standing_still(cls, today: States, dates: Array) -> Self:
        """Return one path on which nothing happens."""
        none = np.zeros(0, np.int64)
        defaults = Defaults(none, np.zeros(0), none, none, today.factor[:, :0])
        factor = np.broadcast_to(today.factor, (len(dates), *today.factor.shape))
        return cls(dates, factor, today.credit, 0, defaults, np.ones(1), np.zeros(1, np.int64))

    def defaults_by_step(self) -> Iterator[Defaults]:
        """Yield, for each date after the first, the defaults since the date before."""
        step = np.searchsorted(self.dates[1:-1], self.defaults.time - SAME_TIME)
        short = step.astype(np.min_scalar_type(len(self.dates)))  # which numpy sorts by radix
        order = np.argsort(short, kind="stable")
        bounds = np.searchsorted(step[order], np.arange(len(self.dates)))
        return (self.defaults.at(order[start:stop]) for start, stop in pairwise(bounds))

    def pattern_at(self, time: float) -> Ints:
        """Return each path's default pattern at `time`: (paths,)."""
        pattern = np.full(len(self), self.opening)
        so_far = self.defaults.time <= time + SAME_TIME
        pattern[self.defaults.path[so_far]] = self.defaults.after[so_far]
        return pattern

    def only(self, chosen: Ints) -> Self:
        """Return the paths at these indices, which must be in increasing order."""
        defaults = self.defaults.at(np.flatnonzero(np.isin(self.defaults.path, chosen)))
        return replace(
            self,
            factor=pick(self.factor, chosen),
            defaults=replace(defaults, path=np.searchsorted(chosen, defaults.path)),
            weight=self.weight[chosen],
            number=self.number[chosen],
        )


def _patterns(draw: Draw, first: Ints, pool: Pool) -> tuple[CreditStates, Ints, Ints]:
    """Number the distinct patterns before and after the events that begin at deaths `first`."""
    times = np.full((len(draw.weight), pool.size), np.inf)
    times[draw.path, draw.name] = draw.time
    path, time = draw.path[first], draw.time[first]
    alive = np.vstack([np.ones((1, pool.size), dtype=bool), times[path] > time[:, None]])
    keys = np.packbits(~alive, axis=1)  # the intact pattern sorts first
    extra = None
    if len(draw.extra_loss):
        by_path = np.zeros(times.shape)
        by_path[draw.path, draw.name] = draw.extra_loss
        extra = np.vstack([np.zeros(pool.size), by_path[path]]) * ~alive
        keys = np.hstack([keys, extra.view(np.uint8)])
    _, kept, pattern = np.unique(keys.view(f"V{keys.shape[1]}")[:, 0], True, True)
    before = np.where(np.diff(path, prepend=-1) != 0, 0, pattern[:-1])
    extra = None if extra is None else extra[kept].T
    return CreditStates(pool, np.ascontiguousarray(alive[kept].T), extra), before, pattern[1:]
