"""Files of index and tranche quotes: a column per tranche, or a row per tranche."""

from collections.abc import Sequence

import polars as pl

from backtest.market import families
from backtest.market.data import CONTRACT, MarketData, identity_in
from backtest.market.files.contracts import LABEL_TERMS, index_labels, row_contracts
from backtest.market.files.headings import heading, word
from backtest.market.files.keys import QuotesKeys
from backtest.market.files.labels import identity_of, strikes_of
from backtest.market.files.layout import NAME_WORDS
from backtest.market.files.quote_columns import (
    FORMS,
    SidedColumn,
    quote_columns,
    unnamed_kinds,
    with_units_settled,
)
from backtest.market.files.references import QuoteTable, index_levels, with_references_settled
from backtest.market.files.sides import by_side, in_decimals
from backtest.market.files.table import Table
from backtest.notes import Topic

_STANDARD_COUPONS = (0.0025, 0.01, 0.05)
_EQUITY_COUPON = 0.05
_REFERENCES = ("reference", "reference_price")


def _understood(table: Table, keys: QuotesKeys) -> QuoteTable:
    """Return the table with each row's contract, and the form of quote in each column."""
    rows, by_row = row_contracts(table, keys)
    columns = quote_columns(table, keys, by_row)
    if not any(what.kind in (None, *FORMS) for what, _, _ in columns):
        raise table.error(
            'found no quotes; head columns like "Index" and "0-3 upfront", or name them in '
            f"{table.section}.columns"
        )
    if keys.quoted_as and all(what.kind or what.is_index for what, _, _ in columns):
        table.refuse_key("quoted_as", "each tranche's quote is named")
    named: list[SidedColumn] = []
    kind_by_row = {}
    for what, side, column in columns:
        if what.is_index and keys.unit == "price" and what.kind in (None, "spread"):
            what = what._replace(kind="price")
        elif what.kind is None and (what.is_index or not by_row):
            what = what._replace(kind="spread" if what.is_index else keys.quoted_as)
        elif what.kind is None:
            kind_by_row[column] = unnamed_kinds(table, keys, rows, column)
        named.append((what, side, column))
    # A column that holds several forms becomes one column for each.
    for what, side, column in [entry for entry in named if entry[2] in kind_by_row]:
        named.remove((what, side, column))
        for kind in kind_by_row[column].unique().sort():
            part = table.part_of(column, (kind_by_row[column] == kind).to_list())
            named.append((what._replace(kind=kind), side, part))

    return QuoteTable(table, rows, by_row, with_units_settled(table, named), bool(kind_by_row))


def _values(understood: QuoteTable) -> tuple[str, pl.DataFrame]:
    """Return the layout, and a row for each value, coupons and references among them."""
    table, rows, by_row, named, is_guess = understood
    values = in_decimals(table, {column: what.kind or "" for what, _, column in named})
    frames = []
    for what, quoted in by_side(table, named, values):
        contract = identity_of(what.parts)
        own = {key: getattr(contract, key) for key in LABEL_TERMS}
        own |= dict(zip(("attach", "detach"), contract.strikes or (), strict=False))
        terms = [pl.lit(v, CONTRACT[k]).alias(k) for k, v in own.items() if v is not None]
        if what.is_index:
            terms += [pl.lit(None, pl.Float64).alias(end) for end in ("attach", "detach")]
        frames.append(
            rows.with_columns(
                *terms, kind=pl.lit(what.kind), level=quoted.level, half=quoted.half_spread
            )
        )
    given = pl.concat(frames).filter(pl.col("level").is_not_nan())
    given = given.with_columns(is_guess=is_guess)
    if by_row:
        return "a row per tranche", _with_running_spreads(table, given)
    return "a column per contract", given


def _with_running_spreads(table: Table, values: pl.DataFrame) -> pl.DataFrame:
    """A running coupon with no upfront is a spread. With no other index, 0-100% is the index."""
    if not values.filter(~pl.col("kind").is_in(_REFERENCES))["attach"].has_nulls():
        is_whole = (pl.col("attach") == 0) & (pl.col("detach") == 1)
        if len(values.filter(is_whole)):
            table.note(Topic.FILE_LAYOUT, "took the 0-100% tranche for the index")
        values = values.with_columns(pl.when(~is_whole).then(pl.col("attach", "detach")))
    contract = ("row", *CONTRACT)
    is_nothing = (pl.col("kind") == "upfront") & (pl.col("level") == 0) & pl.col("attach").is_null()
    has_coupon = (pl.col("kind") == "coupon").any().over(contract)
    values = values.filter(~(is_nothing & has_coupon))
    is_quoted = pl.col("kind").is_in(FORMS).any().over("row", "attach")
    # A standard coupon beside a blank quote is only that.
    is_standard = pl.col("level").round(8).is_in(_STANDARD_COUPONS)
    is_spread = (pl.col("kind") == "coupon") & ~is_quoted
    has_upfronts = pl.col("kind").is_in(FORMS).any()
    is_spread &= ~(is_standard & has_upfronts.over(pl.col("attach").is_null()))
    return values.with_columns(kind=pl.when(is_spread).then(pl.lit("spread")).otherwise("kind"))


def _with_terms(table: Table, values: pl.DataFrame, by_row: bool) -> pl.DataFrame:
    """Put each coupon and reference beside the quotes of its row that it belongs to."""
    quotes = values.filter(pl.col("kind").is_in(FORMS))
    of_tranche = ["row", "attach", "detach"]
    coupons = values.filter(kind="coupon").with_columns(coupon="level")
    quotes = _beside(table, quotes, coupons, of_tranche, ["coupon"])
    references = values.filter(pl.col("kind").is_in(_REFERENCES)).with_columns(
        reference="level", reference_is_price=pl.col("kind") == "reference_price"
    )
    # A reference is the whole row's, unless its header names a tranche.
    is_by_tranche = not by_row and references["attach"].count() > 0
    if is_by_tranche and references["attach"].has_nulls():
        hint = f"choose with {table.section}.ignore_columns"
        raise table.error(f"it has references both by tranche and for all tranches; {hint}")
    on = of_tranche if is_by_tranche else ["row"]
    quotes = _beside(table, quotes, references, on, ["reference", "reference_is_price"])
    return quotes.with_columns(pl.col("reference_is_price").fill_null(False))


def _beside(
    table: Table, quotes: pl.DataFrame, given: pl.DataFrame, on: list[str], terms: list[str]
) -> pl.DataFrame:
    """Add the `terms` that are `given` to the quotes that agree with them `on` some columns."""
    on = [*on, *(key for key in ("tenor", "series") if given[key].count())]
    if given.select(on).is_duplicated().any():
        term = terms[0]
        raise table.error(
            f"two columns hold the {term}; choose with {table.section}.columns.{term}"
        )
    given = given.select(*on, *terms)
    return quotes.join(given, on=on, how="left", nulls_equal=True, maintain_order="left")


def _read(understood: QuoteTable, keys: QuotesKeys) -> MarketData:
    table = understood.table
    layout, values = _values(understood)
    quotes = _with_terms(table, values, understood.by_row).sort("row", maintain_order=True)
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
        table.refuse_key("upfront_coupon", "there are no upfronts")

    identity = ["date", *CONTRACT, "kind"]
    # A row per tranche repeats the index.
    is_repeat = pl.col("attach").is_null() & ~pl.struct(*identity, "level").is_first_distinct()
    quotes = quotes.filter(~is_repeat)
    if quotes.select(identity).is_duplicated().any():
        labels = [
            (f"{identity_in(row)} {row['kind']}", *row.values())
            for row in quotes.select(identity).to_dicts()
        ]
        quotes = quotes[sorted(table.settle(labels, quotes["row"].to_list()))]
    table.finish()
    usual = pl.when(is_upfront & pl.col("is_guess")).then(_EQUITY_COUPON)
    quotes = quotes.with_columns(usual_coupon=usual, source=table.sources(quotes["row"]))
    return MarketData.of(layout, quotes)


def read_quotes(tables: Sequence[Table], keys: QuotesKeys) -> MarketData:
    """Read the tables' quotes.

    Where a series has several versions on a date, the latest is kept.
    """
    for table in tables:
        table.idle_keys = {} if len(tables) > 1 else None
    understood = [_understood(table, keys) for table in tables]
    if any(what.kind == "reference" for own in understood for what, _, _ in own.columns):
        index = index_levels(understood)
        understood = [with_references_settled(own, index) for own in understood]
    files = [_read(own, keys) for own in understood]
    for key, error in (tables[0].idle_keys or {}).items():
        if all(key in (table.idle_keys or {}) for table in tables):
            raise error
    quotes = pl.concat(file.quotes for file in files)
    identity = ["date", *CONTRACT, "kind"]
    twice = quotes.filter(pl.struct(identity).is_duplicated())
    if len(twice) and keys.duplicates is None:
        raise tables[0].error(
            f"{identity_in(twice.row(0, named=True))} is quoted in two files on one date; "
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
            Topic.ASSUMPTION,
            f"kept the latest version where several are quoted; see {tables[0].section}.version",
        )
    return MarketData.of(files[0].layout, latest)


def looks_like_quotes(table: Table) -> bool:
    """Return whether the table holds an index or tranches, rather than single names."""
    words = set(map(word, table.headers))
    if words & {"tranche", "attach", "attachment", "series"} or index_labels(table):
        return True
    if any(strikes_of(parts) and parts.kinds for parts in table.headings):
        return True
    fields = sum(parts.is_field for parts in table.headings)
    others = sum(bool(set(parts.words) - families.WORDS) for parts in table.headings)
    names_index = any(
        families.WORDS & set(heading(title).words) for title in (*table.headers, table.path.stem)
    )
    return names_index and not words & set(NAME_WORDS) and others <= 2 + 2 * fields
