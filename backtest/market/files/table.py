"""This module reads a market file's columns, and notes whatever is skipped or inferred."""

import re
from collections.abc import Collection, Hashable, Sequence
from datetime import date
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from backtest.arrays import Array
from backtest.caching import cached_property
from backtest.errors import InputError
from backtest.inputs.values import UNITS, listed, nearest, tenor_years, tidy
from backtest.market.files import own_dates, parsing
from backtest.market.files.cells import read_cells
from backtest.market.files.headings import UNIT_IN_HEADER, Heading, heading, word
from backtest.market.files.keys import TableKeys, TradesKeys
from backtest.market.files.layout import DATE_WORDS, Hints, Rectangle, rectangles
from backtest.market.files.sheets import Cells
from backtest.notes import Note, Topic

_NO_HEADER = re.compile(r"|unnamed\d*|column\d+|no|row|id")
_ERROR_CELL = re.compile(r"#(REF!|NAME\?|VALUE!|DIV/0!|NUM!|NULL!|SPILL!|N/A)")


class Reading(NamedTuple):
    """This class holds a file, the keys of the scenario's `section` for it, and the run's notes."""

    path: Path
    keys: TableKeys
    section: str
    notes: list[Note]


def open_tables(
    path: Path, keys: TableKeys, section: str, notes: list[Note], may_be_list: bool = False
) -> list["Table"]:
    """Return the file's table, with any beside it that have their own dates for further series.

    If it `may_be_list`, one column of names is a table too.
    """
    said: list[str] = []
    cells = read_cells(path, keys, section, notes)
    named_in_keys = [header for role, header in keys.columns or () if role != "date"]
    hints = Hints(
        has_series=not isinstance(keys, TradesKeys),
        of_rows=set(map(word, [*named_in_keys, *(keys.ignore_columns or ())])),
        may_be_list=may_be_list,
    )
    try:
        first, *beside = rectangles(cells.rows, bool(cells.separator), hints, said.append)
    except ValueError as error:
        raise InputError(f"{path.name}: {error}") from None
    chosen = [first]
    for other in beside:
        seen = {word(header) for table in chosen for header in table.headers[1:]}
        is_dated = word(other.headers[0]) in DATE_WORDS and word(first.headers[0]) in DATE_WORDS
        if is_dated and seen.isdisjoint(map(word, other.headers[1:])):
            chosen.append(other)
        else:
            named = listed(other.headers) if any(other.headers) else "by nothing"
            said.append(f"left out a second table alongside, headed {named}")
    if len(chosen) == 1:
        return [Table(Reading(path, keys, section, notes), first, cells, said)]
    said.append(f"took {len(chosen)} tables side by side, each with its own dates")
    ignored = set(map(word, keys.ignore_columns or ()))
    wanted = [own for own in chosen if not ignored.issuperset(map(word, own.headers[1:]))]
    return [
        Table(Reading(path, _keys_for(own, chosen, keys), section, notes), own, cells, said)
        for own in wanted or chosen
    ]


def _keys_for(own: Rectangle, tables: Sequence[Rectangle], keys: TableKeys) -> TableKeys:
    """Return the keys without the columns that only the other `tables` of its file have."""
    elsewhere = {word(header) for table in tables for header in table.headers}
    elsewhere -= set(map(word, own.headers))
    ignored = [header for header in keys.ignore_columns or () if word(header) not in elsewhere]
    roles = [(role, header) for role, header in keys.columns or () if word(header) not in elsewhere]
    return keys.model_copy(update={"ignore_columns": ignored, "columns": roles})


class Table:
    """A table reads the columns of one market file, and tracks which of them have been used.

    `cells` holds a tuple per column, and `rows` each row's number in the file.
    """

    def __init__(
        self, reading: Reading, rectangle: Rectangle, cells: Cells, said: list[str]
    ) -> None:
        path, keys, section, notes = reading
        self.path = path
        self.keys = keys
        self.section = section
        self.headers = rectangle.headers
        self.units: dict[str, str] = {}  # by header, as they were read
        self.inferred: dict[str, str | float] = {}  # the keys that would say what was assumed
        self.idle_keys: dict[str, InputError] | None = None  # see `refuse_key`
        self._separator = cells.separator
        self._day_zero = cells.day_zero
        self._notes = notes
        self._said: list[str] = []
        self._roles = dict(keys.columns or ())  # those not yet asked for
        for text in said:
            self.note(Topic.FILE_LAYOUT, text)
        self.ignored = {self.column(name, "ignore_columns") for name in keys.ignore_columns or ()}
        self.used = set(self.ignored)
        body = list(zip(rectangle.numbers, rectangle.rows, strict=True))
        every = body
        self.chosen_by: set[int] = set()  # the columns that `where` names
        for name, wanted in keys.where or ():
            column = self.column(name, "where")
            self.used.add(column)
            self.chosen_by.add(column)
            kept = [
                (n, row) for n, row in body if row[column].casefold() == tidy(wanted).casefold()
            ]
            if not kept:
                hint = nearest(wanted, (row[column] for _, row in body))
                raise self.error(f"no row has {name} = {wanted!r}; {hint}")
            body = kept
        if not body:
            raise self.error("it has a header and no rows")
        self.rows = [number for number, _ in body]
        self.cells = list(zip(*(row for _, row in body), strict=True))
        chosen = set(self.rows)
        self.passed_over = [(number, row) for number, row in every if number not in chosen]

    def leave_out_rows(self, numbers: Collection[int]) -> None:
        """Forget the rows that have these numbers in the file."""
        kept = [at for at, number in enumerate(self.rows) if number not in numbers]
        self.rows = [self.rows[at] for at in kept]
        self.cells = [tuple(cells[at] for at in kept) for cells in self.cells]

    def error(self, text: str) -> InputError:
        """Return an error that also says what was skipped or inferred, often the true cause."""
        so_far = f" (before this, it {'; '.join(self._said)})" if self._said else ""
        return InputError(f"{self.path.name}: {text}{so_far}")

    def refuse_key(self, key: str, reason: str) -> None:
        """Refuse a key that does not apply to this table.

        If `idle_keys` is kept, the error only goes there, since another table may need the key.
        """
        error = self.error(f"{self.section}.{key} does not apply: {reason}")
        if self.idle_keys is None:
            raise error
        self.idle_keys[key] = error

    def note(self, topic: Topic, text: str) -> None:
        """Warn of what was done to this table. A later error repeats it, up to any semicolon."""
        self._said.append(text.split("; ")[0])
        self._notes.append(Note(topic, f"{self.path.name}: {text}.", self.path.name))

    def sources(self, rows: pl.Series) -> pl.Series:
        """Return where these of its rows were read, as in "quotes.csv, row 7"."""
        return f"{self.path.name}, row " + pl.Series(self.rows).gather(rows).cast(pl.String)

    @cached_property
    def headings(self) -> list[Heading]:
        return [heading(header) for header in self.headers]

    def leave_out_unheaded(self) -> None:
        """Leave out row numbers and unheaded remarks. Call it once dates and names are found."""
        for column in self.unused:
            header = self.headers[column]
            if _NO_HEADER.fullmatch(word(header)) and self.is_row_numbers(column):
                self.note(
                    Topic.FILE_LAYOUT, f"left out column {column + 1}, which numbers the rows"
                )
            elif not header or word(header).startswith("unnamed"):
                self.note(Topic.FILE_LAYOUT, f"left out column {column + 1}, which has no header")
            else:
                continue
            self.used.add(column)

    def is_row_numbers(self, column: int) -> bool:
        cells = self.cells[column]
        return all(map(str.isdecimal, cells)) and all(int(a) < int(b) for a, b in pairwise(cells))

    def part_of(self, column: int, kept: Sequence[bool]) -> int:
        """Add a column with just the `kept` cells of this one, and return its position."""
        cells = zip(self.cells[column], kept, strict=True)
        self.cells.append(tuple(cell if is_kept else "" for cell, is_kept in cells))
        self.headers = [*self.headers, self.headers[column]]
        self.used |= {column, len(self.headers) - 1}
        return len(self.headers) - 1

    def texts(self, column: int) -> tuple[str, ...]:
        """Return a column's cells, refusing a spreadsheet's errors such as #REF!."""
        for cell in dict.fromkeys(self.cells[column]):
            if _ERROR_CELL.fullmatch(cell):
                raise self.bad_cell(column, cell, "is a spreadsheet's error; mend it")
        return self.cells[column]

    def bad_cell(self, column: int, cell: str, what: str) -> InputError:
        row = self.rows[self.cells[column].index(cell)]
        return self.error(f"row {row}, column {self.headers[column]!r}: {cell!r} {what}")

    def column(self, name: str, key: str) -> int:
        """Return the position of the column that the scenario's `key` calls `name`."""
        for same in (str.casefold, word):
            for position, header in enumerate(self.headers):
                if same(header) == same(tidy(name)):
                    return position
        hint = nearest(name, self.headers)
        raise self.error(f"{self.section}.{key} names no column {name!r}; {hint}")

    @property
    def unused(self) -> list[int]:
        return [column for column in range(len(self.headers)) if column not in self.used]

    def find(self, role: str, *words: str) -> int | None:
        """Return the column that the scenario names for this role, or the first among `words`."""
        if named := dict(self.keys.columns or ()).get(role):
            self._roles.pop(role, None)
            self.used.add(column := self.column(named, "columns"))
            return column
        for wanted in words:
            matches = [c for c, header in enumerate(self.headers) if word(header) == wanted]
            matches = [column for column in matches if column not in self.ignored]
            if len(matches) > 1:
                raise self.error(f"{len(matches)} columns are headed {self.headers[matches[0]]!r}")
            if matches:
                self.used.add(matches[0])
                return matches[0]
        return None

    def finish(self) -> None:
        """Refuse any role in `columns` that was never asked for, and note the unused columns."""
        for role in self._roles:
            raise self.error(f"{self.section}.columns.{role} does not apply to a file laid out so")
        if self.unused:
            self.note(
                Topic.ASSUMPTION,  # one of them may have been meant to count
                f"did not use the column(s) {listed([self.headers[c] for c in self.unused])}",
            )

    @cached_property
    def decimal_mark(self) -> str:
        if self.keys.decimal is not None:
            return self.keys.decimal
        cells = (
            cell for c, cells in enumerate(self.cells) if c not in self.ignored for cell in cells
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
        """Return values as written (rows, columns), and how many of each one's own unit make one.

        Both are NaN where there is none.
        """
        out = np.empty((len(columns), len(self.rows), 2))
        for position, column in enumerate(columns):
            self.used.add(column)
            in_header = UNIT_IN_HEADER.search(self.headers[column])
            stated = None if not in_header else "bp" if in_header[1][0] in "bB" else "percent"
            known = {}
            for cell in dict.fromkeys(self.cells[column]):
                digits, unit = parsing.split_number(cell) or ("", None)
                value = parsing.to_float(digits, self.decimal_mark) if digits else None
                if value is None and not parsing.is_missing(cell):
                    what = "a spreadsheet's error" if _ERROR_CELL.match(cell) else "not a number"
                    hint = f"is {what}; mend it, or see {self.section}.ignore_columns"
                    raise self.bad_cell(column, cell, hint)
                known[cell] = (
                    np.nan if value is None else value,
                    UNITS.get(unit or stated or "", np.nan),
                )
            out[position] = [known[cell] for cell in self.cells[column]]
        return out[:, :, 0].T, out[:, :, 1].T

    def rates(self, columns: Sequence[int], unit: str | None, key: str = "unit") -> Array:
        """Return spreads, or with another `key` upfronts, as decimals of shape (rows, columns)."""
        values, scale = self.numbers(columns)
        bare = np.isnan(scale) & ~np.isnan(values)
        if unit is not None and not bare.any() and (scale[~np.isnan(values)] != UNITS[unit]).any():
            if len(np.unique(scale[~np.isnan(values)])) > 1 or self._cells_have_units(columns):
                raise self.error(f"its own units contradict {self.section}.{key} = {unit!r}")
            self.note(
                Topic.ASSUMPTION,
                f"took {self.section}.{key} = {unit!r} over the unit in the header",
            )
            bare = ~np.isnan(values)
            scale = np.full(scale.shape, np.nan)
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
            self.inferred[key] = unit
            like_prices = key == "unit" and 80 < size.min() <= size.max() < 125
            hint = ', which may also be "price"' if like_prices else ""
            self.note(
                Topic.ASSUMPTION,
                f"took values near {typical:g} to be in {unit}; see {self.section}.{key}{hint}",
            )
        names = {size: name for name, size in UNITS.items()}
        for column, own in zip(columns, scale.T, strict=True):
            stated = own[~np.isnan(own)]
            self.units[self.headers[column]] = (
                names[stated[0]] if len(stated) else unit or "decimal"
            )
        values = values / np.where(bare, UNITS[unit or "decimal"], scale)
        for row, position in zip(*np.nonzero(np.abs(values) > 10), strict=True):
            cell = self.cells[columns[position]][row]
            hint = f"would be over 1000%; check {self.section}.{key}"
            raise self.bad_cell(columns[position], cell, hint)
        return values

    def _cells_have_units(self, columns: Sequence[int]) -> bool:
        cells = {cell for column in columns for cell in self.cells[column]}
        return any((parsing.split_number(cell) or ("", None))[1] for cell in cells)

    def prices(self, columns: Sequence[int]) -> Array:
        """Return prices per 100, as the upfronts that they stand for: (rows, columns)."""
        values, _ = self.numbers(columns)
        for row, position in zip(*np.nonzero((values < 0) | (values > 200)), strict=True):
            raise self.bad_cell(
                columns[position], self.cells[columns[position]][row], "is no price per 100"
            )
        if len(columns) and 0 < np.nanmax(values, initial=0.0) < 2:
            raise self.error(f"the column {self.headers[columns[0]]!r} must hold prices per 100")
        self.units |= {self.headers[column]: "price" for column in columns}
        return 1 - values / 100

    def shares(self, column: int, what: str, below: float = 1.0) -> Array:
        """Return fractions from zero up to `below`. A column with values over one is in percent."""
        values, scale = (parts[:, 0] for parts in self.numbers([column]))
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
            raise self.bad_cell(column, self.cells[column][row], f"is not {what}; {hint}")
        if in_percent:
            self.note(
                Topic.ASSUMPTION, f"took the column {self.headers[column]!r} to be in percent"
            )
        return out

    def tenors(self, column: int) -> Array:
        known = {}
        for cell in dict.fromkeys(self.cells[column]):
            text = cell.replace(",", ".")
            known[cell] = tenor_years(text) or tenor_years(text + "y")
            if not known[cell]:
                raise self.bad_cell(column, cell, 'is not a tenor like "5Y" or "6M"')
        return np.array([known[cell] for cell in self.cells[column]])

    def dates(self) -> list[date] | None:
        """Return each row's date, from the column headed so or else a first column of dates."""
        column = self.find("date", *DATE_WORDS)
        first = int(len(self.headers) > 1 and not self.headers[0] and self.is_row_numbers(0))
        for candidate in (0, first):
            cell = self.cells[candidate][0]
            is_headed = own_dates.mentions_date(self.headers[candidate])
            is_serial = is_headed and parsing.serial_date(cell, self._day_zero)
            if (
                column is None
                and candidate in self.unused
                and (parsing.readings(cell) or is_serial)
            ):
                column = candidate
        return None if column is None else self.dates_in(column)

    def dates_in(self, column: int) -> list[date]:
        known = self.days_of(column)
        if "" in self.cells[column]:
            raise self.bad_cell(column, "", "is not a date")
        return [known[cell] for cell in self.cells[column]]

    def days_of(self, column: int) -> dict[str, date]:
        """Return the date that each filled cell of the column means."""
        self.used.add(column)
        cells = filter(None, dict.fromkeys(self.cells[column]))
        options = {
            cell: parsing.readings(cell) or parsing.serial_date(cell, self._day_zero)
            for cell in cells
        }
        orders = [self.keys.date_order] if self.keys.date_order else ["day-first", "month-first"]
        for cell, dates in options.items():
            if "any" not in dates and not (orders := [order for order in orders if order in dates]):
                what = "has its day and month in another order" if dates else "is not a date"
                raise self.bad_cell(column, cell, what)
        for cell, dates in options.items():
            if len({dates.get(order) for order in orders}) > 1:
                hint = f'set {self.section}.date_order = "day-first" or "month-first"'
                raise self.bad_cell(column, cell, f"could have its day or its month first; {hint}")
        return {cell: dates.get("any") or dates[orders[0]] for cell, dates in options.items()}

    def settle(self, keys: Sequence[tuple[Hashable, ...]], rows: Sequence[int]) -> list[int]:
        """Return the entries to keep, one for each of `keys`.

        `rows` is the row that each came from.
        """
        kept: dict[tuple[Hashable, ...], int] = {}
        for entry, key in enumerate(keys):
            if key in kept and self.keys.duplicates is None:
                raise self._duplicate(key[0], rows[kept[key]], rows[entry])
            if key not in kept or self.keys.duplicates == "last":
                kept[key] = entry
        if len(kept) < len(keys):
            self.note(
                Topic.ASSUMPTION,
                f"kept the {self.keys.duplicates} of {len(keys) - len(kept)} duplicate(s)",
            )
        return list(kept.values())

    def _duplicate(self, what: Hashable, first: int, second: int) -> InputError:
        hint = f'set {self.section}.duplicates = "first" or "last"'
        for column in self.unused:
            cell = self.cells[column][first]
            if cell != self.cells[column][second] and not parsing.split_number(cell):
                where = f'{{ "{self.headers[column]}" = "{cell}" }}'
                hint = f"choose with {self.section}.where = {where}, or {hint}"
                break
        source = (
            "two columns" if first == second else f"rows {self.rows[first]} and {self.rows[second]}"
        )
        return self.error(f"{what} is quoted twice, in {source}; {hint}")
