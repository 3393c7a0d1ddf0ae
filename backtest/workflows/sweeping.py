"""`sweep`: one scenario over a grid of keys. Every cell has the same seed, so the same draws."""

import itertools
import math
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from typing import Any

import polars as pl

from backtest.engine.step.chunks import Tick, quiet
from backtest.engine.view.strategy import Strategy
from backtest.errors import InputError
from backtest.inputs import values
from backtest.limits import MOST_SWEEP_CELLS
from backtest.reports import model_risk, sweeps
from backtest.scenario.document import Document
from backtest.scenario.hedgers import Strategies
from backtest.scenario.setup import Setup
from backtest.store import formats
from backtest.store.folder import Destination, Stage, staged, write_whole
from backtest.store.manifest import RESOLVED, manifest
from backtest.workflows.cautions import cautions
from backtest.workflows.dates import date_table
from backtest.workflows.execution import execute
from backtest.workflows.expected_paths import expected_paths
from backtest.workflows.fingerprint import fingerprint
from backtest.workflows.jobs import Job
from backtest.workflows.parts import Parts
from backtest.workflows.summary import summarise

Grid = Mapping[str, Sequence[Any]]


def _flat(grid: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    for key, options in grid.items():
        if isinstance(options, Mapping):
            yield from _flat(options, f"{prefix}{key}.")
            continue
        options = options.tolist() if hasattr(options, "tolist") else options
        if isinstance(options, str) or not isinstance(options, Sequence) or not options:
            raise InputError(f"sweep.{prefix}{key}: must be a list of values to try")
        yield prefix + key, list(options)


def _column(key: str, options: list[Any]) -> list[Any]:
    """The values as plain numbers if they all are, "weekly" and "2bp" included; or else as text.

    A table goes by its `kind`.
    """
    if all(isinstance(each, int) for each in options):
        return options
    if all(isinstance(each, Mapping) and "kind" in each for each in options):
        kinds = [str(each["kind"]) for each in options]
        return [k if kinds.count(k) == 1 else f"{k} ({n})" for n, k in enumerate(kinds, 1)]
    parse = values.frequency if key.endswith("rebalance") else values.quantity(-1e300, 1e300)
    try:
        return [parse(each) for each in options]
    except ValueError:
        return [str(each) for each in options]


def sweep(
    scenario: Document,
    grid: Grid,
    destination: Destination,
    passed: Mapping[str, Strategy],
    scheduler: str | None = None,
    draw: bool = True,
    tick: Tick = quiet,
) -> tuple[pl.DataFrame, list[str]]:
    with scenario.blamed():
        axes = dict(_flat(grid or scenario.spec.sweep))
        if not axes:
            raise InputError("nothing to sweep: add a [sweep] table, or pass --vary key=a,b,c")
        if (count := math.prod(map(len, axes.values()))) > MOST_SWEEP_CELLS:
            raise InputError(f"sweep: {count:,} cells are over the limit of {MOST_SWEEP_CELLS:,}")
    settings = [dict(zip(axes, cell, strict=True)) for cell in itertools.product(*axes.values())]
    cells = [scenario.set(setting) for setting in settings]
    by_cell = [Strategies(cell, passed) for cell in cells]
    with staged(
        destination, ("sweep.csv", "sweep.parquet", RESOLVED), fingerprint(cells, passed)
    ) as stage:
        done = _run_cells(cells, by_cell, stage, scheduler, tick)
        coordinates = itertools.product(*(_column(key, options) for key, options in axes.items()))
        table = pl.concat(
            [
                frame.select(
                    *(pl.lit(v).alias(k) for k, v in zip(axes, point, strict=True)), pl.all()
                )
                for frame, point in zip(done, coordinates, strict=True)
            ],
            how="vertical_relaxed",
        )
        notes = table["warnings"].explode().drop_nulls().unique(maintain_order=True).to_list()
        table = table.drop("warnings")
        stage.write_tables({"sweep": table}, ("sweep",))
        data = scenario.portable(scenario.to_dict() | {"sweep": axes}, destination.folder)
        stage.write(RESOLVED, formats.as_toml(data, "The sweep as it ran."))
        figures = sweeps.files(table, list(axes), notes)
        if list(axes) == [model_risk.KEY]:
            worst_cases = model_risk.worst_cases(table)
            stage.write_tables({"model_risk": worst_cases}, ("model_risk",))
            figures = model_risk.files(worst_cases)
        for name, content in figures if draw else ():
            stage.write(name, content)
        stage.commit(manifest("sweep", scenario.title, notes) | {"keys": list(axes)})
    return table, notes


def _run_cells(
    cells: list[Document],
    by_cell: list[Strategies],
    stage: Stage,
    scheduler: str | None,
    tick: Tick,
) -> list[pl.DataFrame]:
    """All cells' chunks form one queue. A finished cell keeps its summary alone."""
    files = [stage.work / f"cell-{number}.parquet" for number in range(len(cells))]
    open_cells: dict[int, Parts] = {}
    waiting: dict[Job, int] = {}

    def finish(number: int) -> None:
        parts = open_cells.pop(number)
        expected = expected_paths(parts.study, parts.setup.notes)
        summary = summarise(parts, date_table(parts), expected).table("summary")
        notes = pl.lit(parts.setup.notes + cautions(parts, summary), dtype=pl.List(pl.String))
        write_whole(files[number], formats.as_parquet(summary.with_columns(warnings=notes)))
        shutil.rmtree(files[number].with_suffix(""))

    def jobs() -> Iterator[Job]:
        left = [number for number, file in enumerate(files) if not file.exists()]
        for number in left:
            folder = files[number].with_suffix("")
            open_cells[number] = parts = Parts(
                Setup.of(cells[number]), by_cell[number], folder, folder
            )
            parts.check_room(remote=scheduler is not None)
            waiting.update(queued := dict.fromkeys(parts.jobs(1 / len(left)), number))
            yield from queued
            if not queued:
                finish(number)

    with closing(execute(jobs(), scheduler, tick)) as finished:
        for job in finished:
            if (number := waiting.pop(job)) not in waiting.values():
                finish(number)
    return [pl.read_parquet(file, glob=False) for file in files]
