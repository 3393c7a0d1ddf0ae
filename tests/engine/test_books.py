"""Books of tranches, hedged with one netted position."""

from itertools import pairwise

import numpy as np
import polars as pl
import pytest
from helpers import WORLDS, changed, kinds, row, small, summary
from pytest import approx

import backtest

BOOK = [{"name": "book", "holds": {"0-10%": 1, "10-30%": -3}, "notional": 10}]
LINEAR = kinds("unhedged", "vod", "risk-minimizing", "two-maturity", "copula-delta", "regression")


class ByHand(backtest.Strategy):
    """Written for lone tranches: it reads their strikes, and remembers what it holds."""

    def on_start(self, event):
        return event.market.sold

    def on_rebalance(self, event):
        market = event.market
        room = np.array([[each.detach] for each in market.tranches]) - market.loss
        return (event.held + market.sold * room[:, None] + event.tranche_gains[:, None]) / 2


def column(results, tranche, name="error"):
    return results.paths.filter(tranche=tranche)[name].to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"tranche__2__side": "buy", "simulation__rebalance_on_default": True},
        {"tranche__1__maturity": 1.25, "market__rate": 0.05},
    ],
)
def test_without_costs_a_book_is_the_sum_of_its_parts_on_every_path(keys):
    scenario = small(book=BOOK, strategy=LINEAR, simulation__paths=100, **keys)
    results = backtest.run(scenario, strategies={"by hand": ByHand()})
    mezzanine = 3 if keys.get("tranche__2__side") else -3
    for name in ("error", "default"):
        parts = column(results, "0-10%", name) + mezzanine * column(results, "10-30%", name)
        assert column(results, "book", name) == approx(parts, abs=1e-9)
    netting = results.table("netting")
    assert netting["parts_rmse"].to_list() == approx(netting["rmse"].to_list())
    alone = results.summary.pivot("tranche", index="strategy", values="rmse")
    summed = alone["0-10%"] + 3 * alone["10-30%"]
    assert netting["parts_rmse_summed"].to_list() == approx(summed.to_list())
    for name in results.tables:
        assert "book" in results.table(name)["tranche"], name


@pytest.mark.slow
def test_netting_never_costs_more_and_a_band_applies_to_the_net_trade():
    hedges = [*LINEAR[1:], {"kind": "vod", "name": "banded", "no_trade_band": 0.3}]
    keys = {"costs__index_half_spread": "2bp", "simulation__trace": list(range(20))}
    results = backtest.run(small(book=BOOK, strategy=hedges, simulation__paths=100, **keys), "out")
    parts = column(results, "0-10%", "cost") + 3 * column(results, "10-30%", "cost")
    assert (column(results, "book", "cost") <= parts + 1e-12)[:-100].all()
    netting = results.table("netting")
    assert netting["parts_cost"].to_numpy() == approx(parts.reshape(-1, 100).mean(axis=1))
    equity, mezzanine = (column(results, name).reshape(-1, 100) for name in ("0-10%", "10-30%"))
    # The book buys the mezzanine, so it has the opposite gains and still pays the cost.
    bought = -mezzanine - 2 * column(results, "10-30%", "cost").reshape(-1, 100)
    rms = np.sqrt(np.square([equity, 3 * bought, equity + 3 * bought]).mean(axis=2))
    assert netting["parts_rmse_summed"].to_numpy() == approx(rms[0] + rms[1])
    assert netting["parts_rmse"].to_numpy() == approx(rms[2])
    assert (netting["cost"] < netting["parts_cost"]).all()
    trades = results.table("trades").filter(tranche="book", strategy="banded")
    assert (trades["bought"].abs() > 0.3 * trades["position"].abs()).all()
    assert "Books against their parts" in (results.folder / "report.html").read_text("utf-8")
    assert results.figures()["tracking_error"].axes[2].get_title("left") == "book"


@pytest.mark.slow
@pytest.mark.parametrize("world", WORLDS)
def test_a_partition_in_proportion_to_width_is_hedged_exactly_by_the_index(world):
    """Whatever the coupons, if they add up to the index's."""
    strikes = (0, 0.1, 0.3, 1)
    scenario = changed(WORLDS[world], tranche=[{"attach": 0, "detach": 1, "maturity": 1}])
    coupon = backtest.price(scenario)["coupon"][-1]
    tranches = [
        {"attach": low, "detach": high, "maturity": 1, "coupon": coupon, "name": f"to {high}"}
        for low, high in pairwise(strikes)
    ]
    holds = {each["name"]: each["detach"] - each["attach"] for each in tranches}
    hedges = kinds("copula-delta", correlation=0.3)
    if world in ("contagion", "cir", "common-shock"):
        hedges += kinds("risk-minimizing")
    found = summary(
        scenario, tranche=tranches, book=[{"name": "all", "holds": holds}], strategy=hedges
    )
    assert found.filter(tranche="all")["rmse"].max() < 2e-5
    assert found.filter(tranche="to 0.1")["rmse"].min() > 1e-3


@pytest.mark.slow
def test_equity_against_four_mezzanines():
    """A separate implementation solves for these errors."""
    keys = {"simulation__paths": 20_000, "simulation__sampling": "importance"}
    tranches = backtest.load("contagion-high").to_dict()["tranche"][:2]
    book = [{"name": "book", "holds": {"0-3%": 1, "3-6%": -4}}]
    hedges = kinds("unhedged", "risk-minimizing")
    found = summary("contagion-high", tranche=tranches, book=book, strategy=hedges, **keys)
    for strategy, wanted in (("unhedged", 0.5804), ("risk-minimizing", 0.0777)):
        own = row(found, "book", strategy)
        assert own["rmse"] == approx(wanted, abs=4 * own["rmse_se"])


def test_a_book_predicts_as_the_tranche_that_it_adds_up_to():
    tranches = [
        {"attach": a, "detach": d, "coupon": 0.02} for a, d in ((0, 0.1), (0.1, 0.3), (0, 0.3))
    ]
    book = [{"name": "book", "holds": {"0-10%": -1 / 3, "10-30%": -2 / 3}}]
    found = summary(small(tranche=tranches, book=book, tranche__3__side="buy"))
    for name in ("rmse", "predicted_rmse", "es_99"):
        whole = found.filter(tranche="0-30%")[name].to_list()
        assert found.filter(tranche="book")[name].to_list() == approx(whole)


def test_todays_figures_of_a_book_are_those_of_its_holdings():
    keys = {"tranche__2__coupon": 0.01, "tranche__2__side": "buy", "tranche__2__notional": 2}
    scenario = small(book=BOOK, stress=[{"name": "wider", "spread_factor": 2}], **keys)
    prices = backtest.price(scenario)
    assert prices["instrument"].to_list() == ["0-10%", "10-30%", "book", "index"]
    assert prices["upfront"][2] == approx(prices["upfront"][0] - 3 * prices["upfront"][1])
    assert prices["coupon"][2] == approx(0.05 - 3 * 0.01)
    held = backtest.hedge(scenario).filter(strategy="risk-minimizing")
    assert held["notional"][2] == approx(10 * (held["ratio"][0] + 3 * held["ratio"][1]))
    for name, table in backtest.risk(scenario).items():
        if "tranche" in table.columns:
            amounts = table.select(
                "tranche", pl.col("^.*(delta|gamma|notional|default|value|pnl)$")
            )
            equity, mezzanine, book = amounts.partition_by("tranche", include_key=False)
            assert book.to_numpy() == approx(10 * equity.to_numpy() + 15 * mezzanine.to_numpy()), (
                name
            )


def test_max_position_limits_the_net_position():
    hedges = [{"kind": "vod", "name": "free"}, {"kind": "vod", "max_position": 0.1}]
    ratios = backtest.hedge(small(book=BOOK, strategy=hedges)).filter(tranche="book")["ratio"]
    assert ratios[1] == approx(0.1 * np.sign(ratios[0]))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"book": [{"name": "b", "holds": {}}]}, r"book\[1\].holds: a book must hold something"),
        ({"book": [{"name": "b", "holds": {"0-10": 1}}]}, "labelled '0-10'; did you mean '0-10%'"),
        ({"book": [{"name": "b", "holds": {"0-10%": 0}}]}, "it holds none of 0-10%"),
        ({"book": [{"name": "0-10%", "holds": {"0-10%": 1}}]}, "the name '0-10%' is taken"),
        ({"strategy": kinds("vod", instruments=["indx"])}, "instruments: .* did you mean 'index'"),
        ({"strategy": kinds("two-maturity", instruments="0-10%")}, 'it needs "index" or "names"'),
        (
            {"strategy": kinds("vod", instruments="0-10%", maturities=3)},
            "maturities does not apply",
        ),
        ({"strategy": kinds("vod", instruments="0-10%"), "tranche__2": None}, "never hedged with"),
        ({"costs__tranche_half_spread": {"3-6%": "1bp"}}, "no tranche is labelled '3-6%'"),
    ],
)
def test_a_bad_book_or_instrument_gets_one_clear_message(keys, message):
    with pytest.raises(backtest.InputError, match=message):
        backtest.hedge(small(**keys))
