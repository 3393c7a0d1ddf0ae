"""This module reads one file of reports into typed columns, and keeps nothing else of it."""

import io
import re
from pathlib import Path

import polars as pl

from backtest.errors import InputError
from backtest.inputs.text import decode
from backtest.inputs.values import listed
from backtest.market import families
from backtest.market.files.cells import unpacked
from backtest.market.files.sheets import check_size

_NEEDED = {
    "id": "Dissemination Identifier",
    "original": "Original Dissemination Identifier",
    "action": "Action type",
    "event": "Event type",
    "reported": "Event timestamp",
    "executed": "Execution Timestamp",
    "maturity": "Expiration Date",
    "notional": "Notional amount-Leg 1",
    "coupon": "Fixed rate-Leg 1",
    "spread": "Spread-Leg 1",
    "notation": "Spread notation-Leg 1",
    "payments": "Other payment amount",
    "payment_types": "Other payment type",
    "package": "Package indicator",
}
_OPTIONAL = {
    "asset_class": "Asset Class",
    "published": "File date",  # in a file that joins several days' files
    "factor": "Index factor",
    "fisn": "UPI FISN",
    "underlier": "UPI Underlier Name",
    # These three stand in for the last two until 27 January 2024.
    "product": "Product name",
    "code": "Underlier ID-Leg 1",
    "asset": "Underlying Asset Name",
}
_HEADERS = _NEEDED | _OPTIONAL
_FEWEST_KNOWN = 5  # headers, by which a file is taken to be one of these
_DECIMAL = "3"  # the notation of a spread that is a rate; the others are amounts, or blank
_THOUSANDS = r"^[1-9]\d{0,2}(,\d{3})+(\.\d*)?$"

_FAMILY = pl.Enum(families.FAMILIES)
_ACTION = pl.Enum(["NEWT", "CORR", "EROR", "REVI", "other"])
_AMENDING = ["CORR", "EROR", "REVI"]
_BY_UNDERLIER = {family.upper(): family for family in families.FAMILIES}
_BY_CODE = {  # by the entity that the first six characters of a RED code stand for
    "2I65BY": families.IG,
    "2I65BR": families.HY,
    "2I65BZ": families.EM,
    "2I666V": families.MAIN,
    "2I667K": families.CROSSOVER,
}
_BY_PRODUCT = {
    "CDX(Tranche)?IG$": families.IG,
    "CDX(Tranche)?HY$": families.HY,
    "CDXEmergingMarkets$": families.EM,
    "iTraxxEurope(Tranche)?$": families.MAIN,
    "iTraxx.*Crossover": families.CROSSOVER,
}


def _key(header: str) -> str:
    return "".join(header.casefold().split())


def is_report(path: Path) -> bool:
    """Return whether a file has the headers of DTCC's reports."""
    content = unpacked(path)
    if content.startswith(b"PAR1"):
        try:
            first_line = ",".join(pl.read_parquet_schema(io.BytesIO(content)))
        except (pl.exceptions.PolarsError, OSError):
            return False
    else:
        first_line = content[:20_000].replace(b"\0", b"").decode("latin-1")
    return sum(_key(header) in _key(first_line) for header in _NEEDED.values()) >= _FEWEST_KNOWN


def _scan(path: Path) -> pl.LazyFrame:
    content = unpacked(path)
    if content.startswith(b"PAR1"):
        scan = pl.scan_parquet(io.BytesIO(content))
        check_size(scan.select(pl.len()).collect().item() * len(_NEEDED))
        return scan
    text = decode(content, path)[0].lstrip()
    first_line = text[: text.find("\n")]
    separator = max(",;\t|", key=first_line.count)
    return pl.scan_csv(io.BytesIO(text.encode()), separator=separator, infer_schema=False)


def _texts(scan: pl.LazyFrame, path: Path) -> dict[str, pl.Expr]:
    """Return the columns that are used, as text under short names."""
    headers = {_key(header): header for header in scan.collect_schema()}
    missing = [header for header in _NEEDED.values() if _key(header) not in headers]
    if not headers.keys() & {_key(_OPTIONAL["underlier"]), _key(_OPTIONAL["product"])}:
        missing.append(_OPTIONAL["underlier"])
    if missing:
        raise InputError(
            f"{path.name}: this is not DTCC's layout as it is known here; it lacks the "
            f"column(s) {listed(missing)}"
        )
    columns: dict[str, pl.Expr] = {}
    for name, header in _HEADERS.items():
        text = pl.lit(None, pl.String)
        if _key(header) in headers:
            text = pl.col(headers[_key(header)]).cast(pl.String).str.strip_chars()
        columns[name] = pl.when(text != "").then(text)
    return columns


def _may_matter(texts: dict[str, pl.Expr], family: str | None) -> pl.Expr:
    """Rule out, from two columns, the reports that name another index and amend nothing."""
    names = [name for name, named in _BY_UNDERLIER.items() if family in (None, named)]
    may_be_wanted = texts["underlier"].str.to_uppercase().is_in(names).fill_null(True)
    return may_be_wanted | texts["action"].is_in(_AMENDING).fill_null(False)


def _family() -> pl.Expr:
    """Return each report's index, or null for one that is not followed here.

    The older layout gives Main, Crossover and the Financials one product. A code or a name tells
    them apart, and failing those the coupon does.
    """
    by_underlier = pl.col("underlier").str.to_uppercase()
    by_underlier = by_underlier.replace_strict(_BY_UNDERLIER, default=None, return_dtype=pl.String)
    by_product = pl.coalesce(
        pl.when(pl.col("product").str.contains(pattern)).then(pl.lit(family))
        for pattern, family in _BY_PRODUCT.items()
    )
    by_code = pl.col("code").str.head(6)
    by_code = by_code.replace_strict(_BY_CODE, default=None, return_dtype=pl.String)
    name = pl.concat_str("code", "asset", separator=" ", ignore_nulls=True).str.to_uppercase()
    pays_500 = pl.col("coupon").str.contains(r"^0?[.,]050*$").fill_null(False)
    return (
        pl.when(pl.col("underlier").is_not_null())
        .then(pl.when(~(pays_500 & (by_underlier == families.MAIN))).then(by_underlier))
        .when(by_product.is_null())
        .then(None)
        .when(by_code.is_not_null())
        .then(by_code)
        .when(by_product != families.MAIN)
        .then(by_product)
        .when(name.str.contains(r"^2I667|FIN|SNR|SENIOR|SUB|HI ?VOL"))
        .then(None)
        .when(name.str.contains("X-?OVER|CROSSOVER") | pays_500)
        .then(pl.lit(families.CROSSOVER))
        .otherwise(by_product)
        .cast(_FAMILY)
    )


def _number(text: pl.Expr, has_decimal_comma: bool = False) -> pl.Expr:
    """Parse a number. A notional above the cap is published as the cap and a plus sign."""
    plain = text.cast(pl.Float64, strict=False)
    text = pl.when(plain.is_null()).then(text).str.strip_suffix("+")  # the rest is slow to parse
    is_grouped = text.str.contains(_THOUSANDS)
    if has_decimal_comma:
        is_grouped &= ~text.str.contains(r"^\d+,\d+$")
    with_comma = text.str.replace_all(".", "", literal=True).str.replace(",", ".", literal=True)
    return plain.fill_null(
        pl.when(is_grouped)
        .then(text.str.replace_all(",", "", literal=True))
        .when(text.str.contains(",", literal=True) | text.str.contains(r"\..*\."))
        .then(with_comma)
        .otherwise(text)
        .cast(pl.Float64, strict=False)
    )


def _upfront_payment() -> pl.Expr:
    """Return the text of the upfront, of a list of payments. Several are something else's legs."""
    is_lone = pl.col("payment_types").eq_missing("UFRO")
    is_lone &= ~pl.col("payments").str.contains(";", literal=True)
    types, amounts = (pl.when(~is_lone).then(name) for name in ("payment_types", "payments"))
    kinds = types.str.replace_all(" ", "").str.split(";")
    position = kinds.list.eval(pl.element() == "UFRO").list.arg_max()
    amount = amounts.str.split(";").list.get(position, null_on_oob=True)
    amount = amount.str.strip_chars()
    of_list = pl.when(kinds.list.count_matches("UFRO") == 1, amount != "").then(amount)
    return pl.when(is_lone).then("payments").otherwise(of_list)


def _identifier(name: str) -> pl.Expr:
    """Return an identifier as a number. One that is no number keeps its identity, as a hash."""
    text = pl.col(name)
    hashed = pl.when(text.is_not_null()).then(text.hash())
    return pl.coalesce(text.cast(pl.UInt64, strict=False), hashed)


def _typed(texts: pl.DataFrame, path: Path) -> pl.DataFrame:
    """Parse the cells. `fault` says what could not be, which matters only if the trade stands."""
    rates = pl.col("coupon", "spread", "factor")
    has_decimal_comma = texts.select(pl.any_horizontal(rates.str.contains(r"^-?0,\d").any())).item()
    texts = texts.with_columns(payments=_upfront_payment())
    executed = pl.col("executed").str.strip_suffix("Z")
    values = {
        "executed": executed.str.to_datetime("%Y-%m-%dT%H:%M:%S%.f", time_zone="UTC", strict=False),
        "maturity": pl.col("maturity").str.to_date("%Y-%m-%d", strict=False),
        "notional": _number(pl.col("notional")),
        **{
            name: _number(pl.col(name), has_decimal_comma)
            for name in ("coupon", "spread", "factor", "payments")
        },
    }
    typed = texts.lazy().select(**values).collect()
    faults = [
        pl.when(is_unread).then(pl.format("column '{}': '{}'", pl.lit(_HEADERS[name]), name))
        for name in values
        if (is_unread := typed[name].is_null() & texts[name].is_not_null()).any()
    ]
    product = pl.col("product")
    fisn = pl.col("fisn")
    return texts.select(
        *typed.drop("spread", "payments"),
        "family",
        "published",
        "row",
        file=pl.lit(path.name, pl.Categorical),
        id=_identifier("id"),
        original=_identifier("original"),
        action=pl.col("action").cast(_ACTION, strict=False).fill_null("other"),
        is_new=(pl.col("action") == "NEWT") & (pl.col("event") == "TRAD"),
        is_index=pl.coalesce(fisn.str.ends_with(" Idx"), product.str.contains(":Index:")),
        is_tranche=pl.coalesce(fisn.str.ends_with("Idx Tra"), product.str.contains("IndexTranche")),
        is_package=pl.col("package").str.to_lowercase().eq_missing("true"),
        spread=pl.when(notation=_DECIMAL).then(typed["spread"]),
        payment=typed["payments"],
        fault=pl.coalesce(*faults, pl.lit(None, pl.String)),
    )


def read_file(path: Path, family: str | None) -> pl.DataFrame:
    """Return the reports on one `family` of indices, or on all, and any that may amend those."""
    in_name = re.search(r"(20\d\d)[-_]?(\d\d)[-_]?(\d\d)", path.stem)
    days = (pl.col("published"), pl.lit(in_name and "-".join(in_name.groups()), pl.String))
    published = pl.coalesce(*days, pl.col("reported").str.head(10))
    is_wanted = pl.col("family").is_not_null() if family is None else pl.col("family") == family
    is_unnamed = pl.col("underlier").is_null() & pl.col("product").is_null()
    may_amend = pl.col("action").is_in(_AMENDING) | is_unnamed
    may_amend &= pl.col("original").is_not_null()
    try:
        scan = _scan(path)
        columns = _texts(scan, path)
        scan = scan.with_row_index("row", offset=2).filter(columns["id"].is_not_null())
        texts = scan.filter(_may_matter(columns, family)).select("row", **columns)
        texts = texts.with_columns(
            family=_family(), published=published.str.to_date("%Y-%m-%d", strict=False)
        )
        kept = texts.filter(is_wanted.fill_null(False) | may_amend).collect(engine="streaming")
        classes = kept["asset_class"]
        if kept.is_empty():
            classes = scan.select(columns["asset_class"]).collect().to_series()
    except (pl.exceptions.PolarsError, OSError) as error:
        raise InputError(f"cannot read {path.name}: {str(error).splitlines()[0]}") from None
    named = classes.drop_nulls().unique().sort().to_list()
    if named and "CR" not in named:
        raise InputError(
            f"{path.name} holds the asset class {listed(named)}, and not credit (CR); take the "
            "files with CREDITS in their names"
        )
    return _typed(kept, path)
