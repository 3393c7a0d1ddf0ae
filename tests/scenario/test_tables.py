"""The reader of market tables."""

import csv
import io
from contextlib import suppress
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from helpers import changed, shared
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pytest import approx

import backtest
from backtest import InputError
from backtest.market.files.keys import QuotesKeys, TableKeys
from backtest.market.files.names import read_names
from backtest.market.files.table import open_tables
from backtest.market.files.tranches import read_quotes

ONE_FOLDER = settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=150)


def read(content, notes=None, **keys):
    Path("file").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_names(
        open_tables(Path("file"), TableKeys(**keys), "pool", [] if notes is None else notes)
    )


@pytest.mark.slow
@ONE_FOLDER
@given(
    spreads=st.lists(
        st.lists(st.integers(2100, 900_000), min_size=2, max_size=2), min_size=2, max_size=5
    ),
    separator=st.sampled_from(",;\t|"),
    comma=st.booleans(),
    style=st.sampled_from(["{:.2f}", "{:,.2f}", "{:.2f} bps", "percent"]),
    tenor=st.sampled_from(["{}Y", "{} Yr", "Spread{}y", "SPREAD_{}Y", "{} years"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n"]),
    long=st.booleans(),
    title=st.booleans(),
    gap=st.sampled_from([None, "", "#N/A N/A"]),
)
def test_any_layout_reads_as_what_was_written(
    spreads, separator, comma, style, tenor, encoding, line_end, long, title, gap
):
    def cell(bp):
        text = f"{bp / 100:.4f}%" if style == "percent" else style.format(bp)
        return gap if np.isnan(bp) else text.translate({44: ".", 46: ","}) if comma else text

    names, bp = [f"Société {n}" for n in range(len(spreads))], np.array(spreads) / 100
    if gap is not None:
        bp[0, 0] = np.nan
    rows = [["NAME", tenor.format(3), tenor.format(5)]]
    rows += [[name, *map(cell, each)] for name, each in zip(names, bp, strict=True)]
    if long:
        pairs = ((r[0], t, c) for r in rows[1:] for t, c in zip(("3Y", "60M"), r[1:], strict=True))
        rows = [["Ticker", "Tenor", "Spread"], *pairs]
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator=line_end).writerows(
        [["Closing quotes"], []] * title + rows[:2] + [[]] + rows[2:]
    )
    found = read(text.getvalue().encode(encoding))
    assert (found.names, found.tenors) == (tuple(names), (3, 5))
    assert 1e4 * found.levels[0] == approx(bp, nan_ok=True)


CELLS = ["", "Name", "Date", "5Y", "Tenor", "Spread", "Recovery", "Index", "0-3 upfront", "Attach"]
CELLS += [
    "Detach",
    "A",
    "a",
    "50",
    "-1",
    "1,5",
    "0.4",
    "1e999",
    "40%",
    "2020-01-02",
    "1/2/2020",
    '"',
]


@ONE_FOLDER
@given(
    st.lists(st.lists(st.sampled_from(CELLS), max_size=4).map(";".join), max_size=5).map("\n".join)
    | st.binary(max_size=60)
)
def test_nonsense_is_read_or_refused_and_never_crashes(content):
    with suppress(InputError):
        assert not np.isinf(read(content).levels).any()
    with suppress(InputError):
        keys = QuotesKeys(file="file")
        assert read_quotes(open_tables(Path("file"), keys, "quotes", []), keys).quotes.height


@pytest.mark.parametrize("write", ["write_excel", "write_parquet"])
def test_typed_files_keep_their_dates_and_digits(write):
    days, buffer = [date(2020, 1, 2), date(2020, 1, 3)], io.BytesIO()
    getattr(pl.DataFrame({"Day": days, "A": [0.00123456789012, None], "B": 0.02}), write)(buffer)
    found = read(buffer.getvalue())
    assert (found.dates, found.names) == (tuple(days), ("A", "B"))
    assert found.levels.ravel() == approx(
        [0.00123456789012, 0.02, np.nan, 0.02], 1e-13, nan_ok=True
    )


@pytest.mark.parametrize(
    ("content", "key", "value", "first"),
    [
        ("Name,5Y\nA,1.5\nB,2.5", "unit", "percent", 0.015),
        ("Date,A\n01/02/2020,50\n01/01/2020,60", "date_order", "day-first", 0.006),
        ("Name,5Y\nA,50\na,60", "duplicates", "last", 0.006),
        ("Name,Tier,5Y\nA,SUB,90\nA,SNR,60", "where", {"tier": "snr"}, 0.006),
        ("Name;5Y\nA;1,036\nB;2,500", "decimal", ".", 0.1036),
        ("Name,Recovery,5Y\nA,500,60\nB,100,50", "ignore_columns", ["Recovery"], 0.006),
        ("Name,Ask\nA,60", "columns", {"spread": "Ask"}, 0.006),
    ],
)
def test_an_ambiguity_names_the_key_that_settles_it(content, key, value, first):
    with pytest.raises(InputError, match=f"pool.{key}"):
        read(content)
    assert read(content, **{key: value}).levels[0, 0, 0] == approx(first)


def test_nothing_is_skipped_or_guessed_in_silence():
    read("Quotes\nName,Sector,Spread\nSociété,Banks,50\nB,Oil,60".encode("cp1252"), notes := [])
    for said in ("cp1252", "1 title row", "to be in bp", "took 5 years", "column(s) Sector"):
        assert any(said in note.text for note in notes), said


@pytest.mark.parametrize("last", ["Total,151", "AVERAGE:,75.5"])
def test_a_summary_row_is_no_name(last):
    with pytest.raises(InputError, match=r"row 4.*sums up the other rows"):
        read(f"Name,5Y\nA,60\nB,91\n{last}")
    assert read("Name,5Y\nA,60\nB,91\nTotal,33").names == ("A", "B", "Total")


@pytest.mark.parametrize("header", ["3-7 spread", "Mezz 3 7 Spread", "S9 3% to 7% spread"])
def test_strikes_in_a_header(header):
    Path("file").write_text(f"Date,{header}\n2024-03-13,250")
    keys = QuotesKeys(file="file")
    (series,) = read_quotes(
        open_tables(Path("file"), keys, "model.quotes", []), keys
    ).quotes.to_dicts()
    assert (series["attach"], series["detach"], series["kind"]) == (0.03, 0.07, "spread")


def test_a_bad_cell_is_named_by_row_and_column():
    with pytest.raises(InputError, match="row 4, column '5Y': '6O' is not a number"):
        read("Name,5Y\nA,50\n\nB,6O")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "keys", "size"),
    [
        ("cdx9-2007-12-17-names.csv", {}, 125),
        ("itraxx-2022-12-05-names.csv", {}, 125),
        ("markit-layout.csv", {"where": {"Tier": "SNRFOR"}}, None),
        ("bloomberg-wide.csv", {"date": "2024-01-02"}, 8),
        ("cdx9-history-2006-2012.xlsx", {"date": "2007-09-20"}, 50),
        ("cdx-nine-days-names.csv", {"date": "2024-11-19", "ignore_columns": ["Recovery"]}, 125),
    ],
)
def test_real_names_files(file, keys, size):
    pool = {"file": str(shared(f"market/{file}")), **keys}
    keys = {
        "model__correlation": 0.3,
        "tranche": [{"attach": 0, "detach": 0.1}],
        "strategy__1": None,
    }
    held = backtest.hedge(changed("copula-desk", pool=pool, **keys))
    assert len(held) == size or (size is None and len(held) > 1)
    assert held["ratio"].min() > 0
