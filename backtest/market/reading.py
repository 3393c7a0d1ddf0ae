"""Reading the files that one table of a scenario names, whatever their source."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import polars as pl

from backtest.errors import InputError
from backtest.inputs.values import listed
from backtest.market import families
from backtest.market.data import MarketData
from backtest.market.dtcc import closes, reports, tranche_trades
from backtest.market.files.keys import QuotesKeys
from backtest.market.files.table import open_tables
from backtest.market.files.tranches import read_quotes
from backtest.notes import Note, Topic

SECTION = "model.quotes"
DTCC = "DTCC's trade reports"
_FOR_DTCC = {"file", "index", "tenor"}


def read_index(paths: Sequence[Path], keys: QuotesKeys, notes: list[Note]) -> MarketData:
    """The quotes of one index and its tranches."""
    if any(map(reports.is_report, paths)):
        return one_index(read_dtcc(paths, keys, notes), keys)
    tables = [table for path in paths for table in open_tables(path, keys, SECTION, notes)]
    return one_index(read_quotes(tables, keys), keys)


def read_dtcc(paths: Sequence[Path], keys: QuotesKeys, notes: list[Note]) -> MarketData:
    """Daily closes of every index in them, and the CDX IG tranche trades that can be told apart."""
    for key in sorted(keys.model_fields_set - _FOR_DTCC):
        raise InputError(f"{SECTION}.{key} does not apply to {DTCC}")
    trades = reports.read_trades(paths)
    prints = closes.index_prints(trades)
    if prints.is_empty():
        raise InputError(
            f"{listed([path.name for path in paths], 3)}: found no priced trade of "
            f"{listed(families.FAMILIES)}"
        )
    frames = [closes.closes(prints)]
    if keys.index in (None, families.IG):
        assigned, left_out = tranche_trades.assign(trades, prints)
        frames.append(tranche_trades.daily_quotes(assigned))
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in sorted(left_out.items()))
        if total := len(assigned) + left_out.total():
            notes.append(
                Note(
                    Topic.ASSUMPTION,
                    f"The reports give no strikes. Of {total:,} {families.IG} tranche trades, "
                    f"{len(assigned):,} were given the one standard tranche that their price "
                    "allows." + f" Left out: {reasons}." * bool(reasons),
                )
            )
    elif count := len(trades.filter("is_tranche", family=keys.index)):
        notes.append(
            Note(
                Topic.ASSUMPTION,
                f"Left out {count:,} tranche trades of {keys.index}, which have no strikes.",
            )
        )
    quotes = closes.with_tenors(pl.concat(frames, how="diagonal"))
    if keys.tenor is not None:
        quotes = quotes.filter(tenor=keys.tenor)
    data = MarketData.of(DTCC, quotes)
    return replace(data, quotes=data.quotes.sort("date", "family", "maturity", "attach"))


def one_index(data: MarketData, keys: QuotesKeys) -> MarketData:
    """The family that the key `index` names, or else the only one. All its quotes then bear it."""
    named = families.distinct(data.quotes["family"].drop_nulls())
    if keys.index is None and len(named) > 1:
        raise InputError(f"the quotes are of {listed(named)}; choose one with {SECTION}.index")
    family = keys.index or next(iter(named), None)
    if family is None:
        return data
    is_of_family = pl.lit(family).str.starts_with(pl.col("family"))
    is_of_family &= ~pl.col("family").is_in(set(families.FAMILIES) - {family})
    quotes = data.quotes.filter(is_of_family.fill_null(True))
    if quotes.is_empty():
        raise InputError(f"{SECTION}.index: there are no quotes of {family}, only {listed(named)}")
    if len(quotes) < len(data.quotes):
        data = MarketData.of(data.layout, quotes)
    return replace(data, quotes=quotes.with_columns(family=pl.lit(family)))
