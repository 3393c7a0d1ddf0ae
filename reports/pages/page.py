"""A run's report: the answer first, then the evidence."""

from collections.abc import Iterator

import polars as pl

from backtest.accounting.measures import SOURCES
from backtest.accounting.tails import FEWEST_IN_TAIL
from backtest.notes import bearing_on_answer, merged
from backtest.reports.figures.figure_pool import FigurePool
from backtest.reports.findings import verdict
from backtest.reports.pages import history_page, html, key_figures, provenance
from backtest.reports.pages.charts import charts
from backtest.reports.pages.document import Exhibit, Report, Section
from backtest.reports.tables import cells, explain, money
from backtest.store.run import SavedRun

_TAILS = ("downside_rms", "var_95", "es_95", "var_99", "es_99", "worst")
_FAR_TAILS = ("var_999", "es_999", "effective_paths", "expected_paths", "paths_for_tails")
_CAUSES = ("spread", "default", "carry")


def files(run: SavedRun, drawers: FigurePool | None = None) -> Iterator[tuple[str, bytes]]:
    """Every figure as PNG and PDF, then the page."""
    own = report(run)
    drawn = None if drawers is None else drawers.finish(run)
    if drawn is None:
        from backtest.reports.figures import run_figures  # matplotlib is slow to import

        drawn = run_figures.rendered(run, run_figures.NAMES)
    yield from drawn
    yield html.PAGE, html.render(own, dict(drawn))


def report(run: SavedRun) -> Report:
    # A desk's books and its bespokes are what their holder asks about.
    first = sorted(run.books, key=lambda name: money.place(run, name))
    tranches = list(dict.fromkeys([*first, *run.manifest.bespokes, *run.tranches]))
    panels = key_figures.panels(run)
    by_name = charts(run, tranches)
    sections = [
        _risk_left(run),
        history_page.evidence(run),
        _path(run),
        _through_time(run, has_chart="time" in by_name),
        history_page.in_money(run),
        _tails(run),
        _sources(run),
        _trading(run),
        _model(run),
        history_page.data(run),
        provenance.section(run.manifest),
    ]
    return Report(
        title=run.title,
        headline=verdict.headline(run),
        setting=verdict.setting(run),
        findings=verdict.findings(run),
        warnings=merged(bearing_on_answer(run.manifest.notes)),
        sections=sections,
        tranches=tranches,
        panels=[panels[tranche] for tranche in tranches],
        charts=by_name,
    )


def _columns(run: SavedRun, *names: str) -> pl.DataFrame | None:
    """Return those of the summary's named columns that are not all zero.

    A run saved by an earlier release lacks some.
    """
    summary = cells.as_shown(run.summary)
    kept = [name for name in names if name in summary.columns and summary[name].abs().sum()]
    both = (name + ending for name in kept for ending in ("", "_se"))
    table = summary.select("tranche", "strategy", *(name for name in both if name in summary))
    return table if kept else None


def _risk_left(run: SavedRun) -> Section:
    summary, manifest = run.summary, run.manifest
    text = (
        "The hedge error is the discounted P&L of tranche plus hedge, net of costs, in % of the "
        "tranche's initial notional" + (", or of one unit of a book." if manifest.books else ".")
    )
    if cells.has_exact(summary):
        text += (
            " Errors before costs are solved for, so a figure with no ± is exact, and paths are "
            "needed only for what costs add."
        )
    if "yardstick_ratio" in summary and summary["yardstick_ratio"].count():
        text += " The optimal hedges know the model, so they are yardsticks and are not ranked."
    if margin := cells.plus_or_minus(summary):
        text += f" A ± is {margin}."
    if summary["predicted_rmse"].count():
        text += (
            " The model predicts what each strategy would leave if it traded continuously and "
            "for free; the rest comes from waiting between trades."
        )
    exhibits = [Exhibit("", text, cells.comparison(summary), ["comparison"])]
    if money.with_notional(run):
        unit = money.caption(manifest.currency)
        text = f"All amounts are {unit}, discounted to the first date, and net of costs"
        text += f"{money.whose_cost(run)}."
        exhibits[0].heading = "Per unit of notional"
        exhibits.insert(0, Exhibit("In money", text, money.headline(run)))
    if manifest.statistics:
        exhibits.append(
            Exhibit("Your own statistics", table=cells.own_statistics(summary, manifest.statistics))
        )
    exhibits.append(_pairs(run))
    text = (
        "Each book is hedged with one netted position. Beside it is the sum of its holdings, "
        "hedged alone on the same paths. The last column adds up their RMS errors, as if their "
        "risks never offset."
    )
    exhibits.append(
        Exhibit("Books against their parts", text, run.saved("netting"), is_detail=True)
    )
    return Section("Risk left", exhibits)


def _pairs(run: SavedRun) -> Exhibit:
    pairs = run.saved("pairs")
    if pairs is None or not pairs["high_95"].count():
        return Exhibit()
    best = pl.DataFrame([story.model_dump() for story in run.manifest.stories]).drop("path")
    pairs = pairs.join(best, on=["tranche", "strategy"], maintain_order="left")
    return Exhibit(
        "Is the gap beyond noise?",
        "This sets the leader against each hedge behind it, on the same paths. An interval wholly "
        "below zero is a real gap.",
        pairs.select("tranche", "strategy", "versus", "rmse_difference", "low_95", "high_95"),
        is_detail=True,
    )


def _path(run: SavedRun) -> Section:
    title = "The worst path" if run.manifest.paths > 1 else "The path"
    return Section(title, [Exhibit(figures=["story"], chart="path")])


def _through_time(run: SavedRun, has_chart: bool) -> Section:
    exhibit = Exhibit(figures=["tracking_error"], chart="time" * has_chart)
    if has_chart and run.manifest.paths == 1:
        on_marks = ("marked_pnl_rms", "modelled_share") if cells.is_sparse(run.summary) else ()
        drawdowns = _columns(run, "daily_pnl_rms", *on_marks, "drawdown")
        still = Exhibit(
            "Cumulative P&L of every tranche", figures=["tracking_error"], is_detail=True
        )
        return Section("Drawdown and rolling risk", [Exhibit(table=drawdowns, chart="time"), still])
    return Section("Through time", [exhibit])


def _tails(run: SavedRun) -> Section:
    text = (
        "Downside RMS, value at risk (VaR) and expected shortfall (ES) measure losses; the worst "
        f"path is a P&L. A figure is empty where fewer than {FEWEST_IN_TAIL} paths bear on it."
    )
    support = (
        "Effective paths say how many paths the RMS error rests on, beside how many a run of this "
        "size should expect. The last column has the paths that would give every tail figure."
    )
    exhibits = [
        Exhibit("", text, _columns(run, *_TAILS), ["distributions"]),
        Exhibit("The far tail, and its paths", support, _columns(run, *_FAR_TAILS), is_detail=True),
        Exhibit("By number of defaults", figures=["by_defaults"], is_detail=True),
    ]
    return Section("Tails", exhibits if run.manifest.paths > 1 else [])


def _sources(run: SavedRun) -> Section:
    many = run.manifest.paths > 1
    is_split = many and cells.has_split(run.summary)
    exhibits = []
    if is_split:
        text = (
            "Spread risk and default risk are what the position would leave if it were traded "
            "continuously. Waiting between trades is the rest; it is negative where a stale "
            "position happens to do better, or where the paths fall short of the model."
        )
        table = _columns(run, *(f"risk_{source}" for source in SOURCES))
        exhibits.append(Exhibit("", text, table, ["attribution"]))
    if "explain" in run.tables:
        text = (
            "The market is revalued in turn for all names moving in proportion (index move, and "
            "convexity), for their own moves (dispersion), for the index against them (basis), and "
            "for correlation. Recovery is what defaults paid against what was assumed, and any "
            "change in that assumption."
        )
        if run.manifest.bespokes:
            text += (
                " Portfolio basis is a bespoke's names moving together against the index's, and "
                "outside defaults are those of names that the index does not hold."
            )
        heading = "P&L explained" + " on the worst path" * many
        exhibits.append(Exhibit(heading, text, explain.shown(run), ["waterfall"]))
    text = (
        "Each step's gain is split by revaluing for the passing of time (carry), for spread moves, "
        "and for defaults." + " A cause that offsets the others has a negative share." * many
    )
    table = _columns(
        run,
        *(f"mean_{cause}" for cause in _CAUSES),
        "cost",
        *(f"share_{cause}" for cause in (*_CAUSES, "cost") if many),
        *["fallback_share"] * bool(run.summary["fallbacks"].sum()),
    )
    figures = [] if is_split else ["attribution"]
    exhibits.append(Exhibit("P&L by cause", text, table, figures, is_detail=bool(exhibits)))
    return Section("Where the risk comes from", exhibits)


def _trading(run: SavedRun) -> Section:
    text = "Turnover is all the notional traded, entry and exit included, per unit of tranche"
    text += f"{money.whose_cost(run)}."
    if "frontier" in run.tables:
        text += (
            " The figure's line is the efficient frontier: no hedge with the index alone, traded "
            "as often as any of these, lies below it."
        )
    table = _columns(run, "turnover", "cost", *["ranked_rmse"] * (run.manifest.paths > 1))
    by_name = ["ratios_by_name", "error_by_names"]
    return Section(
        "Cost against risk",
        [
            Exhibit("", text, table, ["cost_and_risk"]),
            Exhibit("The bands within which nothing is traded", figures=["bands"], is_detail=True),
            Exhibit("Hedging with single names", figures=by_name, is_detail=True),
        ],
    )


def _model(run: SavedRun) -> Section:
    refits = run.saved("refits")
    if refits is not None:
        refits = refits.group_by("strategy", maintain_order=True).agg(
            pl.col("mean_miss").mean(), pl.col("worst_miss").max(), pl.col("failed").mean()
        )
    return Section(
        "The model",
        [
            Exhibit("Calibration", table=run.saved("fit")),
            Exhibit("What it implies", figures=["intensity", "losses"], is_detail=True),
            Exhibit(
                "Moves that the factors give",
                "These are today's, per year, with jumps and without defaults. The spreads' are "
                "relative to themselves.",
                run.saved("dynamics"),
            ),
            Exhibit(
                "The hedgers' own fits",
                "A fit's miss is its largest relative error in a quote. The table refits "
                "has each date.",
                refits,
            ),
            Exhibit("Names that no longer reprice", table=run.saved("mispriced"), is_detail=True),
        ],
    )
