"""This module turns daily files of reports into the trades that stand."""

from collections.abc import Sequence
from datetime import date
from pathlib import Path

import polars as pl

from backtest.errors import InputError
from backtest.market.dtcc.columns import read_file

SOURCE = pl.format("{}, row {}", "file", "row")
"""This is the file and the row of a report, as a message names them."""

_LONGEST_CHAIN = 100  # of reports that each point to the last; a longer one is a circle
_OF_A_TRADE = ("is_tranche", "is_package", "executed", "maturity", "notional", "coupon", "spread")


def _standing(whole: pl.DataFrame) -> pl.DataFrame:
    """Return each new trade as it was last corrected, unless it was cancelled and not revived.

    A report may point to the trade, or to an earlier report about it. Amendments and terminations
    are later events in a trade's life, and change nothing of how it was done.
    """
    reports = whole.select("id", "original", "action", "is_new").with_row_index("report")
    reports = reports.filter(pl.col("id").is_first_distinct())
    links = reports.drop_nulls("original").select("id", "original")
    roots = links["original"]
    for _ in range(_LONGEST_CHAIN):
        if not roots.is_in(links["id"].implode()).any():
            break
        roots = roots.replace(links["id"], links["original"])
    reports = reports.with_columns(trade=pl.col("id").replace(links["id"], roots))
    trades = reports.filter("is_new")["id"]
    action = pl.col("action")
    reports = reports.filter(pl.col("trade").is_in(trades.implode()), action != "other")
    # Identifiers rise with the time of publication, and a timestamp may be the trade's own.
    reports = reports.sort(action != "NEWT", "id")
    changes = reports.filter(action.is_in(["EROR", "REVI"])).unique("trade", keep="last")
    is_cancelled = pl.col("trade").is_in(changes.filter(action="EROR")["trade"].implode())
    live = reports.filter(~is_cancelled, action.is_in(["NEWT", "CORR"]))
    return whole[live.filter(pl.col("trade").is_last_distinct())["report"]]


def read_trades(
    paths: Sequence[Path], family: str | None = None, known_by: date | None = None
) -> pl.DataFrame:
    """Return the index and tranche trades that stand, by time, of one `family` or of all.

    Trades that were reported late, and were done before the first file's day, are left out. So
    are all reports that were published after the day `known_by`.
    """
    reports = pl.concat([read_file(path, family) for path in paths], rechunk=True)
    if known_by is not None:
        reports = reports.filter(pl.col("published") <= known_by)
    first_day = pl.lit(reports["published"].min(), pl.Date)
    is_wanted = pl.col("family").is_not_null() if family is None else pl.col("family") == family
    trades = _standing(reports).filter(is_wanted, pl.col("is_index") | pl.col("is_tranche"))
    for source, fault in trades.drop_nulls("fault").head(1).select(SOURCE, "fault").rows():
        raise InputError(f"{source}, {fault} is not as DTCC writes it")
    return (
        trades.select("family", *_OF_A_TRADE, "payment", "factor", "file", "row")
        .drop_nulls(["executed", "maturity"])
        .filter(pl.col("executed").dt.date() >= first_day)
        .sort("executed", maintain_order=True)
    )
