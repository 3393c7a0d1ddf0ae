"""Turn figures per unit of each tranche into those of the books that hold them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import polars as pl

from backtest.contracts.book import Book
from backtest.contracts.instruments import Cds, Tranche
from backtest.scenario.as_of import AsOf


class HedgedBook(NamedTuple):
    """This is the protection that a book and its recorded hedges have sold together, in money."""

    name: str
    tranches: dict[int, float]  # by their rows among the date's tranches
    cds: dict[Cds, float]


def hedged_books(day: AsOf, books: Sequence[Book]) -> list[HedgedBook]:
    """Return each of the `books` that has any recorded hedge on the date, with those hedges."""
    holdings = {book.name: book.holdings for book in day.books}
    hedged = []
    for book in books:
        if not (hedges := day.hedges.get(book.name)):
            continue
        tranches = {row: sold * book.notional for row, sold in holdings.get(book.name, ())}
        cds = {}
        for contract, bought in hedges.items():
            if isinstance(contract, Tranche):
                row = day.tranches.index(contract)
                tranches[row] = tranches.get(row, 0.0) - bought * book.notional
            else:
                cds[contract] = -bought * book.notional
        hedged.append(HedgedBook(f"{book.name} with hedges", tranches, cds))
    return hedged


def cds_label(cds: Cds) -> str:
    """Return a label that tells a CDS from every other contract, until a book's rows are summed."""
    return repr(cds)


def as_held(
    table: pl.DataFrame,
    day: AsOf,
    keys: Sequence[str],
    levels: Sequence[str] = (),
    hedged: Sequence[HedgedBook] = (),
) -> pl.DataFrame:
    """Turn a seller's figures per unit into the holder's, of each tranche and then of each book.

    Rows of a book are summed by `keys`. `levels` are no amounts, and a book has those that all its
    tranches share. The `hedged` books come before all the rest.
    """
    amounts = pl.exclude("tranche", *keys, *levels)
    sizes = {book.name: book.holdings[0].sold * book.notional for book in day.books if book.is_lone}
    lone = table.filter(pl.col("tranche").is_in(list(sizes)))
    frames = []
    for one in hedged:
        held = {day.tranches[row].label: sold for row, sold in one.tranches.items()}
        cds = {cds_label(contract): sold for contract, sold in one.cds.items()}
        frames.append(_summed(table, one.name, held, cds, keys, levels))
    frames.append(
        lone.with_columns(
            amounts * pl.col("tranche").replace_strict(sizes, return_dtype=pl.Float64)
        )
    )
    for book in day.books[len(sizes) :]:
        held = {day.tranches[row].label: sold * book.notional for row, sold in book.holdings}
        frames.append(_summed(table, book.name, held, {}, keys, levels))
    return pl.concat(frames)


def _summed(
    table: pl.DataFrame,
    name: str,
    tranches: Mapping[str, float],
    cds: Mapping[str, float],
    keys: Sequence[str],
    levels: Sequence[str],
) -> pl.DataFrame:
    """Return the rows of one book, from the protection that it has sold under each label."""
    sold = {**tranches, **cds}
    label = pl.col("tranche")
    amounts = pl.exclude("tranche", "book", *keys, *levels)
    rows = table.filter(label.is_in(list(sold))).with_columns(
        amounts * label.replace_strict(sold, return_dtype=pl.Float64), book=pl.lit(name)
    )
    of_tranches = (pl.col(level).filter(~label.is_in(list(cds))) for level in levels)
    shared = (pl.when(level.n_unique() == 1).then(level.first()) for level in of_tranches)
    summed = rows.group_by("book", *keys, maintain_order=True).agg(amounts.sum(), *shared)
    return summed.rename({"book": "tranche"}).select(table.columns)
