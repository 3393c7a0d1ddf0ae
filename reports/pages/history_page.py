"""The sections of a report that a history alone has."""

import polars as pl

from backtest.accounting.diagnostics import ATTRIBUTION_PERIODS
from backtest.accounting.evidence import FEWEST_PERIODS
from backtest.reports.pages import provenance
from backtest.reports.pages.document import Exhibit, Section
from backtest.reports.tables import cells, money
from backtest.store.run import SavedRun

_OF_MARKS = ("inferred", "not quoted", "series not quoted", "other maturity", "no correlation fits")


def evidence(run: SavedRun) -> Section:
    text = (
        "The intervals come from resampling the history in blocks. The best set holds the hedges "
        "that cannot be told from the best at the 5% level; it compares them on the same dates, so "
        "it can part two whose intervals overlap. The noise share is the part of the mean square "
        "P&L that reverses in the next period, as errors in quotes do. A ± is one standard error. "
        "A hedge slope above one means that the hedge was too small. "
        "Spearman, KS and the zone are Basel's P&L attribution test over up to the last "
        f"{ATTRIBUTION_PERIODS} periods, as a diagnostic only. With fewer than {FEWEST_PERIODS} "
        "periods between real quotes these are all empty."
    )
    table = run.saved("evidence")
    if table is not None:
        heading = cells.period_measure(run.summary)
        rms = (None if value is None else cells.percent(value) for value in table["daily_pnl_rms"])
        table = cells.with_noise_error(table)
        table = table.with_columns(daily_pnl_rms=pl.Series(rms, dtype=pl.String))
        table = table.rename({"daily_pnl_rms": cells.named(heading)})
    return Section("Evidence", [Exhibit("", text, table)])


def in_money(run: SavedRun) -> Section:
    """Return the section of P&L by month: in money, or in % where nothing has a notional."""
    if "by_month" not in run.tables:
        return Section("P&L by month", [])
    months = Exhibit(table=money.by_month(run))
    exhibits = [months]
    if money.with_notional(run):
        months.text = f"Amounts are {money.caption(run.manifest.currency)}, unless marked %."
        text = "Each contract's gains, less what it cost to trade. They sum to the P&L."
        exhibits.append(Exhibit("P&L by contract", text, money.by_contract(run), is_detail=True))
        text = "These are before the run closes its hedges. Protection sold is negative."
        table = money.last_positions(run)
        exhibits.append(Exhibit("Positions on the last date", text, table, is_detail=True))
    return Section("P&L by month", exhibits)


def _marks(run: SavedRun) -> Exhibit:
    if "is_quoted" not in run.dates.columns:
        return Exhibit()
    is_quoted = pl.col("is_quoted")
    is_modelled = pl.col("tranche").is_in(run.manifest.modelled)
    dates = run.dates.unique(["tranche", "time"], keep="first", maintain_order=True)
    counts = dates.group_by("tranche", maintain_order=True).agg(
        pl.len().alias("dates"),
        (is_quoted & ~is_modelled).sum().alias("quoted"),
        (is_quoted & is_modelled).sum().alias("modelled from other quotes"),
        (~is_quoted).sum().alias("modelled between quotes"),
    )
    text = (
        "A mark with no quote of its own is modelled. A tranche that is never quoted takes the "
        "copula's price from other quotes. Between quotes, a mark keeps the last correlations, "
        "and is no evidence for a hedge."
    )
    return Exhibit("Which marks are real", text, counts)


def data(run: SavedRun) -> Section:
    exhibits = [_marks(run)]
    if (quality := run.saved("quality")) is not None:
        is_of_marks = pl.col("fault").is_in(_OF_MARKS)
        text = "These marks rest on something other than a plain quote of the contract held."
        exhibits.append(
            Exhibit("Marks that were inferred", text, quality.filter(is_of_marks), is_detail=True)
        )
        text = "Each fault in the data, and what was done about it."
        exhibits.append(Exhibit("Data quality", text, quality.filter(~is_of_marks), is_detail=True))
    if (flagged := run.saved("flagged")) is not None:
        largest = flagged.group_by("tranche", "strategy", maintain_order=True).head(4)
        text = (
            "This is all the P&L of the dates on which a flagged quote moved the marks: for any of "
            "them, and then for the three series with the most."
        )
        table = cells.as_pnl(largest, "pnl")
        exhibits.append(Exhibit("P&L on flagged quotes", text, table, is_detail=True))
    return Section("The data", [*exhibits, provenance.how_files_were_read(run.manifest.notes)])
