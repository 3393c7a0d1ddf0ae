"""This module reads files of single names' quotes: long, or with a column per tenor or name."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from backtest.inputs.limits import MOST_NAMES, MOST_YEARS
from backtest.inputs.values import tenor_years
from backtest.market.data import TRAITS, MarketData
from backtest.market.files import parsing
from backtest.market.files.headings import Heading, heading, without_unit, word
from backtest.market.files.layout import NAME_WORDS, TOTAL_WORDS
from backtest.market.files.sides import are_spreads_headed_as_prices, by_side, in_decimals
from backtest.market.files.table import Table
from backtest.notes import Topic

USUAL_TENOR = 5.0

_POOL_WORDS = ("index", "average", "avg", "mean", "median", "sum")  # never a company's column
_FORMS = ("spread", "upfront", "price")
_DATASTREAM = re.compile(r"(?: SNR| SEN)?(?: [A-Z]{2}(?:14)?)? (\d+ ?[YM])(?: \S+)? - CDS PREM\.?")
_WEIGHT = re.compile("notional|weight|exposure|nominal|amount|size|allocation|wgt")
_MOST_QUOTES = 100_000_000


class _Field(NamedTuple):
    """A field says what a column holds. A name or tenor that it does not give is the row's."""

    name: str | None
    tenor: float | None
    kind: str


Fields = list[tuple[_Field, str | None, int]]
"""Each entry is a field, its side of the market and its column."""


def stated_tenor(table: Table) -> float:
    """Return the tenor that the keys give, or else five years with a warning."""
    if table.keys.tenor is None:
        table.inferred["tenor"] = USUAL_TENOR
        table.note(Topic.ASSUMPTION, f"names no tenor, so took 5 years; see {table.section}.tenor")
    return table.keys.tenor or USUAL_TENOR


def _kind(table: Table, parts: Heading) -> str:
    if table.keys.unit == "price" and parts.kind in (None, "spread"):
        return "price"
    return parts.kind or "spread"


def _plain_fields(table: Table) -> Fields:
    """Return the columns that say what is quoted but not of whom.

    If the scenario names any such columns, only those are returned.
    """
    fields: Fields = []
    for role in (*_FORMS, "bid", "ask"):
        if (column := table.find(role)) is not None:
            parts = table.headings[column]
            kind = (
                role
                if role in _FORMS[1:]
                else _kind(table, parts if role != "spread" else Heading())
            )
            fields.append(
                (_Field(None, parts.tenor, kind), None if role in _FORMS else role, column)
            )
    if fields:
        return fields
    for column in table.unused:
        parts = table.headings[column]
        is_bare = word(table.headers[column]) in ("cds", "quote")
        if (parts.is_field or is_bare) and parts.kind in (None, *_FORMS):
            fields.append((_Field(None, parts.tenor, _kind(table, parts)), parts.side, column))
    if any(field.tenor for field, _, _ in fields):  # a column with none is then some other figure
        return [field for field in fields if field[0].tenor]
    return fields


def _named_field(table: Table, column: int) -> tuple[_Field, str | None, int]:
    """Read a header like "IBM 5Y Bid", or Bloomberg's "IBM CDS USD SR 5Y D14 Corp"."""
    name = _DATASTREAM.sub(r" \1", without_unit(table.headers[column]))
    match = re.fullmatch(
        r"(.+?)((?:[\s_-]+(?:px_)?(?:bid|ask|mid|spread|upfront|recovery|recovery rate|coupon)"
        r"|[\s_-]+(?:px_last|(?:last|bid|ask|mid) price))+)",
        name,
        re.IGNORECASE,
    )
    what = Heading() if match is None else heading(match[2])
    name = name if match is None else match[1]
    match = re.fullmatch(r"(.+?)(?: CDS \w+ \w+)?[\s_-]+(\d+ ?[YyMm][a-zA-Z]*)(?: .*Corp)?", name)
    tenor = None if match is None else tenor_years(match[2])
    return (
        _Field(match[1] if match and tenor else name, tenor, _kind(table, what)),
        what.side,
        column,
    )


def _leave_out_summaries(table: Table) -> None:
    """Leave out columns of remarks or of the pool's own figures, which would pass for names.

    Total is a company too, so such a column goes only if it sums the others.
    """
    for column in table.unused:
        said = word(table.headers[column])
        cells = [
            cell for cell in dict.fromkeys(table.cells[column]) if not parsing.is_missing(cell)
        ]
        is_text = bool(cells) and not any(
            cell[0] == "#" or parsing.split_number(cell) for cell in cells
        )
        is_summary = is_text or said in _POOL_WORDS
        if said in TOTAL_WORDS and not is_summary and len(table.unused) > 2:
            columns = table.unused
            values = np.nan_to_num(table.numbers(columns)[0])
            table.used -= set(columns)
            is_summary = np.allclose(2 * values[:, columns.index(column)], values.sum(axis=1), 2e-3)
        if is_summary:
            table.note(
                Topic.FILE_LAYOUT,
                f"left out the column {table.headers[column]!r}, which is no name",
            )
            table.used.add(column)


def _refuse_totals(table: Table, names: Sequence[str], columns: list[int]) -> None:
    marked = np.array([word(name) in TOTAL_WORDS for name in names])
    if not marked.any():
        return
    values = table.numbers(columns)[0]
    others = np.ma.masked_invalid(values[~marked])
    summaries = [others.sum(axis=0), others.mean(axis=0)] if len(others) > 1 else []
    for row in np.flatnonzero(marked).tolist():
        if any(
            np.allclose(values[row], summary.filled(np.nan), rtol=2e-3) for summary in summaries
        ):
            raise table.error(
                f"row {table.rows[row]}, {names[row]!r}, sums up the other rows; delete it, or "
                "rename it if it is a name"
            )


def _trait_fields(table: Table, needs_coupon: bool) -> Fields:
    words = {
        "recovery": ("recovery", "recoveryrate", "rr"),
        "loading": ("loading", "factorloading"),
        "notional": ("notional", "weight", "exposure"),
    }
    if needs_coupon:
        words["coupon"] = ("coupon", "running", "runningcoupon", "runningspread")
    columns = ((trait, table.find(trait, *headers)) for trait, headers in words.items())
    return [
        (_Field(None, None, trait), None, column) for trait, column in columns if column is not None
    ]


def _name_column(table: Table, is_dated: bool) -> int | None:
    column = table.find("name", *NAME_WORDS)
    if column is not None or is_dated:
        return column
    for column in table.unused[:2]:
        is_numbering = column == 0 and table.is_row_numbers(0) and len(table.unused) > 2
        if is_numbering and not table.headings[1].is_field:
            continue
        if not table.headings[column].is_field:
            table.note(
                Topic.FILE_LAYOUT,
                f"took column {column + 1}, {table.headers[column]!r}, for the names",
            )
            table.used.add(column)
            return column
        break
    raise table.error(f"found no column of names; set {table.section}.columns.name")


def _check_weights(table: Table, names: Sequence[str], column: int) -> None:
    """Refuse a column with no weight in it, and a row that totals the others."""
    weights = table.numbers([column])[0][:, 0]
    if np.isnan(weights).all():
        hint = f"for equal weights, see {table.section}.ignore_columns"
        raise table.error(f"the column {table.headers[column]!r} is empty; {hint}")
    for row, name in enumerate(names):
        is_sum = len(names) > 2 and np.isclose(2 * weights[row], np.nansum(weights), rtol=2e-3)
        if is_sum and word(name) in TOTAL_WORDS:
            raise table.error(f"row {table.rows[row]}, {name!r}, sums up the other rows; delete it")


def _members(table: Table, name_column: int) -> Fields:
    """Return the fields of a portfolio's list of names: a blank spread, and any traits.

    Figures that are not understood are refused, as they may be its spreads or its weights.
    """
    fields = _trait_fields(table, needs_coupon=False)
    if all(field.kind != "notional" for field, _, _ in fields):
        figures = [c for c in table.unused if any(map(parsing.split_number, table.cells[c]))]
        weights = [c for c in figures if _WEIGHT.search(word(table.headers[c]))]
        if len(weights) == 1:
            fields.append((_Field(None, None, "notional"), None, weights[0]))
        elif figures:
            section = table.section
            raise table.error(
                f"cannot tell what the column(s) {[table.headers[c] for c in figures][:8]} hold; "
                f"set {section}.columns.spread, {section}.columns.notional or "
                f"{section}.ignore_columns"
            )
    for field, _, column in fields:
        if field.kind == "notional":
            _check_weights(table, table.texts(name_column), column)
    blank = table.part_of(name_column, [False] * len(table.rows))
    return [(_Field(None, table.keys.tenor or USUAL_TENOR, "spread"), None, blank), *fields]


def _layout(
    table: Table, is_dated: bool, of_portfolio: bool
) -> tuple[str, Sequence[str] | None, Fields]:
    """Return the layout's name, the company in each row if rows have one, and the columns."""
    name_column = _name_column(table, is_dated)
    table.leave_out_unheaded()
    fields = _plain_fields(table)
    if name_column is None and not fields:
        _leave_out_summaries(table)
        fields = [_named_field(table, column) for column in table.unused]
        if any(table.headings[column].is_field for _, _, column in fields):
            raise table.error(f"found no column of names; set {table.section}.columns.name")
        return "a column per name", None, fields
    if not fields and of_portfolio and name_column is not None:
        return "a list of names", table.texts(name_column), _members(table, name_column)
    if not fields:
        raise table.error(
            f"found no column of spreads among {[table.headers[c] for c in table.unused][:8]}; "
            f"head it like 5Y or Spread, or set {table.section}.columns.spread"
        )
    needs_coupon = table.keys.spreads == "quoted" or any(f.kind != "spread" for f, _, _ in fields)
    traits = _trait_fields(table, needs_coupon)
    if name_column is None:
        table.note(
            Topic.FILE_LAYOUT,
            f"names no company, so took it as the quotes of one, {table.path.stem!r}",
        )
        return "one name's fields", [table.path.stem] * len(table.rows), fields + traits
    names = table.texts(name_column)
    _refuse_totals(table, names, [column for _, _, column in fields])
    is_wide = any(field.tenor for field, _, _ in fields)
    return "a column per tenor" if is_wide else "a row per quote", names, fields + traits


def _entries(table: Table, of_portfolio: bool) -> tuple[str, pl.DataFrame]:
    """Return the layout, and a row for each value: name, date, tenor, kind, level, half spread."""
    dates = table.dates()
    for key in table.keys.given("date", "date_order") if dates is None else ():
        raise table.error(f"{table.section}.{key} does not apply: there is no date column")
    tenor_column = table.find("tenor", "tenor", "term")
    layout, names, fields = _layout(table, dates is not None, of_portfolio)
    if are_spreads_headed_as_prices(table, [field.kind for field, _, _ in fields]):
        fields = [
            (field._replace(kind="spread") if field.kind == "price" else field, side, column)
            for field, side, column in fields
        ]
    quotes = [field for field in fields if field[0].kind in _FORMS]
    if not quotes:
        raise table.error("it has no column of spreads")
    tenors = None
    if not all(field.tenor for field, _, _ in quotes):
        tenor_column = table.find("tenor", "maturity") if tenor_column is None else tenor_column
        tenors = stated_tenor(table) if tenor_column is None else table.tenors(tenor_column)

    values = in_decimals(table, {column: field.kind for field, _, column in fields})
    for field, _, column in fields:
        if field.kind == "recovery":
            values[column] = table.shares(column, "a recovery", below=0.999)
        elif field.kind in ("notional", "loading"):
            values[column] = table.numbers([column])[0][:, 0]
    rows = pl.DataFrame({"row": np.arange(len(table.rows))}).with_columns(
        date=pl.lit(None, pl.Date) if dates is None else pl.Series(dates),
        name=pl.lit(None, pl.String) if names is None else pl.Series(names),
        tenor=pl.Series(np.broadcast_to(np.nan if tenors is None else tenors, len(table.rows))),
    )
    frames = [
        rows.with_columns(
            name=pl.col("name") if field.name is None else pl.lit(field.name),
            tenor=pl.lit(0.0)
            if field.kind in TRAITS
            else pl.lit(field.tenor, pl.Float64).fill_null(pl.col("tenor")),
            kind=pl.lit("upfront" if field.kind == "price" else field.kind),
            level=quoted.level,
            half=quoted.half_spread,
            column=position,
        )
        for position, (field, quoted) in enumerate(by_side(table, fields, values))
    ]
    entries = _settled(table, pl.concat(frames).sort("row", "column"), of_portfolio)
    table.finish()
    return layout, entries.with_columns(source=table.sources(entries["row"]))


def _settled(table: Table, entries: pl.DataFrame, of_portfolio: bool) -> pl.DataFrame:
    """Keep one value of each kind for a name, date and tenor. Blanks stay, to keep their names."""
    is_quote = pl.col("kind").is_in(_FORMS)
    is_given = pl.col("level").is_not_nan()
    for row in entries.filter(is_quote, name="")["row"][:1]:
        raise table.error(f"row {table.rows[row]} has a quote with no name")
    entries = entries.with_columns(pl.col("name").first().over(pl.col("name").str.to_lowercase()))
    if (tenor := table.keys.tenor) is not None:
        if tenor not in entries.filter(is_quote)["tenor"]:
            raise table.error(f"it has no quotes at {table.section}.tenor = {tenor:g}")
        entries = entries.with_columns(
            pl.when(~is_quote | (pl.col("tenor") == tenor)).then("level").otherwise(np.nan)
        )
    quotes = entries.filter(is_quote, is_given)
    keys = quotes.select("name", "date", "tenor", "kind")
    if keys.is_duplicated().any():
        quotes = quotes[sorted(table.settle(keys.rows(), quotes["row"].to_list()))]
    members = quotes
    if of_portfolio:  # whose names count, with their weights, even where they have no quote
        blanks = entries.filter(is_quote).join(quotes, ["name", "date"], "anti", nulls_equal=True)
        blanks = blanks.sort("row").unique(["row", "name", "date", "tenor"], maintain_order=True)
        keys = blanks.select("name", "date", "tenor")
        members = pl.concat([quotes, blanks[table.settle(keys.rows(), blanks["row"].to_list())]])
    traits = entries.filter(~is_quote, is_given).join(members, on=["row", "name"], how="semi")
    differing = traits.filter(pl.col("level").n_unique().over("name", "date", "kind") > 1)
    for kind in differing["kind"][:1]:
        raise table.error(f"a name has more than one {kind} on one date")
    return pl.concat([quotes, traits, entries.filter(~is_given)]).sort("row", "column")


def read_names(tables: Sequence[Table], of_portfolio: bool = False) -> MarketData:
    """Read the single names' quotes in these tables.

    Names that differ in case alone are one name. A spread is preferred to an upfront.

    The tables `of_portfolio` need have no quotes. Each name then has a notional on the dates that
    list it, which is one if the tables give none.
    """
    first = tables[0]
    layouts, frames = zip(*(_entries(table, of_portfolio) for table in tables), strict=True)
    entries = pl.concat(
        frame.with_columns(file=file_index) for file_index, frame in enumerate(frames)
    )
    entries = entries.with_columns(pl.col("name").first().over(pl.col("name").str.to_lowercase()))
    if 0 < entries["date"].null_count() < len(entries):
        raise first.error(
            f"some of the files of {first.section}.file have dates, and some have none"
        )
    given = entries.filter(pl.col("level").is_not_nan())
    quotes = given.filter(pl.col("kind").is_in(_FORMS))
    if quotes.is_empty() and not of_portfolio:
        raise first.error("it holds no quotes")
    twice = quotes.filter(pl.len().over("name", "date", "tenor", "kind") > 1)
    if len(twice) and first.keys.duplicates is None:
        files = [
            tables[file_index].path.name
            for file_index in twice.filter(name=twice["name"][0])["file"].unique()
        ]
        raise first.error(
            f"{twice['name'][0]} is quoted in both {files[0]} and {files[1]}; "
            f'set {first.section}.duplicates = "first" or "last"'
        )
    quotes = quotes.sort("kind", maintain_order=True)
    if first.keys.duplicates == "last":
        quotes = quotes.sort("kind", -pl.col("file"), maintain_order=True)
    quotes = quotes.unique(["name", "date", "tenor"], keep="first", maintain_order=True)

    names = entries["name"].unique(maintain_order=True).to_list()
    days = entries["date"].unique().sort().to_list()
    tenors = quotes["tenor"].unique().sort().to_list()
    if len(names) > MOST_NAMES:
        raise first.error(f"its {len(names):,} names are over the limit of {MOST_NAMES:,}")
    if tenors and tenors[-1] > MOST_YEARS:
        raise first.error(f"a tenor of {tenors[-1]:g} years is over the limit of {MOST_YEARS}")
    shape = (len(days), len(names), len(tenors))
    if np.prod(shape) > _MOST_QUOTES:
        raise first.error(f"its dates × names × tenors are over the limit of {_MOST_QUOTES:,}")

    traits = given.filter(pl.col("kind").is_in(TRAITS))
    unquoted = traits.join(quotes, ["name", "date"], "anti", nulls_equal=True)
    for name in unquoted.filter(pl.col("file").n_unique().over("name", "date") > 1)["name"][:1]:
        raise first.error(f"{name} is listed in two of the files of {first.section}.file")
    if of_portfolio and "notional" not in traits["kind"]:
        members = entries.unique(["name", "date"], maintain_order=True)
        traits = pl.concat(
            [traits, members.with_columns(kind=pl.lit("notional"), level=1.0, tenor=0.0)]
        )
    blanks = entries.unique("date").with_columns(level=np.nan)  # which keep a date with no quote
    return MarketData.of(layouts[0], pl.concat([quotes, traits, blanks]), names)
