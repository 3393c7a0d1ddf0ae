"""Running a study in chunks of paths, each of which can be done anywhere and in any order."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import polars as pl

from backtest.accounting.accounts import Item
from backtest.arrays import Array, Ints
from backtest.contracts.instruments import Book
from backtest.engine.desk import Desk, plan
from backtest.engine.study import Study
from backtest.engine.trace import Trace
from backtest.engine.walk import Walk
from backtest.models.paths import Block, Paths

Tick = Callable[[float], None]
"""Told of each share of a chunk as it is done. It may raise, to stop the work."""

_BATCH_BYTES = 128 * 2**20  # of factor paths
_MOST_ACCOUNTS = 5_000_000  # paths × hedges in a chunk
_APART = 5000  # paths a batch, where they share nothing and must fit the cache


@dataclass(frozen=True)
class Part:
    """The outcome of one chunk. Tranches and strategies are numbered as in the study."""

    number: Ints  # of each path
    weight: Array
    totals: dict[tuple[int, int], Array]  # by (tranche, strategy): (items, paths)
    defaults: Ints  # (tranches, paths), at each one's maturity
    pool_loss: Array
    dates: pl.DataFrame  # weighted sums over the paths
    trace: tuple[pl.DataFrame, pl.DataFrame] | None = None

    def per_unit(self, entered: Sequence[float]) -> "Part":
        """Per unit of the notional `entered` in each tranche, leaving out those with none."""

        def scaled(frame: pl.DataFrame, **powers: int) -> pl.DataFrame:
            frame = frame.with_columns(unit=pl.Series(entered).gather(frame["tranche"]))
            amounts = (pl.col(name) / pl.col("unit") ** power for name, power in powers.items())
            return frame.filter(pl.col("unit") > 0).with_columns(amounts).drop("unit")

        totals = {}
        for (tranche, hedger), items in self.totals.items():
            if entered[tranche] > 0:
                totals[tranche, hedger] = items / entered[tranche]
                totals[tranche, hedger][Item.FALLBACKS] = items[Item.FALLBACKS]
        trace = self.trace
        if trace is not None:
            stories = scaled(trace[0], position=1, tranche_gains=1, hedge_gains=1, cost=1, error=1)
            trace = stories, scaled(trace[1], bought=1, position=1, notional=1, cost=1)
        dates = scaled(self.dates, error=1, square=2, predicted=2)
        return replace(self, totals=totals, dates=dates, trace=trace)


def quiet(share: float) -> None:
    pass


@dataclass(frozen=True, eq=False)
class Simulation:
    study: Study
    first: int = 0  # the number that its first path goes by

    @cached_property
    def desks(self) -> list[Desk]:
        return plan(self.study)

    @cached_property
    def _entry(self) -> Array:
        world, book = self.study.world, Book(self.study.tranches)
        marked = world.value(book, world.today()).legs.upfront(book.coupons)
        gap = marked - world.opening_legs(book.tranches).upfront(book.coupons)
        return np.where(np.abs(gap) < 1e-12, 0.0, gap)

    @property
    def chunk_size(self) -> int:
        """Whole blocks. All but small runs go in pairs of equal chunks, which cores share well."""
        study, world = self.study, self.study.world
        hedges = len(study.tranches) * len(study.hedgers)
        blocks = math.ceil(study.paths / world.block)
        most = max(min(world.chunk, _MOST_ACCOUNTS // hedges) // world.block, 1)
        count = 1 if 2 * blocks <= most else 2 * math.ceil(blocks / most / 2)
        return math.ceil(blocks / count) * world.block

    @property
    def chunks(self) -> int:
        return math.ceil(self.study.paths / self.chunk_size)

    @property
    def chunk_bytes(self) -> int:
        """A generous estimate of the memory that one chunk takes."""
        study, world = self.study, self.study.world
        paths, dates = (
            min(self.chunk_size, study.paths),
            max(len(d.clock.dates) for d in self.desks),
        )
        contracts = sum(len(hedger.references) for hedger in study.hedgers)
        accounts = 5 * len(Item) * len(study.hedgers) + 6 * contracts
        factors = 6 * world.start.nbytes * world.block * max(dates, 52 * int(study.horizon))
        return 8 * paths * len(study.tranches) * accounts + max(factors, 2 * _BATCH_BYTES)

    def run_chunk(self, chunk: int, tick: Tick = quiet, traced: bool = False) -> Part:
        start = chunk * self.chunk_size
        stop = min(start + self.chunk_size, self.study.paths)
        return self.run(np.arange(start, stop), tick, traced)

    def run(self, chosen: Ints, tick: Tick = quiet, traced: bool = False) -> Part:
        """Run the `chosen` paths, given in increasing order."""
        study, totals, frames, traces = self.study, dict[tuple[int, int], Array](), [], []
        shape = (len(study.tranches), len(chosen))
        weight, defaults, loss = np.empty(len(chosen)), np.empty(shape, np.int64), np.empty(shape)
        work = len(chosen) * sum(len(desk.clock.dates) for desk in self.desks)
        for desk in self.desks:
            rows, dates = list(desk.tranches), desk.clock.dates
            hedges = [(tranche, hedger) for hedger in desk.hedgers for tranche in desk.tranches]
            found = []
            by_date = np.zeros((len(dates), 3, len(hedges)))
            for batch in self._batches(desk, chosen):
                paths = self._draw(dates, chosen[batch])
                trace = Trace(desk, self.first + paths.number) if traced else None
                walk, share = Walk(study, desk, paths, trace), len(paths) / work
                items, sums = walk.run(partial(tick, share), self._entry[rows])
                found.append(items)
                by_date += sums
                weight[batch] = paths.weight
                at_maturity = paths.pattern_at(study.tranches[rows[0]].maturity)
                defaults[rows, batch] = paths.credit.defaults[at_maturity]
                loss[rows, batch] = paths.credit.loss[at_maturity]
                traces += [] if trace is None else [trace.frames()]
            joined = found[0] if len(found) == 1 else np.concatenate(found, axis=-1)
            totals |= {hedge: joined[:, place] for place, hedge in enumerate(hedges)}
            frames.append(_dates_frame(hedges, dates, by_date, float(weight.sum())))
        stories, trades = zip(*traces, strict=True) if traces else ((), ())
        logs = (pl.concat(stories), pl.concat(trades)) if traces else None
        part = Part(self.first + chosen, weight, totals, defaults, loss, pl.concat(frames), logs)
        return part if study.entered is None else part.per_unit(study.entered)

    def _batches(self, desk: Desk, chosen: Ints) -> Iterator[slice]:
        world = self.study.world
        size = _BATCH_BYTES // (len(desk.clock.dates) * world.start.nbytes)
        size = min(size, _APART if desk.remembers else world.chunk)
        blocks = np.flatnonzero(np.diff(chosen // world.block, prepend=-1))
        edges = [*blocks[:: max(size // world.block, 1)], len(chosen)]
        return map(slice, edges[:-1], edges[1:])

    def _draw(self, dates: Array, chosen: Ints) -> Paths:
        study, world = self.study, self.study.world
        if study.script is not None:
            draws, numbers = [study.script.draw(dates)], chosen
        else:
            blocks = np.unique(chosen // world.block)
            draws = [
                world.draw(Block(study.sampling, int(block), world.block, study.horizon), dates)
                for block in blocks
            ]
            numbers = (blocks[:, None] * world.block + np.arange(world.block)).ravel()
        paths = Paths.join(draws, dates, numbers, world.realised, world.exchangeable)
        return paths if len(paths) == len(chosen) else paths.only(np.searchsorted(numbers, chosen))


def _dates_frame(
    hedges: Sequence[tuple[int, int]], dates: Array, sums: Array, weight: float
) -> pl.DataFrame:
    tranche, strategy = np.repeat(hedges, len(dates), axis=0).T
    error, square, predicted = sums.transpose(1, 2, 0).reshape(3, -1)
    return pl.DataFrame(
        {
            "tranche": tranche,
            "strategy": strategy,
            "step": np.tile(np.arange(len(dates)), len(hedges)),
            "time": np.tile(dates, len(hedges)),
            "weight": np.full(len(error), weight),
            "error": error,
            "square": square,
            "predicted": predicted,
        }
    )
