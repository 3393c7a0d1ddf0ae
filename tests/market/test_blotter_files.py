"""Each row of a made-up blotter is read as its writer meant it, or refused by its number."""

import re
from datetime import date
from pathlib import Path

import pytest
import untidy
from pytest import approx

import backtest
from backtest.contracts.identity import ContractId
from backtest.market import families
from backtest.market.families import CROSSOVER, HY, IG, MAIN
from backtest.market.files.keys import TradesKeys
from backtest.market.files.labels import read_label
from backtest.market.files.table import open_tables
from backtest.market.files.trades import read_trades

DECEMBER = date(2029, 12, 20)


def written(headers, *rows):
    """Write a blotter in which each row has the same date and contract."""
    lines = [f"Date,Contract,{headers}", *(f"2024-05-13,index,{row}" for row in rows)]
    Path("blotter.csv").write_text("\n".join(lines), "utf-8")
    return "blotter.csv"


def read(file, **keys):
    return read_trades(open_tables(Path(file), TradesKeys(file=file, **keys), "trades", []))


@pytest.mark.parametrize(
    ("label", "contract"),
    [
        ("CDX IG CDSI S42 5Y Corp", ContractId(IG, 42, tenor=5)),
        ("ITRX XOVER CDSI S42 V2 5Y", ContractId(CROSSOVER, 42, tenor=5, version=2)),
        ("ITRX EUR CDSI S41 5Y Corp", ContractId(MAIN, 41, tenor=5)),
        ("CDX.NA.HY.43.V2 0-15% 20-Dec-29", ContractId(HY, 43, (0, 0.15), None, DECEMBER, None, 2)),
        ("CDX-NAIGS42V1-5Y", ContractId(IG, 42, tenor=5, version=1)),
        ("CDX.NA.IG.42.5Y", ContractId(IG, 42, tenor=5)),
        ("CDX.NA.IG.43 12/29", ContractId(IG, 43, maturity=DECEMBER)),
        ("CDX IG 43 3-7 tranche 12/20/2029", ContractId(IG, 43, (0.03, 0.07), maturity=DECEMBER)),
        ("iTraxx Europe Senior Financials S41 5Y", None),
        ("ITRX EUR SUBFIN CDSI S41 5Y Corp", None),
        ("CDX.NA.IG.HVOL.9", None),
        ("EM Corp", None),
    ],
)
def test_labels_of_vendors(label, contract):
    assert read_label(label) == contract


@pytest.mark.parametrize(
    ("headers", "row", "meant"),
    [
        ("Side,Notional Amount (000)", 'Buy,"10,000"', {"bought": 1e7}),
        ("Side,Notional in thousands", "Buy,10", {"bought": 1e4}),
        ("Side,Notional USDm", "Buy,10", {"bought": 1e7, "currency": "USD"}),
        ("Side,NotionalMM", "Buy,10", {"bought": 1e7}),
        ('Side,"Notional (000,000)"', "Buy,10", {"bought": 1e7}),
        ("Side,Size ($000s)", "Buy,10", {"bought": 1e4, "currency": "USD"}),
        ("Action,Qty,Unit", "Sell,10,EUR mm", {"bought": -1e7, "currency": "EUR"}),
        ("Side,Notional", "Sell,JPY 5bn", {"bought": -5e9, "currency": "JPY"}),
        ("Notional", '"(10,000,000)"', {"bought": -1e7}),
        ("Side,Notional,Price", "Buy,1,53bp", {"spread": 0.0053, "upfront": None}),
        ("Side,Notional,Price,Quote Type", "Buy,1,53,Spread", {"spread": 0.0053}),
        ("Side,Notional,Level,Unit", "Buy,1,-2,pts", {"upfront": -0.02, "level_header": "Level"}),
        ("Side,Notional,Upfront,Spread", "Buy,1,3%,500bp", {"coupon": 0.05, "spread": None}),
        ("Side,Notional,Cash", "Buy,1,-250.5", {"cash": 250.5, "cash_sign": None}),
        ("Side,Notional,Upfront (USD),Pay/Rec", "Buy,1,250,Rec", {"cash": 250, "cash_sign": -1}),
        ("Side,Notional,Ref,Factor", "Buy,1,104.5,0.99", {"reference": 104.5, "factor": 0.99}),
        ("Side,Notional,Ref,Trader,Fee", "Buy,1,T-7,AB,0", {"reference": None}),
        ("Side,Notional,Tenor,End Date", "Buy,1,5Y,20-Dec-29", {"tenor": 5, "maturity": DECEMBER}),
    ],
)
def test_a_row_is_read_as_it_was_meant(headers, row, meant):
    trade = read(written(headers, row)).row(0, named=True)
    assert {name: trade[name] for name in meant} == meant


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("Fee", "250"),
        ("Current Notional", "9mm"),
        ("Status", "Pending"),
        ("Action", "Novate"),
        ("Ccy", "EUR"),
        ("Level", "53"),
        ("Index", "iTraxx Senior Financials"),
        ("Flag", "Cancelled"),
        ("Multiplier", "100"),
        ("Unwind Date", "2024-06-03"),
    ],
)
def test_a_column_that_could_change_a_trade_stops_the_run_until_it_is_ignored(header, cell):
    file = written(f"Side,Notional,{header}", f"Buy,$10mm,{cell}")
    with pytest.raises(backtest.InputError, match="row 2"):
        read(file)
    assert read(file, ignore_columns=[header])["bought"].to_list() == [1e7]


@pytest.mark.parametrize(
    ("headers", "rows", "standing"),
    [
        ("Status", ["1,Live", "2,CXL"], [1]),
        ("Cancelled", ["1,Y", "2,N"], [2]),
        ("ID,Action", ["1,A,New", "2,A,Amend", "3,A,Correct", "4,B,New", ",B,Cancel"], [3]),
        ("ID,Action", ["3,A,Amend", "2,A,Amend", "1,A,New"], [3]),
        ("ID,Orig Trade ID,Action", ["3,C,B,Amend", "1,A,,New", "2,B,A,Amend"], [3]),
        ("ID,Status", ["1,A,Cancelled", "2,A,Live"], [2]),
        ("ID,Version", ["2,A,2", "1,A,1"], [2]),
        ("ID", ["1,A", "1,A"], None),
        ("ID,Orig Trade ID", ["1,A,", "2,B,A"], None),
        ("ID,Action", ["1,A,Amend", "2,A,Amend"], None),
        ("Action", ["1,New", "1,Cancel"], None),
        ("ID,Status", ["1,A,Amended", "2,B,Live"], None),
        ("ID,Status", ["1,A,Live", "2,A,Cancelled"], None),
    ],
)
def test_amendments_and_cancellations_are_applied_or_refused(headers, rows, standing):
    file = written(f"Side,Notional,{headers}", *(f"Buy,{row}" for row in rows))
    if standing is None:
        with pytest.raises(backtest.InputError, match=r"row \d"):
            read(file)
    else:
        assert read(file)["bought"].to_list() == standing


def test_where_settles_a_status_and_loses_no_cancellation():
    file = written("Side,Notional,Status", "Buy,1,Good", "Buy,2,Bad")
    assert read(file, where={"Status": "Good"})["bought"].to_list() == [1]
    rows = ("Buy,1,A,New,hedge", "Buy,2,B,New,hedge", ",,A,Cancel,")
    file = written("Side,Notional,ID,Action,Purpose", *rows)
    assert read(file, where={"Purpose": "hedge"})["bought"].to_list() == [2]


def test_an_opposite_trade_that_refers_to_another_unwinds_it():
    file = written("Side,Notional,ID,Orig Trade ID", "Buy,3,A,", "Sell,1,B,A", "Sell,2,C,A")
    assert read(file)["bought"].to_list() == [3, -1, -2]


def test_a_tiny_coupon_needs_its_unit():
    assert read(written("Side,Notional,Coupon", "Buy,1,5bp"))["coupon"][0] == 0.0005
    with pytest.raises(backtest.InputError, match="row 2 has a coupon"):
        read(written("Side,Notional,Coupon,Spread", "Buy,1,5,350"))


def test_a_settlement_date_is_no_trade_date():
    Path("b.csv").write_text("Settlement Date,Contract,Side,Notional\n2024-05-16,index,Buy,1")
    with pytest.raises(backtest.InputError, match="no column Date"):
        read("b.csv")


def test_inspect_shows_each_row_and_why_any_is_left_out(cli):
    rows = ("Buy,900mm,53bp,7,New", "Buy,90mm,53bp,7,Amend")
    file = written("Side,Notional,Spread,ID,Action", *rows)
    assert backtest.inspect(file).contracts["row", "notional", "level", "booked"].rows() == [
        ("2", None, None, "no: amended by row 3"),
        ("3", 9e7, "53 bp", "yes"),
    ]
    assert "90,000,000" in cli("inspect", file, "--holds", "trades").out


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_any_spelling_gives_the_same_trades(seed):
    market = untidy.draw(seed)
    for style in range(25 * seed, 25 * seed + 25):
        found = []
        for row in read(untidy.write_blotter(market.blotter, market=market, seed=style)).to_dicts():
            label = read_label(row["contract"])
            assert (label.family or row["family"]) in (None, market.family.name)
            maturity = row["maturity"] or label.maturity
            if maturity is None:
                key = (label.series or row["series"]) + families.series_offset(market.family.name)
                maturity = families.maturity_of(key, label.tenor or row["tenor"])
            contract = untidy.Contract(maturity, label.strikes or untidy.INDEX)
            amounts = (round(row[name], 8) for name in ("bought", "coupon", "upfront"))
            found.append(untidy.Trade(row["date"], contract, *amounts))
        assert tuple(sorted(found)) == market.blotter, style


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_any_spelling_gives_the_clean_pnl_or_a_refusal_that_names_a_row(seed):
    market = untidy.draw(seed)
    quotes = untidy.write_csv(market)

    def pnl(style):
        file = untidy.write_blotter(market.blotter, market=market, seed=style)
        summary = backtest.run(untidy.scenario(market, quotes, blotter=file)).summary
        return summary.filter(tranche="desk")["mean"].to_list()

    clean = pnl(None)
    refusals = []
    for style in range(4 * seed, 4 * seed + 4):
        try:
            assert pnl(style) == approx(clean, abs=1e-8), style
        except backtest.InputError as error:
            refusals.append(str(error))
    assert all(re.search(r"row \d", refusal) for refusal in refusals), refusals
    assert len(refusals) < 4, refusals
