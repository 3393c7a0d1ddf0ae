"""Several saved runs, side by side."""

from collections.abc import Iterator

import polars as pl

from backtest.accounting.ranking import LEVEL
from backtest.inputs.values import listed
from backtest.store.run import SavedRun

from . import cells, style, verdict
from .figures import dots
from .html import Section, render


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


def files(runs: list[SavedRun], joined: pl.DataFrame) -> Iterator[tuple[str, bytes]]:
    sections = []
    labels = _labels(runs)
    for number, ((strategy,), rows) in enumerate(
        joined.group_by("strategy", maintain_order=True), 1
    ):
        drawn = list(style.rendered(f"figures/strategy-{number}", style.styled(dots)(rows, "run")))
        yield from drawn
        order = pl.col("tranche").cast(pl.Enum(rows["tranche"].unique(maintain_order=True)))
        shown = cells.comparison(
            rows.sort(order, maintain_order=True).with_columns(strategy="run"), "es_99"
        )
        sections.append(
            Section(str(strategy), "", [drawn[0][1]], shown.rename({"strategy": "run"}))
        )
    about = {
        "run": labels,
        "title": [run.title for run in runs],
        "setting": map(verdict.setting, runs),
    }
    sections.append(Section("The runs", table=pl.DataFrame({k: list(v) for k, v in about.items()})))
    named = zip(labels, runs, strict=True)
    yield (
        "report.html",
        render(
            sections,
            title="Runs compared",
            headline=" against ".join(labels),
            setting=f"Figures are {cells.caption(joined)}."
            + " Bars are 95% intervals." * bool(joined["rmse_se"].count()),
            findings=findings(joined),
            warnings=[f"{label}: {note}" for label, run in named for note in run.warnings],
        ),
    )
