from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from helpers import changed, kinds, row, shared
from pytest import approx

import backtest

DAYS = [d for n in range(56) if (d := date(2024, 5, 20) + timedelta(n)).weekday() < 5]
HEDGES = [
    *kinds("unhedged", "copula-delta", "copula-vod"),
    {"kind": "regression", "window": 10},
    {"kind": "copula-delta", "name": "names", "instruments": "names", "correlation": "compound"},
    {"kind": "copula-vod", "name": "riskiest", "instruments": "names", "riskiest": 2},
]


def made_up(seed=0):
    """Names' spreads and tranche quotes."""
    rng = np.random.default_rng(seed)
    walk = np.exp(np.cumsum(rng.normal(0, 0.02, (len(DAYS), 6)), axis=0))
    spreads = walk[:, :5] * walk[:, 5:] * [300, 200, 150, 100, 50]
    names = pl.DataFrame({"Date": DAYS} | dict(zip("ABCDE", spreads.T, strict=True)))
    quotes = {
        "Index (bp)": spreads.mean(axis=1) - 5,
        "0-15 spread (bp)": 4.1 * spreads.mean(axis=1),
    }
    return names, pl.DataFrame({"Date": DAYS} | quotes)


def history(names, quotes=None, **keys):
    names.write_csv("names.csv")
    model = {"kind": "history", "correlation": 0.3}
    if quotes is not None:
        quotes.write_csv("quotes.csv")
        model = {"kind": "history", "quotes": {"file": "quotes.csv"}}
    data = {
        "market": {"rate": 0.05},
        "pool": {"file": "names.csv", "unit": "bp", "tenor": 5},
        "model": model,
        "tranche": [{"attach": 0, "detach": 0.15, "coupon": 0.05, "maturity": date(2029, 6, 20)}],
        "strategy": HEDGES,
    }
    return changed(data, **keys)


@pytest.mark.slow
@pytest.mark.parametrize("quoted", [False, True])
@pytest.mark.parametrize("spikes", ["keep", "hold"])
def test_no_position_depends_on_later_data(quoted, spikes):
    cut, (names, quotes), (other_names, other_quotes) = 20, made_up(), made_up(1)
    names[cut - 1, "B"], names[cut - 1, "C"], other_names[cut, "C"] = None, 900.0, 900.0
    event = [{"name": "A", "date": DAYS[cut], "recovery": 0.1}]
    logs = []
    for later, later_quotes, events in ((names, quotes, []), (other_names, other_quotes, event)):
        joined = pl.concat([quotes[:cut], later_quotes[cut:]]) if quoted else None
        scenario = history(pl.concat([names[:cut], later[cut:]]), joined, model__events=events)
        logs.append(backtest.run(changed(scenario, model__spikes=spikes)).table("trades"))
    before = [log.filter(pl.col("date") < DAYS[cut]) for log in logs]
    assert before[0]["strategy"].n_unique() == len(HEDGES) - 1
    assert before[0].equals(before[1])
    assert not logs[0].equals(logs[1])


def test_with_no_risk_the_seller_earns_act_360_coupons():
    names = made_up()[0].with_columns(pl.exclude("Date") * 0 + 1e-6)
    scenario = history(names, strategy=kinds("unhedged"), market__rate=0)
    # Two days' more accrual than the five years and a month up to the start of 20 June 2029.
    days = (date(2029, 6, 20) - DAYS[0]).days
    assert backtest.price(scenario)["upfront"][0] == approx(-0.05 * days / 360, abs=1e-7)
    assert backtest.run(scenario).summary["mean"][0] == approx(0, abs=1e-7)


def test_a_credit_event_pays_its_realised_recovery():
    def gain(recovery):
        events = [{"name": "a", "date": DAYS[10], "recovery": recovery}]
        whole = [{"attach": 0, "detach": 1, "coupon": 0}]
        scenario = history(made_up()[0], model__events=events, tranche=whole, strategy=HEDGES[:1])
        return backtest.run(scenario).summary["mean_default"][0]

    assert gain(0.1) - gain(0.6) == approx(-0.5 / 5 * np.exp(-0.05 * 14 / 365), abs=1e-9)


@pytest.mark.slow
def test_tranches_are_marked_to_their_quotes():
    names, quotes = made_up()
    for place in (0, 17):
        found = backtest.price(history(names, quotes, model__start=DAYS[place]))
        assert (1e4 * found["par_spread"]).to_list() == approx(quotes.row(place)[:0:-1], abs=1e-5)
    assert not any("modelled" in note for note in backtest.run(history(names, quotes)).warnings)
    assert any("flatters" in note for note in backtest.run(history(names)).warnings)


def test_base_correlations_mark_as_a_stated_correlation_does():
    names = made_up()[0]
    quotes = pl.DataFrame({"Date": DAYS, "Attach": 0, "Detach": 15, "Base corr": "30%"})
    errors = [backtest.run(history(names, each)).summary["mean"] for each in (quotes, None)]
    assert errors[0].to_list() == approx(errors[1].to_list(), abs=1e-9)


def test_each_fault_is_listed_and_follows_its_rule():
    names = made_up()[0]
    names[[5, 6], "A"], names[list(range(30, 40)), "B"], names[12, "C"] = None, None, 2000.0
    names[list(range(15, 27)), "D"], names[8, "E"] = 100.0, 0.0
    names = pl.concat([names[:20], names[25:]]).with_columns(
        F=pl.when(pl.col("Date") > DAYS[3]).then(9)
    )
    keys = {"strategy": HEDGES[:1], "model__stale_after": 5}
    results = backtest.run(history(names, **keys))
    found = set(results.table("quality").select("fault", "series", "start").rows())
    wanted = [("gap", "A", 5), ("vanished", "B", 30), ("spike", "C", 12), ("stale", "D", 16)]
    wanted += [("not positive", "E", 8), ("no dates", "all", 19), ("not yet quoted", "F", 0)]
    assert {(fault, series, DAYS[place]) for fault, series, place in wanted} <= found
    mended = (
        names.drop("F").with_columns(pl.col("E").replace(0, None)).fill_null(strategy="forward")
    )
    assert backtest.run(history(mended, **keys)).dates.equals(results.dates)
    held = backtest.run(history(names, model__spikes="hold", **keys)).summary["daily_pnl_rms"][0]
    assert held < results.summary["daily_pnl_rms"][0] / 2


def test_a_window_is_a_run_of_its_own_and_overlap_widens_the_errors():
    names, keys = made_up()[0], {"strategy": HEDGES[:2]}
    windows = backtest.run(
        history(names, model__window=14 / 365, model__window_step=7 / 365, **keys)
    )
    alone = backtest.run(history(names, model__start=DAYS[10], model__end=DAYS[20], **keys))
    third = windows.paths.filter(path=2)["error"].to_list()
    assert third == approx(alone.summary["mean"].to_list(), abs=1e-9)
    errors = windows.paths.filter(strategy="unhedged")["error"].to_numpy()
    assert len(errors) == 6
    assert windows.summary["mean_se"][0] == approx(errors.std() / np.sqrt(3.5 - 1))


@pytest.mark.slow
def test_the_bundled_history_is_labelled_and_its_hedges_work():
    results = backtest.run("history")
    assert "made-up" in results.title
    daily = [
        row(results.summary, "7-15%", s)["daily_pnl_rms"] for s in ("unhedged", "delta, names")
    ]
    assert daily[1] < daily[0] / 2


@pytest.mark.slow
def test_fifty_real_names_through_the_crisis():
    results = backtest.run(shared("scenarios/history-cdx9.toml"))
    daily = results.summary["daily_pnl_rms"]
    assert (daily.gather_every(2, 1) < daily.gather_every(2) / 2).all()
    assert {"weekend date", "no dates", "spike"} <= set(results.table("quality")["fault"])
    assert results.table("trades")["cost"].sum() == approx(results.summary["cost"].sum())


def test_nine_days_of_real_tranche_quotes():
    quotes = {"file": str(shared("market/cdx-nine-days-tranches.csv")), "upfront_coupon": "100bp"}
    data = {
        "market": {"rate": 0.04},
        "pool": {
            "file": str(shared("market/cdx-nine-days-names.csv")),
            "ignore_columns": ["Recovery"],
        },
        "model": {"kind": "history", "quotes": quotes},
        "tranche": [
            {"attach": 0, "detach": 0.03, "coupon": 0.01},
            {"attach": 0.03, "detach": 0.07},
        ],
        "strategy": kinds("unhedged", "copula-delta"),
    }
    results = backtest.run(backtest.Scenario(data))
    assert results.dates["date"].n_unique() == 9
    assert "gap" in results.table("quality")["fault"]
    upfronts = pl.read_csv(quotes["file"]).filter(Tenor="5Y")["Equity_0_3_Upfront"] / 100
    # The seller gains the fall in the quote, and two weeks' coupon less two weeks' interest.
    gain = upfronts[0] - upfronts[-1] * np.exp(-0.04 * 14 / 365) + 0.01 * 14 / 360
    assert results.summary["mean"][0] == approx(gain, abs=1e-5)


def test_the_daily_figure_is_the_rms_of_the_days():
    results = backtest.run(history(made_up()[0], strategy=HEDGES[:1]))
    days = results.table("stories")["tranche_gains"].diff().drop_nulls()
    assert len(days) == len(DAYS) - 1
    assert results.summary["daily_pnl_rms"][0] == approx((days**2).mean() ** 0.5)


def test_a_default_after_maturity_is_not_counted():
    names = made_up()[0].gather_every(10)  # 17 June, then 1 July
    events = [
        {"name": n, "date": date(2024, 6, d), "recovery": 0.4} for n, d in (("A", 19), ("B", 25))
    ]
    keys = {"model__events": events, "tranche__maturity": date(2024, 6, 20), "strategy": HEDGES[:1]}
    assert backtest.run(history(names, **keys)).paths.select("defaults", "pool_loss").rows() == [
        approx((1, 0.12))
    ]


@pytest.mark.slow
def test_windows_skip_a_tranche_that_is_gone_and_are_per_unit_of_what_is_left():
    names = made_up()[0]
    tranches = [{"attach": 0, "detach": top, "coupon": 0.05} for top in (0.1, 0.16)]
    events = [{"name": "A", "date": DAYS[7], "recovery": 0.4}]  # a loss of 12%
    keys = {"strategy": HEDGES[:2], "tranche": tranches, "model__events": events}
    windows = backtest.run(history(names, model__window=7 / 365, **keys))
    assert windows.summary["paths"].to_list() == [2, 2, 7, 7]
    assert "0-10% is wiped out before 5 of the 7 windows" in " ".join(windows.warnings)
    assert windows.table("pairs")["high_95"].is_null().to_list() == [True, False]
    last = windows.dates.group_by("tranche", "strategy", maintain_order=True).last()
    assert last["rmse"].to_list() == approx(windows.summary["rmse"].to_list())
    alone = backtest.run(history(names, model__start=DAYS[10], model__end=DAYS[15], **keys))
    for column in ("error", "turnover"):
        quarter = alone.paths.filter(tranche="0-16%")[column].to_numpy()
        assert windows.paths.filter(path=2)[column].to_numpy() == approx(4 * quarter)


def test_a_book_in_a_window_holds_what_is_left_of_each_tranche_in_full():
    tranches = [{"attach": 0, "detach": top, "coupon": 0.05} for top in (0.16, 0.24)]
    keys = {"strategy": HEDGES[:2], "tranche": tranches, "model__window": 7 / 365}
    keys["model__events"] = [{"name": "A", "date": DAYS[7], "recovery": 0.4}]  # a loss of 12%
    keys["book"] = [{"name": "book", "holds": {"0-16%": 1, "0-24%": -2}}]
    paths = backtest.run(history(made_up()[0], **keys)).paths
    errors = paths.pivot("tranche", index=["strategy", "path"], values="error")
    assert errors["book"].to_list() == approx((errors["0-16%"] - 2 * errors["0-24%"]).to_list())


def test_a_horizon_counts_from_the_start_of_each_window():
    names, keys = made_up()[0], {"strategy": HEDGES[:2], "model__window_step": 14 / 365}
    cut = backtest.run(history(names, model__window=14 / 365, simulation__horizon=7 / 365, **keys))
    short = backtest.run(history(names, model__window=7 / 365, **keys))
    assert cut.paths["error"].to_list() == short.paths.filter(pl.col("path") < 3)["error"].to_list()


@pytest.mark.slow
def test_a_run_of_bad_prints_is_reported_by_name_and_can_be_held_back():
    names, keys = made_up()[0], {"strategy": HEDGES[:1]}
    names[[20, 21, 22], "A"] = 10.0
    kept = backtest.run(history(names, **keys))
    days = kept.table("stories")["error"].diff()
    assert kept.table("flagged").drop("tranche", "strategy").rows() == [
        approx(("any", "any", 2, days[20] + days[23])),
        approx(("A", "spike", 2, days[20] + days[23])),
    ]
    cut_short = backtest.run(history(names, model__end=DAYS[21], **keys))
    assert f"{days[20]:+.1%} for unhedged on 0-15% (spike, A)" in " ".join(cut_short.warnings)

    def dates(names, **more):
        return backtest.run(history(names, **keys, **more)).dates

    mended = names.with_columns(pl.col("A").replace(10.0, None).fill_null(strategy="forward"))
    assert dates(names, model__spikes="hold", model__confirm_after=3).equals(dates(mended))
    late = dates(names, model__spikes="hold", model__confirm_after=2)
    assert (late["mean"] != dates(mended)["mean"]).arg_true()[0] == 22
