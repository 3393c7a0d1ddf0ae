"""Reduce daily files of reports to the trades that stand."""

import io
import re
from collections.abc import Sequence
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
    "product": "Product name",  # in the place of the last two, until 27 January 2024
}
_FEWEST_KNOWN = 5  # headers, by which a file is taken to be one of these
_BY_UNDERLIER = {family.upper(): family for family in families.FAMILIES}
_BY_PRODUCT = {
    "CDX(Tranche)?IG$": families.IG,
    "CDX(Tranche)?HY$": families.HY,
    "iTraxxEurope(Tranche)?$": families.MAIN,
    "iTraxx.*Crossover": families.CROSSOVER,
}


def _key(header: str) -> str:
    return "".join(header.casefold().split())


def is_report(path: Path) -> bool:
    """Return whether the file is a DTCC report, judging by its headers."""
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


def _reports(path: Path) -> pl.DataFrame:
    """Read a file's reports as text, under short column names."""
    try:
        scan = _scan(path)
        headers = {_key(header): header for header in scan.collect_schema()}
        missing = [header for header in _NEEDED.values() if _key(header) not in headers]
        if not headers.keys() & {_key(_OPTIONAL["underlier"]), _key(_OPTIONAL["product"])}:
            missing.append(_OPTIONAL["underlier"])
        if missing:
            raise InputError(
                f"{path.name}: this is not DTCC's layout as it is known here; it lacks the "
                f"column(s) {listed(missing)}"
            )
        columns = [
            pl.col(headers[_key(header)]).cast(pl.String).str.strip_chars().alias(name)
            if _key(header) in headers
            else pl.lit(None, pl.String).alias(name)
            for name, header in (_NEEDED | _OPTIONAL).items()
        ]
        reports = scan.select(columns).select(pl.all().replace("", None)).collect()
    except (pl.exceptions.PolarsError, OSError) as error:
        raise InputError(f"cannot read {path.name}: {str(error).splitlines()[0]}") from None
    classes = reports["asset_class"].drop_nulls().unique().sort().to_list()
    if classes and "CR" not in classes:
        raise InputError(
            f"{path.name} holds the asset class {listed(classes)}, and not credit (CR); take the "
            "files with CREDITS in their names"
        )
    row = pl.format("{}, row {}", pl.lit(path.name), pl.int_range(pl.len()) + 2)
    in_name = re.search(r"(20\d\d)[-_]?(\d\d)[-_]?(\d\d)", path.stem)
    days = (pl.col("published"), pl.lit(in_name and "-".join(in_name.groups()), pl.String))
    published = pl.coalesce(*days, pl.col("reported").str.head(10))
    published = published.str.to_date("%Y-%m-%d", strict=False)
    return reports.with_columns(source=row, published=published).drop_nulls("id")


def _standing(reports: pl.DataFrame) -> pl.DataFrame:
    """Each new trade as it was last corrected, unless it was cancelled and not revived.

    A report may point to the trade, or to an earlier report about it. Amendments and terminations
    are later events in a trade's life, and change nothing of how it was done.
    """
    reports = reports.unique("id", keep="first", maintain_order=True)
    parent = dict(reports.drop_nulls("original").select("id", "original").rows())

    def root(report: str) -> str:
        seen = set()
        while report in parent and report not in seen:
            seen.add(report)
            report = parent[report]
        return report

    reports = reports.with_columns(trade=pl.Series(map(root, reports["id"]), dtype=pl.String))
    trades = reports.filter(action="NEWT", event="TRAD")["id"]
    reports = reports.filter(pl.col("trade").is_in(trades.implode()))
    action = pl.col("action")
    # Identifiers rise with the time of publication, and a timestamp may be the trade's own.
    reports = reports.sort(action != "NEWT", pl.col("id").str.len_chars(), "id")
    status = action.filter(action.is_in(["NEWT", "EROR", "REVI"])).last().over("trade")
    live = reports.filter(status != "EROR", action.is_in(["NEWT", "CORR"]))
    return live.unique("trade", keep="last", maintain_order=True)


def _parsed(trades: pl.DataFrame, name: str, value: pl.Expr) -> pl.Series:
    values = trades.select(value).to_series().alias(name)
    for row in trades.filter(values.is_null() & trades[name].is_not_null()).head(1).to_dicts():
        header = (_NEEDED | _OPTIONAL)[name]
        raise InputError(
            f"{row['source']}, column {header!r}: {row[name]!r} is not as DTCC writes it"
        )
    return values


def _number(text: pl.Expr) -> pl.Expr:
    """A notional above the cap is published as the cap and a plus sign."""
    return text.str.replace_all(r"[,+]", "").cast(pl.Float64, strict=False)


def _upfront_payment(amounts: str | None, types: str | None) -> float | None:
    """Both may be lists. Several upfronts are the legs of something else."""
    pairs = zip((amounts or "").split(";"), (types or "").split(";"), strict=False)
    upfronts = [amount for amount, kind in pairs if kind.strip() == "UFRO" and amount]
    return float(upfronts[0].replace(",", "").rstrip("+")) if len(upfronts) == 1 else None


def read_trades(paths: Sequence[Path]) -> pl.DataFrame:
    """The index and tranche trades that stand, by time. `family` is null for other indices.

    Trades that were reported late, and were done before the first file's day, are left out.
    """
    reports = pl.concat(map(_reports, paths))
    trades = _standing(reports)
    product = pl.col("product")
    by_product = (
        pl.when(product.str.contains(pattern)).then(pl.lit(family))
        for pattern, family in _BY_PRODUCT.items()
    )
    by_underlier = (
        pl.col("underlier").str.to_uppercase().replace_strict(_BY_UNDERLIER, default=None)
    )
    fisn = pl.col("fisn")
    trades = trades.with_columns(
        family=pl.coalesce(by_underlier.cast(pl.String), *by_product),
        is_index=pl.coalesce(fisn.str.ends_with(" Idx"), product.str.contains(":Index:")),
        is_tranche=pl.coalesce(fisn.str.ends_with("Idx Tra"), product.str.contains("IndexTranche")),
    ).filter(pl.col("is_index") | pl.col("is_tranche"))
    executed = pl.col("executed").str.strip_suffix("Z")
    executed = executed.str.to_datetime("%Y-%m-%dT%H:%M:%S%.f", time_zone="UTC", strict=False)
    numbers = ("notional", "coupon", "spread", "factor")
    _parsed(trades, "payments", _number(pl.col("payments").str.extract(r"([^;]+)")))
    payments = [_upfront_payment(*row) for row in trades.select("payments", "payment_types").rows()]
    return (
        trades.select(
            "family",
            "is_tranche",
            "notation",
            "source",
            _parsed(trades, "executed", executed),
            _parsed(trades, "maturity", pl.col("maturity").str.to_date("%Y-%m-%d", strict=False)),
            *(_parsed(trades, name, _number(pl.col(name))) for name in numbers),
            payment=pl.Series(payments, dtype=pl.Float64),
            is_package=pl.col("package").str.to_lowercase().eq_missing("true"),
        )
        .drop_nulls(["executed", "maturity"])
        .filter(pl.col("executed").dt.date() >= pl.lit(reports["published"].min(), pl.Date))
        .sort("executed", maintain_order=True)
    )
