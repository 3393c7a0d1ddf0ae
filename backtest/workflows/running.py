"""`run`: from a scenario to a folder of results."""

from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import polars as pl

from backtest.inputs.values import plain
from backtest.reports import page
from backtest.reports.figure_pool import FigurePool
from backtest.scenario.document import Document
from backtest.scenario.hedgers import Strategies
from backtest.scenario.seasoning import dead_count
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
from backtest.workflows.evidence import with_diagnostics
from backtest.workflows.execution import execute
from backtest.workflows.expected_paths import piloting
from backtest.workflows.fingerprint import fingerprint
from backtest.workflows.flagged import flagged_pnl, large_effects
from backtest.workflows.hedging import position_table
from backtest.workflows.money import money_tables
from backtest.workflows.netting import netting_table
from backtest.workflows.parts import Parts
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
    resolved = formats.as_toml(setup.resolved(destination.folder), "The scenario as it ran.")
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
        notes = setup.notes + cautions(parts, tables["summary"])
        if setup.abilities.is_recorded:
            tables["flagged"] = flagged_pnl(parts, tables["quality"])
            notes += large_effects(tables["flagged"])
        evidence = tables.pop("evidence", None)
        stage.write_tables(tables, _ALSO_AS_CSV)
        stage.write(RESOLVED, resolved)
        about = manifest("run", scenario.title, notes) | _describe(parts, destination.folder)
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


def _describe(parts: Parts, folder: Path) -> dict[str, Any]:
    study, spec = parts.study, parts.setup.context.spec
    is_random = not study.abilities.is_recorded and study.script is None
    return {
        "model": spec.model.kind,
        "recorded": study.abilities.is_recorded,
        "names": study.world.pool.size + dead_count(spec.pool.defaulted),
        "paths": parts.count,
        "horizon": spec.simulation.horizon,
        "seed": spec.simulation.seed if is_random else None,
        "sampling": spec.simulation.sampling if is_random else None,
        "currency": spec.market.currency,
        "folder": folder.resolve().name,
        "tranches": [
            {
                "label": tranche.label,
                "side": tranche.side,
                "coupon": tranche.coupon,
                "funded": tranche.funded,
                "portfolio": tranche.portfolio,
            }
            for tranche in (study.tranches[book.holdings[0].tranche] for book in study.lone.books)
        ],
        "books": [
            {"label": book.name, "holds": book.holds}
            for book in spec.book
            if book.name in parts.tranches
        ],
        "bespokes": [
            book.name
            for book in study.books
            if any(study.tranches[holding.tranche].portfolio for holding in book.holdings)
        ],
        "strategies": [
            {
                "label": hedger.name,
                "kind": plain(keys.kind),
                "instruments": ", ".join(keys.instruments),
                "references": len(hedger.references),
                "rebalance": hedger.per_year,
                "rebalance_on_default": hedger.on_default,
                "no_trade_band": hedger.rules.band,
            }
            for hedger, keys in zip(study.hedgers, parts.strategies.specs, strict=True)
        ],
    }
