"""Reading the files that one table of a scenario names, whatever their source."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from pathlib import Path

import polars as pl

from backtest.errors import InputError
from backtest.inputs.values import listed
from backtest.market import families
from backtest.market.data import MarketData
from backtest.market.dtcc import reports
from backtest.market.dtcc.columns import is_report
from backtest.market.dtcc.quotes import IndexReports, read_family
from backtest.market.files.keys import QuotesKeys
from backtest.market.files.table import open_tables
from backtest.market.files.tranches import read_quotes
from backtest.notes import Note

SECTION = "model.quotes"
DTCC = "DTCC's trade reports"
_FOR_DTCC = {"file", "index", "tenor"}


def read_index(
    paths: Sequence[Path], keys: QuotesKeys, notes: list[Note], known_by: date | None = None
) -> MarketData:
    """Return the quotes of one index and its tranches.

    Trade reports that were published after the day `known_by` are not read.
    """
    if any(map(is_report, paths)):
        return one_index(from_reports(read_reports(paths, keys, notes, known_by), keys), keys)
    tables = [table for path in paths for table in open_tables(path, keys, SECTION, notes)]
    return one_index(read_quotes(tables, keys), keys)


def read_reports(
    paths: Sequence[Path], keys: QuotesKeys, notes: list[Note], known_by: date | None = None
) -> dict[str, IndexReports]:
    """Return what trade reports say of the family that the keys name, or else of each."""
    for key in sorted(keys.model_fields_set - _FOR_DTCC):
        raise InputError(f"{SECTION}.{key} does not apply to {DTCC}")
    trades = reports.read_trades(paths, keys.index, known_by)
    priced = trades.filter(~pl.col("is_tranche"), pl.col("spread") > 0)["family"].unique().sort()
    by_family = {family: read_family(trades, family, notes) for family in priced}
    by_family = {family: found for family, found in by_family.items() if len(found.quotes)}
    if not by_family:
        raise InputError(
            f"{listed([path.name for path in paths], 3)}: found no priced trade of "
            f"{keys.index or listed(families.FAMILIES)} that gives a close"
        )
    return by_family


def from_reports(by_family: Mapping[str, IndexReports], keys: QuotesKeys) -> MarketData:
    """Return the daily closes and the tranche quotes of some families' reports."""
    quotes = pl.concat([found.quotes for found in by_family.values()], how="diagonal")
    if keys.tenor is not None:
        quotes = quotes.filter(tenor=keys.tenor)
        if quotes.is_empty():
            raise InputError(f"{SECTION}.tenor: the reports have no close at {keys.tenor:g} years")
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
