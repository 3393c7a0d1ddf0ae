"""DTCC's trade reports. All are made up, but for those read from beside the checkout."""

import zipfile
from datetime import date
from pathlib import Path

import made_up_reports
import polars as pl
import pytest
from helpers import changed, kinds, row, shared
from made_up_reports import HEADERS, report, tranche, write
from pytest import approx

import backtest
from backtest.market.dtcc import reports
from backtest.market.files import cells
from backtest.market.files.keys import QuotesKeys
from backtest.market.reading import read_index

DAY = date(2025, 1, 14)
NEXT = date(2025, 1, 15)
EQUITY = {"attach": 0, "detach": 0.03, "coupon": 0.01, "maturity": date(2029, 12, 20)}


def quotes(paths=None, index="CDX.NA.IG", notes=None):
    paths = paths or sorted(Path("dtcc").glob("*"))
    return read_index(
        paths, QuotesKeys(file="-", index=index), [] if notes is None else notes
    ).quotes


def history(file="dtcc/*.zip", index="CDX.NA.IG", **keys):
    data = {
        "market": {"rate": 0.04},
        "pool": {"size": 125},
        "model": {"kind": "history", "quotes": {"file": str(file), "index": index}},
        "tranche": [EQUITY],
        "strategy": kinds("unhedged", "copula-delta"),
    }
    return changed(data, **keys)


@pytest.mark.parametrize(
    ("later", "close"),
    [
        ([], 55),
        ([("CORR", 70)], 60),
        ([("CORR", 70), ("CORR", 80)], 65),
        ([("EROR", 60)], 50),
        ([("EROR", 60), ("REVI", 60)], 55),
        ([("CORR", 70), ("EROR", 70), ("REVI", 70)], 60),
        ([("MODI", 90), ("TERM", 90)], 55),
    ],
)
@pytest.mark.parametrize("is_chained", [False, True])
def test_later_reports_correct_cancel_and_revive(later, close, is_chained):
    trades = [report(DAY, "15:00", spread=0.005), report(DAY, "16:00", spread=0.006)]
    write(DAY, trades)
    following = [trades[1]]  # it comes again in the next file
    for action, spread in later:
        original = following[-1 if is_chained else 0]["id"]
        following.append(
            report(DAY, "16:00", action=action, original=original, spread=spread / 1e4)
        )
    write(NEXT, following)
    assert quotes()["level"].to_list() == approx([close / 1e4])


def test_a_close_is_the_median_of_the_last_five_prints_before_five_in_its_own_city():
    times = ["13:00", "14:00", "15:00", "16:00", "16:30", "16:59", "21:59", "22:00"]
    trades = [
        report(DAY, time, spread=scale * (100 + place) / 1e4, underlier=underlier)
        for underlier, scale in (("CDX.NA.IG", 1), ("ITRAXX EUROPE", 0.5), ("CDX.NA.HY", 1))
        for place, time in enumerate(times)
    ]
    trades += [report(DAY, "21:58", spread=0.03, package="true") for _ in range(5)]
    trades += [report(DAY, "21:58", spread=0.03, event="NOVA") for _ in range(5)]
    trades += [report(DAY, "21:58", spread=0.03, fisn="NA/CDS Idx Swt") for _ in range(5)]
    trades.append(report(date(2021, 3, 1), "15:00", spread=0.004, maturity="2025-12-20"))
    write(DAY, trades)
    assert quotes()["date", "kind", "level"].rows() == [(DAY, "spread", approx(0.0104))]
    assert quotes(index="iTraxx Europe")["level"].item() == approx(0.0103 / 2)
    assert quotes(index="CDX.NA.HY")["kind", "level"].row(0) == ("price", approx(-0.04))
    with pytest.raises(backtest.InputError, match=r"choose one with model.quotes.index"):
        backtest.price(history(model__quotes__index=None))


def test_a_tranche_trade_is_given_its_band_or_counted_as_left_out():
    trades = [report(DAY, "15:00", spread=0.005), report(DAY, "20:00", spread=0.0052)]
    upfronts = [0.28, 0.045, -0.0125, -0.038, 0.12]  # the last fits no tranche
    trades += [tranche(DAY, "15:10", upfront) for upfront in upfronts]
    trades.append(tranche(DAY, "15:10", 0.28, payments=""))
    trades.append(tranche(DAY, "15:10", 0.28, maturity="2028-12-20"))
    write(DAY, trades)
    notes = []
    assigned = quotes(notes=notes).drop_nulls("attach")
    assert assigned["detach"].to_list() == [0.03, 0.07, 0.15, 1.0]
    assert assigned["level"].to_list() == approx(upfronts[:4], abs=1e-9)
    assert assigned["reference"].to_list() == approx([0.005] * 4)
    assert notes[0].text.endswith(
        "Left out: 1 that fit no standard tranche, 1 with no index of their maturity to compare, "
        "1 with no payment at the standard coupon."
    )


def test_a_trade_is_marked_against_the_index_at_its_time():
    for day, close in ((DAY, 0.005), (NEXT, 0.006)):
        trades = [report(day, "15:00", spread=0.005), tranche(day, "15:01", 0.28)]
        write(day, trades + [report(day, f"21:0{minute}", spread=close) for minute in range(5)])
    results = backtest.run(history())
    explained = results.table("explain").filter(strategy="unhedged").row(1, named=True)
    assert explained["index_move"] < -0.03
    assert abs(explained["correlation"]) < 1e-3
    inferred = results.table("quality").filter(fault="inferred")
    assert inferred["series", "dates"].rows() == [("0-3% 5y", 2)]


@pytest.mark.slow
def test_from_the_files_to_a_hedge_that_is_scored_between_trades(cli):
    made_up_reports.six_weeks()
    summary = backtest.run(history()).summary
    unhedged, hedged = (row(summary, "0-3%", name) for name in ("unhedged", "copula-delta"))
    assert hedged["periods"] == 14
    assert hedged["daily_pnl_rms"] < unhedged["daily_pnl_rms"] / 3
    printed = cli("inspect", *sorted(Path("dtcc").glob("*")))
    assert "30 files: quotes, DTCC's trade reports; 30 date(s)" in printed.out
    assert "Units:" not in printed.out  # none was guessed


def test_index_prints_alone_run_at_a_given_correlation():
    for day, price in ((DAY, 0.0107), (NEXT, 0.0106)):
        write(day, [report(day, "15:00", spread=price, underlier="CDX.NA.HY", coupon=0.05)])
    whole = EQUITY | {"detach": 1, "coupon": 0.05}
    scenario = history(index="CDX.NA.HY", model__correlation=0.3, tranche=[whole])
    assert backtest.run(scenario).summary["mean"][0] == approx(-0.01 + 0.05 / 360, abs=3e-5)


def test_bad_files_get_clear_errors(cli, monkeypatch):
    def error(file):
        outcome = cli("inspect", file)
        assert outcome.status == 2
        return outcome.err

    trade = report(DAY, "15:00", spread=0.005)
    whole = write(DAY, [trade] * 50).read_bytes()
    for name, content in (("cut", whole[:-40]), ("flipped", whole[:99] + b"xyz" + whole[102:])):
        Path(f"{name}.zip").write_bytes(content)
        assert f"cannot read {name}.zip: the zip is damaged" in error(f"{name}.zip")
    renamed = [header.replace("Execution Timestamp", "Executed") for header in HEADERS]
    assert "lacks the column(s) Execution Timestamp" in error(write(DAY, [trade], renamed))
    assert "asset class IR, and not credit" in error(write(DAY, [trade | {"asset_class": "IR"}]))
    late = trade | {"executed": "14/01/2025"}
    assert "row 2, column 'Execution Timestamp': '14/01/2025'" in error(write(DAY, [late]))
    with zipfile.ZipFile("large.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("large.csv", b"0" * 2**21)
    monkeypatch.setattr(cells, "MOST_TABLE_BYTES", 2**20)
    monkeypatch.setattr(zipfile.ZipFile, "open", None)  # it is refused unopened
    assert "unpacks to over the limit of 1 MB" in error("large.zip")


@pytest.mark.slow
def test_the_real_files_give_a_separate_readers_closes_and_counts():
    paths = sorted(shared("market/dtcc").glob("*.zip"))
    published = {
        "CDX.NA.IG": [67.097, 73.270, 76.5, 81.0, 67.75, 74.69, 73.019, 71.1, 70.0, 72.16],
        "iTraxx Europe": [68.7, 77.142, 79.55, 77.35, 85.35, 77.662, 77.19, 73.668, 71.75, 71.75],
        "CDX.NA.HY": [
            103.57,
            102.5,
            101.64,
            100.995,
            103.877,
            102.25,
            102.843,
            103.05,
            103.179,
            102.7,
        ],
    }
    for index, closes in published.items():
        level = quotes(paths, index).filter(pl.col("attach").is_null(), maturity=date(2030, 6, 20))[
            "level"
        ]
        level = 100 - 100 * level if index == "CDX.NA.HY" else 1e4 * level
        assert level.to_list() == approx(closes, abs=0.00051)
    executed = reports.read_trades(paths).filter("is_tranche")["executed"]
    days = (
        executed.dt.convert_time_zone("America/New_York").dt.date().value_counts().sort("executed")
    )
    assert days["count"].to_list()[-10:] == [34, 24, 42, 11, 19, 3, 7, 5, 9, 11]


@pytest.mark.slow
def test_on_the_real_extract_the_delta_leaves_about_half_the_risk():
    file = shared("market/dtcc-cdx-ig-prints.parquet")
    summary = backtest.run(history(file, model__start=date(2024, 9, 26))).summary
    unhedged, hedged = summary["daily_pnl_rms"]
    assert 0.35 < hedged / unhedged < 0.65


def test_a_run_waits_for_its_first_tranche_quote_or_says_that_it_did_not():
    write(DAY, [report(DAY, "15:00", spread=0.005)])
    for day in (NEXT, date(2025, 1, 16)):
        write(day, [report(day, "15:00", spread=0.005), tranche(day, "15:01", 0.28)])
    assert backtest.run(history()).dates["date"][0] == NEXT
    warnings = backtest.run(history(model__correlation=0.3)).warnings
    assert any(f"To open at that quote, set model.start = {NEXT}" in text for text in warnings)
