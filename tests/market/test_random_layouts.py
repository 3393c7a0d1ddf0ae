"""One made-up market, written in random layouts, spellings and units, must always read the same.

Set LAYOUT_SEEDS to try more than the quick set.
"""

import csv
import io
import os
import random
from datetime import date, timedelta
from pathlib import Path

import pytest
import xlsxwriter
from pytest import approx

from backtest import InputError
from backtest.market.files.keys import QuotesKeys, TableKeys
from backtest.market.files.names import read_names
from backtest.market.files.table import open_tables
from backtest.market.reading import read_index

SEEDS = range(int(os.environ.get("LAYOUT_SEEDS", 150)))
DAYS = [date(2024, 3, 11) + timedelta(days) for days in range(4)]
NAMES = {"Alder": 0.011, "Birch Co": 0.02, "Cedar": 0.0155}
TRANCHES = {None: 0.0055, (0, 3): 0.35, (3, 7): 0.03, (7, 15): 0.012}
# A refusal is right only if the file leaves that open, and it must name the key that settles it.
OPEN_QUESTIONS = {"unit": "could be in more than one unit", "decimal": "the decimal mark"}


def level(base, day, tenor):
    return round(base * (1 + DAYS.index(day) / 20) * (1 + (tenor - 5) / 10), 6)


class Writer:
    """The choices of one seed."""

    def __init__(self, seed):
        self.rng = random.Random(seed)
        self.pick = self.rng.choice
        self.format = self.pick(["csv", "csv", "semicolons", "tabs", "xlsx", "xlsx 1904"])
        self.unit = self.pick(["bp", "percent", "decimal"])
        self.says_unit = self.pick(["key", "cell", "nothing"])
        self.keys = {"unit": self.unit} if self.says_unit == "key" else {}
        self.date_style = self.pick(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d-%b-%y", "serial"])
        self.tenor_style = self.pick(["{}Y", "{}y", "{} Yr", "{} years"])
        self.date_word = self.pick(["Date", "DATE", "Dates", "As of", "Trade Date"])
        self.name_word = self.pick(["Name", "Ticker", "Issuer", "Reference Entity"])

    def number(self, value, suffix=""):
        if self.format.startswith("xlsx") and not suffix:
            return round(value, 8)
        text = f"{value:.8g}"
        return (text.replace(".", ",") if self.format == "semicolons" else text) + suffix

    def spread(self, value):
        suffix = {"bp": " bp", "percent": "%", "decimal": ""}[self.unit] * (
            self.says_unit == "cell"
        )
        return self.number(value * {"bp": 1e4, "percent": 100, "decimal": 1}[self.unit], suffix)

    def day(self, day, in_header=False):
        if self.date_style != "serial":
            return day.strftime(self.date_style)
        zero = date(1904, 1, 1) if self.format == "xlsx 1904" else date(1899, 12, 30)
        return day.isoformat() if in_header else (day - zero).days

    def tenor(self, years):
        return self.tenor_style.format(years)

    def save(self, rows):
        if self.rng.random() < 0.3:  # a table alongside, which may be the longer
            width = max(map(len, rows))
            rates = [[f"{months}M", self.number(4.25)] for months in range(1, self.pick([3, 20]))]
            rows = [*rows, *[[]] * len(rates)]
            start = next(n for n, row in enumerate(rows) if self.is_body(row))
            side = [[]] * start + rates + [[]] * len(rows)
            rows = [
                [*row, *[""] * (width + 1 - len(row)), *more]
                for row, more in zip(rows, side, strict=False)
            ]
        if self.rng.random() < 0.4:
            rows = [["Closing levels"], *[[]] * self.pick([0, 1]), *rows]
        if self.rng.random() < 0.3:
            rows = [*rows, [], ["Source: made up"]]
        if self.format.startswith("xlsx"):
            with xlsxwriter.Workbook("file.xlsx", {"date_1904": "1904" in self.format}) as book:
                if self.rng.random() < 0.4:
                    book.add_worksheet("Read me").write("A1", "The quotes are on the next sheet.")
                sheet = book.add_worksheet("Quotes")
                style = book.add_format({"num_format": self.pick(["General", "0.00_%", "0.00_)"])})
                for number, row in enumerate(rows):
                    sheet.write_row(number, 0, row, style)
            return Path("file.xlsx")
        text = io.StringIO()
        separator = {"csv": ",", "semicolons": ";", "tabs": "\t"}[self.format]
        width = max(map(len, rows)) * self.pick([0, 1])
        rows = [[*row, *[""] * (width - len(row))] for row in rows]
        csv.writer(text, delimiter=separator).writerows(rows)
        Path("file.csv").write_bytes(
            text.getvalue().encode(self.pick(["utf-8", "utf-8-sig", "utf-16"]))
        )
        return Path("file.csv")

    def is_body(self, row):
        return any(cell is self.first_value for cell in row)

    def quote(self, value):
        cell = self.spread(value)
        vars(self).setdefault("first_value", cell)
        return cell


def long_names(w):
    head = [w.date_word, w.name_word, "Tenor", w.pick(["Spread", "Mid", "Par Spread", "Quote"])]
    rows = [
        [w.day(day), name, w.tenor(tenor), w.quote(level(base, day, tenor))]
        for day in DAYS
        for name, base in NAMES.items()
        for tenor in (3, 5)
    ]
    order = w.rng.sample(range(4), 4)
    return [[row[place] for place in order] for row in [head, *rows]], DAYS, (3, 5)


def by_tenor(w):
    tenors = (3, 5, 10)
    heads = w.pick([list(map(w.tenor, tenors)), list(tenors), [f"Spread{t}y" for t in tenors]])
    rows = [[n, *(w.quote(level(base, DAYS[0], t)) for t in tenors)] for n, base in NAMES.items()]
    return [[w.pick([w.name_word, ""]), *heads], *rows], [None], tenors


def tenors_over_sides(w):
    upper = ["", w.tenor(5), "", w.tenor(10), ""]
    lower = [w.name_word, *["Bid", w.pick(["Ask", "Offer"])] * 2]
    rows = [
        [name, *(w.quote(level(base, DAYS[0], t) + gap) for t in (5, 10) for gap in (-2e-4, 2e-4))]
        for name, base in NAMES.items()
    ]
    return [upper, lower, *rows], [None], (5, 10)


def by_name(w):
    label = w.pick(["{}", "{} 5Y", "{} CDS USD SR 5Y Corp", "{} SNR 5Y - CDS PREM. MID"])
    labels = [label.format(name) for name in NAMES]
    head = w.pick(
        [
            [[w.pick([w.date_word, ""]), *labels]],
            [
                ["Name", *labels],
                ["Code", "A5(SM)", "B5(SM)", "C5(SM)"],
                ["CURRENCY", "E", "E", "E"],
            ],
            [["", *labels], [w.date_word, *["PX_LAST"] * 3]],
        ]
    )
    w.date_style = (
        w.date_style if head[-1][0] == w.date_word else w.date_style.replace("serial", "%Y%m%d")
    )
    rows = [[w.day(day), *(w.quote(level(b, day, 5)) for b in NAMES.values())] for day in DAYS]
    return [*head, *rows], DAYS, (5,)


def date_beside_each_name(w):
    gap = [""] * w.pick([0, 1])
    w.date_style = w.date_style.replace("serial", "%Y-%m-%d")
    later = w.pick([[w.date_word] * 2, [f"{w.date_word}.1", f"{w.date_word}.2"], ["", ""]])
    blocks = []
    for word, (name, base) in zip([w.date_word, *later], NAMES.items(), strict=True):
        days = w.rng.sample(DAYS, len(DAYS))  # so that rows do not line up
        blocks.append([[word, name], *([w.day(d), w.quote(level(base, d, 5))] for d in days)])
    return [[*a, *gap, *b, *gap, *c] for a, b, c in zip(*blocks, strict=True)], DAYS, (5,)


def dates_across(w):
    head = [w.pick([w.name_word, ""]), *(w.day(day, in_header=True) for day in DAYS)]
    rows = [[name, *(w.quote(level(b, day, 5)) for day in DAYS)] for name, b in NAMES.items()]
    return [head, *rows], DAYS, (5,)


def read_or_refused(writer, read):
    try:
        return read()
    except InputError as error:
        is_open = {"unit": not writer.keys, "decimal": writer.format == "semicolons"}
        for key, question in OPEN_QUESTIONS.items():
            if is_open[key] and question in str(error) and f".{key}" in str(error):
                writer.keys[key] = {"unit": writer.unit, "decimal": ","}[key]
                return read_or_refused(writer, read)
        raise


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_names(seed):
    writer = Writer(seed)
    layouts = [
        long_names,
        by_tenor,
        tenors_over_sides,
        by_name,
        date_beside_each_name,
        dates_across,
    ]
    rows, days, tenors = writer.pick(layouts)(writer)
    path = writer.save(rows)

    def read():
        return read_names(open_tables(path, TableKeys(file=path.name, **writer.keys), "pool", []))

    quotes = read_or_refused(writer, read).quotes
    assert {row[:3]: row[3] for row in quotes["date", "name", "tenor", "level"].rows()} == approx(
        {
            (day, name, tenor): level(base, day or DAYS[0], tenor)
            for day in days
            for name, base in NAMES.items()
            for tenor in tenors
        }
    )


def label(w, strikes):
    return w.index_word if strikes is None else w.strike_style.format(*strikes)


def cell(w, strikes, day, tenor=5):
    value = level(TRANCHES[strikes], day, tenor)
    return w.number(100 * value, "%") if strikes == (0, 3) else w.quote(value)


def by_contract(w):
    forms = {None: "", (0, 3): " upfront", (3, 7): " spread", (7, 15): " Spread"}
    head = [w.date_word, *(label(w, strikes) + form for strikes, form in forms.items())]
    return [head, *([w.day(d), *(cell(w, s, d) for s in TRANCHES)] for d in DAYS)], DAYS, [None]


def by_tranche(w):
    rows = [[w.date_word, w.pick(["Tranche", "Strikes"]), "Upfront", "Running"]]
    for day in DAYS:
        for strikes in TRANCHES:
            pair = (
                [cell(w, strikes, day), w.spread(0.05)]
                if strikes == (0, 3)
                else ["", cell(w, strikes, day)]
            )
            rows.append([w.day(day), label(w, strikes), *pair])
    return rows, DAYS, [None]


def tranches_by_tenor(w):
    tenors = (5, 7)
    w.unit, w.says_unit, w.keys = "bp", "nothing", {}
    head = [w.pick(["Tranche", ""]), *w.pick([tenors, map(w.tenor, tenors)])]
    rows = [[label(w, s), *(cell(w, s, DAYS[0], t) for t in tenors)] for s in TRANCHES]
    return [head, *rows], [None], tenors


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_index_and_tranches(seed):
    writer = Writer(seed)
    writer.index_word = writer.pick(["Index", "CDX.NA.IG", "iTraxx Europe"])
    writer.strike_style = writer.pick(["{}-{}%", "{}%-{}%", "{} - {}%"])
    rows, days, tenors = writer.pick([by_contract, by_tranche, tranches_by_tenor])(writer)
    path = writer.save(rows)
    data = read_or_refused(
        writer, lambda: read_index([path], QuotesKeys(file=path.name, **writer.keys), [])
    )
    quotes = data.quotes["date", "detach", "tenor", "kind", "level"].rows()
    assert {row[:4]: row[4] for row in quotes} == approx(
        {
            (day, s and s[1] / 100, tenor, "upfront" if s == (0, 3) else "spread"): level(
                base, day or DAYS[0], tenor or 5
            )
            for day in days
            for s, base in TRANCHES.items()
            for tenor in tenors
        }
    )
