"""Several saved runs, side by side."""

from collections.abc import Iterator

import polars as pl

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
    answers = []
    for (tranche,), rows in joined.group_by("tranche", maintain_order=True):
        best = cells.as_ranked(rows).sort("rmse").row(0, named=True)
        error = cells.percent(best["rmse"])
        rest = f"in {best['run']} leaves the least: an RMS error of {error} of notional."
        answers.append(verdict.Answer(str(tranche), best["strategy"], rest))
    named = zip(labels, runs, strict=True)
    yield (
        "report.html",
        render(
            sections,
            title="Runs compared",
            headline=" against ".join(labels),
            setting=f"Figures are {cells.caption(joined)}."
            + " Bars are 95% intervals." * bool(joined["rmse_se"].count()),
            answers=answers,
            warnings=[f"{label}: {note}" for label, run in named for note in run.warnings],
        ),
    )
