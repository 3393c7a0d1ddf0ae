"""This module turns one index's trades into daily quotes, and says what it left out."""

from typing import NamedTuple

import polars as pl

from backtest.market.dtcc import closes, tranche_trades
from backtest.market.dtcc.indices import TERMS
from backtest.market.dtcc.prints import index_prints
from backtest.market.dtcc.reports import SOURCE
from backtest.notes import Note, Topic


class IndexReports(NamedTuple):
    """This is what the reports say of one family of indices."""

    quotes: pl.DataFrame  # with some of the columns of `MarketData`
    tranche_trades: pl.DataFrame  # as `SortedTrades` has them
    prints: pl.DataFrame  # those that stand, as `index_prints` has them
    misprints: pl.DataFrame  # date, maturity, fault and source


def read_family(trades: pl.DataFrame, family: str, notes: list[Note]) -> IndexReports:
    """Return the closes of one `family`, and the quotes of its tranches that can be told apart."""
    terms = TERMS[family]
    trades = trades.filter(family=family)
    prints = index_prints(trades, terms)
    misprints = prints.drop_nulls("fault").select("date", "maturity", "fault", source=SOURCE)
    _note_misprints(misprints, len(prints), family, notes)
    prints = prints.filter(pl.col("fault").is_null())
    quotes = closes.closes(prints, terms)
    tranches = pl.DataFrame()
    if terms.strikes:
        found = tranche_trades.sort_trades(trades, prints, quotes, terms)
        tranches = found.trades
        if not tranches.is_empty():
            of_tranches = tranche_trades.daily_quotes(tranches, terms)
            quotes = pl.concat([quotes, of_tranches], how="diagonal")
        _note_sorting(found, family, notes)
    quotes = closes.with_tenors(quotes, family).with_columns(family=pl.lit(family))
    return IndexReports(quotes, tranches, prints, misprints)


def _note_misprints(misprints: pl.DataFrame, total: int, family: str, notes: list[Note]) -> None:
    counts = misprints.group_by("fault", maintain_order=True).agg(
        pl.len(), pl.col("source").first()
    )
    if reasons := [f"{count:,} {why} (first in {source})" for why, count, source in counts.rows()]:
        text = (
            f"Dropped {len(misprints):,} of {total:,} {family} index prints as misprints: "
            f"{', and '.join(reasons)}."
        )
        notes.append(Note(Topic.ASSUMPTION, text))


def _note_sorting(found: tranche_trades.SortedTrades, family: str, notes: list[Note]) -> None:
    count = 0 if found.trades.is_empty() else found.trades["attach"].count()
    if total := count + found.left_out.total():
        text = (
            f"The reports give no strikes. Of {total:,} {family} tranche trades, {count:,} were "
            "given the one standard tranche that their price allows."
        )
        if reasons := [f"{n:,} {reason}" for reason, n in sorted(found.left_out.items())]:
            text += f" Left out: {', '.join(reasons)}."
        notes.append(Note(Topic.ASSUMPTION, text))
