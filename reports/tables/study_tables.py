"""The public study's tables as the literature has them: hedges as rows, tranches as columns."""

from collections.abc import Callable, Mapping
from typing import Any

import polars as pl

from backtest.accounting.evidence import FEWEST_PERIODS
from backtest.reports.tables import cells

Row = Mapping[str, Any]

ENDS = ("residual_low", "residual_high")
CAPTION = (
    "RMS P&L between traded days, in % of that with no hedge, with its 95% interval. A star marks "
    f"the best set. With fewer than {FEWEST_PERIODS} periods there is neither."
)
_SENIORITIES = ("equity", "mezzanine", "senior", "super_senior")


def by_seniority(study: pl.DataFrame) -> pl.DataFrame:
    """Return the residual volatilities as numbers, with a row for each index and hedge."""
    hedges = study.group_by("index", "strategy", maintain_order=True)
    figures = pl.col("residual_volatility")
    return hedges.agg(figures.get(rank).alias(name) for rank, name in enumerate(_SENIORITIES))


def for_papers(study: pl.DataFrame) -> pl.DataFrame:
    """Return the same table as text, with each figure's interval and the best set's stars."""
    texts = pl.Series([_residual(row) for row in study.iter_rows(named=True)])
    return by_seniority(study.with_columns(residual_volatility=texts))


def by_index(study: pl.DataFrame) -> dict[str, pl.DataFrame]:
    """Return each index's rows, under a heading that names its series."""
    return {
        f"{rows['index'][0]}, December {rows['maturity_date'][0].year}": rows
        for rows in study.partition_by("index")
    }


def residual_volatility(rows: pl.DataFrame) -> pl.DataFrame:
    """Return one index's main table, which ends with the periods that each column rests on."""
    bare = rows.unique("tranche", keep="first", maintain_order=True)
    footers = (
        _across(bare.with_columns(strategy=pl.lit(label)), cell)
        for label, cell in (
            ("RMS with no hedge", lambda row: _or_dash(cells.percent, row["daily_pnl_rms"])),
            ("periods", lambda row: _or_dash("{:,.0f}".format, row["periods"])),
            ("median days", lambda row: _or_dash("{:g}".format, row["period_days"])),
        )
    )
    return pl.concat([_across(rows, _residual), *footers])


def with_errors(rows: pl.DataFrame, column: str) -> pl.DataFrame:
    """Return one index's figures in a `column`, each ± its standard error.

    A hedge with no such figure in any tranche is left out.
    """

    def cell(row: Row) -> str:
        return _or_dash(lambda value: f"{value:.2f} ± {row[f'{column}_se']:.2f}", row[column])

    return _across(rows.filter(pl.col(column).is_not_null().any().over("strategy")), cell)


def _or_dash(style: Callable[[float], str], value: float | None) -> str:
    return "–" if value is None else style(value)


def _residual(row: Row) -> str:
    text = _or_dash(lambda value: f"{100 * value:.0f}", row["residual_volatility"])
    low, high = (row[end] for end in ENDS)
    if low is not None:
        upper = "or more" if high is None else f"to {100 * high:.0f}"
        text += f" ({100 * low:.0f} {upper})"
    return f"{text} *" if row["best_set"] else text


def _across(rows: pl.DataFrame, cell: Callable[[Row], str]) -> pl.DataFrame:
    """Return the text of each of one index's `rows`, with a column for each tranche."""
    by_hedge: dict[str, dict[str, str]] = {}
    for row in rows.iter_rows(named=True):
        line = by_hedge.setdefault(row["strategy"], {"hedge": row["strategy"]})
        line[cells.named(row["tranche"])] = cell(row)
    return pl.DataFrame(list(by_hedge.values()))
