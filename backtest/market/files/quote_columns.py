"""This module works out what each column of a file of index and tranche quotes holds."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from backtest.market import families
from backtest.market.files.headings import Heading, word
from backtest.market.files.keys import QuotesKeys
from backtest.market.files.labels import strikes_of
from backtest.market.files.sides import are_spreads_headed_as_prices
from backtest.market.files.table import Table
from backtest.notes import Topic

FORMS = ("upfront", "price", "spread", "base_correlation")
"""The forms of quote are listed in the order of preference for a tranche."""

_BARE = ("quote", "level")
_BESIDE_REFERENCE = {
    *("delta", "exchange", "exch", "hedge", "strike", "struck", "at", "spot", "underlying"),
    *("idx", "lvl", "levels", "value", "market", "mkt", "tranche", "of", "the", "for"),
}
_REFERENCES = ("deltaexchange", "deltaexchangelevel", "deltalevel", "refs", "references")


class QuoteColumn(NamedTuple):
    """This class says what a column holds. Whatever it omits of the contract is the row's."""

    parts: Heading  # without its side
    is_index: bool
    kind: str | None


SidedColumn = tuple[QuoteColumn, str | None, int]
"""It holds what a column quotes, its side of the market and its position in the table."""


def _parts(table: Table, column: int) -> Heading:
    """Return a column's heading, without the words that only describe a reference."""
    parts = table.headings[column]
    if word(table.headers[column]) in _REFERENCES:
        return Heading(kinds=("reference",))
    if "reference" not in parts.kinds:
        return parts
    return replace(
        parts, words=tuple(said for said in parts.words if said not in _BESIDE_REFERENCE)
    )


def quote_columns(table: Table, keys: QuotesKeys, by_row: bool) -> list[SidedColumn]:
    """Return each column of quotes, with its side of the market."""
    roles = ("index", "spread", "upfront", "price", "bid", "ask", "coupon", "reference")
    named = {column: role for role in roles if (column := table.find(role)) is not None}
    table.leave_out_unheaded()
    has_tranches = by_row or any(strikes_of(table.headings[column]) for column in table.unused)
    columns = []
    for column in sorted([*named, *table.unused]):
        parts = _parts(table, column)
        role = named.get(column)
        if role is not None:
            kind = parts.kind if role in ("index", "bid", "ask") else role
            if role == "reference" and "price" in parts.kinds:
                kind = "reference_price"
            side = role if role in ("bid", "ask") else None
            is_index = role == "index" or not by_row
            columns.append(
                (QuoteColumn(Heading(tenors=parts.tenors[:1]), is_index, kind), side, column)
            )
            continue
        names_index = bool(families.WORDS.intersection(parts.words)) and not parts.numbers
        is_bare = word(table.headers[column]) in _BARE
        is_quote = parts.kinds or parts.side or parts.tenors or names_index or is_bare
        if len(parts.numbers) > 1 or (parts.numbers and parts.kinds):
            has_kind = parts.kind in (*FORMS, "coupon", "reference")
            has_kind |= parts.kind is None and keys.quoted_as is not None
            if not strikes_of(parts) or parts.is_mixed or not has_kind:
                raise table.error(
                    f"the column {table.headers[column]!r} must name two strikes, at most one "
                    "tenor, and one of spread, upfront, price or correlation; see "
                    f"{table.section}.quoted_as and {table.section}.ignore_columns"
                )
        elif (
            not is_quote
            or parts.numbers
            or set(parts.words) - families.WORDS
            or parts.kind == "recovery"
        ):
            continue
        elif parts.is_mixed:
            raise table.error(
                f"the column {table.headers[column]!r} names two tenors, or two forms of quote"
            )
        elif has_tranches and not by_row and not names_index and "reference" not in parts.kinds:
            continue  # it is not clear whose this is
        is_index = not parts.numbers and (names_index or not by_row)
        what = QuoteColumn(
            replace(parts, side=None, kinds=(), words=()),
            is_index,
            "reference_price" if {"reference", "price"} <= set(parts.kinds) else parts.kind,
        )
        columns.append((what, parts.side, column))
    chosen = {
        (what.is_index, what.kind or "spread")
        for what, side, c in columns
        if c in named and side is None
    }
    return [
        (what, side, column)
        for what, side, column in columns
        if column in named
        or side in ("bid", "ask")
        or (what.is_index, what.kind or "spread") not in chosen
    ]


def unnamed_kinds(table: Table, keys: QuotesKeys, rows: pl.DataFrame, column: int) -> pl.Series:
    """Return, for each row, the form of a tranche's quote in a column that names none.

    An equity quote of up to 100 is in points upfront. So are the others if they fall from it with
    seniority, as upfronts at one coupon must.
    """
    is_index = pl.col("attach").is_null()
    if keys.quoted_as is not None or keys.unit == "price":
        stated = pl.when(is_index & (keys.unit != "price")).then(pl.lit("spread"))
        return rows.select(stated.otherwise(pl.lit(keys.quoted_as or "price"))).to_series()
    values, scale = (parts[:, 0] for parts in table.numbers([column]))
    rows = rows.with_columns(value=np.where(scale == 1e4, np.inf, values))
    ladder = rows.filter(~is_index, pl.col("value").is_not_nan()).sort("attach")
    equity = ladder.filter(attach=0)["value"]
    in_points = len(equity) > 0 and (equity <= 100).all()
    rises = ladder.select((pl.col("value").diff().over("date", "tenor", "series") > 0).any()).item()
    is_upfront = pl.lit(in_points) & ~is_index & ((pl.col("attach") == 0) | (not rises))
    said = "spreads" if not in_points else "an equity upfront and spreads" if rises else "upfronts"
    table.note(
        Topic.ASSUMPTION,
        f"took the column {table.headers[column]!r} to hold {said}; see {table.section}.quoted_as",
    )
    return rows.select(
        pl.when(is_upfront).then(pl.lit("upfront")).otherwise(pl.lit("spread"))
    ).to_series()


def with_units_settled(table: Table, columns: list[SidedColumn]) -> list[SidedColumn]:
    """Correct the columns where a spread is headed as a price."""
    is_of_index = all(what.is_index for what, _, _ in columns if what.kind == "price")
    if is_of_index and are_spreads_headed_as_prices(table, [what.kind for what, _, _ in columns]):
        return [
            (what._replace(kind="spread") if what.kind == "price" else what, side, column)
            for what, side, column in columns
        ]
    return columns
