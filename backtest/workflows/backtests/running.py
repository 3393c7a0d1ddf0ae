"""`run`: from a scenario to a folder of results."""

from collections.abc import Mapping
from contextlib import closing

import polars as pl

from backtest.accounting.own_statistics import OwnStatistic
from backtest.models.capabilities import Recorded
from backtest.notes import Note, Topic
from backtest.reports.figures.figure_pool import FigurePool
from backtest.reports.pages import page
from backtest.runtime.parallel import workers
from backtest.scenario.document import Document
from backtest.scenario.hedgers import Strategies
from backtest.scenario.setup import Setup
from backtest.scenario.statistics import own_statistics
from backtest.store import formats
from backtest.store.folder import staged
from backtest.store.manifest import RESOLVED
from backtest.store.run import SavedRun
from backtest.workflows.backtests.description import describe
from backtest.workflows.backtests.fingerprint import fingerprint
from backtest.workflows.backtests.provenance import heading, origins
from backtest.workflows.backtests.requests import Request
from backtest.workflows.execution.chunks import RunChunks
from backtest.workflows.execution.expected_paths import piloting
from backtest.workflows.execution.schedulers import execute
from backtest.workflows.tables.best_possible import band_table, frontier_table, solve_policies
from backtest.workflows.tables.cautions import cautions
from backtest.workflows.tables.dates import date_table
from backtest.workflows.tables.evidence import with_diagnostics
from backtest.workflows.tables.flagged import flagged_pnl, large_effects
from backtest.workflows.tables.money import money_tables
from backtest.workflows.tables.netting import netting_table
from backtest.workflows.tables.summary import Row, summarise
from backtest.workflows.today.bespokes import mapped_strikes
from backtest.workflows.today.hedging import position_table

Tables = dict[str, pl.DataFrame]

_ALWAYS = ("summary.csv", "summary.parquet", "dates.parquet", "report.html", RESOLVED)
_ALSO_AS_CSV = ("summary", "fit", "mispriced", "quality", "flagged", "evidence")


def run(
    scenario: Document,
    request: Request,
    drawers: FigurePool | None = None,
    setup: Setup | None = None,
) -> SavedRun:
    """First all that the findings need, then the other tables, and then the figures."""
    destination = request.destination
    strategies = Strategies(scenario, request.strategies)
    statistics = own_statistics(scenario, request.statistics)
    mark = fingerprint([scenario], request.strategies)
    setup = setup or Setup.of(scenario)
    work = destination.folder / ".partial"
    parts = RunChunks(setup, strategies, work / "out" / "paths.parquet", work / "work")
    comment = heading("The scenario as it ran.", request)
    resolved = formats.as_toml(setup.resolved(destination.folder), comment)
    origin = origins([scenario], request)
    with staged(destination, _ALWAYS, mark) as stage:
        with scenario.errors_prefixed():
            parts.check_resources(remote=request.scheduler is not None)
        tables, worst = _results(parts, request, statistics)
        doubts = cautions(parts, tables["summary"])
        if setup.world.can(Recorded):  # whose findings rest on its story
            tables["flagged"] = flagged_pnl(parts, tables["quality"])
            doubts += [Note(Topic.DOUBT, text) for text in large_effects(tables["flagged"])]
            tables |= _stories(parts, tables, worst)
        manifest = describe(scenario, parts, origin, worst, statistics)
        manifest = manifest.with_notes(setup.notes + doubts)
        written: list[str] = []
        stage.write(RESOLVED, resolved)

        def saved(more: Tables) -> SavedRun:
            stage.write_tables(more, _ALSO_AS_CSV)
            written.extend(f"{name}.parquet" for name, table in more.items() if table.width)
            return SavedRun(stage.out, manifest.with_files(written))

        so_far = saved(tables)
        if request.announce is not None:
            request.announce(so_far)
        if drawers is not None:
            drawers.begin(so_far, is_whole=False)
        with workers("frontier", 1) as aside:
            best_possible = aside.submit(_best_possible, parts)
            if "stories" not in tables:
                saved(_stories(parts, tables, worst))
            so_far = saved(best_possible.result())
        for name, content in page.files(so_far, drawers) if request.draw else ():
            stage.write(name, content)
        stage.commit(manifest)
    return SavedRun.open(destination.folder)


def _results(
    parts: RunChunks, request: Request, statistics: Mapping[str, OwnStatistic]
) -> tuple[Tables, list[Row]]:
    """Run the paths. Gives the tables that sum them up, and each tranche's worst path."""
    setup, study = parts.setup, parts.study
    solve_policies(study)
    positions = position_table(study)
    mapped_strikes(study.world, study.tranches, setup.notes)
    with piloting(study, setup.notes) as expected_paths:
        with closing(execute(parts.jobs(), request.scheduler, request.tick)) as finished:
            for _ in finished:
                pass
        dates = date_table(parts)
        summary = summarise(parts, dates, expected_paths(), statistics)
    tables = {name: summary.table(name) for name in summary.rows}
    tables |= {"dates": dates, "positions": positions, "refits": parts.refits()} | setup.tables()
    if setup.desk.books:
        tables["netting"] = netting_table(parts, tables["summary"])
    return tables, summary.worst


def _stories(parts: RunChunks, tables: Tables, worst: list[Row]) -> Tables:
    """The tables of the traced paths."""
    traces = parts.traces([story["path"] for story in worst] + parts.setup.spec.simulation.trace)
    traces |= money_tables(parts, tables["dates"], traces)
    if "evidence" in tables:
        traces["evidence"] = with_diagnostics(
            tables["evidence"], tables["dates"], traces["stories"]
        )
    return traces


def _best_possible(parts: RunChunks) -> Tables:
    tables = {"bands": band_table(parts.study)}
    if parts.setup.spec.simulation.exact:
        tables["frontier"] = frontier_table(parts.study)
    return tables
