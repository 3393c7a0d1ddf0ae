"""The report of a run forward from a date."""

from collections.abc import Iterator

from backtest.notes import bearing_on_answer, merged
from backtest.reports.findings.forward import Tables, findings, worst_amounts
from backtest.reports.findings.model_risk import worlds_of
from backtest.reports.pages import html, provenance
from backtest.reports.pages.document import Exhibit, Report, Section
from backtest.reports.tables import forward_checks, forward_tables, money
from backtest.store.manifest import ForwardManifest


def files(tables: Tables, manifest: ForwardManifest) -> Iterator[tuple[str, bytes]]:
    """Yield the names and contents of the figure's files, and then of the page."""
    from backtest.reports.figures import sweeps  # matplotlib is slow to import

    worst = worst_amounts(tables)
    unit = money.caption(manifest.currency)
    drawn = dict(sweeps.model_risk_files(worst, unit)) if len(worst) else {}
    yield from drawn.items()
    yield html.PAGE, html.render(report(tables, manifest), drawn)


def _hedges(tables: Tables, manifest: ForwardManifest) -> Section:
    text = (
        f"Amounts are {forward_tables.caption(manifest)}. Each hedge starts from what is held and "
        "pays for the change. None pays to exit at the horizon."
    )
    exhibits = [Exhibit("", text, forward_tables.in_money(tables["forward"], manifest))]
    if len(worst := worst_amounts(tables)):
        table = forward_tables.worst_in_money(worst, worlds_of(worst), manifest)
        exhibits.append(Exhibit("Each hedge's risk, world by world", table=table))
    return Section("Each hedge in each world", exhibits)


def _worlds(tables: Tables) -> Section:
    misfit = tables["misfit"]
    text = f"These are {forward_tables.MISFIT_CAPTION}."
    reasons = forward_checks.why_empty(tables["realism"])
    moves = " ".join([f"These are {forward_checks.REALISM_CAPTION}.", *reasons])
    furthest = forward_tables.largest_misfits(misfit)
    return Section(
        "The worlds",
        [
            Exhibit(forward_checks.REALISM_TITLE, moves, forward_checks.realism(tables["realism"])),
            Exhibit("The mark that each world is furthest from", text, furthest),
            Exhibit("Every mark", table=forward_tables.misfits(misfit), is_detail=True),
        ],
    )


def report(tables: Tables, manifest: ForwardManifest) -> Report:
    """Return the findings and the sections, from the saved tables alone."""
    forward = tables["forward"]
    paths = forward.unique("world", keep="first", maintain_order=True).select("world", "paths")
    worlds = (
        f"{world} ({count:,} paths)" if count > 1 else f"{world} (one path)"
        for world, count in paths.rows()
    )
    return Report(
        title=manifest.title,
        headline=forward_tables.headline(manifest),
        setting=f"In worlds fitted to that date's marks: {', '.join(worlds)}",
        findings=findings(tables, manifest),
        warnings=merged(bearing_on_answer(manifest.notes)),
        sections=[
            _hedges(tables, manifest),
            _worlds(tables),
            Section("The data", [provenance.how_files_were_read(manifest.notes)]),
            provenance.section(manifest),
        ],
        figure="model-risk" if len(worst_amounts(tables)) else "",
    )
