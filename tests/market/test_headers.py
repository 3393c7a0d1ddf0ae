"""Headers of rates, references and dates, as publishers and desks write them. All is made up."""

from datetime import date
from pathlib import Path

import pytest
from pytest import approx

import backtest
from backtest import InputError
from backtest.market.files.keys import QuotesKeys, TableKeys
from backtest.market.files.names import read_names
from backtest.market.files.rates import read_rates
from backtest.market.files.table import open_tables
from backtest.market.reading import read_index


def written(content, name="file.csv"):
    Path(name).write_text(content, encoding="utf-8")
    return Path(name)


def tables(content, notes=None, **keys):
    notes = [] if notes is None else notes
    return open_tables(written(content), TableKeys(**keys), "pool", notes)


def quotes(*contents, **keys):
    paths = [written(content, f"{number}.csv") for number, content in enumerate(contents)]
    return read_index(paths, QuotesKeys(file="any", **keys), []).quotes


ECB_KEY = "YC.B.U2.EUR.4F.G_N_A.SV_C_YM"


@pytest.mark.parametrize(
    ("headers", "tenors", "is_par"),
    [
        ("DGS3MO,DGS6MO,DGS1", (0.25, 0.5, 1), True),
        ("RIFLGFCM03_N.B,RIFLGFCY01_N.B,RIFLGFCY10_N.B", (0.25, 1, 10), True),
        ("SVENY01,SVENY05,SVENY30", (1, 5, 30), False),
        ("SVENPY01,SVENPY05,SVENPY30", (1, 5, 30), True),
        ("SR_3M,SR_1Y6M,sr_5y", (0.25, 1.5, 5), False),
        (f"{ECB_KEY}.SR_1Y,Spot rate ({ECB_KEY}.SR_2Y),SR_5Y", (1, 2, 5), False),
        ("1 Mo,1.5 Month,5 Yr", (1 / 12, 0.125, 5), True),
        ("BC_6MONTH,BC_1YEAR,BC_10YEAR", (0.5, 1, 10), True),
        ("USSOC Curncy,USSO1F BGN Curncy,USSO5", (0.25, 1.5, 5), True),
        ("USOSFR1Z,USOSFR1,USOSFR10 Curncy", (7 / 365, 1, 10), True),
        ("USGG3M Index,USGG2YR Index,USGG10YR Index", (0.25, 2, 10), True),
        ("1Y swap,2Y swap,5Y swap", (1, 2, 5), True),
        ("Zero 1Y,Zero 2Y,Zero 5Y", (1, 2, 5), False),
    ],
)
def test_a_publishers_rates_are_read_and_recognised(headers, tenors, is_par):
    written(f"observation_date,{headers}\n2021-07-02,1.1,2.2,3.3\n2021-07-05,.,.,.\n")
    found = backtest.inspect("file.csv")
    assert found.holds == "rates"
    assert found.contracts["contract"].to_list() == [f"{tenor:g}y" for tenor in tenors]
    assert found.contracts["lowest"].to_list() == approx([0.011, 0.022, 0.033])
    assert any("taken as zero rates" in note for note in found.notes) == is_par


@pytest.mark.parametrize(
    "content",
    [
        "Note: made up\n\nSeries,Compounding,Mnemonic\nZero-coupon yield,Continuous,SVENYXX\n"
        "Par yield,Coupon-Equivalent,SVENPYXX\n\n"
        "Date,BETA0,SVEN1F04,SVENF02,SVENPY02,SVENPY03,SVENY02,SVENY30,TAU2\n"
        "2021-07-02,9,9,9,9,9,2.5,NA,-999.99",
        "DATE,TIME PERIOD,IF_2Y,PY_2Y,SR_2Y\n2021-07-02,02 Jul 2021,9,9,2.5",
        "DGS2,observation_date\n2.5,2021-07-02",
        "Date,2Y par,2Y zero,2Y forward\n2021-07-02,9,2.5,9",
        "Date,DGS2,DFII5,T10Y2Y,USFS0101\n2021-07-02,2.5,9,9,9",
    ],
)
def test_one_curve_is_taken_from_among_other_columns(content):
    rates = read_rates(tables(content)).quotes
    assert rates.select("tenor", "level").rows() == [approx((2, 0.025))]


def test_published_rates_are_percent_however_low_and_forwards_are_refused():
    low = read_rates(tables("DATE,DGS1MO\n2021-07-02,0.05"))
    assert low.quotes["level"].item() == approx(0.0005)
    with pytest.raises(InputError, match="its columns are Date, SVENF01"):
        read_rates(tables("Date,SVENF01\n2021-07-02,2"))
    with pytest.raises(InputError, match="holds no rates"):
        read_rates(tables("Date,DGS1\n2021-07-02,."))
    assert backtest.inspect(written("Date,1 Yr,5 Yr\n2021-07-02,80,120").name).holds == "names"


def references(frame):
    """Each tranche's reference as it was written, and whether it is a price."""
    rows = (
        frame.drop_nulls("attach").sort("date", "attach").select("reference", "reference_is_price")
    )
    return [
        (round(100 * (1 - level) if is_price else 1e4 * level, 6), is_price)
        for level, is_price in rows.rows()
    ]


@pytest.mark.parametrize(
    "header",
    ["Ref", "Reference", "Ref level", "Index ref", "Delta ref", "RefLvl", "Ref. (pts)", "Idx Ref"],
)
@pytest.mark.parametrize(
    "files",
    [
        ["Date,Index price,0-10 price,{}\n2022-03-01,103,55,103.5"],
        ["Date,Tranche,Price,{}\n2022-03-01,0-10%,55,103.5\n2022-03-01,Index,103,"],
        ["Date,Attach,Detach,Price,{}\n2022-03-01,0,100,103,\n2022-03-01,0,10,55,103.5"],
        ["Date,Tranche,Upfront,{}\n2022-03-01,0-10%,45,103.5", "Date,Price\n2022-03-01,103"],
        [
            "Date,Price\n2022-03-01,103\n2022-06-01,90\n2022-06-02,91",
            "Date,0-10 price,{}\n2022-03-02,55,103.5",
        ],
    ],
)
def test_a_reference_near_the_indexs_price_is_a_price(header, files):
    found = quotes(*(content.format(header) for content in files))
    assert references(found) == [(103.5, True)]
    assert found["attach"].has_nulls()


@pytest.mark.parametrize(
    ("content", "level"),
    [
        ("Date,Tranche,Price,Delta ref\n2022-03-01,Index,103,\n2022-03-01,0-10%,55,420", 420),
        ("Date,Tranche,Price,Ref (bp)\n2022-03-01,Index,100,\n2022-03-01,0-10%,55,99", 99),
        ("Date,Index price,Index spread,0-3 upfront,Ref\n2022-03-01,100.2,96,50,97", 97),
        ("Date,Tranche,Price,Ref\n2022-03-01,15-100%,101,100", 100),
    ],
)
def test_any_other_reference_is_a_spread(content, level):
    assert references(quotes(content)) == [(level, False)]


def test_each_index_and_each_tranche_may_have_its_own_reference():
    both = (
        "Date,Ticker,Tranche,Price,Ref\n"
        "2022-03-01,CDX HY,Index,103,\n2022-03-01,CDX IG,Index,101,\n"
        "2022-03-01,CDX HY,0-10%,55,103.5\n2022-03-01,CDX IG,0-3%,60,70"
    )
    assert references(quotes(both, index="CDX.NA.HY")) == [(103.5, True)]
    assert references(quotes(both, index="CDX.NA.IG")) == [(70, False)]
    wide = (
        "Date,Index price,0-10 price,0-10 ref,10-15 price,10-15 ref\n2022-03-01,103,55,104,90,102"
    )
    assert references(quotes(wide)) == [(104, True), (102, True)]


ROWS = "2022-03-01,110,2022-03-02,210\n2022-03-02,120,2022-03-03,220\n2022-03-03,130,,\n"
OWN_DATES = {("Oak", 1): 110, ("Oak", 2): 120, ("Oak", 3): 130, ("Yew", 2): 210, ("Yew", 3): 220}


def by_day(content, **keys):
    found = read_names(tables(content, **keys)).quotes
    rows = found.select("name", "date", "level").rows()
    return {(name, day.day): round(1e4 * level) for name, day, level in rows}


@pytest.mark.parametrize(
    "header",
    [
        "Date (Oak),Oak,Date (Yew),Yew",
        "Oak Date,Oak,Yew Date,Yew",
        "Date_Oak,Oak,Date_Yew,Yew",
        "OakDate,Spread,YewDate,Spread",
        "Oak date,PX_LAST,Yew date,PX_LAST.1",
        "Date,Oak,Date (Yew),Yew",
        "Date (Oak),Oak,Date,Yew",
        "Dates,Oak,Date.1,Yew",
        "As of,Oak,Trade date,Yew",
        ",Oak,,Yew",
        ",Oak,Date,Yew",
        "Oak,,Yew,",
        "Fecha,Oak,Fecha,Yew",
        "Oak,,Yew,\nDate,Value,Date,Value",
        "Oak,,Yew,\nDate,5Y,Date,Mid",
        "Oak,Oak,Yew,Yew\nDate,Value,Date,Value",
        ",Oak,,Yew\n,PX_LAST,,PX_LAST",
        "Date (Oak),Oak,Date (Yew),Yew\n,bp,,bp",
        "Oak,,Yew,\nDate,,Date,",
        "Date,Spread,Date,Spread\n,Oak,,Yew",
        "Oak.Date,Oak.Spread,Yew.Date,Yew.Spread",
        "Source:,made up\nDate,Oak,Date,Yew",
    ],
)
def test_each_name_keeps_its_own_dates(header):
    assert by_day(f"{header}\n{ROWS}") == OWN_DATES


def test_own_dates_may_be_serial_padded_or_follow_row_numbers():
    header = "Date (Oak),Oak,Date (Yew),Yew\n"
    serial = ROWS.replace("2022-03-0", "4462")
    assert by_day(header + serial) == OWN_DATES
    assert by_day(header + ROWS.replace("130,,", "130,#N/A,#N/A")) == OWN_DATES
    numbered = "".join(f"{number},{row}\n" for number, row in enumerate(ROWS.split()))
    assert by_day(f",{header}{numbered}") == OWN_DATES
    assert set(by_day(header + ROWS, ignore_columns=["Oak"])) == {("Yew", 2), ("Yew", 3)}
    assert ("Next", 3) in by_day(header.replace("Yew", "Next") + ROWS)
    with pytest.raises(InputError, match=r"row 3.*'2022-13-03' is not a date"):
        by_day(header + ROWS.replace("2022-03-03,220", "2022-13-03,220"))


@pytest.mark.parametrize(
    "header",
    [
        "Index date,Index,Tranche date,3-7 spread",
        "Date (Index),Spread,Date (3-7%),Spread",
        ",Index,,3-7 spread",
        "Index,,3-7%,\nDate,Spread,Date,Spread",
    ],
)
def test_each_contract_keeps_its_own_dates(header):
    found = quotes(f"{header}\n{ROWS}")
    assert [day.day for day in found.filter(attach=0.03)["date"]] == [2, 3]
    assert len(found) == 5


def test_a_key_need_apply_to_only_one_of_the_tables():
    content = "Index date,Index,Tranche date,0-3 upfront\n2022-03-01,60,2022-03-02,40"
    found = quotes(content, upfront_coupon="1%", upfront_unit="percent")
    assert [day.day for day in found["date"]] == [1, 2]
    with pytest.raises(InputError, match="quoted_as does not apply"):
        quotes(content, quoted_as="price")


def test_a_contracts_dates_start_no_table():
    content = "Date,Series,{},Index\n2022-03-01,37,2026-12-20,60\n2022-03-02,37,2026-12-20,61"
    for header in ("Maturity date", "Roll date", "Ends"):
        assert quotes(content.format(header))["date"].max() == date(2022, 3, 2)
    long = "Date,Name,Quote date,Spread\n2022-03-01,Oak,2022-02-25,110"
    assert by_day(long) == {("Oak", 1): 110}
