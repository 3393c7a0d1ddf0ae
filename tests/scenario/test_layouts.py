"""Market files as people save them. All the data here is made up."""

import tomllib
import zipfile
from datetime import date
from pathlib import Path

import polars as pl
import pytest
import xlsxwriter
from helpers import changed, shared
from pytest import approx

import backtest
from backtest import InputError

PRICED = {
    "model": {"kind": "gaussian-copula", "correlation": 0.3},
    "tranche": [{"attach": 0, "detach": 0.3}],
}


def contracts(content, file="file.csv", **keys):
    """Each contract's lowest quote."""
    if content is not None:
        Path(file).write_text(content, encoding="utf-8")
    found = backtest.inspect(file, **keys).contracts
    return {
        f"{name} {kind}": level
        for name, kind, level in found.select("contract", "quoted_as", "lowest").rows()
    }


TWO = {"Oak Co 5y spread": 0.012, "Yew 5y spread": 0.03}


@pytest.mark.parametrize(
    "content",
    [
        "Name,Bid,Ask\nOak Co,118,122\nYew,290,310",
        "Name,5Y Bid,5Y Mid,5Y Ask\nOak Co,100,120,122\nYew,290,300,400",
        "Date,Oak Co Bid,Oak Co Ask,Oak Co Recovery,Yew Mid\n2020-01-02,118,122,40,300",
        ",Name,5Y\n0,Oak Co,120\n1,Yew,300",
        "Unnamed: 0,Date,Oak Co,Yew,Average,Index,Total\n7,2020-01-02,120,300,210,205,420",
        "Name,5Y\n,%\nOak Co,1.2\nYew,3",
        "Name,5Y,,Name,Weight\nOak Co,120,,Fir,1\nYew,300,,Elm,2\n,,,Ash,3",
        "Date,Oak Co,,Date,Yew\n2020-01-02,120,,2020-01-03,300",
        "Name,5Y,,,\nOak Co,120,a,b,c\nYew,300,a,b,c",
        "Name,5Y\nOak\xa0 Co,１２０\nYew\u200b,300\nSource: made up",
        "Date,Oak Co,Yew,Remarks\n,(mid),(EUR)\n2020-01-02,120,300,checked\nTotal,120,300",
        "Date,Oak Co,Yew\n43832,120,300",
    ],
)
def test_names(content):
    assert contracts(content) == approx(TWO)


@pytest.mark.parametrize(
    ("content", "wanted"),
    [
        ("Date,HY21_15_25_price\n2020-01-02,90", {"15-25% series 21 price": 0.9}),
        ("Date,CDX 0 3 upfront 7Y\n2020-01-02,40", {"0-3% 7y upfront": 0.4}),
        ("Date,S9 V2 2.4-6.5% spread\n2020-01-02,400", {"2.4-6.5% series 9 spread": 0.04}),
        ("Date,Index Price\n2020-01-02,104", {"index price": 1.04}),
        ("Date,Index Bid,Index Ask,Index Last\n2020-01-02,50,52,70", {"index spread": 0.0051}),
        (
            "Tranche,Mid\n0-3%,30\n3-6%,120\nIndex,40",
            {"0-3% upfront": 0.3, "3-6% spread": 0.012, "index spread": 0.004},
        ),
        (
            "Date,Tranche,Upfront,Coupon\n2020-01-02,0-3%,30,500\n2020-01-02,3-7%,,100",
            {"0-3% upfront": 0.3},
        ),
    ],
)
def test_quotes(content, wanted):
    assert contracts(content) == approx(wanted)


@pytest.mark.parametrize(
    "header", ["9_15_30_spread", "2,4-6,5 spread", "0-3 spread 5Y 7Y", "3 spread", "7-3 upfront"]
)
def test_a_header_is_parsed_whole_or_refused(header):
    with pytest.raises(InputError, match="must name two strikes, at most one tenor"):
        contracts(f"Date;Index;{header}\n2020-01-02;50;300", holds="quotes")


def test_a_key_is_never_ignored_and_a_refusal_says_what_was_skipped():
    assert contracts("Date,Bid,Ask,Mine\n2020-01-02,1,2,300", columns={"spread": "Mine"}) == {
        "file 5y spread": 0.03
    }
    with pytest.raises(InputError, match=r"pool.columns.recovery does not apply"):
        contracts("Date,Oak,Yew\n2020-01-02,120,300", columns={"recovery": "Yew"})
    with pytest.raises(
        InputError, match=r"pool.columns.spread \(before this, it skipped 1 title row"
    ):
        contracts("Closing levels\nName,Sector\nOak,1\nYew,2")


@pytest.mark.slow
@pytest.mark.parametrize("file", [["oak.csv", "yew.csv"], "*.csv"])
def test_a_file_per_name(file):
    for name, mid in (("oak", 120), ("yew", 300)):
        Path(f"{name}.csv").write_text(f"Date,Bid,Mid,Ask,Recovery\n2020-01-02,1,{mid},999,30")
    scenario = changed(
        PRICED | {"pool": {"file": file}}, strategy=[{"kind": "unhedged"}], simulation__paths=5
    )
    assert backtest.risk(scenario)["names"].select("name", "spread").rows() == [
        approx(("oak", 0.012)),
        approx(("yew", 0.03)),
    ]
    results = backtest.run(scenario, "out")
    assert backtest.price(results.folder / "resolved.toml").equals(backtest.price(scenario))


def test_a_workbook_reads_as_it_shows():
    with xlsxwriter.Workbook("book.xlsx") as book:
        sheet, percent = book.add_worksheet("Quotes"), book.add_format({"num_format": "0.0%"})
        sheet.merge_range("A1:E1", "Closing levels")
        sheet.write_row("A2", ["Date", "Name", "Tenor", "Spread (%)", "Recovery (%)"])
        sheet.merge_range("A3:A4", 43832)
        sheet.merge_range("B3:B4", "Oak")
        sheet.write_column("C3", ["3Y", "5Y"])
        sheet.write_column("D3", [0.01, 0.012], percent)
        sheet.write_column("E3", [0.25, 0.25], percent)
        book.add_worksheet("Far").write("XFD1048576", 1)
    keys = {"file": "book.xlsx", "sheet": "quotes"}
    assert contracts(None, **keys) == approx({"Oak 3y spread": 0.01, "Oak 5y spread": 0.012})
    assert backtest.inspect(**keys).dates == [date(2020, 1, 2)]
    whole = changed(PRICED | {"pool": keys}, tranche__detach=1)
    assert backtest.risk(whole)["names"]["jump_to_default"][0] == approx(-0.75, abs=1e-6)


def test_an_error_cell_is_named():
    with xlsxwriter.Workbook("book.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_column("A1", ["Name", "Oak", "Yew"])
        sheet.write_column("B1", ["5Y", 120])
        sheet.write_formula("B3", "=1/0", None, "#DIV/0!")
    with pytest.raises(InputError, match="row 3, column '5Y': '#DIV/0!' is a spreadsheet's error"):
        backtest.inspect("book.xlsx")


@pytest.mark.slow
def test_a_small_file_that_unpacks_to_too_many_cells_is_refused():
    pl.DataFrame({"Name": ["A"], "5Y": [100]}).write_excel("small.xlsx")
    with (
        zipfile.ZipFile("small.xlsx") as small,
        zipfile.ZipFile("large.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as large,
    ):
        for name in small.namelist():
            rows = b"<row>" + b"<c></c>" * 1000 + b"</row>"
            large.writestr(
                name, small.read(name).replace(b"</sheetData>", rows * 11_000 + b"</sheetData>")
            )
    pl.select(a=pl.zeros(6_000_000, pl.Int8), b=pl.zeros(6_000_000, pl.Int8)).write_parquet(
        "large.parquet"
    )
    for file in ("large.xlsx", "large.parquet"):
        with pytest.raises(InputError, match="unpacks to more than the limit of 10,000,000 cells"):
            backtest.inspect(file)


def test_inspect_shows_the_reading_and_lines_that_repeat_it(cli):
    Path("names.csv").write_text(
        "Date,Oak,Yew\n2020-01-02,120,300\n2020-01-03,,30\n2020-01-06,121,300"
    )
    status, out, err = cli("inspect", "names.csv")
    text = " ".join(out.split())
    assert status == 0
    assert (
        "names, a column per name; 3 date(s), 2020-01-02 to 2020-01-06 Units: bp in Oak, Yew"
        in text
    )
    assert "Oak 5y spread 2 2020-01-02 2020-01-06 120.00 bp 121.00 bp" in text
    assert "gap 1 2020-01-03 Oak 5y spike 1 2020-01-03 Yew 5y" in text
    assert "to be in bp" in err
    keys = tomllib.loads(out.partition("For a scenario:")[2])["pool"]
    assert keys == {"file": "names.csv", "tenor": 5, "unit": "bp"}
    assert backtest.inspect(**keys).notes == []


@pytest.mark.parametrize(
    ("file", "holds", "count"),
    [
        ("cdx-on-the-run-2015-2024", "quotes", 1),
        ("itraxx8-2007-2008-tranches", "quotes", 6),
        ("bloomberg-wide", "names", 8),
    ],
)
def test_inspect_tells_real_files_apart(file, holds, count):
    found = backtest.inspect(shared(f"market/{file}.csv"))
    assert (found.holds, len(found.contracts)) == (holds, count)


def test_a_scenario_that_is_not_utf8_warns(saved):
    file = saved(changed(PRICED | {"pool": {"size": 2, "spread": "1%"}}, title="Société"))
    file.write_bytes(file.read_text("utf-8").encode("cp1252"))
    with pytest.warns(backtest.BacktestWarning, match="scenario.toml is not UTF-8"):
        backtest.price(backtest.load(file).set({"pool.size": 3}))
