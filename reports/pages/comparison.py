"""Several saved runs, side by side."""

from collections.abc import Iterator
from dataclasses import replace

import polars as pl

from backtest.accounting.ranking import LEVEL
from backtest.inputs.values import listed
from backtest.notes import bearing_on_answer, merged
from backtest.reports.figures import style
from backtest.reports.figures.colours import colours_of
from backtest.reports.figures.run_figures import dots
from backtest.reports.findings import verdict
from backtest.reports.pages import differences, html, provenance
from backtest.reports.pages.document import Exhibit, Report, Section
from backtest.reports.tables import cells
from backtest.store.run import SavedRun


def _labels(runs: list[SavedRun]) -> list[str]:
    names = [run.folder.resolve().name for run in runs]
    return [name if names.count(name) == 1 else f"{name} ({n})" for n, name in enumerate(names, 1)]


def table(runs: list[SavedRun]) -> pl.DataFrame:
    summaries = zip(_labels(runs), runs, strict=True)
    frames = [run.summary.select(pl.lit(label).alias("run"), pl.all()) for label, run in summaries]
    return pl.concat(frames, how="diagonal_relaxed")


def findings(joined: pl.DataFrame) -> list[str]:
    return [_finding(rows) for rows in cells.as_ranked(joined).partition_by("tranche")]


def _finding(rows: pl.DataFrame) -> str:
    """Runs may have different paths, so two figures differ only if their intervals do not meet."""
    where = f"On {rows['tranche'][0]},"
    if rows["daily_pnl_rms"].is_null().n_unique() > 1:
        return f"{where} one history and a model measure risk differently, and are not ranked."
    best, *others = rows.sort("rmse", maintain_order=True).to_dicts()
    text = (
        f"{where} {best['strategy']} in {best['run']} has the least {cells.measure(rows)}, "
        f"{cells.percent(best['rmse'])} of notional"
    )
    if best["ranked_high"] is None or any(row["ranked_low"] is None for row in others):
        return f"{text}; the paths are too few to tell whether that is luck."
    tied = [
        f"{row['strategy']} in {row['run']}"
        for row in others
        if row["ranked_low"] <= best["ranked_high"] + LEVEL
    ]
    return f"{text}, but its interval meets that of {listed(tied)}." if tied else f"{text}."


def report(runs: list[SavedRun], joined: pl.DataFrame) -> Report:
    labels = _labels(runs)
    tranches = joined["tranche"].unique(maintain_order=True)
    by_label = dict(zip(labels, runs, strict=True))
    opening, differing = differences.settings(by_label)
    changes = differences.changes(by_label)
    exhibits = [
        Exhibit("The settings", table=differing),
        Exhibit(f"The change from {labels[0]}", table=changes.drop("size")),
    ]
    sections = [Section("What differs", exhibits)]
    for number, rows in enumerate(joined.partition_by("strategy"), 1):
        in_order = rows.sort(pl.col("tranche").cast(pl.Enum(tranches)), maintain_order=True)
        shown = cells.comparison(in_order.with_columns(strategy="run"), "es_99")
        exhibit = Exhibit(table=shown.rename({"strategy": "run"}), figures=[f"strategy-{number}"])
        sections.append(Section(rows["strategy"][0], [exhibit]))
    settings = {
        "run": labels,
        "title": [run.title for run in runs],
        "setting": [verdict.setting(run) for run in runs],
    }
    sections.append(Section("The runs", [Exhibit(table=pl.DataFrame(settings))]))
    notes = [
        replace(note, text=f"{label}: {note.text}", gist=note.gist and f"{label}: {note.gist}")
        for label, run in zip(labels, runs, strict=True)
        for note in run.manifest.notes
    ]
    sections.append(Section("The data", [provenance.how_files_were_read(notes)]))
    return Report(
        title="Runs compared",
        headline=" against ".join(labels),
        setting=f"Figures are {cells.caption(joined)}."
        + " Bars are 95% intervals." * bool(joined["rmse_se"].count()),
        findings=[opening, *differences.effects(changes, labels[0]), *findings(joined)],
        warnings=merged(bearing_on_answer(notes)),
        sections=sections,
        tranches=tranches.to_list(),
    )


def files(runs: list[SavedRun], joined: pl.DataFrame) -> Iterator[tuple[str, bytes]]:
    """A figure for each strategy, in its own colour, with a marker for each run; then the page."""
    colours = colours_of(joined["strategy"].unique().to_list())
    drawn: dict[str, bytes] = {}
    for number, rows in enumerate(joined.partition_by("strategy"), 1):
        figure = style.styled(dots)(rows, "run", colours[rows["strategy"][0]])
        drawn.update(style.rendered(f"figures/strategy-{number}", figure))
    yield from drawn.items()
    yield html.PAGE, html.render(report(runs, joined), drawn)
