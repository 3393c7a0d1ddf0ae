"""Each date is its own market. All the data here is made up."""

from datetime import date
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from helpers import changed, kinds, row
from pytest import approx

import backtest

DAYS = [date(2024, 5, 13), date(2024, 5, 14), date(2024, 5, 15), date(2024, 5, 16)]
END = date(2029, 6, 20)
EQUITY = {"attach": 0, "detach": 0.03, "coupon": 0.01, "maturity": END}
MEZZANINE = EQUITY | {"attach": 0.03, "detach": 0.07}
WHOLE = EQUITY | {"detach": 1, "coupon": 0.05}


def dated(file, header, *rows, days=DAYS):
    lines = (
        f"{day},{line}" for day, text in zip(days, rows, strict=False) for line in text.split("|")
    )
    Path(file).write_text("\n".join([f"Date,{header}", *lines]))
    return file


def history(header, *rows, days=DAYS, quotes=None, **keys):
    table = {"file": dated("quotes.csv", header, *rows, days=days), **(quotes or {})}
    data = {
        "pool": {"size": 100},
        "model": {"kind": "history", "quotes": table, "correlation": 0.3},
        "tranche": [EQUITY],
        "strategy": kinds("unhedged"),
    }
    return changed(data, **keys)


def of_names(header, *rows, **keys):
    data = {
        "pool": {"file": dated("names.csv", header, *rows), "unit": "bp"},
        "model": {"kind": "history", "correlation": 0.3},
        "tranche": [EQUITY | {"detach": 0.3}],
        "strategy": kinds("unhedged"),
    }
    return changed(data, **keys)


class Watcher(backtest.Strategy):
    """Keeps each date's marks and deltas."""

    def __init__(self):
        type(self).seen = []

    def on_start(self, event):
        if event.market.purpose == "run":
            market = event.market
            self.seen.append((market.tranche_values[0, 0], market.copula(0.3).delta.ratio[0, 0, 0]))

    on_rebalance = on_maturity = on_start


def by_date(scenario):
    backtest.run(scenario, strategies={"watcher": Watcher()})
    return np.array(Watcher.seen)


def as_first_dates(scenario, days):
    return np.array([by_date(changed(scenario, model__start=day))[0] for day in days])


def test_new_recoveries_mark_and_hedge_as_a_run_that_starts_with_them():
    rows = [f"A,2500,{recovery}%|B,180,40%" for recovery in (40, 25, 10, 10)]
    scenario = of_names("Name,5Y,Recovery", *rows)
    marks = by_date(scenario)
    assert marks[:3] == approx(as_first_dates(scenario, DAYS[:3]), abs=1e-8)
    explained = backtest.run(scenario).table("explain").row(1, named=True)
    assert explained["recovery"] == approx(marks[0, 0] - marks[1, 0], rel=0.05)
    assert abs(explained["residual"]) < 1e-10


def test_each_date_is_marked_on_its_own_curve_and_cash_earns_each_dates_rate():
    rates = dated("rates.csv", "1Y,5Y", "2%,2.5%", "3%,3.5%", "4.5%,5%", "4.5%,5%")
    scenario = history("Index", *["60"] * 4, market={"file": rates}, tranche__coupon=0)
    marks = by_date(scenario)[:, 0]
    on_the_14th = changed(scenario, market={"zero_rates": {"1Y": "3%", "5Y": "3.5%"}})
    assert marks[1] == approx(as_first_dates(on_the_14th, DAYS[1:2])[0, 0], abs=1e-12)
    results = backtest.run(scenario)
    cash = np.exp(-(0.02 + 0.03 + 0.045) / 365)
    assert results.summary["mean"][0] == approx(marks[0] - cash * marks[3], abs=1e-12)
    explained = results.table("explain")
    unchanged = backtest.run(changed(scenario, market={"zero_rates": {"1": "2%", "5": "2.5%"}}))
    from_rates = results.summary["mean"][0] - unchanged.summary["mean"][0]
    assert explained["rates"].sum() == approx(from_rates, rel=0.01)
    assert explained["residual"].abs().max() < 1e-10


def test_rates_are_never_taken_from_a_later_date_or_in_a_guessed_unit():
    late = dated("rates.csv", "1Y,5Y", "2%,3%", days=DAYS[1:])
    with pytest.raises(backtest.InputError, match="no rates by the first date, 2024-05-13"):
        backtest.price(history("Index", "60", "60", market={"file": late}))
    bare = dated("rates.csv", "1Y,5Y", "0.02,0.03")
    with pytest.raises(backtest.InputError, match=r"more than one unit; set market.unit"):
        backtest.price(history("Index", "60", market={"file": bare}))
    today = {
        "model": {"kind": "gaussian-copula", "correlation": 0.3},
        "pool": {"size": 9, "spread": 0.01},
    }
    today["tranche"] = [{"attach": 0, "detach": 0.1}]
    filed = changed(today, market={"file": bare, "unit": "decimal"})
    assert backtest.price(filed).equals(
        backtest.price(changed(today, market={"zero_rates": {"1": 0.02, "5": 0.03}}))
    )


def test_a_stale_tenor_is_left_out_and_a_stale_name_keeps_its_whole_curve():
    rows = ["A,800,750|B,90,100", "A,,150|B,,", "A,,150|B,90,100"]
    stale = by_date(of_names("Name,3Y,5Y", *rows))
    rows[:2] = ["A,,750|B,90,100", "A,,150|B,90,100"]
    assert stale[1:] == approx(by_date(of_names("Name,3Y,5Y", *rows))[1:], abs=1e-12)


def test_a_stale_tenor_of_the_index_is_left_out_too():
    stale = history("Index 3Y,Index 5Y", "200,180", ",60", ",60")
    marks = by_date(stale)
    assert marks[1:] == approx(by_date(history("Index 5Y", "180", "60", "60"))[1:], abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("label", "days"),
    [
        ("CDX.NA.HY", [date(2024, 9, 19), date(2024, 9, 26), date(2024, 9, 27)]),
        ("CDX.NA.IG", [date(2014, 9, 19), date(2014, 10, 3), date(2014, 10, 6)]),
        ("iTraxx Europe", [date(2024, 9, 18), date(2024, 9, 19), date(2024, 9, 20)]),
    ],
)
def test_a_roll_falls_on_its_own_indexs_date(label, days):
    whole = WHOLE | {"coupon": 0.01, "maturity": 5}
    results = backtest.run(history(label, "100", "100", "130", days=days, tranche=[whole]))
    assert results.table("quality").filter(fault="roll")["start"].to_list() == days[2:]
    assert 0 < results.summary["mean"][0] < 0.0006  # the coupon alone


@pytest.mark.parametrize(
    ("series", "day", "maturity"),
    [
        ("CDX.NA.HY.42", date(2024, 9, 23), date(2029, 6, 20)),
        ("CDX.EM.42", date(2024, 9, 23), date(2029, 12, 20)),
        ("CDX.NA.IG.42", date(2024, 9, 23), date(2029, 6, 20)),  # late, by the data
        ("CDX.NA.IG.43", date(2024, 9, 23), date(2029, 12, 20)),
    ],
)
def test_five_years_means_the_series_that_is_really_quoted(series, day, maturity):
    scenario = history(
        "Series,Tenor,Index",
        *[f"{series},5Y,100"] * 2,
        days=[day, day.replace(day=24)],
        tranche__maturity=5,
    )
    assert backtest.hedge(scenario)["maturity_date"].to_list() == [maturity]


def test_tranches_may_roll_after_their_index():
    days = [date(2024, 9, day) for day in (19, 23, 26, 27)]
    rows = ["42,50,27%", "43,56,27%", "43,56,27%", "43,56,31%"]
    scenario = history("Series,Index 5Y,0-3 upfront 5Y", *rows, days=days)
    assert any("tranche_roll_lag" in note for note in backtest.run(scenario).warnings)
    results = backtest.run(changed(scenario, model__quotes__tranche_roll_lag=7))
    assert results.summary["mean"][0] == approx(0.01 * 8 / 360, abs=2e-5)
    assert not any("tranche_roll_lag" in note for note in results.warnings)


DEFAULT = [{"name": "7", "date": DAYS[1], "recovery": 0.2}]


@pytest.mark.parametrize("versions", [("Version", 1, 2), ("Factor", 1, 0.99)])
def test_a_version_holds_a_dead_name_until_its_auction(versions):
    header, old, new = versions
    # 0.99 of the survivors' price, and 0.01 of the dead name's 20; the equity loses 0.8 of its 3.
    rows = [f"{old},103.16,60%"] * 3 + [f"{new},104,{100 * (1.8 - 0.8) / 2.2}%"]
    scenario = history(
        f"{header},Index Price,0-3 upfront", *rows, tranche=[WHOLE, EQUITY], model__cds_coupon=0.05
    )
    steps = backtest.run(changed(scenario, model__events=DEFAULT)).table("explain")
    assert steps["pnl"].abs().max() < 2e-4
    unlisted = backtest.run(scenario).warnings
    assert any("2024-05-16" in note and "model.events" in note for note in unlisted)


def test_a_spread_of_an_old_version_loses_its_dead_name_too():
    scenario = history("Version,Index", *["1,400"] * 3, tranche=[WHOLE], model__events=DEFAULT)
    assert backtest.run(scenario).table("explain")["pnl"].abs().max() < 2e-4


def test_a_reference_beside_prices_is_a_price():
    rows = ["107.5,107.5,62", "107,107.5,62"]
    scenario = history("Index Price,Ref,0-3 price", *rows, model__cds_coupon=0.05)
    assert by_date(scenario)[0, 0] == approx(0.38, abs=1e-9)
    assert by_date(scenario)[1, 0] > 0.385  # the close is half a point wider


def test_a_stated_unit_beats_a_heading():
    for header in ("Last Price", "Index (%)"):
        scenario = history(header, "42", quotes={"unit": "bp"})
        assert backtest.price(scenario)["par_spread"][-1] == approx(0.0042)


@pytest.mark.parametrize(
    ("header", "cells", "words"),
    [
        ("Index,0-3 upfront,15-30 upfront", "55,30%,45%", "15-30% is dearer than the whole index"),
        ("Index,0-3 spread", "55,30", "0-3% is cheaper than any model allows"),
        ("Index,Ref,0-3 upfront", "320,107.5,70%", "The Ref may be a price"),
        ("Index Price,0-3 upfront", "48,98%", "It may be a spread"),
    ],
)
def test_a_senseless_quote_is_named_with_its_likely_cause(header, cells, words):
    quotes = {"upfront_coupon": 0.01} if "upfront" in header else {}
    scenario = history(header, cells, cells, quotes=quotes, model__cds_coupon=0.01)
    (note,) = (note for note in backtest.run(scenario).warnings if words in note)
    assert "quotes.csv, row 2" in note


def test_a_tranche_with_no_quote_keeps_its_correlations():
    rows = ["50,30%,4%", "70,,", "60,33%,", "60,33%,6%"]
    scenario = history("Index,0-3 upfront,3-7 upfront", *rows, tranche=[EQUITY, MEZZANINE])
    results = backtest.run(scenario)
    steps = results.table("explain").filter(pl.col("date").is_in(DAYS[1:3]))
    equity, mezzanine = steps.partition_by("tranche")
    assert equity["index_move"][0] < -0.05
    assert equity["correlation"][0] == 0 != equity["correlation"][1]
    assert mezzanine["correlation"].abs().max() < 1e-9
    pnl = results.dates.filter(tranche="0-3%")["mean"].to_numpy()
    scored = row(results.summary, "0-3%", "unhedged")
    assert scored["periods"] == 2
    assert scored["daily_pnl_rms"] == approx(np.sqrt(np.mean(np.diff(pnl[[0, 2, 3]]) ** 2)))
    assert row(results.summary, "3-7%", "unhedged")["periods"] == 1


def test_each_quote_may_stand_at_its_own_reference():
    together = history("Index,0-3 upfront,3-7 upfront", "50,30%,4%", "55,,", tranche=[MEZZANINE])
    at_55 = by_date(changed(together, model__quotes__upfront_coupon=0.01))[1, 0]
    coupon = {"model__quotes__upfront_coupon": 0.01}
    rows = f"Index,,50,|0-3%,30%,,50|3-7%,{100 * at_55}%,,55"
    apart = history("Tranche,Upfront,Spread,Ref", rows, rows, tranche=[MEZZANINE], **coupon)
    assert by_date(apart)[0, 0] == approx(0.04, abs=1e-4)  # but for a day's decay


@pytest.mark.slow
def test_the_verdict_counts_real_quotes_and_judges_nothing_without_two(cli, saved):
    hedges = kinds("unhedged", "copula-delta")
    sparse = history("Index,0-3 upfront", "50,30%", "70,", "60,34%", "55,32%", strategy=hedges)
    words = " ".join(cli("run", saved(sparse), "--out", "one").out.split())
    assert "2 periods between real quotes are too few to choose" in words
    once = history("Index,0-3 upfront", "50,30%", "70,", "60,", strategy=hedges)
    words = " ".join(cli("run", saved(once), "--out", "two").out.split())
    assert "no two dates have real quotes, so no hedge can be judged" in words


def test_a_regression_learns_nothing_from_carried_marks():
    days = pl.date_range(DAYS[0], date(2024, 5, 24), eager=True).to_list()
    rows = ["50,30%", *(f"{50 + number % 3}," for number in range(1, 12))]
    scenario = history("Index,0-3 upfront", *rows, days=days, strategy=kinds("regression"))
    assert backtest.run(scenario).summary["turnover"][0] == 0


@pytest.mark.parametrize(
    "content",
    [
        "Tranche,Upfront,Running\n0-3%,35,500\nIndex,,55",
        "Attach,Detach,Upfront,Running\n0,3,35,500\n0,100,0,55",
        "Tranche,Quote\nIndex,55\n0-3%,35%",
        ",2024-03-14\nIndex,55\n0-3%,35",
    ],
)
def test_an_undated_day_with_the_index_in_a_row(content):
    Path("day.csv").write_text(content)
    levels = dict(backtest.inspect("day.csv").contracts["contract", "lowest"].rows())
    assert levels == approx({"index": 0.0055, "0-3%": 0.35})


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Index,Series,Spread", "CDX.NA.IG,42,55"),
        ("Index,Spread", "CDX.NA.IG.42 V1,55"),
        ("Series,Spread", "Series 42 Version 1,55"),
        ("Name,Composite Spread", "ITRAXX EUROPE S42,55"),
    ],
)
def test_an_indexs_label_gives_its_series(header, cells):
    contracts = backtest.inspect(dated("file.csv", header, cells)).contracts
    assert contracts["contract", "lowest"].rows() == [("index series 42", approx(0.0055))]


def test_the_key_index_chooses_among_several():
    rows = "CDX.NA.IG,55|CDX.NA.HY,350"
    scenario = history("Index,Spread", rows, quotes={"index": "CDX.NA.HY"})
    assert backtest.price(scenario)["par_spread"][-1] == approx(0.035)


def test_a_reference_is_not_measured_against_another_tenor():
    rows = ["50,90,50,30%", ",90,50,30%"]
    scenario = history("Index 5Y,Index 10Y,Ref 5Y,0-3 upfront 5Y", *rows)
    assert by_date(scenario)[1, 0] == approx(0.3, abs=1e-3)
