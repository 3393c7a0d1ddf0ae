"""The tables `realism` and `coverage`. All data but the last test's is made up."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from helpers import changed, kinds, shared
from polars.testing import assert_frame_equal
from pytest import approx

import backtest
from backtest.workflows.forward.coverage import coverage_table, outcome
from backtest.workflows.forward.starts import spans

pytestmark = pytest.mark.filterwarnings("ignore::backtest.BacktestWarning")

VOLATILITY = 0.5
INDEX = {"attach": 0, "detach": 1, "coupon": 0.01, "maturity": 5, "notional": 1e6}
EQUITY = INDEX | {"detach": 0.03, "maturity": date(2025, 12, 20)}
RESAMPLED = [{"kind": "resampled-history"}]


def weekdays(count):
    days = (date(2021, 1, 4) + timedelta(days=day) for day in range(2 * count))
    return [day for day in days if day.weekday() < 5][:count]


def history(count, tranche=INDEX, series="on-the-run", volatility=VOLATILITY, **keys):
    """The logarithm of the index's spread is a random walk, with a known volatility."""
    moves = volatility / np.sqrt(261) * np.random.default_rng(0).standard_normal(count)
    spreads = 80 * np.exp(np.cumsum(moves))
    pl.DataFrame({"Date": weekdays(count), "Index": spreads}).write_csv("quotes.csv")
    quotes = {"file": "quotes.csv", "series": series}
    data = {
        "market": {"rate": 0.03},
        "pool": {"size": 50},
        "model": {"kind": "history", "correlation": 0.3, "quotes": quotes},
        "tranche": [tranche],
        "strategy": kinds("unhedged"),
    }
    return changed(data, **keys)


def checked(scenario, **keys):
    keys = {"horizon": "1W", "worlds": RESAMPLED, "paths": 100} | keys
    backtest.forward(scenario, check=True, out="check", overwrite=True, **keys)
    return pl.read_parquet("check/outcomes.parquet")


def test_spans_meet_end_to_end_and_skip_a_gap():
    days = weekdays(100)
    assert spans(days, 7 / 365) == [(days[row], days[row + 5]) for row in range(60, 95, 5)]
    assert all((end - start).days <= 10 for start, end in spans(days[:71] + days[85:], 7 / 365))


def test_coverage_by_hand():
    """Each forecast is even on ±1, so its RMS is 1/√3. Two of twenty outcomes are outside."""
    even = np.linspace(-1, 1, 2001)
    realised = [-2.0, 0.95] + [0.5] * 18
    rows = [
        {"date": start, "world": "w", "strategy": name} | outcome(size * even, pnl, 100.0)
        for start, own in enumerate(realised)
        for name, size, pnl in (("hedged", 1, own), ("bare", 2, 0.6))
    ]
    row = coverage_table(pl.DataFrame(rows)).row(0, named=True)
    assert (row["starts"], row["breaches"], row["expected"]) == (20, 2, 2.0)
    assert (row["outside_low"], row["outside_high"]) == approx((0.0123, 0.3170), abs=1e-4)
    assert row["var_95_breaches"] == row["var_99_breaches"] == 1
    assert row["rms_ratio"] == approx(np.sqrt(3 * np.mean(np.square(realised))), rel=1e-3)
    assert row["best_was_best"] == 0.9


@pytest.mark.slow
def test_the_right_volatility_covers():
    scenario = history(261)
    row = backtest.forward(scenario, horizon="1W", worlds=RESAMPLED, paths=200, check=True)
    assert row["starts"].item() == 40
    assert row["outside_low"].item() < 0.1 < row["outside_high"].item()
    assert row["rms_ratio_low"].item() < 1 < row["rms_ratio_high"].item()


@pytest.mark.slow
def test_half_of_the_volatility_is_shown_to_fail():
    """From the first start on, each day's volatility is twice that of all the days before it."""
    days = np.arange(261)
    rising = 0.05 * np.where(days <= 60, 1, 2 * (days / 60) ** 1.5)
    scenario = history(261, volatility=rising)
    row = backtest.forward(scenario, horizon="1W", worlds=RESAMPLED, paths=200, check=True)
    assert row["outside_low"].item() > 0.1
    assert 1 < row["rms_ratio_low"].item() < 2 < row["rms_ratio_high"].item()


@pytest.mark.slow
def test_an_outcome_is_what_a_run_between_its_dates_makes():
    """The last span holds a roll, after which the contracts are off the run."""
    hedges = kinds("unhedged", "copula-delta", rebalance="daily")
    scenario = history(200, INDEX | {"detach": 0.03}, strategy=hedges)
    outcomes = checked(scenario, horizon="6W")
    assert outcomes["date"].n_unique() == 4
    for (start, end), rows in outcomes.group_by("date", "end"):
        summary = backtest.run(changed(scenario, model__start=start, model__end=end)).summary
        assert rows["realised"].to_list() == approx((1e6 * summary["mean"]).to_list(), rel=1e-6)


@pytest.mark.slow
def test_later_quotes_change_no_forecast():
    scenario = history(76, EQUITY, strategy=kinds("unhedged", "regression"))
    before = checked(scenario)
    last_start = str(before["date"].max())
    doubled = pl.when(pl.col("Date") > last_start).then(1.5).otherwise(1) * pl.col("Index")
    pl.read_csv("quotes.csv").with_columns(Index=doubled).write_csv("quotes.csv")
    after = checked(scenario)
    assert_frame_equal(*(table.drop("realised", "is_outside") for table in (before, after)))
    assert after["is_outside"][-2]


def test_a_short_history_is_refused():
    with pytest.raises(backtest.InputError, match=r"needs 60 dates to learn from.* has 62 dates"):
        checked(history(62))


@pytest.mark.slow
def test_resampling_moves_like_its_history_and_its_slope_is_the_copula_delta():
    scenario = history(300, EQUITY, series="held")
    backtest.forward(scenario, worlds=RESAMPLED, paths=100, out="out")
    past, world = pl.read_parquet("out/realism.parquet").to_dicts()
    assert past["volatility"] == approx(VOLATILITY, abs=4 * past["volatility_se"])
    for column in ("volatility", "still_days", "excess_kurtosis"):
        assert world[column] == approx(past[column], abs=4 * world[f"{column}_se"])
    assert past["slope_0-3%"] is None
    assert "no quotes of its own" in past["why_empty"]
    assert world["why_empty"] == "default_multiple: it draws no defaults"
    hedge = backtest.hedge(changed(scenario, strategy=kinds("copula-delta")), date="latest")
    assert world["slope_0-3%"] == approx(hedge["notional"][0] / 1e6, rel=0.1)


@pytest.mark.slow
def test_how_cdx_really_moved():
    quotes = {"file": str(shared("market/cdx-on-the-run-2015-2024.csv"))}
    scenario = history(1, INDEX | {"maturity": date(2029, 12, 20)}, model__quotes=quotes)
    backtest.forward(scenario, worlds=RESAMPLED, paths=100, out="out")
    row = pl.read_parquet("out/realism.parquet").row(0, named=True)
    assert row["days"] == 2479
    assert [round(row[name], 2) for name in ("volatility", "still_days", "clustering")] == [
        0.45,
        0.11,
        0.29,
    ]
    assert round(row["excess_kurtosis"]) == 11
