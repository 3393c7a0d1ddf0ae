"""A sweep's report."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import polars as pl

from backtest.inputs.values import listed
from backtest.notes import Note, bearing_on_answer, merged
from backtest.reports.findings import model_risk
from backtest.reports.pages import html, provenance
from backtest.reports.pages.document import Exhibit, Files, Report, Section
from backtest.reports.tables import cells
from backtest.reports.tables.sweep_tables import of_sweep, of_walk
from backtest.store.manifest import SweepManifest

Tables = Mapping[str, pl.DataFrame]

_MOST_LISTED = 6  # cells in a finding


def figures_left_out(tables: Tables, keys: Sequence[str]) -> list[Note]:
    """Return a warning if the sweep has more figures than are drawn."""
    from backtest.reports.figures import sweeps  # matplotlib is slow to import

    return sweeps.left_out(tables["sweep"], keys)


def files(tables: Tables, manifest: SweepManifest) -> Iterator[tuple[str, bytes]]:
    """Yield the names and contents of the sweep's figures, and then of its page."""
    from backtest.reports.figures import sweeps  # matplotlib is slow to import

    if "model_risk" in tables:
        drawn = dict(sweeps.model_risk_files(tables["model_risk"]))
    else:
        drawn = dict(sweeps.files(tables["sweep"], list(manifest.keys)))
    yield from drawn.items()
    yield html.PAGE, html.render(report(tables, manifest, drawn), drawn)


def _findings(sweep: pl.DataFrame, keys: list[str]) -> Iterator[str]:
    """Yield the findings for each tranche.

    Figures are compared by their own intervals, which errs towards a tie.
    """
    values = of_sweep(sweep).select(pl.concat_str(keys, separator=" / ")).to_series()
    for rows in cells.as_ranked(sweep).with_columns(cell=values).partition_by("tranche"):
        where = f"On {rows['tranche'][0]},"
        rows = rows.sort("rmse", maintain_order=True)
        if rows["cell"].n_unique() == len(rows):
            best = rows.row(0, named=True)
            doubt = "" if _is_clear(rows) else ", but another cell may be as good"
            yield (
                f"{where} the {cells.measure(rows)} is least at {best['cell']}, where it is "
                f"{cells.percent(best['rmse'])} of notional{doubt}."
            )
            continue
        leads: dict[str, list[str]] = {}
        for cell in values.unique(maintain_order=True):
            if len(own := rows.filter(cell=cell)):
                leader = (
                    f"{own['strategy'][0]} leads" if _is_clear(own) else "no hedge clearly leads"
                )
                leads.setdefault(leader, []).append(cell)
        clauses = (f"{who} at {listed(at, _MOST_LISTED)}" for who, at in leads.items())
        yield f"{where} {'; '.join(clauses)}."


def _is_clear(rows: pl.DataFrame) -> bool:
    """Return whether the first row's interval lies below all the others'."""
    high = rows["ranked_high"][0]
    return high is not None and all((low or 0.0) > high for low in rows["ranked_low"][1:])


def report(tables: Tables, manifest: SweepManifest, drawn: Files) -> Report:
    sweep, keys = tables["sweep"], list(manifest.keys)
    figures = [Path(name).stem for name in drawn if name.endswith(".png")]
    every = Exhibit("", f"Figures are {cells.caption(sweep)}.", of_sweep(sweep))
    sections = [
        Section("Every cell", [every]),
        Section("More figures", [Exhibit(figures=figures[1:])]),
    ]
    findings = list(_findings(sweep, keys))
    if "model_risk" in tables:
        worst = tables["model_risk"]
        findings = model_risk.findings(worst)
        exhibits = [
            Exhibit("", "The RMS error in each, in % of tranche notional.", model_risk.shown(worst))
        ]
        if len(tables.get("fit", ())):
            misses = model_risk.misses(tables["fit"]).rename({"model": "world", "value": "model"})
            exhibits.append(Exhibit("The quote that each world is furthest from", table=misses))
        sections.insert(0, Section("The worlds", exhibits))
    if "walk_forward" in tables:
        text = (
            "Each cell was chosen from the past alone, and paid to switch. The interval is that of "
            "the RMS P&L less the RMS P&L of the cell that is best in hindsight."
        )
        whole = Exhibit("", text, of_walk(tables["walk_forward_summary"]))
        each = Exhibit("Period by period", table=of_walk(tables["walk_forward"]))
        sections.insert(0, Section("Walking forward", [whole, each]))
    return Report(
        title=manifest.title,
        headline=f"A sweep of {' / '.join(keys)}",
        setting=f"{sweep.select(keys).n_unique():,} cells, on the same random numbers or history",
        findings=findings,
        warnings=merged(bearing_on_answer(manifest.notes)),
        sections=[
            *sections,
            Section("The data", [provenance.how_files_were_read(manifest.notes)]),
            provenance.section(manifest),
        ],
        tranches=sweep["tranche"].unique(maintain_order=True).to_list(),
        figure=figures[0],
    )
