"""`run`: from a scenario to a folder of results."""

from collections.abc import Mapping
from contextlib import closing

import polars as pl

from backtest.reports import page
from backtest.reports.figure_pool import FigurePool
from backtest.scenario.document import Document
from backtest.scenario.hedgers import Strategies
from backtest.scenario.setup import Setup
from backtest.scenario.statistics import own_statistics
from backtest.store import formats
from backtest.store.folder import staged
from backtest.store.manifest import RESOLVED, manifest
from backtest.store.run import SavedRun
from backtest.workflows.bespokes import mapped_strikes
from backtest.workflows.best_possible import band_table, frontier_table
from backtest.workflows.cautions import cautions
from backtest.workflows.dates import date_table
from backtest.workflows.description import describe
from backtest.workflows.evidence import with_diagnostics
from backtest.workflows.execution import execute
from backtest.workflows.expected_paths import piloting
from backtest.workflows.fingerprint import fingerprint
from backtest.workflows.flagged import flagged_pnl, large_effects
from backtest.workflows.hedging import position_table
from backtest.workflows.money import money_tables
from backtest.workflows.netting import netting_table
from backtest.workflows.parts import Parts
from backtest.workflows.provenance import heading, origins
from backtest.workflows.requests import Request
from backtest.workflows.summary import summarise

_ALWAYS = ("summary.csv", "summary.parquet", "dates.parquet", "report.html", RESOLVED)
_ALSO_AS_CSV = ("summary", "fit", "mispriced", "quality", "flagged", "evidence")


def run(scenario: Document, request: Request, drawers: FigurePool | None = None) -> SavedRun:
    destination = request.destination
    strategies = Strategies(scenario, request.strategies)
    statistics = own_statistics(scenario, request.statistics)
    mark = fingerprint([scenario], request.strategies)
    setup = Setup.of(scenario)
    work = destination.folder / ".partial"
    parts = Parts(setup, strategies, work / "out" / "paths.parquet", work / "work")
    comment = heading("The scenario as it ran.", request)
    resolved = formats.as_toml(setup.resolved(destination.folder), comment)
    origin = origins([scenario], request)
    with staged(destination, _ALWAYS, mark) as stage:
        with scenario.blamed():
            parts.check_resources(remote=request.scheduler is not None)
        positions = position_table(parts.study)
        mapped_strikes(parts.study.world, parts.study.tranches, setup.notes)
        with piloting(parts.study, setup.notes) as expected_paths:
            with closing(execute(parts.jobs(), request.scheduler, request.tick)) as finished:
                for _ in finished:
                    pass
            dates = date_table(parts)
            summary = summarise(parts, dates, expected_paths(), statistics)
        tables = {name: summary.table(name) for name in summary.rows}
        tables |= {"dates": dates, "positions": positions} | setup.tables()
        tables["refits"] = parts.refits()
        tables["bands"] = band_table(parts.study)
        if setup.spec.simulation.exact:
            tables["frontier"] = frontier_table(parts.study)
        if setup.desk.books:
            tables["netting"] = netting_table(parts, tables["summary"])
        doubts = cautions(parts, tables["summary"])
        if setup.abilities.is_recorded:
            tables["flagged"] = flagged_pnl(parts, tables["quality"])
            doubts += large_effects(tables["flagged"])
        evidence = tables.pop("evidence", None)
        stage.write_tables(tables, _ALSO_AS_CSV)
        stage.write(RESOLVED, resolved)
        about = manifest("run", scenario.title, setup.notes + doubts) | describe(parts) | origin
        about["cautions"] = doubts
        about |= {"stories": summary.worst, "statistics": list(statistics), "files": _files(tables)}
        if drawers is not None:
            drawers.begin(SavedRun(stage.out, about), has_traces=False)
        traced = [story["path"] for story in summary.worst] + scenario.spec.simulation.trace
        traces = parts.traces(traced)
        traces |= money_tables(parts, dates, traces)
        if evidence is not None:
            traces["evidence"] = with_diagnostics(evidence, dates, traces["stories"])
        stage.write_tables(traces, _ALSO_AS_CSV)
        about = about | {"files": _files(tables | traces)}
        if request.draw:
            for name, content in page.files(SavedRun(stage.out, about), drawers):
                stage.write(name, content)
        stage.commit(about)
    return SavedRun.open(destination.folder)


def _files(tables: Mapping[str, pl.DataFrame]) -> list[str]:
    return [f"{name}.parquet" for name, table in tables.items() if table.width]
