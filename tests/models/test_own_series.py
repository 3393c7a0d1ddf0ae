"""Each contract is marked to its own series, with its own defaults. All the data is made up."""

import re
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import untidy
from helpers import changed, kinds
from made_up import weekdays
from made_up_reports import report, write_joined
from pytest import approx

import backtest
from backtest.reports.pages import history_page
from backtest.store.run import SavedRun

DAYS = weekdays("2025-10-06", 8)
OLD, NEW = date(2029, 12, 20), date(2030, 12, 20)
WHOLE = {"attach": 0, "detach": 1, "coupon": 0.05, "maturity": NEW}
EQUITY = WHOLE | {"detach": 0.15}
CARRY = np.array([(day - DAYS[0]).days for day in DAYS]) * 0.05 / 360


def prints(maturity, prices, factors=(1,) * 8, days=DAYS):
    terms = {"underlier": "CDX.NA.HY", "coupon": 0.05, "maturity": maturity}
    return [
        report(day, "15:00", spread=price / 1e4, factor=factor, **terms)
        for day, price, factor in zip(days, prices, factors, strict=False)
    ]


def history(file, quotes=None, **keys):
    table = {"file": file, "index": "CDX.NA.HY"} | (quotes or {})
    data = {
        "market": {"rate": 0},
        "pool": {"size": 100, "recovery": 0.3},
        "model": {"kind": "history", "quotes": table, "correlation": 0.4},
        "tranche": [WHOLE],
        "strategy": kinds("unhedged"),
    }
    return changed(data, **keys)


def run(reports, **keys):
    return backtest.run(history(write_joined(reports), **keys))


def pnl(results, strategy="unhedged", tranche=None):
    tranche = tranche or results.summary["tranche"][0]
    return results.dates.filter(strategy=strategy, tranche=tranche)["mean"].to_numpy()


def written(*lines, file="quotes.csv"):
    Path(file).write_text("\n".join(lines))
    return file


def said(results, words):
    return [warning for warning in results.warnings if words in warning]


def test_a_print_from_before_a_launch_is_not_of_the_new_series():
    prices = 107 + np.arange(8) / 10
    earlier = [date(2025, 8, 4), date(2025, 9, 24)]  # CDX HY rolls a week after the others
    reports = prints(OLD, [106] * 10, (1,) * 10, earlier + DAYS) + prints(NEW, prices)
    results = run(reports + prints(NEW, [104, 104.5], days=earlier))
    assert said(results, f"The run starts on {DAYS[0]}")
    assert pnl(results) == approx((prices - 107) / 100 + CARRY, abs=1e-9)


def test_a_ten_year_hedge_is_marked_to_its_own_closes():
    prices = 103 - np.arange(8) / 5
    trades = written(
        "Date,Contract,Maturity,Side,Notional,Coupon,Price",
        f"{DAYS[0]},index,2035-12-20,Buy,2mm,500bp,103",
        file="hedges.csv",
    )
    book = [{"name": "desk", "holds": {"0-100%": 1}, "notional": 1e6}]
    reports = prints(NEW, [107] * 8) + prints(date(2035, 12, 20), prices)
    results = run(reports, book=book, strategy=kinds("recorded", trades=trades))
    hedge = 2 * ((103 - prices) / 100 - CARRY)
    assert pnl(results, "recorded", "desk") == approx(CARRY + hedge, abs=1e-9)
    assert results.summary.filter(tranche="desk")["cost"].item() == approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("own", "others"),
    [([1, 1, 1, 0.99, 1, 1, 1, 1], []), ([1] * 8, [1, 1, 1] + [0.97] * 5), ([1] * 8, [0.96])],
    ids=["its own, on one day", "another's, which falls", "another's, once"],
)
def test_a_stray_factor_is_no_default(own, others):
    results = run(prints(NEW, [107] * 8, own) + prints(OLD, [106] * 8, others))
    assert pnl(results) == approx(CARRY, abs=1e-9)
    assert not said(results, "default")


FALLING = [1] * 4 + [0.99] * 4


def with_default(day, recovery):
    """Return the P&L of selling the index at 107 throughout, where the version changes on day 4."""
    left = np.array(FALLING)
    premium = CARRY - 0.01 * np.maximum(CARRY - CARRY[day], 0)
    return premium + 0.07 * (left - 1) - (1 - left) * (1 - recovery)


@pytest.mark.parametrize("factors", [FALLING, [*FALLING[:6], 1, 0.99], [1, 0.99, *FALLING[2:]]])
def test_a_fall_in_the_factor_is_a_default_at_the_usual_recovery(factors):
    results = run(prints(NEW, [107] * 8, factors))
    assert pnl(results) == approx(with_default(4, 0.3), abs=1e-9)
    (warning,) = said(results, "shows defaults that model.events does not list")
    assert f"one on {DAYS[4]}" in warning
    assert "recover 30%" in warning


@pytest.mark.parametrize("day", [0, 2])
def test_an_event_gives_that_default_its_own_date_and_recovery(day):
    event = {"name": "1", "date": DAYS[day], "recovery": 0.1}
    results = run(prints(NEW, [107] * 8, FALLING), model__events=[event])
    assert pnl(results) == approx(with_default(day, 0.1), abs=1e-9)
    assert not said(results, "does not list")


def test_a_first_factor_below_one_seasons_the_pool():
    results = run(prints(NEW, [107] * 8, [0.98] * 8))
    assert pnl(results) == approx(0.98 * CARRY, abs=1e-9)
    assert said(results, "2 before the reports begin")


def two_series(day, **keys):
    """Return a scenario on the new series, with a default in the old one alone and without it."""
    reports = prints(NEW, 107 + np.sin(np.arange(8))) + prints(OLD, [106] * 8, FALLING)
    clean = history(write_joined(reports), tranche=[EQUITY], **keys)
    return changed(clean, model__events=[{"name": "1", "date": day, "recovery": 0.1}]), clean


@pytest.mark.slow
@pytest.mark.parametrize("day", [date(2025, 9, 15), DAYS[0], DAYS[2]])
def test_a_series_is_untouched_by_a_default_that_it_does_not_bear(day):
    hedges = kinds("unhedged", "copula-delta") + kinds("vod", model={"kind": "local-intensity"})
    scenarios = two_series(day, strategy=hedges)
    spared, clean = map(backtest.run, scenarios)
    assert said(spared, "never to have held the name(s) 1")
    for table in ("dates", "explain"):
        found, expected = (
            results.table(table).select(pl.selectors.float()).fill_null(0).to_numpy()
            for results in (spared, clean)
        )
        assert found == approx(expected, abs=1e-9)
    found, expected = (
        backtest.risk(scenario, date="latest")["tranches"].select(pl.selectors.float()).to_numpy()
        for scenario in scenarios
    )
    assert found == approx(expected, abs=1e-9, nan_ok=True)


def on_the_run(days, levels, header="Index spread (bp),0-3% upfront (%)"):
    rows = (f"{day},5Y,{level}" for day, level in zip(days, levels, strict=True))
    return written(f"Date,Tenor,{header}", *rows)


SPRING_DAYS = weekdays("2023-03-16", 4)
IG_EQUITY = {"attach": 0, "detach": 0.03, "coupon": 0.01, "maturity": 5}


@pytest.mark.parametrize(
    ("maturity", "rolls", "is_yearly"),
    [(5, None, True), (date(2027, 12, 20), "yearly", True), (5, "half-yearly", False)],
)
def test_tranches_that_roll_yearly_keep_their_quotes_in_march(maturity, rolls, is_yearly):
    file = on_the_run(SPRING_DAYS, ["70,35", "70,35", "76,38", "76,38"])
    quotes = {"index": "CDX.NA.IG"} | ({"tranche_rolls": rolls} if rolls else {})
    results = backtest.run(history(file, quotes, tranche=[IG_EQUITY | {"maturity": maturity}]))
    assert pnl(results)[-1] == approx(-0.03 * is_yearly, abs=1e-3)
    assert bool(said(results, "roll in the autumn alone")) == (rolls is None)


@pytest.mark.parametrize(
    ("days", "maturity", "rolls", "expected"),
    [
        (weekdays("2023-05-02", 2), 5, None, date(2027, 12, 20)),
        (weekdays("2023-05-02", 2), 5, "half-yearly", date(2028, 6, 20)),
        (weekdays("2023-05-02", 2), date(2028, 6, 20), None, date(2028, 6, 20)),
        (weekdays("2007-05-02", 2), 5, None, date(2012, 6, 20)),
    ],
)
def test_which_tranche_is_on_the_run_in_may(days, maturity, rolls, expected):
    quotes = {"index": "CDX.NA.IG"} | ({"tranche_rolls": rolls} if rolls else {})
    file = on_the_run(days, ["70,35", "70,36"])
    results = backtest.run(history(file, quotes, tranche=[IG_EQUITY | {"maturity": maturity}]))
    assert results.table("by_contract")["maturity_date"].to_list() == [expected]
    assert pnl(results)[-1] == approx(-0.01 + 0.01 / 360, abs=1e-9)
    assert results.dates["is_quoted"].all()


@pytest.mark.parametrize(
    ("index", "roll"), [("CDX.NA.IG", date(2008, 10, 2)), ("CDX.NA.HY", date(2008, 10, 6))]
)
def test_the_roll_of_september_2008_came_late(index, roll):
    days = weekdays("2008-09-18", 15)
    levels = [200 + 30 * (day >= date(2008, 9, 22)) - 25 * (day >= roll) for day in days]
    file = on_the_run(days, levels, "Index spread (bp)")
    results = backtest.run(history(file, {"index": index}, tranche=[WHOLE | {"maturity": 5}]))
    assert results.table("quality").filter(fault="roll")["start"].to_list() == [roll]
    steps = np.diff(pnl(results))
    assert [day for day, step in zip(days[1:], steps, strict=True) if abs(step) > 0.002] == [
        days[2]
    ]


def test_quotes_that_name_no_series_do_not_delay_a_longer_contract():
    file = on_the_run(SPRING_DAYS, [70, 70, 76, 76], "Index spread (bp)")
    tranche = [WHOLE | {"maturity": date(2028, 6, 20)}]
    results = backtest.run(history(file, {"index": "CDX.NA.IG"}, tranche=tranche))
    assert results.dates["date"].to_list() == SPRING_DAYS
    assert abs(np.diff(pnl(results))).max() < 5e-4


@pytest.mark.slow
@pytest.mark.parametrize("write", [untidy.write_csv, untidy.write_reports])
def test_the_warnings_and_the_page_count_marks_as_the_table_of_dates_does(write):
    market = untidy.draw(25)
    tranches = [
        {"attach": attach, "detach": detach, "coupon": 0.05, "maturity": OLD}
        for attach, detach in (*market.family.tranches[:2], (0.05, 0.1))
    ]
    keys = {"tranche": tranches, "book": [], "strategy": kinds("unhedged")}
    results = backtest.run(changed(untidy.scenario(market, write(market)), **keys))
    page = history_page.data(SavedRun.open(results.folder)).exhibits[0].table
    for label, dates, quoted, modelled, carried in page.rows():
        flags = results.dates.filter(tranche=label)["is_quoted"]
        assert (dates, quoted + modelled, carried) == (len(flags), flags.sum(), (~flags).sum())
        (warning,) = said(results, f"held {label} has no quote of its own")
        if label == "5-10%":
            assert quoted == 0
            assert "on any date" in warning
        else:
            assert modelled == 0
            assert warning.startswith(f"On {carried} date(s)")


def prices_file(*prices):
    rows = (f"{day},{NEW},{price}" for day, price in zip(DAYS, prices, strict=False))
    return written("Date,Maturity,Index price", *rows)


def test_an_impossible_price_is_dropped_and_named_and_its_pnl_is_flagged():
    results = backtest.run(history(prices_file(107, 1.07, 106, 106), {"coupon": 0.05}))
    assert pnl(results)[2] == approx(CARRY[2] - 0.01, abs=1e-9)
    assert said(results, "cannot be right: in quotes.csv, row 3")
    flagged = results.table("flagged").filter(fault="impossible price")
    assert flagged["pnl"].item() == approx(-0.01, abs=1e-3)


def test_prices_that_are_mostly_impossible_are_refused_by_file_and_row():
    with pytest.raises(backtest.InputError, match=r"quotes\.csv, row 3: no hazard gives"):
        backtest.run(history(prices_file(107, 1.07, 1.06), {"coupon": 0.05}))


def test_what_is_said_of_a_report_names_its_row_and_no_key_that_reports_refuse():
    reports = prints(NEW, [51] * 3)
    results = run(reports)
    with pytest.raises(backtest.InputError, match="no hazard gives") as refused:
        run(reports, pool__recovery=0.6)
    for text in (*said(results, "stands for a spread above"), str(refused.value)):
        assert "reports.csv, row 2" in text
    for text in (*results.warnings, str(refused.value)):
        assert set(re.findall(r"model\.quotes\.(\w+)", text)) <= {"file", "index", "tenor"}
    assert said(results, "may be a misprint")
