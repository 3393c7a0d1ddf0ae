"""`reproduce public`: five hedges of the standard tranches, compared on public trade reports."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import polars as pl

from backtest.accounting.evidence import HedgeRecord, bounds_of_rms_ratio
from backtest.inputs.text import matching
from backtest.inputs.values import listed
from backtest.notes import Note, Topic, bearing_on_answer
from backtest.reports.pages import study_page
from backtest.reports.tables import cells, study_tables
from backtest.store.folder import Destination, staged
from backtest.store.manifest import Manifest
from backtest.store.run import SavedRun
from backtest.workflows.reproduce import public_runs
from backtest.workflows.reproduce.public_design import UNHEDGED

_HEDGE = ["tranche", "strategy"]
_OF_SUMMARY = ("periods", "period_days", "daily_pnl_rms", "residual_volatility")
_OF_EVIDENCE = ("best_set", "hedge_slope", "hedge_slope_se", "noise_share", "noise_share_se")
_TABLES = ("study", "residual_volatility")


def _intervals(run: SavedRun) -> pl.DataFrame:
    """Return the 95% interval of each hedge's residual volatility.

    A hedge and the bare tranche are resampled together, as both are riskier on the same days.
    """
    quoted = run.dates.filter("is_quoted")

    def record(tranche: str, strategy: str) -> HedgeRecord:
        so_far = quoted.filter(tranche=tranche, strategy=strategy)["mean"]
        return HedgeRecord(np.diff(so_far.to_numpy()))

    hedges = run.summary.filter(pl.col("strategy") != UNHEDGED).drop_nulls("residual_volatility")
    rows = [
        (tranche, hedge, *bounds_of_rms_ratio(record(tranche, hedge), record(tranche, UNHEDGED)))
        for tranche, hedge in hedges.select(_HEDGE).rows()
    ]
    schema = dict.fromkeys(_HEDGE, pl.String) | dict.fromkeys(study_tables.ENDS, pl.Float64)
    return pl.DataFrame(rows, schema, orient="row")


def _rows(family: str, run: SavedRun) -> pl.DataFrame:
    """Return a row for each tranche and hedge of one index."""
    evidence = cells.with_noise_error(run.table("evidence")).select(*_HEDGE, *_OF_EVIDENCE)
    rows = run.summary.select(
        pl.lit(family).alias("index"),
        pl.lit(run.table("positions")["maturity_date"].max()).alias("maturity_date"),
        pl.lit(run.dates["date"].min()).alias("start"),
        pl.lit(run.dates["date"].max()).alias("end"),
        *_HEDGE,
        *_OF_SUMMARY,
    )
    for more in (_intervals(run), evidence, run.summary.select(*_HEDGE, "fallbacks")):
        rows = rows.join(more, _HEDGE, "left", maintain_order="left")
    return rows


def _fallback_notes(runs: Mapping[str, SavedRun]) -> Iterator[Note]:
    """Warn of each hedge that was mostly its fallback, as one with too short a past is."""
    for family, run in runs.items():
        mostly = run.summary.filter(2 * pl.col("fallbacks") > run.dates["time"].n_unique())
        if hedges := mostly["strategy"].unique(maintain_order=True).to_list():
            text = (
                f"In {family}, a fallback rule set most positions of {listed(hedges)} in some "
                "tranche, so those figures are the fallback's and not the hedge's own."
            )
            yield Note(Topic.DOUBT, text)


def study_table(runs: Mapping[str, SavedRun]) -> pl.DataFrame:
    """Return the table `study`, which has a row for each index, tranche and hedge."""
    frames = [_rows(family, run) for family, run in runs.items()]
    return pl.concat(frames, how="vertical_relaxed")


def reproduce(
    reports: Sequence[str],
    destination: Destination,
    notes: list[Note],
    announce: Callable[[str, Path], None],
) -> pl.DataFrame:
    """Run the study on these files or patterns, save it, and return the table `study`.

    `announce` is given each index and the folder of its run, as soon as that is saved.
    """
    paths = matching(Path(), list(reports))
    with staged(destination, [*(f"{name}.csv" for name in _TABLES), *study_page.FILES]) as stage:
        runs = {}
        for family, run in public_runs.runs(paths, destination, notes):
            runs[family] = run
            announce(family, run.folder)
        study = study_table(runs)
        notes += [study_page.INFERRED, *_fallback_notes(runs)]
        tables = dict(zip(_TABLES, (study, study_tables.by_seniority(study)), strict=True))
        stage.write_tables(tables, _TABLES)
        of_runs = {family: bearing_on_answer(run.manifest.notes) for family, run in runs.items()}
        for name, content in study_page.files(study, notes, of_runs):
            stage.write(name, content)
        stage.commit(Manifest(kind="reproduce", title=study_page.TITLE).with_notes(notes))
    return study
