"""Turn figures per unit of each tranche into those of the books that hold them."""

from collections.abc import Sequence

import polars as pl

from backtest.scenario.as_of import AsOf


def as_held(
    table: pl.DataFrame, day: AsOf, keys: Sequence[str], levels: Sequence[str] = ()
) -> pl.DataFrame:
    """Turn a seller's figures per unit into the holder's, of each tranche and then of each book.

    Rows of a book are summed by `keys`. `levels` are no amounts, and a book has those that all its
    holdings share.
    """
    amounts = pl.exclude("tranche", *keys, *levels)
    sizes = {book.name: book.holdings[0].sold * book.notional for book in day.books if book.is_lone}
    lone = table.filter(pl.col("tranche").is_in(list(sizes)))
    frames = [
        lone.with_columns(
            amounts * pl.col("tranche").replace_strict(sizes, return_dtype=pl.Float64)
        )
    ]
    for book in day.books[len(sizes) :]:
        held = {day.tranches[row].label: sold * book.notional for row, sold in book.holdings}
        rows = table.filter(pl.col("tranche").is_in(list(held)))
        rows = rows.with_columns(
            amounts * pl.col("tranche").replace_strict(held, return_dtype=pl.Float64),
            tranche=pl.lit(book.name),
        )
        shared = (
            pl.when(pl.col(name).n_unique() == 1).then(pl.col(name).first()) for name in levels
        )
        summed = rows.group_by("tranche", *keys, maintain_order=True).agg(amounts.sum(), *shared)
        frames.append(summed.select(table.columns))
    return pl.concat(frames)
