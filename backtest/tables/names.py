"""Files of single-name spreads: long, a column a tenor, or a column a name."""

import re
from dataclasses import dataclass, replace
from datetime import date
from itertools import compress
from typing import Self

import numpy as np

from backtest.arrays import Array, Bools
from backtest.inputs.values import tenor_years
from backtest.limits import MOST_NAMES, MOST_YEARS
from backtest.tables.table import Table, without_unit, word

_NAME_WORDS = ("ticker", "name", "names", "company", "entity", "referenceentity", "issuer")
_MORE_NAME_WORDS = ("obligor", "shortname", "companyname", "entityname", "credit", "security")
_SPREAD_WORDS = ("spread", "spreads", "parspread", "cdsspread", "cds", "mid", "quote", "pxlast")
_TOTAL_WORDS = ("total", "totals", "grandtotal", "sum", "average", "avg", "mean")
_FILLER = re.compile(r"(?:par|cds|mid|spreads?)[\s_-]*")
_USUAL_TENOR = 5.0
_MOST_QUOTES = 100_000_000


@dataclass(frozen=True, eq=False)
class NameFile:
    names: tuple[str, ...]
    dates: list[date] | None
    tenors: tuple[float, ...]
    spreads: Array  # (dates or 1, names, tenors): NaN where not quoted
    traits: dict[str, Array]  # recovery, notional and loading, where given: (dates or 1, names)

    def only(self, kept: Bools) -> Self:
        return replace(
            self,
            names=tuple(compress(self.names, kept)),
            spreads=self.spreads[:, kept],
            traits={trait: values[:, kept] for trait, values in self.traits.items()},
        )


def _tenor_in(header: str) -> float | None:
    return tenor_years(_FILLER.sub("", without_unit(header).casefold()).strip(" _-"))


def stated_tenor(table: Table) -> float:
    if table.keys.tenor is None:
        table.note(f"it names no tenor, so took 5 years; see {table.section}.tenor")
    return table.keys.tenor or _USUAL_TENOR


def _name_and_tenor(header: str) -> tuple[str, float | None]:
    """From a header like "IBM 5Y", or Bloomberg's "IBM CDS USD SR 5Y D14 Corp"."""
    found = re.fullmatch(r"(.+?)(?: CDS \w+ \w+)?[\s_-]+(\d+ ?[YyMm][a-zA-Z]*)(?: .*Corp)?", header)
    tenor = None if found is None else tenor_years(found[2])
    return (found[1], tenor) if found and tenor else (header, None)


def read_names(table: Table) -> NameFile:
    dates, count = table.dates(), len(table.rows)
    name_column = table.find("name", *_NAME_WORDS, *_MORE_NAME_WORDS)
    by_tenor = {c: tenor for c in table.unused if (tenor := _tenor_in(table.headers[c]))}
    if name_column is None and dates is None and 0 in table.unused and 0 not in by_tenor:
        table.note(f"took the first column, {table.headers[0]!r}, for the names")
        table.used.add(name_column := 0)
    traits = {}
    if name_column is None:
        if dates is None or by_tenor:
            raise table.error(f"found no column of names; set {table.section}.columns.name")
        tenor_column = table.find("tenor", "tenor", "term")
        columns = table.unused
        parts = [_name_and_tenor(without_unit(table.headers[column])) for column in columns]
        names = np.tile(np.array([name for name, _ in parts], dtype=object), (count, 1))
        tenors = np.tile([tenor or np.nan for _, tenor in parts], (count, 1))
        if tenor_column is not None:
            tenors[:] = table.tenors(tenor_column)[:, None]
    else:
        columns, tenors = _spread_columns(table, by_tenor)
        _refuse_totals(table, name_column, columns)
        traits = _traits(table)
        names = np.tile(np.array(table.cells[name_column], dtype=object)[:, None], len(columns))
    if not columns:
        raise table.error("it has no column of spreads")
    values = table.rates(columns, table.keys.unit)
    if np.isnan(tenors).any():
        tenors[np.isnan(tenors)] = stated_tenor(table)
    elif table.keys.tenor is not None:
        if not (tenors == table.keys.tenor).any():
            raise table.error(f"it has no quotes at {table.section}.tenor = {table.keys.tenor:g}")
        values[tenors != table.keys.tenor] = np.nan
    found = _gather(table, dates, names, tenors, values, traits)
    table.finish()
    return found


def _spread_columns(table: Table, by_tenor: dict[int, float]) -> tuple[list[int], Array]:
    count = len(table.rows)
    if by_tenor and "spread" not in dict(table.keys.columns or ()):
        return list(by_tenor), np.tile(list(by_tenor.values()), (count, 1))
    column = table.find("spread", *_SPREAD_WORDS)
    if column is None:
        raise table.error(
            f"found no column of spreads among {[table.headers[c] for c in table.unused][:8]}; "
            f"head it like 5Y or Spread, or set {table.section}.columns.spread"
        )
    tenor_column = table.find("tenor", "tenor", "term", "maturity")
    if tenor_column is None:
        return [column], np.full((count, 1), by_tenor.get(column, np.nan))
    return [column], table.tenors(tenor_column)[:, None]


def _refuse_totals(table: Table, name_column: int, columns: list[int]) -> None:
    """A spreadsheet's summary row would pass for a name. But Total is a company too."""
    names = table.cells[name_column]
    marked = np.array([word(name) in _TOTAL_WORDS for name in names])
    if not marked.any():
        return
    values = table.numbers(columns)[0]
    others = np.ma.masked_invalid(values[~marked])
    summaries = [others.sum(axis=0), others.mean(axis=0)] if len(others) > 1 else []
    for row in np.flatnonzero(marked):
        if any(np.allclose(values[row], each.filled(np.nan), rtol=2e-3) for each in summaries):
            raise table.error(
                f"row {table.rows[row]}, {names[row]!r}, sums up the other rows; delete it, or "
                "rename it if it is a name"
            )


def _traits(table: Table) -> dict[str, Array]:
    traits = {}
    if (column := table.find("recovery", "recovery", "recoveryrate", "rr")) is not None:
        traits["recovery"] = table.shares(column, "a recovery", below=0.999)
    if (column := table.find("loading", "loading", "factorloading")) is not None:
        traits["loading"] = table.numbers([column])[0][:, 0]
    if (column := table.find("notional", "notional", "weight", "exposure")) is not None:
        traits["notional"] = table.numbers([column])[0][:, 0]
    return traits


def _gather(
    table: Table,
    dates: list[date] | None,
    names: np.ndarray,
    tenors: Array,
    values: Array,
    traits: dict[str, Array],
) -> NameFile:
    """From one entry a cell to one array. Names that differ in case alone are one name."""
    spelling: dict[str, str] = {}
    for name in dict.fromkeys(names.ravel().tolist()):
        spelling.setdefault(name.casefold(), name)
    if "" in spelling:
        raise table.error(
            f"row {table.rows[np.nonzero(names == '')[0][0]]} has a quote with no name"
        )
    if len(spelling) > MOST_NAMES:
        raise table.error(f"its {len(spelling):,} names are over the limit of {MOST_NAMES:,}")
    rows, columns = np.nonzero(~np.isnan(values))
    if not len(rows):
        raise table.error("it holds no quotes")
    days = sorted(set(dates)) if dates else None
    place = {name: at for at, name in enumerate(spelling.values())}
    day_place = {day: at for at, day in enumerate(days or ())}
    day = [day_place[each] for each in dates] if dates else [0] * len(values)
    pillars, pillar = np.unique(tenors[rows, columns], return_inverse=True)
    if pillars[-1] > MOST_YEARS:
        raise table.error(f"a tenor of {pillars[-1]:g} years is over the limit of {MOST_YEARS}")
    keys = [
        (spelling[name.casefold()], day[row], at)
        for name, row, at in zip(names[rows, columns], rows.tolist(), pillar.tolist(), strict=True)
    ]
    kept = table.settle(keys, rows.tolist())
    name, when, at = np.array([(place[keys[k][0]], *keys[k][1:]) for k in kept]).T
    shape = (max(day) + 1, len(place), len(pillars))
    if np.prod(shape) > _MOST_QUOTES:
        raise table.error(f"its dates × names × tenors are over the limit of {_MOST_QUOTES:,}")
    spreads = np.full(shape, np.nan)
    spreads[when, name, at] = values[rows, columns][kept]
    by_name = {trait: np.full(shape[:2], np.nan) for trait in traits}
    for trait, column in traits.items():
        given = ~np.isnan(chosen := column[rows[kept]])
        by_name[trait][when[given], name[given]] = chosen[given]
        if (by_name[trait][when[given], name[given]] != chosen[given]).any():
            raise table.error(f"a name has more than one {trait} on one date")
    return NameFile(tuple(place), days, tuple(pillars.tolist()), spreads, by_name)
