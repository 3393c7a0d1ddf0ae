"""Results in money, for the books and tranches that have a notional."""

import polars as pl

from backtest.reports.tables import cells
from backtest.store.run import SavedRun

_AMOUNTS = {"mean": "P&L", "rmse": "RMS error", "cost": "cost", "drawdown": "worst drawdown"}


def amount(value: float | None, currency: str | None = None) -> str:
    """Format an amount to the unit, unless it is small."""
    if value is None:
        return ""
    text = f"{round(value) + 0:,}" if abs(value) >= 100 else cells.figure(value, least=2)
    return f"{currency} {text}" if currency else text


def as_amounts(table: pl.DataFrame, *columns: str) -> pl.DataFrame:
    return table.with_columns(
        pl.Series(name, map(amount, table[name]), dtype=pl.String) for name in columns
    )


def caption(currency: str | None) -> str:
    return f"in {currency}" if currency else "in the currency of the notionals"


def whose_cost(run: SavedRun) -> str:
    """Return the clause on what a book's cost covers, or nothing if no book paid any."""
    paid = run.summary.filter(pl.col("tranche").is_in(run.books))["cost"].abs().sum()
    return "; a book's cost includes its own trades as well as its hedges" if paid else ""


def with_notional(run: SavedRun) -> list[str]:
    """Books before lone tranches. The first release saved no notionals."""
    if "notional" not in run.summary.columns:
        return []
    named = run.summary.filter(pl.col("notional") != 1)["tranche"].to_list()
    books = run.books
    return [name for name in dict.fromkeys([*books, *named]) if name in named]


def place(run: SavedRun, tranche: str) -> int:
    """Return the tranche's position among those with a notional; the rest come after them."""
    return [*with_notional(run), tranche].index(tranche)


def _of_books(run: SavedRun, table: pl.DataFrame) -> pl.DataFrame:
    names = with_notional(run)
    table = table.filter(pl.col("tranche").is_in(names))
    return table.sort(pl.col("tranche").cast(pl.Enum(names)), maintain_order=True)


def headline(run: SavedRun) -> pl.DataFrame:
    """The summary's main columns, with the standard errors that they have."""
    summary = _of_books(run, cells.as_shown(run.summary))
    headings = dict(_AMOUNTS)
    if summary["paths"].max() == 1 and not cells.has_exact(summary):
        headings["rmse"] = cells.period_measure(summary)
        summary = summary.with_columns(rmse="daily_pnl_rms")
        if cells.is_sparse(summary):
            headings["marked_pnl_rms"] = "daily RMS on marks"
    else:
        headings |= {"mean": "mean P&L", "es_99": "ES 99%"}
    table = summary.select("tranche", "strategy")
    for column, heading in headings.items():
        if column in summary.columns and summary[column].abs().sum():
            noises = summary.get_column(f"{column}_se", default=None)
            noises = (
                pl.Series([None] * len(summary), dtype=pl.Float64) if noises is None else noises
            )
            pairs = zip(
                summary[column] * summary["notional"], noises * summary["notional"], strict=True
            )
            texts = [
                amount(value) + (f" ± {amount(noise)}" if noise else "") for value, noise in pairs
            ]
            table = table.with_columns(pl.Series(heading, texts))
    if "marked_pnl_rms" in headings:
        table = table.hstack(summary.select("periods", "longest_period_days", "modelled_share"))
    return table


def by_month(run: SavedRun) -> pl.DataFrame:
    """A column per strategy. What has no notional is in percent."""
    table = run.table("by_month")
    in_money = with_notional(run)
    texts = (
        amount(row["amount"]) if row["tranche"] in in_money else cells.percent(row["pnl"])
        for row in table.iter_rows(named=True)
    )
    table = table.with_columns(amount=pl.Series(texts, dtype=pl.String))
    table = table.with_columns(pl.col("month").dt.strftime("%Y-%m"))
    table = table.with_columns(strategy=pl.Series(map(cells.named, table["strategy"])))
    return table.pivot("strategy", index=["tranche", "month"], values="amount")


def _contracts(run: SavedRun, name: str, column: str, heading: str) -> pl.DataFrame:
    table = as_amounts(_of_books(run, run.table(name)), column)
    terms = (pl.col("maturity_date").alias("matures"), "coupon")
    return table.select(
        "tranche", "strategy", "role", "reference", *terms, pl.col(column).alias(heading)
    )


def by_contract(run: SavedRun) -> pl.DataFrame:
    return _contracts(run, "by_contract", "amount", "P&L")


def last_positions(run: SavedRun) -> pl.DataFrame:
    return _contracts(run, "last_positions", "notional", "protection bought")
