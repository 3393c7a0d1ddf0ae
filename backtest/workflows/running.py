"""`run`: from a scenario to a folder of results."""

from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import polars as pl

from backtest.engine.chunks import Tick, quiet
from backtest.engine.strategy import Strategy
from backtest.reports import formats, page
from backtest.reports.results import FORMAT_VERSION, Results
from backtest.scenario.loading import Scenario
from backtest.scenario.setup import Setup
from backtest.scenario.studies import Roster
from backtest.scenario.values import plain
from backtest.workflows import calibration, quoting
from backtest.workflows.cautions import cautions
from backtest.workflows.execution import execute
from backtest.workflows.fingerprint import fingerprint
from backtest.workflows.flagged import flagged_pnl, large_effects
from backtest.workflows.folder import Destination, Stage, staged
from backtest.workflows.parts import Parts
from backtest.workflows.summary import date_table, summarise

RESOLVED = "resolved.toml"

_ALWAYS = ("summary.csv", "summary.parquet", "dates.parquet", "report.html", RESOLVED)
_ALSO_AS_CSV = ("summary", "fit", "mispriced", "quality", "flagged")


def manifest(kind: str, title: str, notes: list[str]) -> dict[str, Any]:
    head = {"format_version": FORMAT_VERSION, "kind": kind, "title": title}
    return head | {"versions": formats.versions(), "warnings": list(dict.fromkeys(notes))}


def save_tables(stage: Stage, tables: Mapping[str, pl.DataFrame], as_csv: tuple[str, ...]) -> None:
    for name, table in tables.items():
        if table.width:
            stage.write(f"{name}.parquet", formats.as_parquet(table))
            if name in as_csv:
                stage.write(f"{name}.csv", formats.as_csv(table).encode())


def run(
    scenario: Scenario,
    destination: Destination,
    passed: Mapping[str, Strategy],
    scheduler: str | None = None,
    draw: bool = True,
    tick: Tick = quiet,
) -> Results:
    roster, mark = Roster(scenario, passed), fingerprint([scenario], passed)
    setup = Setup.of(scenario)
    work = destination.folder / ".partial"
    parts = Parts(setup, roster, work / "out" / "paths.parquet", work / "work")
    resolved = formats.as_toml(setup.resolved(destination.folder), "The scenario as it ran.")
    with staged(destination, _ALWAYS, mark) as stage:
        with scenario._blamed():
            parts.check_room(remote=scheduler is not None)
        positions = quoting.position_table(parts.study)
        with closing(execute(parts.jobs(), scheduler, tick)) as finished:
            for _ in finished:
                pass
        dates = date_table(parts)
        summary = summarise(parts, dates)
        tables = {name: summary.table(name) for name in summary.rows}
        traced = [each["path"] for each in summary.worst] + scenario._spec.simulation.trace
        tables["stories"], tables["trades"] = parts.traces(traced)
        tables |= {"dates": dates, "positions": positions} | calibration.model_tables(setup)
        notes = setup.notes + cautions(parts, tables["summary"])
        if "quality" in tables:
            tables["flagged"] = flagged_pnl(parts, tables["quality"])
            notes += large_effects(tables["flagged"])
        save_tables(stage, tables, _ALSO_AS_CSV)
        stage.write(RESOLVED, resolved)
        about = manifest("run", scenario._title, notes) | _describe(parts, destination.folder)
        about |= {
            "stories": summary.worst,
            "files": [f"{name}.parquet" for name in tables if tables[name].width],
        }
        if draw:
            for name, content in page.files(Results._unfinished(stage.out, about)):
                stage.write(name, content)
        stage.commit(about)
    return Results(destination.folder)


def _describe(parts: Parts, folder: Path) -> dict[str, Any]:
    study, spec = parts.study, parts.setup.context.spec
    is_random = study.world.calendar is None and study.script is None
    return {
        "model": spec.model.kind,
        "names": study.world.pool.size,
        "paths": parts.count,
        "seed": spec.simulation.seed if is_random else None,
        "sampling": spec.simulation.sampling if is_random else None,
        "folder": folder.resolve().name,
        "tranches": [
            {"label": each.label, "side": each.side, "coupon": each.coupon, "funded": each.funded}
            for each in study.tranches
        ],
        "strategies": [
            {
                "label": hedger.name,
                "kind": plain(each.kind),
                "instruments": each.instruments,
                "references": len(hedger.references),
                "rebalance": hedger.per_year,
                "rebalance_on_default": hedger.on_default,
            }
            for hedger, each in zip(study.hedgers, parts.roster.specs, strict=True)
        ],
    }
