"""Each row of a blotter is booked as it was meant, or refused. All the data is made up."""

from datetime import date
from pathlib import Path

import polars as pl
import pytest
from pytest import approx

import backtest
from backtest.scenario import blotter_terms

QUOTES = """Date,Series,Tenor,Index,0-3% upfront
2024-09-18,42,5Y,50,27.0
2024-09-19,42,5Y,48,26.0
2024-09-20,42,5Y,48.5,26.2
2024-09-20,43,5Y,54,31
2024-09-23,42,5Y,52,28
2024-09-23,43,5Y,57,32.5
"""
HEADER = "Date,Contract,Side,Notional,Upfront (%),Spread (bp),Maturity"
EQUITY = {"attach": 0, "detach": 0.03, "coupon": 0.01, "maturity": date(2029, 6, 20)}
SALE = "2024-09-18,0-3%,Sell,10mm,,,"
HEDGE = "2024-09-18,index,Buy,90mm,,,"


def scenario(*rows, header=HEADER, **trades):
    Path("quotes.csv").write_text(QUOTES)
    Path("trades.csv").write_text("\n".join([header, *rows]))
    units = {"unit": "bp", "upfront_unit": "percent", "upfront_coupon": 0.01}
    trades["file"] = "trades.csv"
    return {
        "market": {"rate": 0.04, "currency": "USD"},
        "pool": {"size": 125},
        "model": {"kind": "history", "quotes": {"file": "quotes.csv", **units}},
        "tranche": [EQUITY],
        "book": [{"name": "desk", "trades": trades}],
        "strategy": [{"kind": "recorded", "trades": trades}],
    }


def run(data):
    return backtest.run(backtest.Scenario(data))


def money(data):
    """Return the desk's P&L and its cost."""
    done = run(data).summary.filter(tranche="desk").row(0, named=True)
    return done["mean"] * done["notional"], done["cost"] * done["notional"]


@pytest.fixture
def columns(monkeypatch):
    """Let a test give the rows further columns, as the reader would."""
    read = blotter_terms.read_trades

    def give(**values):
        added = [pl.Series(name, cells) for name, cells in values.items()]
        monkeypatch.setattr(
            blotter_terms, "read_trades", lambda *given: read(*given).with_columns(added)
        )

    return give


def test_a_series_stands_for_its_maturity():
    rows = ["2024-09-20,index S42,Sell,90mm,,,", "2024-09-20,index S43,Buy,90mm,,,"]
    dated = ["2024-09-20,index,Sell,90mm,,,2029-06-20", "2024-09-20,index,Buy,90mm,,,2029-12-20"]
    assert money(scenario(SALE, HEDGE, *rows)) == money(scenario(SALE, HEDGE, *dated))


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("2024-09-19,iTraxx Europe,Buy,1mm,,,", "row 3, trades in EUR"),
        ("2024-09-19,index S42 5Y,Buy,1mm,,,2029-12-20", "row 3: series 42 matures on 2029-06-20"),
        ("2024-09-19,index S38 7Y,Buy,1mm,,,", "row 3.*are of series 42"),
        ("2024-09-19,index,Buy,1mm,0,,", "row 3.*A 0 may stand for no level"),
        ("2024-09-19,index,Buy,1mm,48,,", "row 3.*a spread in basis points"),
    ],
)
def test_a_row_that_would_be_booked_wrongly_is_refused(row, cause):
    with pytest.raises(backtest.InputError, match=cause):
        run(scenario(SALE, row))


def test_a_trusted_level_is_booked_with_a_warning():
    data = scenario("2024-09-18,0-3%,Sell,10mm,2,,", HEDGE, trust_levels=True)
    assert money(data)[1] == approx(0.25 * 10e6)
    assert any("far from the mark" in text for text in run(data).warnings)


def test_the_same_where_gives_no_row_to_both():
    plain = money(scenario(SALE, HEDGE))
    rows = (SALE + ",A", HEDGE + ",A", SALE + ",B")
    data = scenario(*rows, header=HEADER + ",Desk", where={"Desk": "A"})
    assert money(data) == plain
    data["strategy"][0]["trades"] = "trades.csv"
    with pytest.raises(backtest.InputError, match="row 3 too, which would count twice"):
        run(data)


@pytest.mark.parametrize("sign", [-1.0, None])
def test_cash_is_clean_points_less_accrued_coupon(columns, sign):
    points = money(scenario("2024-09-18,0-3%,Sell,10mm,27.5,,", HEDGE))
    columns(cash=[10e6 * (0.275 - 0.01 * 91 / 360), None], cash_sign=[sign, None])
    assert money(scenario(SALE, HEDGE)) == approx(points, abs=0.01)


def test_another_currency_or_factor_is_refused(columns):
    columns(currency=["USD", "JPY"])
    with pytest.raises(backtest.InputError, match=r"JPY in trades.csv, row 3"):
        run(scenario(SALE, HEDGE))
    columns(factor=[1.0, 0.992])
    with pytest.raises(backtest.InputError, match=r"row 3: its factor is 0.992"):
        run(scenario(SALE, HEDGE))


def test_a_ref_moves_the_days_move_out_of_the_cost(columns):
    data = scenario("2024-09-18,0-3%,Sell,10mm,27.8,,", HEDGE)
    total, cost = money(data)
    columns(reference=[50.0, None])
    assert money(data) == approx((total, cost), abs=50)
    columns(reference=[52.0, None])
    moved_total, moved_cost = money(data)
    assert moved_total == approx(total, abs=1e-6)
    assert run(data).table("explain").filter(tranche="desk")["residual"][0] == approx(0, abs=1e-12)
    data["strategy"] = [{"kind": "copula-delta"}]
    delta = backtest.hedge(backtest.Scenario(data)).filter(tranche="desk")["notional"].abs().sum()
    assert moved_cost - cost == approx(2e-4 * 4.3 * delta, rel=0.05)  # an annuity of about 4.3


def test_a_later_trade_is_left_out_of_a_run_and_held_in_the_morning():
    plain = money(scenario(SALE, HEDGE))
    data = scenario(SALE, HEDGE, "2024-09-24,index,Buy,5mm,,,")
    assert money(data) == plain
    with pytest.warns(Warning) as caught:
        held = backtest.hedge(backtest.Scenario(data), date="latest")["held"].abs().max()
    assert held == approx(95e6)
    assert any("counted 1 trade(s) after the last quotes" in str(w.message) for w in caught)


def test_a_blotter_needs_no_tranches():
    rows = ("2024-09-19,S42 0-3,Sell,10mm,,,", "2024-09-20,S43 0-3,Buy,5mm,,,")
    data = scenario(*rows, "2024-09-19,index S42,Buy,40mm,,,")
    data["model"]["start"] = date(2024, 9, 19)
    listed = money(data)
    del data["tranche"], data["model"]["start"]
    assert money(data) == approx(listed)
    data["strategy"] = [{"kind": "unhedged"}]
    assert "0-3% Jun29" in run(data).summary["tranche"]


def test_trades_at_the_quotes_before_an_auction_cost_nothing():
    rows = ("2024-09-20,0-3%,Sell,10mm,40,,", "2024-09-20,index,Buy,90mm,,62,")
    data = scenario(*rows)
    days = [(18, 1, 50, 27), (19, 1, 61, 39), (20, 1, 62, 40), (23, 2, 50, 25)]
    lines = [f"2024-09-{day},2029-06-20,{v},{index},{equity}" for day, v, index, equity in days]
    Path("quotes.csv").write_text("\n".join(["Date,Maturity,Version,Index,0-3% upfront", *lines]))
    data["model"]["events"] = [{"name": "1", "date": date(2024, 9, 19), "recovery": 0.3}]
    assert money(data)[1] == approx(0, abs=1)


@pytest.mark.parametrize(
    ("header", "usual", "other"),
    [
        ("Trade Type", "New", "Full Termination"),
        ("Trade Type", "New", "Unwind"),
        ("Record Type", "Block", "Allocation"),
        ("Asset", "CDS", "Payer Swaption"),
        ("Is Active", "TRUE", "FALSE"),
        ("Protection", "Seller", "Seller"),
    ],
)
def test_a_row_that_may_be_no_plain_trade_stops_the_run(header, usual, other):
    unsure = scenario(f"{SALE},{usual}", f"{HEDGE},{other}", header=f"{HEADER},{header}")
    with pytest.raises(backtest.InputError, match=f"row [23], column '{header}'"):
        backtest.run(backtest.Scenario(unsure))


def test_a_first_hedge_after_the_last_quotes_is_no_hedge_so_far():
    late = scenario(SALE, "2024-09-24,index,Buy,90mm,,,")
    late["strategy"].append({"kind": "unhedged"})
    recorded, unhedged = backtest.run(backtest.Scenario(late)).summary.filter(tranche="desk")[
        "mean"
    ]
    assert recorded == approx(unhedged)


def test_a_book_may_begin_this_morning_but_not_years_on():
    today = scenario("2024-09-24,0-3%,Sell,10mm,,,2029-12-20") | {"tranche": []}
    today["strategy"] = [{"kind": "copula-delta"}]
    ticket = backtest.hedge(backtest.Scenario(today), date="latest").filter(tranche="desk")
    assert ticket["trade"].item() > 10e6
    mistyped = scenario(SALE, HEDGE, "2027-09-24,index,Buy,5mm,,,")
    with pytest.raises(backtest.InputError, match="row 4: 2027-09-24 is over 180 days after"):
        backtest.hedge(backtest.Scenario(mistyped), date="latest")
