"""Several files of single names as one market, in which each company has one curve."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import polars as pl

from backtest.errors import InputError
from backtest.market.data import TRAITS, MarketData

_SAME = 1e-9  # as a share of a quote


def merged(files: Mapping[str, MarketData], names: Sequence[str]) -> MarketData:
    """`names` has all the files' names, in the spelling and the order that are wanted."""
    spelling = {name.casefold(): name for name in names}
    frames = [
        file.quotes.filter(pl.col("kind") != "notional").with_columns(  # each has its own weights
            pl.col("name").replace_strict({name: spelling[name.casefold()] for name in file.names})
        )
        for file in files.values()
    ]
    quotes = pl.concat(frames).with_columns(what=pl.when(pl.col("kind").is_in(TRAITS)).then("kind"))
    same_quote = ("date", "name", "tenor", "what")
    first = quotes.unique(same_quote, keep="first", maintain_order=True)
    pairs = quotes.join(first, same_quote, nulls_equal=True, maintain_order="left", suffix="_first")
    gap = (pl.col("level") - pl.col("level_first")).abs()
    is_other = (gap > _SAME * pl.col("level").abs()) | (pl.col("kind") != pl.col("kind_first"))
    for row in pairs.filter(is_other).head(1).iter_rows(named=True):
        raise InputError(
            f"{row['name']} has two different {row['what'] or 'quote'} values on {row['date']}, in "
            f"{row['source_first']} and in {row['source']}; the same name is the same company, so "
            "it has one curve"
        )
    dates = sorted({day for file in files.values() for day in file.dates})
    market = MarketData.of(next(iter(files.values())).layout, first.drop("what"), names)
    return replace(market, dates=tuple(dates))
