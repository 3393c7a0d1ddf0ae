"""One history's results in money: by month, by contract, and what is held at the end."""

from collections.abc import Mapping

import polars as pl

from backtest.workflows.execution.chunks import RunChunks

_HEDGE = ("tranche", "strategy")


def money_tables(
    parts: RunChunks, dates: pl.DataFrame, traces: Mapping[str, pl.DataFrame]
) -> dict[str, pl.DataFrame]:
    """`pnl` is per unit of the book, as everywhere, and `amount` is that times its notional."""
    if "by_contract" not in traces:
        return {}
    notionals = {book.name: book.notional for book in parts.study.books}
    notional = pl.col("tranche").replace_strict(notionals, return_dtype=pl.Float64)
    step = pl.col("mean") - pl.col("mean").shift(fill_value=0.0).over(_HEDGE)
    by_month = (
        dates.with_columns(pnl=step, month=pl.col("date").dt.month_start())
        .group_by(*_HEDGE, "month", maintain_order=True)
        .agg(pl.col("pnl").sum())
    )
    contracts = traces["by_contract"]
    last_positions = contracts.filter(pl.col("position") != 0).select(
        pl.exclude("pnl", "cost"), notional=pl.col("position") * notional
    )
    return {
        "by_month": by_month.with_columns(amount=pl.col("pnl") * notional),
        "by_contract": contracts.drop("position").with_columns(amount=pl.col("pnl") * notional),
        "last_positions": last_positions,
    }
