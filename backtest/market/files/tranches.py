"""Files of index and tranche quotes: a column per tranche, or a row per tranche."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from backtest.market.data import CONTRACT, MarketData
from backtest.market.files import parsing
from backtest.market.files.headings import Heading, heading, word
from backtest.market.files.keys import QuotesKeys
from backtest.market.files.layout import NAME_WORDS
from backtest.market.files.sides import by_side, in_decimals
from backtest.market.files.table import Table

FORMS = ("upfront", "price", "spread", "base_correlation")
"""In the order of preference for a tranche."""

_INDEX_WORDS = {"index", "cdx", "itraxx", "ig", "hy", "na", "europe", "main", "crossover", "xover"}
_EQUITY_COUPON = 0.05


class _Column(NamedTuple):
    """What a column holds. Whatever it does not say of the contract is the row's."""

    found: Heading  # without its side
    is_index: bool
    kind: str | None


def describe(row: dict[str, Any]) -> str:
    """A contract, for a message."""
    parts = [
        "index" if row["attach"] is None else f"{100 * row['attach']:g}-{100 * row['detach']:g}%"
    ]
    if row["series"] is not None:
        parts.append(f"series {row['series']}")
    if row["tenor"] is not None:
        parts.append(f"{row['tenor']:g}y")
    elif row["maturity"] is not None:
        parts.append(str(row["maturity"]))
    return " ".join(parts)


def _strikes(parts: Heading) -> tuple[float, float] | None:
    if len(parts.numbers) != 2 or not parts.numbers[0] < parts.numbers[1] <= 100:
        return None
    return round(parts.numbers[0] / 100, 12), round(parts.numbers[1] / 100, 12)


def _whole_numbers(table: Table, column: int) -> tuple[list[int | None], list[str | None]]:
    """From cells like "42", "S42" or "CDX.NA.IG.42", with the family of indices if it is named."""
    known = {}
    for cell in dict.fromkeys(table.texts(column)):
        parts = heading(cell.replace(".", " ") if cell[:1].isalpha() else cell)
        numbers = [
            number for number in (parts.series, parts.version, *parts.numbers) if number is not None
        ]
        if not parsing.is_missing(cell) and (len(numbers) != 1 or numbers[0] % 1):
            raise table.bad_cell(column, cell, "is not one whole number")
        known[cell] = (int(numbers[0]) if numbers else None, parts.family)
    return [known[cell][0] for cell in table.cells[column]], [
        known[c][1] for c in table.cells[column]
    ]


def _row_strikes(table: Table) -> dict[str, list[Any]] | None:
    """From columns of attachments and detachments, or one of labels. A row may be the index's."""
    attach, detach = (
        table.find(end, end, end + "ment", end + "mentpoint") for end in ("attach", "detach")
    )
    if attach is not None and detach is not None:
        values, scale = table.numbers([attach, detach])
        values = np.round(
            values / np.where(np.isnan(scale), 100 if (values > 1).any() else 1, scale), 12
        )
        is_tranche = (values[:, 0] >= 0) & (values[:, 0] < values[:, 1]) & (values[:, 1] <= 1)
        for row in np.flatnonzero(~is_tranche):
            raise table.error(
                f"row {table.rows[row]}: attach and detach are not the ends of a tranche"
            )
        return {"attach": values[:, 0].tolist(), "detach": values[:, 1].tolist()}
    column = table.find("tranche", "tranche", "tranches", "strikes")
    if column is None:
        return None
    known = {cell: heading(cell) for cell in dict.fromkeys(table.texts(column))}
    for cell, parts in known.items():
        is_index = not parts.numbers and "index" in parts.words
        if parts.is_mixed or not (is_index or _strikes(parts)):
            raise table.bad_cell(column, cell, 'is not a tranche like "3-7%", nor the index')
    labels = [known[cell] for cell in table.cells[column]]
    ends = [_strikes(label) or (None, None) for label in labels]
    named = {key: [getattr(label, key) for label in labels] for key in list(CONTRACT)[:5]}
    return named | {"attach": [low for low, _ in ends], "detach": [high for _, high in ends]}


def _rows(table: Table, keys: QuotesKeys) -> tuple[pl.DataFrame, bool]:
    """What each row says of its date and contract, and whether rows have strikes."""
    dates = table.dates()
    if dates is not None and keys.date is not None:
        raise table.error(f"{table.section}.date does not apply to a file with dates of its own")
    strikes = _row_strikes(table)
    blank: list[Any] = [None] * len(table.rows)
    said = dict.fromkeys(CONTRACT, blank) | (strikes or {})
    said["date"] = dates or [keys.date] * len(table.rows)
    if (column := table.find("tenor", "tenor", "term")) is not None:
        said["tenor"] = table.tenors(column).tolist()
    if (column := table.find("maturity", "maturity", "maturitydate", "expiry")) is not None:
        if heading(table.cells[column][0]).tenors:
            said["tenor"] = table.tenors(column).tolist()
        else:
            said["maturity"] = table.dates_in(column)
    if (column := table.find("series", "series", "indexseries")) is not None:
        said["series"], said["family"] = _whole_numbers(table, column)
    if (column := table.find("version", "version", "indexversion")) is not None:
        said["version"] = _whole_numbers(table, column)[0]
    frame = pl.DataFrame(said, schema={"date": pl.Date, **CONTRACT})
    return frame.with_columns(row=pl.int_range(pl.len())), strikes is not None


def _columns(table: Table, keys: QuotesKeys, by_row: bool) -> list[tuple[_Column, str | None, int]]:
    """Each column of quotes, with its side of the market."""
    roles = ("index", "spread", "upfront", "price", "bid", "ask", "coupon", "reference")
    named = {column: role for role in roles if (column := table.find(role)) is not None}
    table.leave_out_unheaded()
    has_tranches = by_row or any(_strikes(table.headings[column]) for column in table.unused)
    columns = []
    for column in sorted([*named, *table.unused]):
        parts = table.headings[column]
        role = named.get(column)
        if role is not None:
            kind = parts.kind if role in ("index", "bid", "ask") else role
            side = role if role in ("bid", "ask") else None
            is_index = role == "index" or not by_row
            columns.append(
                (_Column(Heading(tenors=parts.tenors[:1]), is_index, kind), side, column)
            )
            continue
        names_index = bool(_INDEX_WORDS.intersection(parts.words)) and not parts.numbers
        is_quote = parts.kinds or parts.side or parts.tenors or names_index
        if len(parts.numbers) > 1 or (parts.numbers and parts.kinds):
            has_kind = parts.kind in (*FORMS, "coupon") or (parts.kind is None and keys.quoted_as)
            if not _strikes(parts) or parts.is_mixed or not has_kind:
                raise table.error(
                    f"the column {table.headers[column]!r} must name two strikes, at most one "
                    "tenor, and one of spread, upfront, price or correlation; see "
                    f"{table.section}.quoted_as and {table.section}.ignore_columns"
                )
        elif (
            not is_quote
            or parts.numbers
            or set(parts.words) - _INDEX_WORDS
            or parts.kind == "recovery"
        ):
            continue
        elif parts.is_mixed:
            raise table.error(
                f"the column {table.headers[column]!r} names two tenors, or two forms of quote"
            )
        elif has_tranches and not by_row and not names_index and parts.kind != "reference":
            continue  # it is not clear whose this is
        is_index = not parts.numbers and (names_index or not by_row)
        what = _Column(
            replace(
                parts, side=None, kinds=(), words=(), family=parts.family if parts.series else None
            ),
            is_index,
            parts.kind,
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


def _unnamed_kinds(table: Table, keys: QuotesKeys, rows: pl.DataFrame, column: int) -> pl.Series:
    """For each row, the form of a tranche's quote in a column that names none.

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
        f"took the column {table.headers[column]!r} to hold {said}; see {table.section}.quoted_as"
    )
    return rows.select(
        pl.when(is_upfront).then(pl.lit("upfront")).otherwise(pl.lit("spread"))
    ).to_series()


def _values(table: Table, keys: QuotesKeys) -> tuple[str, pl.DataFrame]:
    """A row for each value in the table, coupons and references among them."""
    rows, by_row = _rows(table, keys)
    columns = _columns(table, keys, by_row)
    if not any(what.kind in (None, *FORMS) for what, _, _ in columns):
        raise table.error(
            'found no quotes; head columns like "Index" and "0-3 upfront", or name them in '
            f"{table.section}.columns"
        )
    if keys.quoted_as and all(what.kind or what.is_index for what, _, _ in columns):
        raise table.error(
            f"{table.section}.quoted_as does not apply: each tranche's quote is named"
        )
    named: list[tuple[_Column, str | None, int]] = []
    kind_by_row = {}
    for what, side, column in columns:
        if what.is_index and keys.unit == "price" and what.kind in (None, "spread"):
            what = what._replace(kind="price")
        elif what.kind is None and (what.is_index or not by_row):
            what = what._replace(kind="spread" if what.is_index else keys.quoted_as)
        elif what.kind is None:
            kind_by_row[column] = _unnamed_kinds(table, keys, rows, column)
        named.append((what, side, column))
    # A column that holds several forms becomes one column for each.
    for what, side, column in [entry for entry in named if entry[2] in kind_by_row]:
        named.remove((what, side, column))
        for kind in kind_by_row[column].unique().sort():
            part = table.part_of(column, (kind_by_row[column] == kind).to_list())
            named.append((what._replace(kind=kind), side, part))

    values = in_decimals(table, {column: what.kind or "" for what, _, column in named})
    frames = []
    for what, quoted in by_side(table, named, values):
        own = {key: getattr(what.found, key) for key in list(CONTRACT)[:5]}
        own |= dict(zip(("attach", "detach"), _strikes(what.found) or (), strict=False))
        terms = [pl.lit(v, CONTRACT[k]).alias(k) for k, v in own.items() if v is not None]
        if what.is_index:
            terms += [pl.lit(None, pl.Float64).alias(end) for end in ("attach", "detach")]
        frames.append(
            rows.with_columns(
                *terms, kind=pl.lit(what.kind), level=quoted.level, half=quoted.half_spread
            )
        )
    found = (
        pl.concat(frames)
        .filter(pl.col("level").is_not_nan())
        .with_columns(is_guess=bool(kind_by_row))
    )
    return "a row per tranche" if by_row else "a column per contract", found


def _with_terms(table: Table, values: pl.DataFrame) -> pl.DataFrame:
    """Put each coupon and reference beside the quotes of its row that it belongs to."""
    quotes = values.filter(pl.col("kind").is_in(FORMS))
    for term, on in (("coupon", ["row", "attach", "detach"]), ("reference", ["row"])):
        given = values.filter(kind=term)
        on += [key for key in ("tenor", "series") if given[key].count()]
        given = given.select(*on, pl.col("level").alias(term))
        if given.select(on).is_duplicated().any():
            raise table.error(
                f"two columns hold the {term}; choose with {table.section}.columns.{term}"
            )
        quotes = quotes.join(given, on=on, how="left", nulls_equal=True, maintain_order="left")
    return quotes


def _read(table: Table, keys: QuotesKeys) -> MarketData:
    layout, values = _values(table, keys)
    quotes = _with_terms(table, values).sort("row", maintain_order=True)
    if keys.tenor is not None:
        quotes = quotes.with_columns(pl.col("tenor").fill_null(keys.tenor)).filter(tenor=keys.tenor)
    if keys.version is not None:
        quotes = quotes.filter(pl.col("version").fill_null(keys.version) == keys.version)
    if quotes.is_empty():
        raise table.error(
            "it holds no quotes"
            + " of that tenor or version" * bool(keys.given("tenor", "version"))
        )
    is_upfront = pl.col("kind").is_in(("upfront", "price")) & pl.col("attach").is_not_null()
    if keys.upfront_coupon is not None and quotes.filter(is_upfront).is_empty():
        raise table.error(f"{table.section}.upfront_coupon does not apply: there are no upfronts")

    identity = ["date", *CONTRACT, "kind"]
    # A row per tranche repeats the index.
    is_repeat = pl.col("attach").is_null() & ~pl.struct(*identity, "level").is_first_distinct()
    quotes = quotes.filter(~is_repeat)
    if quotes.select(identity).is_duplicated().any():
        labels = [
            (f"{describe(row)} {row['kind']}", *row.values())
            for row in quotes.select(identity).to_dicts()
        ]
        quotes = quotes[sorted(table.settle(labels, quotes["row"].to_list()))]
    table.finish()
    usual = pl.when(is_upfront & pl.col("is_guess")).then(_EQUITY_COUPON)
    quotes = quotes.with_columns(usual_coupon=usual, source=table.sources(quotes["row"]))
    return MarketData.of(layout, quotes)


def read_quotes(tables: Sequence[Table], keys: QuotesKeys) -> MarketData:
    """Where a series has several versions on one date, the latest is kept."""
    files = [_read(table, keys) for table in tables]
    quotes = pl.concat(file.quotes for file in files)
    identity = ["date", *CONTRACT, "kind"]
    twice = quotes.filter(pl.struct(identity).is_duplicated())
    if len(twice) and keys.duplicates is None:
        raise tables[0].error(
            f"{describe(twice.row(0, named=True))} is quoted in two files on one date; "
            f'set {tables[0].section}.duplicates = "first" or "last"'
        )
    quotes = quotes.unique(
        identity, keep="last" if keys.duplicates == "last" else "first", maintain_order=True
    )
    version = pl.col("version").fill_null(0)
    latest = quotes.filter(
        version == version.max().over(*(key for key in identity if key != "version"))
    )
    if len(latest) < len(quotes):
        tables[0].note(
            f"kept the latest version where several are quoted; see {tables[0].section}.version"
        )
    return MarketData.of(files[0].layout, latest)


def looks_like_quotes(table: Table) -> bool:
    """Whether it holds an index or tranches, rather than single names."""
    words = set(map(word, table.headers))
    if words & {"tranche", "attach", "attachment", "series"}:
        return True
    if any(_strikes(heading) and heading.kinds for heading in table.headings):
        return True
    others = [
        heading
        for heading in table.headings
        if not heading.is_field and not _INDEX_WORDS & set(heading.words)
    ]
    names_index = any(
        _INDEX_WORDS & set(heading(title).words) for title in (*table.headers, table.path.stem)
    )
    has_fields = any(heading.is_field for heading in table.headings)
    return names_index and not words & set(NAME_WORDS) and (has_fields or len(others) <= 2)
