"""A run's report: the answer first, then the evidence."""

import shlex
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from backtest.accounting.measures import SOURCES
from backtest.accounting.tails import FEWEST_IN_TAIL
from backtest.store.run import SavedRun

from . import cells, explain, money, verdict
from .figure_pool import FigurePool
from .html import Section, render

_TAILS: tuple[str, ...] = ("downside_rms", "var_95", "es_95", "var_99", "es_99")
_TAILS += ("var_999", "es_999", "worst", "effective_paths", "expected_paths", "paths_for_tails")


def files(run: SavedRun, drawers: FigurePool | None = None) -> Iterator[tuple[str, bytes]]:
    """Every figure as PNG and PDF, then the page."""
    drawn = None if drawers is None else drawers.finish(run)
    if drawn is None:
        from . import figures  # matplotlib is slow to import

        drawn = figures.rendered(run, figures.NAMES)
    yield from drawn
    images = {Path(file).stem: content for file, content in drawn if file.endswith(".png")}
    sections = [
        section
        for section in _sections(run, images)
        if section.images or section.grid or section.code
    ]
    yield (
        "report.html",
        render(
            sections,
            title=run.title,
            headline=verdict.headline(run),
            setting=verdict.setting(run),
            findings=verdict.findings(run),
            warnings=run.warnings,
        ),
    )


def _sections(run: SavedRun, images: dict[str, bytes]) -> Iterator[Section]:
    summary, about, many = run.summary, run.about, run.about["paths"] > 1

    def drawn(*names: str) -> list[bytes]:
        return [images[name] for name in names if name in images]

    def saved(name: str) -> pl.DataFrame | None:
        return run.table(name) if name in run.tables else None

    def columns(*names: str) -> pl.DataFrame:
        """Those that are not all zero. A run saved by an earlier release lacks some."""
        kept = (name for name in names if name in summary.columns and summary[name].abs().sum())
        both = (name + ending for name in kept for ending in ("", "_se"))
        return summary.select("tranche", "strategy", *(name for name in both if name in summary))

    if money.with_notional(run):
        yield from _in_money(run)
    text = (
        "The hedge error is the discounted P&L of tranche plus hedge, net of costs, in % of the "
        "tranche's initial notional" + (", or of one unit of a book." if about["books"] else ".")
    )
    if cells.has_exact(summary):
        text += (
            " Errors before costs are solved for, so a figure with no ± is exact, and paths are "
            "needed only for what costs add."
        )
    if "yardstick_ratio" in summary and summary["yardstick_ratio"].count():
        text += " The optimal hedges know the model, so they are yardsticks and are not ranked."
    if cells.as_ranked(summary)["rmse_se"].count():
        text += " Bars are 95% intervals, and ± is one standard error."
    if summary["predicted_rmse"].count():
        text += (
            " The model predicts what each strategy would leave if it traded continuously and "
            "for free; the rest comes from waiting between trades."
        )
    table = cells.comparison(summary)
    yield Section("Risk left", text, drawn("comparison"), table, folded=many and len(summary) > 12)
    if "evidence" in run.tables:
        yield Section("Evidence", table=run.table("evidence"))
    if about["statistics"]:
        yield Section(
            "Your own statistics", table=cells.own_statistics(summary, about["statistics"])
        )
    if many and (pairs := saved("pairs")) is not None:
        best = pl.DataFrame(about["stories"]).drop("path")
        pairs = pairs.join(best, on=["tranche", "strategy"], maintain_order="left")
        yield Section(
            "Is the gap beyond noise?",
            "Each tranche's leader against each hedge behind it, on the same paths. An interval "
            "wholly below zero is a real gap.",
            table=pairs.select(
                "tranche", "strategy", "versus", "rmse_difference", "low_95", "high_95"
            ),
            folded=len(pairs) > 12,
        )
    if many:
        yield Section(
            "Tails",
            "Downside RMS, value at risk (VaR) and expected shortfall (ES) measure losses; the "
            "worst path is a P&L. Effective paths say how many paths the RMS error rests on, "
            "beside how many a run of this size should expect. A tail figure is empty where fewer "
            f"than {FEWEST_IN_TAIL} paths bear on it; the last column has the paths that "
            "would give them all.",
            drawn("distributions"),
            columns(*_TAILS),
            folded=len(summary) > 12,
        )
    if (netting := saved("netting")) is not None:
        yield Section(
            "Books against their parts",
            "Each book hedged with one netted position, beside the sum of its holdings hedged "
            "alone on the same paths. The last column adds up their RMS errors, as if their risks "
            "never offset.",
            table=netting,
        )
    yield Section("Through time", "", drawn("tracking_error"))
    causes = ("spread", "default", "carry")
    is_split = many and cells.has_split(summary)
    if is_split:
        yield Section(
            "Where the risk left comes from",
            "Spread risk and default risk are what the position would leave if it were traded "
            "continuously. Waiting between trades is the rest; it is negative where a stale "
            "position happens to do better, or where the paths fall short of the model.",
            drawn("attribution"),
            columns(*(f"risk_{source}" for source in SOURCES)),
            folded=len(summary) > 12,
        )
    yield Section(
        "P&L by cause" if is_split else "Where it comes from",
        "Each step's gain is split by revaluing for the passing of time (carry), for spread moves, "
        "and for defaults." + " A cause that offsets the others has a negative share." * many,
        [] if is_split else drawn("attribution"),
        columns(
            *(f"mean_{c}" for c in causes),
            "cost",
            *(f"share_{c}" for c in (*causes, "cost") if many),
            *["fallback_share"] * bool(summary["fallbacks"].sum()),
        ),
        folded=len(summary) > 12,
    )
    if "explain" in run.tables:
        yield Section(
            "P&L explained" + " on the worst path" * many,
            "The market is revalued in turn for all names moving in proportion (index move, and "
            "convexity), for their own moves (dispersion), for the index against them (basis), and "
            "for correlation. Recovery is what defaults paid against what was assumed, and any "
            "change in that assumption."
            + " Portfolio basis is a bespoke's names moving together against the index's, and "
            "outside defaults are those of names that the index does not hold."
            * bool(about.get("bespokes")),
            drawn("waterfall"),
            explain.shown(run),
            folded=len(summary) > 12,
        )
    yield Section("By number of defaults", "", drawn("by_defaults"))
    yield Section(
        "Cost against risk",
        "Turnover is all the notional traded, entry and exit included, per unit of tranche."
        + " The line is the efficient frontier: no hedge with the index alone, traded as "
        "often as any of these, lies below it." * ("frontier" in run.tables),
        drawn("cost_and_risk", "bands"),
        columns("turnover", "cost", *["ranked_rmse"] * many),
        folded=len(summary) > 12,
    )
    yield Section("Hedging with single names", "", drawn("ratios_by_name", "error_by_names"))
    worst = about["stories"][0]
    text = f"Path {worst['path']}, where {worst['strategy']} does worst on {worst['tranche']}."
    yield Section("The worst path" if many else "The path", text * many, drawn("story"))
    yield Section("Calibration", "", drawn("intensity", "losses"), saved("fit"))
    text = (
        "Today's, per year, with jumps and without defaults. Spreads' are relative to themselves."
    )
    yield Section("Moves that the factors give", text, table=saved("dynamics"))
    if (refits := saved("refits")) is not None:
        yield Section(
            "The hedgers' own fits",
            "A fit's miss is its largest relative error in a quote. See refits for each date.",
            table=refits.group_by("strategy", maintain_order=True).agg(
                pl.col("mean_miss").mean(), pl.col("worst_miss").max(), pl.col("failed").mean()
            ),
        )
    yield Section("Names that no longer reprice", table=saved("mispriced"), folded=True)
    quality = saved("quality")
    text = "Each fault in the data, and what was done about it."
    yield Section(
        "Data quality", text, table=quality, folded=quality is not None and len(quality) > 12
    )
    if (flagged := saved("flagged")) is not None:
        largest = flagged.group_by("tranche", "strategy", maintain_order=True).head(4)
        yield Section(
            "P&L on flagged quotes",
            "All the P&L of the dates on which a flagged quote moved the marks: for any of them, "
            "then for the three series with the most.",
            table=cells.as_pnl(largest, "pnl"),
            folded=len(largest) > 12,
        )
    versions = ", ".join(f"{name} {version}" for name, version in about["versions"].items())
    yield Section(
        "Run it again",
        "From the folder above this report's:",
        code=f"backtest run {shlex.quote(about['folder'] + '/resolved.toml')} --out again",
        items=[f"Made with {versions}; format version {about['format_version']}."],
    )


def _in_money(run: SavedRun) -> Iterator[Section]:
    unit = money.caption(run.about.get("currency"))
    text = f"All amounts are {unit}, discounted to the first date, and net of costs."
    yield Section("In money", text, table=money.headline(run))
    if "by_month" not in run.tables:
        return
    months = money.by_month(run)
    yield Section("P&L by month", table=months, folded=len(months) > 12)
    contracts = money.by_contract(run)
    text = "Each contract's gains, less what it cost to trade. They sum to the P&L."
    yield Section("P&L by contract", text, table=contracts, folded=len(contracts) > 12)
    positions = money.last_positions(run)
    text = "Before the run closes its hedges. Protection sold is negative."
    yield Section("Positions on the last date", text, table=positions, folded=len(positions) > 12)
