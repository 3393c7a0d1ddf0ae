"""`sweep`: one scenario over a grid of keys. Every cell has the same seed, so the same draws."""

import itertools
import json
import math
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

from backtest.accounting.own_statistics import OwnStatistic
from backtest.errors import InputError
from backtest.inputs import values
from backtest.inputs.limits import MOST_SWEEP_CELLS
from backtest.models.capabilities import Recorded
from backtest.notes import Note, Topic
from backtest.reports.findings import model_risk
from backtest.reports.pages import sweep_page
from backtest.scenario.document import Document
from backtest.scenario.hedgers import Strategies
from backtest.scenario.setup import Setup
from backtest.scenario.statistics import own_statistics
from backtest.scenario.worlds.chains import index_quotes
from backtest.scenario.worlds.common import fit_table
from backtest.store import formats
from backtest.store.folder import Stage, staged, write_whole
from backtest.store.manifest import RESOLVED, SweepManifest
from backtest.workflows.backtests import walk_forward as walking
from backtest.workflows.backtests.fingerprint import fingerprint
from backtest.workflows.backtests.provenance import heading, origins
from backtest.workflows.backtests.requests import Request
from backtest.workflows.execution.chunks import RunChunks
from backtest.workflows.execution.expected_paths import expected_paths
from backtest.workflows.execution.jobs import Job
from backtest.workflows.execution.schedulers import execute
from backtest.workflows.tables.cautions import cautions
from backtest.workflows.tables.dates import date_table
from backtest.workflows.tables.summary import summarise

Grid = Mapping[str, Sequence[Any]]
_MoreTables = Callable[[RunChunks, pl.DataFrame], dict[str, pl.DataFrame]]
"""What else to keep of a finished cell, given its table `dates`."""

_ALSO_AS_CSV = ("sweep", "model_risk", "fit", "walk_forward", "walk_forward_summary")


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
    if all(isinstance(option, int) for option in options):
        return options
    if all(isinstance(option, Mapping) and "kind" in option for option in options):
        kinds = [str(option["kind"]) for option in options]
        return [k if kinds.count(k) == 1 else f"{k} ({n})" for n, k in enumerate(kinds, 1)]
    parse = values.frequency if key.endswith("rebalance") else values.quantity(-1e300, 1e300)
    try:
        return [parse(option) for option in options]
    except ValueError:
        return [str(option) for option in options]


def sweep(
    scenario: Document, grid: Grid, request: Request, walk_forward: str | float | None = None
) -> tuple[dict[str, pl.DataFrame], list[Note]]:
    """The tables, of which `sweep` is always one, and the warnings."""
    with scenario.errors_prefixed():
        axes = dict(_flat(grid or scenario.spec.sweep))
        if not axes:
            raise InputError("nothing to sweep: add a [sweep] table, or pass --vary key=a,b,c")
        if (count := math.prod(map(len, axes.values()))) > MOST_SWEEP_CELLS:
            raise InputError(f"sweep: {count:,} cells are over the limit of {MOST_SWEEP_CELLS:,}")
    settings = [dict(zip(axes, cell, strict=True)) for cell in itertools.product(*axes.values())]
    cells = [scenario.set(setting) for setting in settings]
    tenor = None if walk_forward is None else _walk_forward_tenor(walk_forward, cells)
    destination = request.destination
    by_cell = [Strategies(cell, request.strategies) for cell in cells]
    statistics = [own_statistics(cell, request.statistics) for cell in cells]
    with staged(
        destination,
        ("sweep.csv", "sweep.parquet", RESOLVED),
        fingerprint(cells, request.strategies, request.statistics) + f"{tenor or ''}",
    ) as stage:
        is_of_worlds = list(axes) == [model_risk.KEY] and tenor is None
        more: _MoreTables = _fit_tables if is_of_worlds else lambda *_: {}
        if tenor is not None:
            more = partial(walking.cell_tables, tenor=tenor)
        _run_cells(cells, by_cell, statistics, stage, request, more)
        tables = {name: _joined(stage, name, axes) for name in ("sweep", "pairs", "fit")}
        warnings = tables["sweep"]["warnings"]
        notes = [note for saved in warnings for note in _decoded(saved)]
        tables["sweep"] = tables["sweep"].drop("warnings")
        if is_of_worlds:
            tables["model_risk"] = model_risk.worst_cases(tables["sweep"], tables["pairs"])
            notes = [Note(Topic.FIT, text) for text in model_risk.poor_fits(tables["fit"])] + notes
        if tenor is not None:
            tables |= _walked(stage, axes, tenor)
        stage.write_tables(tables, _ALSO_AS_CSV)
        data = scenario.portable(scenario.to_dict() | {"sweep": axes}, destination.folder)
        stage.write(RESOLVED, formats.as_toml(data, heading("The sweep as it ran.", request)))
        manifest = _manifest(scenario, cells, request, tuple(axes), tenor).with_notes(notes)
        if request.draw:
            manifest = manifest.with_notes(sweep_page.figures_left_out(tables, manifest.keys))
            for name, content in sweep_page.files(tables, manifest):
                stage.write(name, content)
        stage.commit(manifest)
    return tables, list(manifest.notes)


def _manifest(
    scenario: Document,
    cells: Sequence[Document],
    request: Request,
    keys: tuple[str, ...],
    walk_forward_tenor: float | None,
) -> SweepManifest:
    """Return the manifest of a sweep, as yet without its notes and its files."""
    spec = scenario.spec
    seeds = {cell.spec.simulation.seed for cell in cells}
    is_random = not (spec.world.can(Recorded) or spec.script)
    options: tuple[str, ...] = ()
    if walk_forward_tenor is not None:
        options = ("--walk-forward", f"{walk_forward_tenor:.17g}")
    origin = origins(cells, request)
    return SweepManifest(
        title=scenario.title,
        folder=origin.folder,
        inputs=origin.inputs,
        passed=origin.passed,
        seed=seeds.pop() if is_random and len(seeds) == 1 else None,
        options=options,
        keys=keys,
    )


def _encoded(notes: Sequence[Note]) -> str:
    """Return a finished cell's notes as text, to be kept in case the sweep is resumed."""
    return json.dumps([asdict(note) for note in notes])


def _decoded(saved: str) -> list[Note]:
    return [Note(**each | {"topic": Topic(each["topic"])}) for each in json.loads(saved)]


def _file(stage: Stage, table: str, cell: int) -> Path:
    return stage.work / f"{table}-{cell}.parquet"


def _points(axes: Mapping[str, list[Any]]) -> Iterator[tuple[Any, ...]]:
    """Each cell's values of the keys, as the tables show them."""
    return itertools.product(*(_column(key, options) for key, options in axes.items()))


def _joined(stage: Stage, table: str, axes: Mapping[str, list[Any]]) -> pl.DataFrame:
    """The cells' tables of one name, after a column for each key."""
    frames = []
    for cell, point in enumerate(_points(axes)):
        if (file := _file(stage, table, cell)).exists():
            keys = (pl.lit(value).alias(key) for key, value in zip(axes, point, strict=True))
            frames.append(pl.read_parquet(file, glob=False).select(*keys, pl.all()))
    return pl.concat(frames, how="vertical_relaxed") if frames else pl.DataFrame()


def _walk_forward_tenor(asked: str | float, cells: Sequence[Document]) -> float:
    for cell in cells:
        if not cell.spec.world.can(Recorded) or cell.spec.model.given("window"):
            raise InputError("--walk-forward needs one history, with no model.window")
    try:
        is_number = isinstance(asked, str) and asked.replace(".", "", 1).isdigit()
        return values.years(float(asked) if is_number else asked)
    except ValueError as error:
        raise InputError(f"--walk-forward: {error}") from None


def _walked(stage: Stage, axes: Mapping[str, list[Any]], tenor: float) -> dict[str, pl.DataFrame]:
    cells = []
    for number, point in enumerate(_points(axes)):
        files = (_file(stage, name, number) for name in ("by_date", "held"))
        by_date, held = (pl.read_parquet(file, glob=False) for file in files)
        cells.append(walking.Cell(dict(zip(axes, point, strict=True)), by_date, held))
    return walking.walk_forward(cells, tenor)


def _fit_tables(parts: RunChunks, dates: pl.DataFrame) -> dict[str, pl.DataFrame]:
    """The world against the scenario's quotes, whether or not it was fitted to them."""
    setup = parts.setup
    context = setup.context
    quotes = [quote for quote in context.quotes if quote is not None]
    if not quotes:
        return {}
    table = fit_table(quotes + index_quotes(context), setup.world, notes=[])
    return {"fit": table.rename({"model": "value"})}  # the sweep's own key is `model`


def _run_cells(
    cells: list[Document],
    by_cell: list[Strategies],
    statistics: list[dict[str, OwnStatistic]],
    stage: Stage,
    request: Request,
    more: _MoreTables,
) -> None:
    """All cells' chunks form one queue. A finished cell keeps its summary, pairs and `more`."""
    files = [_file(stage, "sweep", number) for number in range(len(cells))]
    open_cells: dict[int, RunChunks] = {}
    waiting: dict[Job, int] = {}

    def finish(number: int) -> None:
        parts = open_cells.pop(number)
        expected = expected_paths(parts.study, parts.setup.notes)
        dates = date_table(parts)
        summarised = summarise(parts, dates, expected, statistics[number])
        summary = summarised.table("summary")
        for name, table in {"pairs": summarised.table("pairs"), **more(parts, dates)}.items():
            if table.width:
                write_whole(_file(stage, name, number), formats.as_parquet(table))
        notes = pl.lit(_encoded(parts.setup.notes + cautions(parts, summary)))
        write_whole(files[number], formats.as_parquet(summary.with_columns(warnings=notes)))
        shutil.rmtree(files[number].with_suffix(""))

    def jobs() -> Iterator[Job]:
        left = [number for number, file in enumerate(files) if not file.exists()]
        for number in left:
            folder = files[number].with_suffix("")
            open_cells[number] = parts = RunChunks(
                Setup.of(cells[number]), by_cell[number], folder, folder
            )
            parts.check_resources(remote=request.scheduler is not None)
            waiting.update(queued := dict.fromkeys(parts.jobs(1 / len(left)), number))
            yield from queued
            if not queued:
                finish(number)

    with closing(execute(jobs(), request.scheduler, request.tick)) as finished:
        for job in finished:
            if (number := waiting.pop(job)) not in waiting.values():
                finish(number)
