"""Files of dated index and tranche quotes: a column a tranche, or a row a tranche."""

import re
from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array
from backtest.tables.keys import QuotesKeys
from backtest.tables.names import stated_tenor
from backtest.tables.table import Table, word

_STRIKES = re.compile(r"(\d+(?:\.\d+)?)%?\s*(?:[-_–]|to)\s*(\d+(?:\.\d+)?)")
_SPACED_STRIKES = re.compile(r"(\d+(?:\.\d+)?)%? +(\d+(?:\.\d+)?)(?:%|\b)(?!.*\d)")
_INDEX_WORDS = ("index", "indexspread", "indexmid", "indexlast")
_KINDS = {"spread": "spread", "upfront": "upfront", "corr": "base_correlation"}


class Series(NamedTuple):
    tenor: float | None
    attach: float
    detach: float
    kind: str  # spread, upfront, base_correlation, or an upfront's coupon

    def __str__(self) -> str:
        tenor = "" if self.tenor is None else f" {self.tenor:g}y"
        return f"{100 * self.attach:g}-{100 * self.detach:g}%{tenor} {self.kind}"


@dataclass(frozen=True, eq=False)
class TrancheFile:
    """Each series has a value a date, NaN where there is none."""

    dates: list[date]
    index: dict[float, Array]  # by tenor
    series: dict[Series, Array]


def read_tranches(table: Table, keys: QuotesKeys) -> TrancheFile:
    dates, count = table.dates(), len(table.rows)
    if dates is None:
        raise table.error(f"found no column of dates; set {table.section}.columns.date")
    tenor_column = table.find("tenor", "tenor", "term")
    tenors = [keys.tenor] * count if tenor_column is None else table.tenors(tenor_column).tolist()
    index_column = table.find("index", *_INDEX_WORDS)
    ends = [table.find(end, end, end + "ment", end + "mentpoint") for end in ("attach", "detach")]
    if ends[0] is not None and ends[1] is not None:
        strikes = _strikes(table, ends[0], ends[1])
        roles = {
            "spread": table.find("spread", "spread", "parspread"),
            "upfront": table.find("upfront", "upfront"),
            "base_correlation": table.find("correlation", "basecorrelation", "basecorr"),
            "coupon": table.find("coupon", "coupon", "running"),
        }
        columns = {column: (strikes, kind) for kind, column in roles.items() if column is not None}
    else:
        columns = _by_header(table)
    if not columns and index_column is None:
        raise table.error('found no quotes; head columns like "Index" and "0-3 upfront"')

    spreads = [c for c, (_, kind) in columns.items() if kind in ("spread", "coupon")]
    spreads += [] if index_column is None else [index_column]
    upfronts = [c for c, (_, kind) in columns.items() if kind == "upfront"]
    if not upfronts:
        for key in keys.given("upfront_unit", "upfront_coupon"):
            raise table.error(f"{table.section}.{key} does not apply: there are no upfronts")
    values = dict(zip(spreads, table.rates(spreads, keys.unit).T, strict=True))
    values |= zip(upfronts, table.rates(upfronts, keys.upfront_unit, "upfront_unit").T, strict=True)
    values |= {c: table.shares(c, "a correlation", 0.999) for c in columns if c not in values}

    entries = [
        (Series(tenors[row], *where[row], kind), dates[row], row, values[column][row])
        for column, (where, kind) in columns.items()
        for row in np.flatnonzero(~np.isnan(values[column])).tolist()
    ]
    if index_column is not None:
        usual = stated_tenor(table) if tenor_column is None else None
        quoted = {  # a row a tranche repeats the index
            (Series(usual or tenors[row], 0.0, 1.0, "index"), dates[row], value): row
            for row, value in enumerate(values[index_column].tolist())
            if not np.isnan(value)
        }
        entries += [(series, day, row, value) for (series, day, value), row in quoted.items()]
    if keys.tenor is not None:
        entries = [entry for entry in entries if entry[0].tenor == keys.tenor]
    if not entries:
        raise table.error("it holds no quotes" + (" at that tenor" if keys.tenor else ""))
    days = {day: place for place, day in enumerate(sorted(set(dates)))}
    found: dict[Series, Array] = {}
    for kept in table.settle([entry[:2] for entry in entries], [entry[2] for entry in entries]):
        series, day, _, value = entries[kept]
        found.setdefault(series, np.full(len(days), np.nan))[days[day]] = value
    table.finish()
    index = {s.tenor: found.pop(s) for s in list(found) if s.kind == "index" and s.tenor}
    return TrancheFile(list(days), index, found)


def _strikes(table: Table, attach: int, detach: int) -> list[tuple[float, float]]:
    values, scale = table.numbers([attach, detach])
    values = np.round(
        values / np.where(np.isnan(scale), 100 if (values > 1).any() else 1, scale), 12
    )
    for row in np.flatnonzero(
        ~((values[:, 0] >= 0) & (values[:, 0] < values[:, 1])) | (values[:, 1] > 1)
    ):
        raise table.error(f"row {table.rows[row]}: attach and detach are not the ends of a tranche")
    return [(low, high) for low, high in values.tolist()]


def _by_header(table: Table) -> dict[int, tuple[list[tuple[float, float]], str]]:
    """Columns headed with a tranche's strikes in percent and what is quoted."""
    columns = {}
    for column in table.unused:
        header = table.headers[column]
        if found := _STRIKES.search(header) or _SPACED_STRIKES.search(header):
            kinds = [kind for part, kind in _KINDS.items() if part in word(header)]
            low, high = (round(float(end) / 100, 12) for end in found.groups())
            if len(kinds) != 1 or not low < high <= 1:
                raise table.error(
                    f"the column {header!r} must name a tranche and one of spread, upfront or "
                    f"correlation; or list it in {table.section}.ignore_columns"
                )
            columns[column] = ([(low, high)] * len(table.rows), kinds[0])
    return columns
