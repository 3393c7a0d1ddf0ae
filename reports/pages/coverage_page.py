"""The report on how a book's past forecasts fared."""

from collections.abc import Iterator, Mapping

import polars as pl

from backtest.notes import bearing_on_answer, merged
from backtest.reports.findings.coverage import findings
from backtest.reports.pages import html, provenance
from backtest.reports.pages.document import Exhibit, Report, Section
from backtest.reports.tables import forward_checks, forward_tables, money
from backtest.store.manifest import ForwardManifest

_AMOUNTS = ("realised", "low", "high")


def headline(manifest: ForwardManifest) -> str:
    """Return whose forecasts were checked, how far they looked, and up to when."""
    horizon = forward_tables.horizon_in_words(manifest.horizon)
    return f"{manifest.book}: past forecasts of {horizon}, up to {manifest.date}"


def files(
    tables: Mapping[str, pl.DataFrame], manifest: ForwardManifest
) -> Iterator[tuple[str, bytes]]:
    """Yield the name and the content of the page."""
    yield html.PAGE, html.render(report(tables, manifest), {})


def report(tables: Mapping[str, pl.DataFrame], manifest: ForwardManifest) -> Report:
    """Return the findings and the sections, from the saved tables alone."""
    outcomes = tables["outcomes"]
    starts = outcomes["date"].unique().sort()
    outside = outcomes.filter("is_outside").select(
        pl.col("date", "end").cast(pl.String), "world", "strategy", *_AMOUNTS
    )
    exhibits = [
        Exhibit(
            "",
            f"The table has {forward_checks.coverage_caption(tables['coverage'])}.",
            forward_checks.coverage(tables["coverage"]),
        )
    ]
    if len(outside):
        text = f"Amounts are {money.caption(manifest.currency)}."
        table = money.as_amounts(outside, *_AMOUNTS)
        exhibits.append(
            Exhibit("The outcomes outside the central 90%", text, table, is_detail=True)
        )
    return Report(
        title=manifest.title,
        headline=headline(manifest),
        setting=f"From {len(starts)} starts a horizon apart, the first on {starts[0]}",
        findings=findings(tables["coverage"]),
        warnings=merged(bearing_on_answer(manifest.notes)),
        sections=[
            Section("Forecasts against outcomes", exhibits),
            Section("The data", [provenance.how_files_were_read(manifest.notes)]),
            provenance.section(manifest),
        ],
        figure="",
    )
