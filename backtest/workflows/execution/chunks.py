"""A run's finished chunks on disk. They are what an interrupted run resumes from."""

import bisect
import shutil
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from backtest.accounting.hedge_error import PREDICTED, Item, error
from backtest.accounting.statistics import Sample
from backtest.arrays import Array
from backtest.caching import cached_property
from backtest.contracts.schedule import Conventions
from backtest.engine.step import exact
from backtest.engine.step.chunks import Simulation
from backtest.engine.step.part import Part
from backtest.engine.step.trace import Logs
from backtest.errors import InputError
from backtest.runtime.machine import free_memory
from backtest.runtime.parallel import thread_count
from backtest.scenario.hedgers import Strategies
from backtest.scenario.setup import Setup
from backtest.scenario.studies import Studies, studies
from backtest.store.folder import whole, write_whole
from backtest.store.formats import as_parquet, write_parquet
from backtest.workflows.execution.jobs import Job

_BY_PATH = [item for item in Item if item not in list(Item)[PREDICTED]]
_ROW_BYTES = 68  # of the per-path table on disk, at most


class RunChunks:
    """`paths` receives the per-path table, a file per chunk, and `work` the rest.

    The studies are the scenario's own, unless they are already `made`.
    """

    def __init__(
        self,
        setup: Setup,
        strategies: Strategies,
        paths: Path,
        work: Path,
        made: Studies | None = None,
    ) -> None:
        self.setup = setup
        self.strategies = strategies
        self._paths = paths
        self._work = work
        self.studies = made or studies(setup, strategies)
        self.has_scenarios_sampling = made is None  # and so `simulation.sampling` can change it
        self.study = self.studies.each[0]
        if len(setup.built.days) == 1:
            with setup.scenario.errors_prefixed():
                raise InputError(
                    "a backtest needs two dates, and model.start to model.end holds one"
                )
        self.count = sum(study.paths for study in self.studies.each)
        self.simulations = [
            Simulation(study, first) for first, study in enumerate(self.studies.each)
        ]
        self.chunks = [
            (simulation, chunk)
            for simulation in self.simulations
            for chunk in range(simulation.chunks)
        ]
        self.tranches = [book.name for book in self.study.books]
        is_given = self.study.script is not None or self.study.is_history
        self.is_one_story = self.count == 1 and is_given

    @property
    def summary_bytes(self) -> int:
        """The memory that it takes to sum up one tranche."""
        return 8 * self.count * (4 * len(self.study.hedgers) + 30)

    def memory_needed(self, remote: bool) -> int:
        """Return the most bytes needed, with one chunk at a time.

        More run side by side only where they fit.
        """
        memory = self.simulations[0].memory
        stepping = 0 if remote else memory.chunk(copies=2)
        solving = memory.solving(self.setup.spec.simulation.exact, thread_count())
        return memory.kept + solving + max(self.summary_bytes, stepping)

    def check_resources(self, remote: bool) -> None:
        strategies = len(self.study.hedgers)
        needed = self.memory_needed(remote)
        if self.setup.spec.simulation.exact:
            list(exact.solvable(self.study))  # refuses a chain that is too large
        stored = _ROW_BYTES * self.count * strategies * len(self.tranches)
        stored -= sum(file.stat().st_size for file in self.files if file.exists())
        self._work.mkdir(parents=True, exist_ok=True)
        room = {"memory": free_memory(), "disk": shutil.disk_usage(self._work).free}
        for (what, free), size in zip(room.items(), (needed, stored), strict=True):
            if size > free:
                raise InputError(
                    f"this run may need {size / 2**30:.3g} GB of {what}, and {free / 2**30:.3g} GB "
                    "is free; ask for fewer names, paths, dates or strategies"
                )

    @cached_property
    def files(self) -> list[Path]:
        return [self._paths / f"part-{number:05}.parquet" for number in range(len(self.chunks))]

    @property
    def missing(self) -> list[int]:
        return [number for number, file in enumerate(self.files) if not file.exists()]

    def jobs(self, share: float = 1.0) -> Iterator[Job]:
        sizes = {
            number: min(
                simulation.chunk_size, simulation.study.paths - chunk * simulation.chunk_size
            )
            for number, (simulation, chunk) in ((n, self.chunks[n]) for n in self.missing)
        }
        total = sum(sizes.values())
        for number, size in sizes.items():
            save = partial(self._save, number)
            yield Job(*self.chunks[number], self.is_one_story, share * size / total, save)

    def _side(self, table: str, number: int) -> Path:
        return self._work / f"{table}-{number:05}.parquet"

    def _save(self, number: int, part: Part) -> None:
        write_whole(self._side("dates", number), as_parquet(part.dates))
        if len(part.misses):
            write_whole(self._side("misses", number), as_parquet(part.misses))
        for table, frame in zip(Logs._fields, part.logs or (), strict=False):
            if frame.width:
                write_whole(self._side(table, number), as_parquet(frame))
        frames = [
            pl.DataFrame(
                {
                    "path": part.number,
                    "weight": part.weight,
                    "error": error(totals),
                    **{item.name.lower(): totals[item] for item in _BY_PATH},
                    "defaults": part.defaults[tranche],
                    "pool_loss": part.pool_loss[tranche],
                }
            ).select(
                pl.lit(self.tranches[tranche]).alias("tranche"),
                pl.lit(self.strategies.labels[hedger]).alias("strategy"),
                pl.exclude("fallbacks", "fallback_pnl"),
                pl.col("fallbacks").cast(pl.Int64),
                "fallback_pnl",
            )
            for (tranche, hedger), totals in sorted(part.totals.items())
        ]
        # A row group per hedge lets a reader fetch one hedge and skip the rest.
        with whole(self.files[number]) as file:
            write_parquet(pl.concat(frames), file, max(len(part.number), 500))

    @cached_property
    def predicts(self) -> list[bool]:
        return [self.study.predicts(hedger) for hedger in self.study.hedgers]

    def outcomes(self, tranche: str, strategy: str) -> pl.DataFrame:
        chosen = (pl.col("tranche") == tranche) & (pl.col("strategy") == strategy)
        rows = pl.scan_parquet(self.files, glob=False).filter(chosen)
        paths = rows.drop("tranche", "strategy").collect()
        return paths if paths["path"].is_sorted() else paths.sort("path")

    def sample(self, tranche: str, strategy: str) -> tuple[Sample, dict[str, Array]]:
        """The paths of one hedge, and their columns."""
        paths = self.outcomes(tranche, strategy)
        by_path = {name: paths[name].to_numpy() for name in paths.columns}
        return Sample(by_path["weight"], self.studies.independent_paths(len(paths))), by_path

    def date_sums(self) -> Iterator[pl.DataFrame]:
        for number in range(len(self.chunks)):
            yield pl.read_parquet(self._side("dates", number), glob=False)

    def refits(self) -> pl.DataFrame:
        """The misses of refitted models by date, over all the paths; empty if there are none."""
        files = [self._side("misses", number) for number in range(len(self.chunks))]
        frames = [pl.read_parquet(file, glob=False) for file in files if file.exists()]
        if not frames:
            return pl.DataFrame()
        weight = pl.col("weight").sum()
        table = (
            pl.concat(frames)
            .group_by("strategy", "maturity", "time", maintain_order=True)
            .agg(
                mean_miss=pl.col("miss").sum() / weight,
                worst_miss=pl.col("worst").max(),
                failed=pl.col("failed").sum() / weight,
            )
            .sort("strategy", "maturity", "time")
        )
        table = table.with_columns(
            strategy=pl.Series(self.strategies.labels).gather(table["strategy"])
        )
        return with_dates(table, self.setup.context.conventions, "time", "date")

    def traces(self, numbers: list[int]) -> dict[str, pl.DataFrame]:
        """The `Logs` of these paths, which are run again with a recorder."""
        if self.is_one_story:
            files = {name: self._side(name, 0) for name in Logs._fields}
            saved = {name: file for name, file in files.items() if file.exists()}
            tables = {name: pl.read_parquet(file, glob=False) for name, file in saved.items()}
        else:
            firsts = [simulation.first for simulation in self.simulations]
            chosen: dict[int, list[int]] = {}
            for number in sorted(set(numbers)):
                study_index = bisect.bisect_right(firsts, number) - 1
                chosen.setdefault(study_index, []).append(number - firsts[study_index])
            runs = []
            for study_index, paths in chosen.items():
                again = Simulation(
                    replace(self.studies.each[study_index], purpose="trace"), firsts[study_index]
                )
                runs.append(again.run(np.array(paths), traced=True))
            logs = [part.logs for part in runs if part.logs is not None]
            tables = Logs(*map(pl.concat, zip(*logs, strict=True)))._asdict()
        return {name: self.labelled(logged) for name, logged in tables.items() if logged.width}

    def labelled(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Put in order, give tranches and strategies their labels, and times their dates."""
        order = [key for key in ("path", "tranche", "strategy", "time") if key in frame.columns]
        frame = frame.sort(order, maintain_order=True)
        frame = frame.with_columns(
            tranche=pl.Series(self.tranches).gather(frame["tranche"]),
            strategy=pl.Series(self.strategies.labels).gather(frame["strategy"]),
        )
        for time, name in (("time", "date"), ("maturity", "maturity_date")):
            if time in frame.columns:
                frame = with_dates(frame, self.setup.context.conventions, time, name)
        return frame


def with_dates(frame: pl.DataFrame, conventions: Conventions, time: str, name: str) -> pl.DataFrame:
    """Add the column `name` with the calendar date of each `time`, on history only."""
    if conventions.origin is None:
        return frame
    times = frame[time].unique().to_list()
    dates = pl.Series([conventions.date_of(time) for time in times], dtype=pl.Date)
    return frame.with_columns(
        pl.col(time).replace_strict(times, dates, return_dtype=pl.Date).alias(name)
    )
