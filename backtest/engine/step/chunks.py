"""Running a study in chunks of paths, each of which can be done anywhere and in any order.

A chunk is what one thread or worker does and saves. It is stepped in batches that fit in memory,
and both are made of whole blocks, the paths of one random stream.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import polars as pl

from backtest.accounting.accounts import DateSum
from backtest.arrays import Array, PathIndex
from backtest.caching import cached_property
from backtest.contracts.instruments import Contracts
from backtest.engine.plan.passes import Pass, plan
from backtest.engine.plan.study import Study
from backtest.engine.step.memory import BATCH_BYTES, MemoryNeeds
from backtest.engine.step.misses import CalibrationErrors
from backtest.engine.step.part import Hedge, Part
from backtest.engine.step.trace import Logs, Trace
from backtest.engine.step.walk import Walk
from backtest.engine.step.warm_up import learnt_before
from backtest.models.capabilities import CopulaMarks
from backtest.models.paths import Block, Paths

Tick = Callable[[float], None]
"""Told of each share of a chunk as it is done. It may raise, to stop the work."""

_MOST_ACCOUNTS = 5_000_000  # paths × hedges in a chunk
_UNSHARED_BATCH = 25_000  # paths, where they share nothing; each batch values its states anew


def quiet(share: float) -> None:
    pass


@dataclass(frozen=True, eq=False)
class Simulation:
    study: Study
    first: int = 0  # the number that its first path goes by

    @cached_property
    def passes(self) -> list[Pass]:
        return plan(self.study)

    @cached_property
    def opening_gap(self) -> Array:
        """What each tranche's first mark exceeds its fair price by: (tranches, 1)."""
        world = self.study.world
        contracts = Contracts(self.study.tranches)
        marked = world.value(contracts, world.today()).legs.upfront(contracts.coupons)
        gap = marked - world.opening_legs(contracts.tranches).upfront(contracts.coupons)
        return np.where(np.abs(gap) < 1e-12, 0.0, gap)

    @property
    def chunk_size(self) -> int:
        """All but small runs go in pairs of equal chunks, which cores share well."""
        world = self.study.world
        hedges = len(self.study.books) * len(self.study.hedgers)
        blocks = math.ceil(self.study.paths / world.block)
        most_blocks = max(min(world.chunk, _MOST_ACCOUNTS // hedges) // world.block, 1)
        chunks = 1 if 2 * blocks <= most_blocks else 2 * math.ceil(blocks / most_blocks / 2)
        return math.ceil(blocks / chunks) * world.block

    @property
    def chunks(self) -> int:
        return math.ceil(self.study.paths / self.chunk_size)

    @cached_property
    def memory(self) -> MemoryNeeds:
        return MemoryNeeds(self.study, self.passes, min(self.chunk_size, self.study.paths))

    @cached_property
    def chunk_bytes(self) -> int:
        """A generous estimate of the memory that one chunk takes, for running several at once."""
        return self.memory.chunk(copies=5)

    def run_chunk(self, chunk: int, tick: Tick = quiet, traced: bool = False) -> Part:
        start = chunk * self.chunk_size
        stop = min(start + self.chunk_size, self.study.paths)
        return self.run(np.arange(start, stop), tick, traced)

    def run(self, chosen: PathIndex, tick: Tick = quiet, traced: bool = False) -> Part:
        """Run the `chosen` paths, given in increasing order."""
        study = self.study
        work = len(chosen) * sum(len(one_pass.clock.dates) for one_pass in self.passes)
        weight = np.empty(len(chosen))
        defaults = np.empty((len(study.books), len(chosen)), np.int64)
        pool_loss = np.empty(defaults.shape)
        totals: dict[Hedge, Array] = {}
        date_sums = []
        misses = CalibrationErrors()
        logs = []
        for one_pass in self.passes:
            books = list(one_pass.books)
            maturity = study.maturities(study.books[books[0]])[-1]
            totals_by_batch = []
            for batch in self._slices(one_pass.clock.dates, chosen, one_pass.remembers):
                paths = self.draw(one_pass.clock.dates, chosen[batch])
                explains = study.world.can(CopulaMarks) is not None
                is_one_history = study.is_history and study.purpose == "run"
                numbers = self.first + paths.number
                trace = Trace(one_pass, numbers, explains, is_one_history) if traced else None
                walk = Walk(study, one_pass, paths, misses, trace)
                walk.resume(learnt_before(study, one_pass, len(paths)))
                gap = self.opening_gap[list(one_pass.tranches)]
                totals_by_batch.append(walk.run(partial(tick, len(paths) / work), gap))
                weight[batch] = paths.weight
                at_maturity = paths.pattern_at(maturity)
                defaults[books, batch] = paths.credit.defaults[at_maturity]
                pool_loss[books, batch] = paths.credit.loss[at_maturity]
                if trace is not None:
                    logs.append(trace.logs())
            hedges = [Hedge(book, hedger) for hedger in one_pass.hedgers for book in books]
            by_path = totals_by_batch[0].by_path
            if len(totals_by_batch) > 1:
                by_path = np.concatenate([batch.by_path for batch in totals_by_batch], axis=-1)
            totals |= {hedge: by_path[:, column] for column, hedge in enumerate(hedges)}
            by_date = np.sum([batch.by_date for batch in totals_by_batch], axis=0)
            date_sums.append(_date_sums(hedges, one_pass.clock.dates, by_date, float(weight.sum())))

        part = Part(
            number=self.first + chosen,
            weight=weight,
            totals=totals,
            defaults=defaults,
            pool_loss=pool_loss,
            dates=pl.concat(date_sums),
            misses=misses.frame(),
            logs=Logs(*map(pl.concat, zip(*logs, strict=True))) if traced else None,
        )
        return part.per_unit([book.unit for book in study.books])

    def batches(self, dates: Array) -> list[PathIndex]:
        """All the paths, in batches that fit in memory."""
        chosen = np.arange(self.study.paths)
        return [chosen[batch] for batch in self._slices(dates, chosen, go_singly=False)]

    def _slices(self, dates: Array, chosen: PathIndex, go_singly: bool) -> Iterator[slice]:
        world = self.study.world
        size = BATCH_BYTES // (len(dates) * world.start.nbytes)
        size = min(size, _UNSHARED_BATCH if go_singly else world.chunk)
        block_starts = np.flatnonzero(np.diff(chosen // world.block, prepend=-1))
        edges = [*block_starts[:: max(size // world.block, 1)], len(chosen)]
        return (slice(start, stop) for start, stop in pairwise(edges))

    def draw(self, dates: Array, chosen: PathIndex) -> Paths:
        """Whole blocks are drawn, so a path is the same whichever others are chosen."""
        study = self.study
        world = study.world
        if study.script is not None:
            draws = [study.script.draw(dates)]
            numbers = chosen
        else:
            blocks = np.unique(chosen // world.block)
            draws = [
                world.draw(Block(study.sampling, int(block), world.block, study.horizon), dates)
                for block in blocks
            ]
            numbers = (blocks[:, None] * world.block + np.arange(world.block)).ravel()
        paths = Paths.join(draws, dates, numbers, world.realised, world.exchangeable)
        return paths if len(paths) == len(chosen) else paths.only(np.searchsorted(numbers, chosen))


def _date_sums(hedges: Sequence[Hedge], dates: Array, sums: Array, weight: float) -> pl.DataFrame:
    """A row per hedge and date, from `sums` (dates, date sums, hedges)."""
    book, hedger = np.repeat(hedges, len(dates), axis=0).T
    by_row = sums.transpose(1, 2, 0).reshape(len(DateSum), -1)
    return pl.DataFrame(
        {
            "tranche": book,
            "strategy": hedger,
            "step": np.tile(np.arange(len(dates)), len(hedges)),
            "time": np.tile(dates, len(hedges)),
            "weight": np.full(len(book), weight),
            "error": by_row[DateSum.ERROR],
            "square": by_row[DateSum.SQUARE],
            "of_defaults": by_row[DateSum.DEFAULT_VARIANCE],
            "of_spreads": by_row[DateSum.SPREAD_VARIANCE],
        }
    )
