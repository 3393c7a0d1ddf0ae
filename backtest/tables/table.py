"""A market file's header and columns. Whatever is skipped, left out or inferred is noted."""

import re
from collections.abc import Sequence
from datetime import date
from functools import cached_property
from pathlib import Path

import numpy as np

from backtest.arrays import Array
from backtest.errors import InputError
from backtest.inputs.values import UNITS, listed, nearest, tenor_years
from backtest.tables import parsing
from backtest.tables.cells import Rows, read_cells
from backtest.tables.keys import TableKeys

_UNIT_IN_HEADER = re.compile(r"[\s_(\[]+(?:in )?(bps?|%|pct|percent)[)\]]?$", re.IGNORECASE)


def word(header: str) -> str:
    """A header without its case, punctuation and unit."""
    return re.sub(r"[\W_]", "", without_unit(header).casefold())


def without_unit(header: str) -> str:
    return _UNIT_IN_HEADER.sub("", header)


def _header_row(rows: Rows) -> int | None:
    """The first row that is nearly as full as any and holds no date; titles are shorter."""
    filled = [sum(map(bool, row)) for row in rows[:50]]
    typical = sorted(filled)[len(filled) * 3 // 4] if filled else 0
    for place, row in enumerate(rows[:50]):
        if filled[place] < max(typical - 1, 2) or any(map(parsing.readings, row)):
            continue
        below = next((at for at in range(place + 1, len(filled)) if filled[at]), None)
        if below is None or filled[below] <= filled[place]:
            return place
        if any(map(parsing.split_number, rows[below])) or any(map(parsing.readings, rows[below])):
            return place
    return None


class Table:
    def __init__(self, path: Path, keys: TableKeys, section: str, notes: list[str]) -> None:
        self.keys, self.section, self._file, self._notes = keys, section, path.name, notes
        rows, self._separator = read_cells(path, keys, section, notes)
        top = _header_row(rows)
        if top is None:
            raise self.error("found no header row with at least two columns")
        if titles := sum(any(row) for row in rows[:top]):
            self.note(f"skipped {titles} title row(s) above the header")
        body = [(n, row) for n, row in enumerate(rows[top + 1 :], top + 2) if any(row)]
        self.headers, width = rows[top], len(rows[top])
        for number, row in body:
            if any(row[width:]):
                hint = "a number with a comma in it needs quotes"
                raise self.error(f"row {number} has more cells than the header; {hint}")
        self.used = {self.column(name, "ignore_columns") for name in keys.ignore_columns or ()}
        body = [(number, row + [""] * (width - len(row))) for number, row in body]
        for name, wanted in keys.where or ():
            self.used.add(place := self.column(name, "where"))
            kept = [(n, row) for n, row in body if row[place].casefold() == wanted.casefold()]
            if not kept:
                hint = nearest(wanted, (row[place] for _, row in body))
                raise self.error(f"no row has {name} = {wanted!r}; {hint}")
            body = kept
        if not body:
            raise self.error("it has a header and no rows")
        self.rows = [number for number, _ in body]
        self.cells = list(zip(*(row[:width] for _, row in body), strict=True))
        self.used |= {c for c in range(width) if not self.headers[c] and not any(self.cells[c])}
        self._ignored = {self.column(name, "ignore_columns") for name in keys.ignore_columns or ()}

    def error(self, text: str) -> InputError:
        return InputError(f"{self._file}: {text}")

    def note(self, text: str) -> None:
        self._notes.append(f"{self._file}: {text}.")

    def _bad_cell(self, column: int, cell: str, what: str) -> InputError:
        row = self.rows[self.cells[column].index(cell)]
        return self.error(f"row {row}, column {self.headers[column]!r}: {cell!r} {what}")

    def column(self, name: str, key: str) -> int:
        for same in (str.casefold, word):
            for place, header in enumerate(self.headers):
                if same(header) == same(name):
                    return place
        hint = nearest(name, self.headers)
        raise self.error(f"{self.section}.{key} names no column {name!r}; {hint}")

    @property
    def unused(self) -> list[int]:
        return [place for place in range(len(self.headers)) if place not in self.used]

    def find(self, role: str, *words: str) -> int | None:
        """The column that the scenario names for this role, or the first with one of `words`."""
        if named := dict(self.keys.columns or ()).get(role):
            self.used.add(place := self.column(named, "columns"))
            return place
        for wanted in words:
            places = [c for c, header in enumerate(self.headers) if word(header) == wanted]
            places = [place for place in places if place not in self._ignored]
            if len(places) > 1:
                raise self.error(f"{len(places)} columns are headed {self.headers[places[0]]!r}")
            if places:
                self.used.add(places[0])
                return places[0]
        return None

    def finish(self) -> None:
        if self.unused:
            self.note(f"did not use the column(s) {listed([self.headers[c] for c in self.unused])}")

    @cached_property
    def _decimal(self) -> str:
        if self.keys.decimal is not None:
            return self.keys.decimal
        cells = (
            cell for c, each in enumerate(self.cells) if c not in self._ignored for cell in each
        )
        sure, unsure = parsing.decimal_marks(dict.fromkeys(cells))
        if len(sure) == 1:
            return next(iter(sure))
        doubt = unsure.get(",") or (unsure.get(".") if self._separator == ";" else None)
        if sure or doubt:
            shown = " and ".join(map(repr, sure.values())) or repr(doubt)
            hint = f'set {self.section}.decimal = "." or ","'
            raise self.error(f"cannot tell the decimal mark from {shown}; {hint}")
        return "."

    def numbers(self, columns: Sequence[int]) -> tuple[Array, Array]:
        """Values as written (rows, columns), and how many of each one's own unit make one.

        Both are NaN where there is none.
        """
        out = np.empty((len(columns), len(self.rows), 2))
        for place, column in enumerate(columns):
            self.used.add(column)
            found = _UNIT_IN_HEADER.search(self.headers[column])
            heading = None if not found else "bp" if found[1][0] in "bB" else "percent"
            known = {}
            for cell in dict.fromkeys(self.cells[column]):
                digits, unit = parsing.split_number(cell) or ("", None)
                value = parsing.to_float(digits, self._decimal) if digits else None
                if value is None and not parsing.is_missing(cell):
                    hint = f"is not a number; mend it, or see {self.section}.ignore_columns"
                    raise self._bad_cell(column, cell, hint)
                known[cell] = (
                    np.nan if value is None else value,
                    UNITS.get(unit or heading or "", np.nan),
                )
            out[place] = [known[cell] for cell in self.cells[column]]
        return out[:, :, 0].T, out[:, :, 1].T

    def rates(self, columns: Sequence[int], unit: str | None, key: str = "unit") -> Array:
        """Spreads, or with another `key` upfronts, as decimals."""
        values, scale = self.numbers(columns)
        bare = np.isnan(scale) & ~np.isnan(values)
        if unit is not None and not bare.any() and (scale[~np.isnan(values)] != UNITS[unit]).any():
            raise self.error(f"its own units contradict {self.section}.{key} = {unit!r}")
        if unit is None and bare.any():
            size = np.abs(values[bare])
            typical = float(np.median(size))
            if key == "unit":
                unit = "bp" if typical > 20 else "decimal" if typical < 0.03 else None
            elif size.max() > 1:
                unit = "percent" if size.max() <= 100 else "bp"
            if unit is None:
                raise self.error(
                    f"values near {typical:g} could be in more than one unit; "
                    f'set {self.section}.{key} = "bp", "percent" or "decimal"'
                )
            self.note(f"took values near {typical:g} to be in {unit}; see {self.section}.{key}")
        values = values / np.where(bare, UNITS[unit or "decimal"], scale)
        for row, place in zip(*np.nonzero(np.abs(values) > 10), strict=True):
            cell = self.cells[columns[place]][row]
            hint = f"would be over 1000%; check {self.section}.{key}"
            raise self._bad_cell(columns[place], cell, hint)
        return values

    def shares(self, column: int, what: str, below: float = 1.0) -> Array:
        """Fractions from zero up to `below`; a column that passes one is in percent."""
        values, scale = (each[:, 0] for each in self.numbers([column]))
        bare = values[np.isnan(scale) & ~np.isnan(values)]
        in_percent = bool((bare > 1).any())
        out = values / np.where(np.isnan(scale), 100.0 if in_percent else 1.0, scale)
        bad = (out < 0) | (out > below)
        if what == "a recovery" and in_percent:
            bad |= np.isnan(scale) & (values > 0) & (values < 1)
        for row in np.flatnonzero(bad):
            setting = f'{self.section}.ignore_columns = ["{self.headers[column]}"]'
            hint = f"to leave the column out, set {setting}"
            if in_percent and 0 < values[row] < 1:
                hint = f"values up to {bare.max():g} put the column in percent; {hint}"
            raise self._bad_cell(column, self.cells[column][row], f"is not {what}; {hint}")
        if in_percent:
            self.note(f"took the column {self.headers[column]!r} to be in percent")
        return out

    def tenors(self, column: int) -> Array:
        known = {}
        for cell in dict.fromkeys(self.cells[column]):
            text = cell.replace(",", ".")
            known[cell] = tenor_years(text) or tenor_years(text + "y")
            if not known[cell]:
                raise self._bad_cell(column, cell, 'is not a tenor like "5Y" or "6M"')
        return np.array([known[cell] for cell in self.cells[column]])

    def dates(self) -> list[date] | None:
        """From the column headed as a date, or else a first column that holds dates."""
        column = self.find("date", "date", "dates", "tradedate", "asof", "asofdate", "day")
        if column is None and 0 in self.unused and parsing.readings(self.cells[0][0]):
            self.used.add(column := 0)
        if column is None:
            for key in self.keys.given("date", "date_order"):
                raise self.error(f"{self.section}.{key} does not apply: there is no date column")
            return None
        options = {cell: parsing.readings(cell) for cell in self.cells[column]}
        orders = [self.keys.date_order] if self.keys.date_order else ["day-first", "month-first"]
        for cell, found in options.items():
            if "any" not in found and not (orders := [each for each in orders if each in found]):
                what = "has its day and month in another order" if found else "is not a date"
                raise self._bad_cell(column, cell, what)
        for cell, found in options.items():
            if len({found.get(order) for order in orders}) > 1:
                hint = f'set {self.section}.date_order = "day-first" or "month-first"'
                raise self._bad_cell(column, cell, f"could have its day or its month first; {hint}")
        known = {cell: found.get("any") or found[orders[0]] for cell, found in options.items()}
        return [known[cell] for cell in self.cells[column]]

    def settle(self, keys: Sequence[tuple], rows: Sequence[int]) -> list[int]:
        """The entries to keep, one for each of `keys`. `rows` is the row that each came from."""
        kept: dict[tuple, int] = {}
        for entry, key in enumerate(keys):
            if key in kept and self.keys.duplicates is None:
                raise self._duplicate(key, rows[kept[key]], rows[entry])
            if key not in kept or self.keys.duplicates == "last":
                kept[key] = entry
        if len(kept) < len(keys):
            self.note(f"kept the {self.keys.duplicates} of {len(keys) - len(kept)} duplicate(s)")
        return list(kept.values())

    def _duplicate(self, key: tuple, first: int, second: int) -> InputError:
        hint = f'set {self.section}.duplicates = "first" or "last"'
        for column in self.unused:
            cell = self.cells[column][first]
            if cell != self.cells[column][second] and not parsing.split_number(cell):
                where = f'{{ "{self.headers[column]}" = "{cell}" }}'
                hint = f"choose with {self.section}.where = {where}, or {hint}"
                break
        place = (
            f"rows {self.rows[first]} and {self.rows[second]}" if first != second else "two columns"
        )
        return self.error(f"{key[0]} is quoted twice, in {place}; {hint}")
