"""This module says which contract each row of a blotter is in, before any market is assembled."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from backtest.contracts.identity import ContractId, Strikes
from backtest.errors import InputError
from backtest.inputs.text import matching
from backtest.inputs.values import listed, tidy
from backtest.market import families
from backtest.market.files.keys import TradesKeys
from backtest.market.files.labels import read_label
from backtest.market.files.names import USUAL_TENOR
from backtest.market.files.table import open_tables
from backtest.market.files.trades import read_trades
from backtest.market.series import SeriesQuotes
from backtest.notes import Note
from backtest.scenario.schema import Spec

_CURRENCY_OF_MAKER = {families.CDX: "USD", families.ITRAXX: "EUR"}
_SYMBOLS = {"$": "USD", "€": "EUR", "£": "GBP", "¥": "JPY"}
_STANDARD_COUPONS = {
    **dict.fromkeys((families.IG, families.MAIN, families.EM), 0.01),
    **dict.fromkeys((families.HY, families.CROSSOVER), 0.05),
}
_STANDARD_TENORS = (3.0, 5.0, 7.0, 10.0)
_LEAVE_OUT = 'Leave such rows out with `where`, as in where = { Book = "ours" }'


class BlotterRow(NamedTuple):
    """This is one row of `read_trades`, with all that its label and columns say of its contract."""

    key: str  # of the scenario's table that reads it
    cells: Mapping[str, Any]
    terms: ContractId  # its `name` is the label, if that is no index and no pair of strikes

    @property
    def day(self) -> date:
        day: date = self.cells["date"]
        return day

    @property
    def where(self) -> str:
        """Return the key, the file and the row, for a message."""
        return f"{self.key}: {self.cells['source']}"


def read_rows(
    folder: Path,
    keys: TradesKeys,
    key: str,
    own_labels: Collection[str],
    notes: list[Note],
    undated: date | None = None,
) -> list[BlotterRow]:
    """Read one table's trades. The scenario's `own_labels` are names, whatever they look like."""
    paths = matching(folder, keys.file)
    tables = [table for path in paths for table in open_tables(path, keys, key, notes)]
    frame = read_trades(tables, undated)
    own = {label.casefold() for label in own_labels}
    by_label = {}
    for label in frame["contract"].unique():
        text = tidy(label or "index")
        known = None if text.casefold() in own else read_label(text)
        by_label[label] = known or ContractId(name=text)
    rows = (BlotterRow(key, cells, by_label[cells["contract"]]) for cells in frame.to_dicts())
    return list(map(_with_columns, rows))


def own_labels(spec: Spec) -> list[str]:
    """Return the names that the scenario gives to its tranches."""
    return [keys.name for keys in spec.tranche if keys.name]


def all_rows(spec: Spec, folder: Path) -> list[BlotterRow]:
    """Return the rows that the scenario's books and strategies read, in order of date."""
    tables = {f"book[{n}].trades": keys.trades for n, keys in enumerate(spec.book, 1)}
    tables |= {f"strategy[{n}].trades": keys.trades for n, keys in enumerate(spec.strategy, 1)}
    labels = {label.casefold() for label in own_labels(spec)}
    rows = []
    for key, keys in tables.items():
        if keys is None:
            continue
        read = read_rows(folder, keys, key, labels, [])
        if key.startswith("book") and keys.where is None:  # it takes only the tranches
            read = [r for r in read if r.terms.strikes or (r.terms.name or "").casefold() in labels]
        rows += read
    return sorted(rows, key=lambda row: row.day)


def _with_columns(row: BlotterRow) -> BlotterRow:
    """Add the row's columns to what its label says, and refuse any that contradict it."""
    cells = row.cells
    strikes: Strikes | None = None
    if cells["attach"] is not None and cells["detach"] is not None:
        strikes = (round(cells["attach"], 12), round(cells["detach"], 12))
    if strikes == (0.0, 1.0) and row.terms.strikes is None:
        strikes = None
    given = ("family", "series", "version", "tenor", "maturity", "coupon")
    columns = ContractId(strikes=strikes, **{term: cells[term] for term in given})
    if terms := row.terms.disagreements(columns):
        raise InputError(
            f"{row.where}: {cells['contract']!r} and the row's other columns disagree on its "
            f"{listed(terms)}"
        )
    merged = row.terms.completed_by(columns)
    if columns.family in families.FAMILIES:  # which says more than a maker's bare name
        merged = replace(merged, family=columns.family)
    return row._replace(terms=merged)


def _sources(rows: Iterable[BlotterRow]) -> str:
    return listed(list(dict.fromkeys(row.cells["source"] for row in rows)))


def _currency_of(family: str | None) -> str | None:
    makers = _CURRENCY_OF_MAKER.items()
    return next((code for maker, code in makers if (family or "").startswith(maker)), None)


def _stated_currency(spec: Spec) -> str | None:
    """Return `market.currency` as an ISO code, if it is one or its symbol."""
    label = spec.market.currency or ""
    code = _SYMBOLS.get(label, label.upper())
    return code if len(code) == 3 and code.isalpha() else None


def one_family(rows: Sequence[BlotterRow], quoted: str | None, spec: Spec) -> str | None:
    """Return the market's family, and refuse the rows that are in another index or currency."""
    named = [row for row in rows if row.terms.family is not None]
    market = ContractId(family=quoted)
    if others := [row for row in named if row.terms.disagreements(market)]:
        found = listed(families.distinct(str(row.terms.family) for row in others))
        raise InputError(
            f"{others[0].key}: the quotes are of {quoted}, and cannot mark {found} in "
            f"{_sources(others)}. {_LEAVE_OUT}"
        )
    written = [str(row.terms.family) for row in named]
    distinct = families.distinct([*written, quoted] if quoted else written)
    if len(distinct) > 1:
        each = (
            f"{family} in {_sources(row for row in named if row.terms.family == family)}"
            for family in distinct
        )
        raise InputError(
            f"{named[0].key}: a history has one index, and the trades are in {len(distinct)}: "
            f"{'; '.join(each)}. {_LEAVE_OUT}"
        )
    family = next(iter(distinct), None)
    stated = _stated_currency(spec)
    if quoted is None and stated and _currency_of(family) not in (None, stated):
        raise InputError(
            f"{named[0].key}: market.currency is {stated}, but {family}, in {_sources(named)}, "
            f"trades in {_currency_of(family)}. {_LEAVE_OUT}"
        )
    priced = [row for row in rows if row.cells["currency"] is not None]
    currency = stated or _currency_of(family) or next((r.cells["currency"] for r in priced), None)
    if foreign := [row for row in priced if row.cells["currency"] != currency]:
        found = listed(sorted({row.cells["currency"] for row in foreign}))
        raise InputError(
            f"{foreign[0].key}: the book is in {currency}, and no exchange rate is applied to "
            f"{found} in {_sources(foreign)}. {_LEAVE_OUT}"
        )
    return family


@dataclass(frozen=True, eq=False)
class QuotedTerms:
    """This holds what the market says of the terms that a row leaves out."""

    family: str | None = None
    offset: int | None = None  # what a series' number needs for its key, if that is known
    maturities: Mapping[tuple[int, float], date] | None = None  # quoted, by series and tenor
    held: Collection[date] = ()  # the maturities of quotes that are of whatever is held
    coupons: Mapping[tuple[Strikes | None, date | None], float] | None = None
    labels: Collection[str] = ()  # the names of the scenario's tranches, in lower case

    @classmethod
    def of(cls, index: SeriesQuotes, rows: Sequence[BlotterRow], spec: Spec) -> "QuotedTerms":
        """Number the series as the quotes do, or else as their family does."""
        quotes = index.quotes
        family = one_family(rows, None if quotes.is_empty() else quotes["family"][0], spec)
        ends = [keys.maturity for keys in spec.tranche if isinstance(keys.maturity, date)]
        held = ends if index.is_held_throughout and len(ends) == len(spec.tranche) else []
        maturities = {}
        coupons: dict[tuple[Strikes | None, date | None], float] = {}
        if not quotes.is_empty():
            numbered = quotes.select("series", "tenor", "maturity").drop_nulls()
            numbered = numbered.unique(maintain_order=True)
            maturities = {(series, tenor): end for series, tenor, end in numbered.rows()}
            stated = quotes.select("attach", "detach", "maturity", "coupon")
            stated = stated.filter(pl.col("coupon") > 0).unique(maintain_order=True)
            for attach, detach, end, coupon in stated.rows():
                strikes = None if attach is None else (round(attach, 12), round(detach, 12))
                coupons.setdefault((strikes, end), coupon)
                coupons.setdefault((strikes, None), coupon)
            ends += quotes["maturity"].drop_nulls().unique().to_list()
        if maturities:
            (series, tenor), end = next(iter(maturities.items()))
            offset: int | None = families.series_key_of(end, tenor) - series
        elif family is not None:
            offset = families.series_offset(family)
        else:
            offset = _fitting_offset(rows, ends, _stated_currency(spec))
        labels = {label.casefold() for label in own_labels(spec)}
        return cls(family, offset, maturities, held, coupons, labels)

    def coupon(self, strikes: Strikes | None, maturity: date) -> float | None:
        """Return the coupon at which a tranche, or the index, is quoted."""
        coupons = self.coupons or {}
        return coupons.get((strikes, maturity), coupons.get((strikes, None)))

    @property
    def standard_coupon(self) -> float | None:
        """Return the coupon at which the family's contracts trade today."""
        return _STANDARD_COUPONS.get(self.family or "")

    def dated(self, row: BlotterRow) -> BlotterRow:
        """Return the row with the maturity that its series and tenor stand for."""
        terms = row.terms
        is_single_name = terms.name is not None and terms.name.casefold() not in self.labels
        if terms.series is None or is_single_name:
            return row
        if self.offset is None:
            if terms.maturity is not None:
                return row
            raise InputError(
                f"{row.where}: nothing says when series {terms.series} matures; name its index, "
                "as in CDX.NA.IG, or give the row a Maturity"
            )
        quoted = self.maturities or {}
        key = terms.series + self.offset
        tenors = {*_STANDARD_TENORS, *(tenor for _, tenor in quoted), terms.tenor or USUAL_TENOR}
        ends = {t: quoted.get((terms.series, t)) or families.maturity_of(key, t) for t in tenors}
        own = [tenor for series, tenor in quoted if series == terms.series]
        usual = own if len(own) == 1 else [tenor for tenor in ends if ends[tenor] in self.held]
        maturity = ends[terms.tenor or (usual[0] if len(usual) == 1 else USUAL_TENOR)]
        if terms.maturity not in (None, maturity):
            if terms.tenor is not None or terms.maturity not in ends.values():
                raise InputError(
                    f"{row.where}: series {terms.series} matures on {maturity}, and not on "
                    f"{terms.maturity}"
                )
            maturity = terms.maturity
        if terms.maturity is None and self.held and not set(self.held) & set(ends.values()):
            raise InputError(
                f"{row.where}: series {terms.series} matures on {maturity}, but the quotes name "
                f"no series, and are taken to be of {min(self.held)}; give them a column Series"
            )
        sharing = {series for (series, _), end in quoted.items() if end == maturity}
        if sharing and terms.series not in sharing:
            raise InputError(
                f"{row.where}: it is in series {terms.series}, but the quotes to {maturity} are "
                f"of series {min(sharing)}, which has other names. {_LEAVE_OUT}"
            )
        return row._replace(terms=replace(terms, maturity=maturity))


def _fitting_offset(
    rows: Sequence[BlotterRow], maturities: Collection[date], currency: str | None
) -> int | None:
    """Return the numbering of the maker whose series fit the rows, if only one's do."""
    numbered = [(row, row.terms.series) for row in rows if row.terms.series is not None]

    def fits(maker: str) -> tuple[bool, int, bool]:
        keys = [(row, series + families.series_offset(maker)) for row, series in numbered]
        matches = sum(
            families.maturity_of(key, row.terms.tenor or USUAL_TENOR)
            in ([row.terms.maturity] if row.terms.maturity else maturities)
            for row, key in keys
        )
        is_launched = all(families.usual_roll(key) <= row.day for row, key in keys)
        return is_launched, matches, _CURRENCY_OF_MAKER[maker] == currency

    worse, better = sorted(_CURRENCY_OF_MAKER, key=fits)
    if fits(worse) == fits(better) or not fits(better)[0]:
        return None
    return families.series_offset(better)


def check_one_series_a_maturity(rows: Sequence[BlotterRow]) -> None:
    """Refuse two series of one maturity, which would be marked alike and so net."""
    first: dict[date, BlotterRow] = {}
    for row in rows:
        if row.terms.series is None or row.terms.maturity is None:
            continue
        other = first.setdefault(row.terms.maturity, row)
        if other.terms.series != row.terms.series:
            raise InputError(
                f"{row.where}: series {row.terms.series} matures on {row.terms.maturity}, as "
                f"series {other.terms.series} in {other.cells['source']} does. They do not net, "
                f"and a history follows one series for each maturity. {_LEAVE_OUT}"
            )
