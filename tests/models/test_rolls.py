"""Quotes belong to contracts, and a roll is never P&L. All the data here is made up."""

from datetime import date, timedelta
from functools import cache
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import QuantLib as ql
from helpers import changed, kinds, shared
from pytest import approx

import backtest

RATE, RECOVERY, COUPON = 0.03, 0.4, 0.01
WHOLE = {"attach": 0, "detach": 1, "coupon": COUPON}


def history(content, tranche=WHOLE, quotes=None, **keys):
    Path("quotes.csv").write_text(content if isinstance(content, str) else content.write_csv())
    data = {
        "market": {"rate": RATE},
        "pool": {"size": 100},
        "model": {
            "kind": "history",
            "correlation": 0.3,
            "quotes": {"file": "quotes.csv"} | (quotes or {}),
        },
        "tranche": [tranche],
        "strategy": kinds("unhedged"),
    }
    return changed(data, **keys)


def quantlib_date(day):
    return ql.Date(day.day, day.month, day.year)


def isda_contract(day, maturity, running):
    today = ql.Settings.instance().evaluationDate = quantlib_date(day)
    weekends, quarters = ql.WeekendsOnly(), ql.Period(ql.Quarterly)
    terms = (quarters, weekends, ql.Following, ql.Unadjusted, ql.DateGeneration.CDS, False)
    dates = ql.Schedule(today, quantlib_date(maturity), *terms)
    terms = (
        ql.Protection.Buyer,
        1.0,
        0.0,
        running,
        dates,
        ql.Following,
        ql.Actual360(),
        True,
        True,
    )
    settled = weekends.advance(today, 3, ql.Days)
    return ql.CreditDefaultSwap(
        *terms, today, settled, ql.FaceValueClaim(), ql.Actual360(True), True, today
    )


def discounting(day):
    return ql.YieldTermStructureHandle(
        ql.FlatForward(quantlib_date(day), RATE, ql.Actual365Fixed())
    )


def priced(day, maturity, running, curve):
    trade = isda_contract(day, maturity, running)
    handle = ql.DefaultProbabilityTermStructureHandle(curve)
    trade.setPricingEngine(ql.IsdaCdsEngine(handle, RECOVERY, discounting(day)))
    return trade


def flat_curve(day, maturity, running, value=0.0):
    terms = (discounting(day), ql.Actual365Fixed(), RECOVERY, 1e-12, ql.CreditDefaultSwap.ISDA)
    hazard = isda_contract(day, maturity, running).impliedHazardRate(value, *terms)
    return ql.FlatHazardRate(
        quantlib_date(day), ql.QuoteHandle(ql.SimpleQuote(hazard)), ql.Actual365Fixed()
    )


def hazard_in(year):
    """One curve, by calendar year, that never moves."""
    return 0.006 + 0.0012 * (year - 2010)


def isda_quotes(day, maturity):
    ends = [ql.Date(1, 1, year) for year in range(day.year + 1, 2035)]
    rates = [hazard_in(day.year), *(hazard_in(each.year() - 1) for each in ends)]
    curve = ql.HazardRateCurve([quantlib_date(day), *ends], rates, ql.Actual365Fixed())
    trade = priced(day, maturity, COUPON, curve)
    upfront, par, value = trade.fairUpfront(), trade.fairSpread(), trade.NPV()
    quoted = priced(day, maturity, COUPON, flat_curve(day, maturity, COUPON, value)).fairSpread()
    return {
        "par": 1e4 * par,
        "quoted": 1e4 * quoted,
        "upfront": 100 * upfront,
        "price": 100 - 100 * upfront,
    }


@cache
def ten_years():
    """Monthly, and daily around each quarter's 20th."""
    days = (date(2010, 10, 1) + timedelta(n) for n in range(3650))
    days = [
        d
        for d in days
        if d.weekday() < 5 and (d.day == 5 or (d.month % 3 == 0 and 17 < d.day < 24))
    ]
    rows = []
    for day in days:
        autumn = date(2014, 10, 6) if day.year == 2014 else date(day.year, 9, 20)
        launch = 2 * day.year + (day >= autumn) - (day < date(day.year, 3, 20))
        for tenor in (3, 5, 10):
            maturity = date(launch // 2 + tenor, 12 if launch % 2 else 6, 20)
            row = {"Date": day, "Series": launch - 4006, "Tenor": tenor, "Maturity": maturity}
            rows.append(row | isda_quotes(day, maturity))
    return pl.DataFrame(rows)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("convention", "header", "keys", "named_by"),
    [
        ("par", "Index (bp)", {"spreads": "par"}, []),
        ("quoted", "Index (bp)", {}, ["Series"]),
        ("upfront", "Index upfront (%)", {}, ["Maturity"]),
        ("price", "Index", {"unit": "price"}, ["Series", "Maturity"]),
    ],
)
def test_ten_years_of_rolls_leave_carry_alone(convention, header, keys, named_by):
    quotes = ten_years().select("Date", "Tenor", *named_by, pl.col(convention).alias(header))
    scenario = history(quotes, WHOLE | {"maturity": 10}, keys | {"coupon": COUPON})
    results = backtest.run(scenario)
    assert results.table("quality").filter(fault="roll").height == 20
    # With no default, the seller earns the expected loss that does not come.
    steps = results.dates.select(
        "date", "time", pl.col("mean").diff(), days=pl.col("date").diff().dt.total_days()
    )
    steps = steps.filter(pl.col("days") <= 3)
    carry = (
        0.6
        * hazard_in(steps["date"].dt.year())
        * steps["days"]
        / 365
        * np.exp(-RATE * steps["time"])
    )
    assert len(steps) > 100
    assert 1e4 * (steps["mean"] - carry).abs().max() < 0.5


@pytest.mark.parametrize(
    "spreads", [(3500, 2400, 1900, 1450), (120, 240, 350, 420), (9000, 2000, 1100, 700)]
)
def test_each_quoted_spread_converts_on_its_own_flat_curve(spreads):
    """The last set is too inverted for any one curve."""
    day = date(2023, 5, 9)
    quotes = pl.DataFrame({"Date": day, "Tenor": [1, 3, 5, 10], "Index (bp)": spreads})
    for tenor, spread in quotes.drop("Date").rows():
        maturity = date(2023 + tenor, 6, 20)
        wanted = priced(day, maturity, 0.05, flat_curve(day, maturity, spread / 1e4)).fairUpfront()
        found = backtest.price(history(quotes, WHOLE | {"maturity": tenor}, {"coupon": "500bp"}))
        assert found["upfront"][-1] == approx(wanted, abs=0.5e-4)
        assert found["market_quote"][-1] == approx(spread / 1e4)


def test_names_in_quoted_spreads_upfronts_and_prices():
    day, ends = date(2023, 5, 9), {tenor: date(2023 + tenor, 6, 20) for tenor in (1, 5)}
    spreads = {1: 0.25, 5: 0.15}
    upfronts = [
        priced(day, ends[t], 0.05, flat_curve(day, ends[t], s)).fairUpfront()
        for t, s in spreads.items()
    ]
    for column, values, keys in (
        ("Spread", [2500, 1500], {"spreads": "quoted"}),
        ("Upfront", [100 * each for each in upfronts], {}),
        ("Price", [100 - 100 * each for each in upfronts], {}),
    ):
        columns = {"Date": day, "Name": "A", "Tenor": [1, 5], column: values, "Coupon": 500}
        pl.DataFrame(columns).write_csv("names.csv")
        model = {"kind": "history", "correlation": 0.3}
        scenario = history("", pool={"file": "names.csv"} | keys, model=model)
        assert backtest.price(scenario)["upfront"][-1] == approx(upfronts[1], abs=0.5e-4)


EQUITY = {"attach": 0, "detach": 0.03, "coupon": 0.05, "maturity": date(2019, 6, 20)}
BEFORE = "Date,Series,Index,0-3 upfront\n2014-09-18,22,60,30%\n2014-09-19,22,60,30%\n"


def daily(content, **keys):
    hedges = kinds("unhedged", "copula-delta")
    results = backtest.run(history(content, EQUITY, strategy=hedges, **keys))
    return results, results.dates.select(pl.col("mean").diff().over("strategy")).to_numpy().reshape(
        2, -1
    )


def test_after_a_roll_the_held_series_copies_the_new_ones_moves_and_not_its_level():
    _, own = daily(BEFORE + "2014-09-22,22,60,30%\n2014-09-23,22,66,33%\n")
    results, copied = daily(BEFORE + "2014-09-22,23,70,36%\n2014-09-23,23,77,39%\n")
    assert copied[0, 2] == approx(own[0, 2], abs=1e-7)
    assert copied[1, 2] == approx(own[1, 2], abs=1e-5)  # an unchanged curve, for an unchanged quote
    assert copied[0, 3] == approx(own[0, 3], rel=0.1)
    faults = results.table("quality").select("fault", "series").rows()
    assert {
        ("roll", "index"),
        ("series not quoted", "index"),
        ("series not quoted", "0-3%"),
    } == set(faults)
    both = (
        BEFORE
        + "2014-09-22,22,60,30%\n2014-09-22,23,70,36%\n2014-09-23,22,66,33%\n2014-09-23,23,1,1%"
    )
    assert daily(both)[1][:, 1:] == approx(own[:, 1:], abs=1e-9)


def test_after_a_roll_the_held_correlations_move_by_as_much_as_the_new_series_do():
    """The last date of its own has the new series too, so the first move is copied as well."""
    header = "Date,Series,Index,0-3 base corr\n"
    new = "2014-09-22,23,60,40%\n2014-09-23,23,60,43%\n2014-09-24,23,60,42%\n"
    own = "2014-09-22,22,60,30%\n"
    copied = daily(header + own + new)[1]
    quoted = daily(header + own + "2014-09-23,22,60,33%\n2014-09-24,22,60,32%\n")[1]
    assert copied[0, 1] > 0.01
    assert copied[0, 1:] == approx(quoted[0, 1:], abs=2e-5)


def test_what_no_correlation_explains_runs_off_with_the_contracts_life():
    """No correlation gives 95 points, so the excess over the copula's price is carried."""
    first = "Date,Series,Index,0-3 upfront\n2014-09-22,22,60,95%\n2014-09-22,23,60,30%\n"
    unfitted = backtest.run(history(first + "2015-03-02,23,60,30%\n", EQUITY, market__rate=0))
    excess = (
        0.95
        - backtest.price(
            history(
                "Date,Series,Index\n2014-09-22,22,60\n",
                EQUITY,
                market__rate=0,
                model__correlation=0,
            )
        )["upfront"][0]
    )
    gone = (date(2015, 3, 2) - date(2014, 9, 22)) / (date(2019, 6, 20) - date(2014, 9, 22))
    assert unfitted.table("explain")["residual"][1] == approx(excess * gone, rel=1e-3)


def test_a_rolled_hedge_pays_both_ways_and_bears_the_basis():
    quotes = "Date,Series,Bid,Ask\n2014-09-19,22,59,61\n2014-09-22,22,59,61\n2014-09-22,23,68,72\n"
    quotes += "2014-09-23,22,59,61\n2014-09-23,23,78,82\n"

    class One(backtest.Strategy):
        def target(self, market):
            return 1.0

    hedges = [{"kind": "one", "name": "kept"}, {"kind": "one", "name": "rolled", "roll": True}]
    scenario = history(quotes, strategy=hedges, costs__index_half_spread="quoted")
    results = backtest.run(scenario, strategies={"one": One()})
    trades = results.table("trades").filter(strategy="rolled")
    assert trades["bought"].to_list() == [1, -1, 1, -1]
    decay = RATE + np.array([60, 60, 70, 80]) / 1e4 / 0.6
    annuities = (1 - np.exp(-decay * [4.75, 4.75, 5.25, 5.25])) / decay * 365 / 360
    costs = annuities * [1e-4, 1e-4, 2e-4, 2e-4]
    assert trades["cost"].to_numpy() == approx(costs, rel=0.01)
    kept, rolled = results.paths["error"] + results.paths["cost"]
    assert kept == approx(0, abs=1e-7)
    assert rolled == approx(10e-4 * annuities[3], rel=0.02)


def test_names_and_tranches_may_cost_their_quoted_bid_and_ask():
    Path("names.csv").write_text(
        "Date,A Bid,A Ask,B Bid,B Ask\n2014-09-18,96,104,49,51\n2014-09-19,96,104,49,51"
    )
    quotes = "Date,0-3 upfront bid,0-3 upfront ask\n2014-09-18,-12%,-11%\n"
    hedges = kinds("copula-delta", instruments="names") + kinds("copula-vod", instruments="0-3%")
    keys = {"pool": {"file": "names.csv"}, "strategy": hedges}
    keys["costs"] = {"name_half_spread": "quoted", "tranche_half_spread": "quoted"}
    scenario = history(quotes).set(keys | {"tranche": [WHOLE, EQUITY]})
    trades = backtest.run(scenario).table("trades").filter(tranche="0-100%", event="start")
    assert (trades["cost"] / trades["bought"]).to_list() == approx(
        [4e-4 * 4.3, 1e-4 * 4.4, 0.005], rel=0.02
    )
    with pytest.raises(backtest.InputError, match="by 2014-09-18 the index has none"):
        backtest.run(
            changed(scenario, costs__index_half_spread="quoted", strategy=kinds("copula-delta"))
        )


def test_a_file_with_no_series_says_what_was_assumed_and_a_key_settles_it():
    quotes = "Date,Index,0-3 upfront\n2013-09-19,60,30%\n2013-09-23,70,36%\n"
    found = {}
    for name, keys in {
        "bare": {},
        "tenor": {"tenor": 5},
        "held": {"tenor": 5, "series": "held"},
        "dated": {"maturity": date(2018, 6, 20)},
        "rolling": {"series": "on-the-run"},
    }.items():
        results = backtest.run(history(quotes, EQUITY | {"maturity": date(2018, 6, 20)}, keys))
        is_warned = any("set model.quotes.series" in note for note in results.warnings)
        found[name] = (round(results.summary["mean"][0], 2), is_warned)
    assert found == {
        "bare": (-0.06, True),
        "tenor": (0, True),
        "held": (-0.06, False),
        "dated": (-0.06, False),
        "rolling": (0, False),
    }


@pytest.mark.parametrize(
    "content",
    [
        "Date,Tenor,Maturity,0-3 upfront,Index\n2013-05-02,7Y,2014-12-20,9%,40\n"
        "2013-05-02,10Y,2017-12-20,50%,90",
        "Date,Series,Tenor,0-3 upfront,Index\n2013-05-02,9,7Y,9%,40\n2013-05-02,9,10Y,50%,90",
        "Date,IG9 7Y 0-3 upfront,IG9 10Y 0-3 upfront,IG9 10Y\n2013-05-02,9%,50%,90",
        "Date,0-3 upfront Dec14,0-3 upfront Dec17,Index Dec17\n2013-05-02,9%,50%,90",
        "Date,Version,0-3 upfront,Index\n2013-05-02,3,9%,40\n2013-05-02,4,50%,90",
    ],
)
def test_an_old_series_is_matched_by_its_contract(content):
    found = backtest.price(history(content, EQUITY | {"maturity": date(2017, 12, 20)}))
    assert found["market_quote"].to_list() == approx([0.5, 0.009])
    assert found["upfront"][0] == approx(0.5, abs=5e-4)


def test_an_index_does_not_roll_in_december_before_2016():
    quotes = "Date,Tenor,Index\n2009-12-18,5Y,90\n2009-12-22,5Y,90\n"
    held = backtest.hedge(history(quotes + "2009-12-23,5Y,90", model__start=date(2009, 12, 22)))
    assert held["maturity_date"].to_list() == [date(2014, 12, 20)]
    assert backtest.run(history(quotes)).table("quality").is_empty()


def test_a_quote_struck_at_a_reference_is_moved_to_the_close():
    plain = "Date,Index,0-3 upfront\n2014-08-04,60,30%\n"
    at_reference = backtest.risk(history(plain, EQUITY))["tranches"].row(0, named=True)
    moved = backtest.price(history("Date,Index,Ref,0-3 upfront\n2014-08-04,61,60,30%\n", EQUITY))
    rise = moved["upfront"][0] - backtest.price(history(plain, EQUITY))["upfront"][0]
    assert rise == approx(-at_reference["index_delta"] - at_reference["index_gamma"] / 2, rel=1e-3)


def test_risk_and_hedge_size_the_same_contract():
    scenario = history(
        "Date,Index\n2014-08-04,900\n2014-08-05,900", EQUITY, strategy=kinds("copula-delta")
    )
    notional = backtest.risk(scenario)["tranches"]["hedge_notional"][0]
    assert notional == approx(backtest.hedge(scenario)["ratio"][0], rel=1e-5)


def test_names_that_died_before_the_data_season_the_pool():
    Path("names.csv").write_text("Date,A,B,C,D\n2014-08-04,90,80,70,\n")
    events = [{"name": name, "date": date(2009, 1, 5), "recovery": 0.95} for name in "DE"]
    keys = {"pool": {"file": "names.csv"}, "model__events": events, "market__rate": 0}
    found = backtest.price(history("Date,0-3 upfront\n2014-08-04,6%", EQUITY, **keys))
    assert (found["market_quote"][0], found["upfront"][0]) == approx((0.06, 0.06 / 3))


@pytest.mark.parametrize(("index", "warned"), [(95, False), (9.5, True), (150, True)])
def test_names_far_from_their_index_draw_a_warning(index, warned):
    Path("names.csv").write_text("Date,A,B\n2014-08-04,110,90\n2014-08-05,110,90")
    results = backtest.run(
        history(f"Date,Index (bp)\n2014-08-04,{index}", pool={"file": "names.csv"})
    )
    assert any("wrong unit" in note for note in results.warnings) == warned


def test_a_quote_beyond_the_last_maturity_in_use_cannot_refuse_a_run():
    model = {"kind": "gaussian-copula", "correlation": 0.3}
    Path("names.csv").write_text("Name,5Y,10Y\nA,900,300\nB,100,-1")
    scenario = history("", pool={"file": "names.csv"}, model=model)
    with pytest.warns(backtest.BacktestWarning, match=r"in use that no curve fits: A \(10y\), B"):
        assert backtest.risk(scenario)["names"]["spread"].to_list() == approx([0.09, 0.01])
    with pytest.raises(backtest.InputError, match="no hazard curve fits A: its 10y spread of 300"):
        backtest.price(changed(scenario, strategy=kinds("copula-delta", maturities=7)))


@pytest.mark.slow
def test_ten_real_years_with_a_rolled_hedge_and_its_own_costs():
    file = shared("market/cdx-on-the-run-2015-2024.csv")
    hedges = kinds("unhedged") + kinds("copula-delta", roll=True, rebalance="weekly")
    keys = {"strategy": hedges, "costs__index_half_spread": "quoted"}
    results = backtest.run(
        history("", WHOLE | {"maturity": date(2025, 6, 20)}, {"file": str(file)}, **keys)
    )
    rolls = results.table("quality").filter(fault="roll")["start"]
    assert len(rolls) == 20
    days = results.dates.filter(strategy="unhedged").with_columns(pl.col("mean").diff())
    assert 1e4 * days.filter(pl.col("date").is_in(rolls.to_list()))["mean"].abs().max() < 2
    assert results.table("trades").filter(event="exit").height == 21
    assert results.summary["daily_pnl_rms"][1] < results.summary["daily_pnl_rms"][0] / 5
