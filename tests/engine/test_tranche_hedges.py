"""Tranches as hedge instruments."""

import numpy as np
import polars as pl
import pytest
from helpers import WORLDS, assert_unbiased, changed, kinds, row, small, summary
from pytest import approx

import backtest

DYNAMIC = ("contagion", "cir", "common-shock")
MIXES = (
    ["index"],
    ["index", "10-35%"],
    ["names", "10-35%"],
    ["index", "names", "10-35%"],
    ["10-35%"],
)


def each_mix(kind):
    return [{"kind": kind, "name": f"{kind} {mix}", "instruments": mix} for mix in MIXES]


class Dense(backtest.Strategy):
    """The risk-minimizing hedge, written from the public shocks alone."""

    needs_shocks = True

    def target(self, market):
        shocks, position = market.shocks, np.zeros(market.shape)
        root = np.sqrt(shocks.rates)
        for tranche, state in np.ndindex(market.shape[::2]):
            legs = shocks.instrument_gains[..., state] * market.tradable[tranche, :, state]
            wanted = root[:, state] * shocks.tranche_gains[:, tranche, state]
            position[tranche, :, state] = np.linalg.lstsq(root[:, [state]] * legs, wanted)[0]
        return market.sold * position


@pytest.mark.parametrize("mix", [["10-35%"], ["index", "10-35%"], ["names", "10-35%"]])
def test_the_solver_equals_dense_least_squares(mix):
    hedges = kinds(
        "risk-minimizing", "dense", instruments=mix, **({"riskiest": 3} if "names" in mix else {})
    )
    scenario = changed(WORLDS["common-shock"], strategy=hedges, tranche__1__side="buy")
    held = backtest.hedge(scenario, strategies={"dense": Dense()})
    ours, dense = (held.filter(strategy=each["kind"])["ratio"].to_list() for each in hedges)
    assert ours == approx(dense, rel=1e-6)
    assert held.filter(tranche="10-35%", reference="10-35%")["ratio"].to_list() == [0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("world", DYNAMIC)
def test_a_tranche_lowers_the_predicted_error_and_leaves_the_mean_at_zero(world):
    hedges = [*each_mix("risk-minimizing"), *each_mix("vod"), *each_mix("spread-delta")]
    hedges += kinds("two-maturity", instruments=MIXES[1])
    found = summary(WORLDS[world], strategy=hedges, simulation__paths=1000, market__rate=0.04)
    assert_unbiased(found)
    predicted = found.filter(tranche="0-10%")["predicted_rmse"]
    assert predicted[1] < predicted[0]
    assert predicted[1] < predicted[4]


@pytest.mark.slow
@pytest.mark.parametrize("world", WORLDS)
def test_every_strategy_with_no_model_hedges_a_tranche_with_its_twin(world):
    """And pays the twin's own bid-ask spread for it."""
    twin = WORLDS[world]["tranche"][0] | {"name": "twin"}
    hedges = kinds("copula-delta", "copula-vod", instruments="twin", correlation=0.3)
    hedges += [
        *kinds("regression", instruments="twin"),
        *each_mix("copula-delta"),
        *each_mix("regression"),
    ]
    keys = {"tranche": [*WORLDS[world]["tranche"], twin], "strategy": hedges}
    keys |= {} if world == "history" else {"simulation": {"paths": 10, "rebalance": 12}}
    scenario = changed(WORLDS[world], costs__tranche_half_spread={"twin": "10bp"}, **keys)
    results = backtest.run(scenario)
    paths = results.paths.filter(
        pl.col("strategy").is_in(["copula-delta", "copula-vod"]), tranche="0-10%"
    )
    assert (paths["error"] + paths["cost"]).abs().max() < 1e-8
    trades = results.table("trades").filter(tranche="0-10%")
    price = backtest.price(scenario).row(0, named=True)
    annuity = price["upfront"] / (price["par_spread"] - price["coupon"])
    assert trades.row(0, named=True)["reference"] == "twin"
    assert trades["cost"][0] == approx(0.001 * annuity, rel=1e-3)
    betas = trades.filter(strategy="regression", event="rebalance")["position"]
    assert betas.to_numpy() == approx(1)
    assert results.summary.filter(tranche="twin", strategy="copula-delta")["turnover"].item() == 0


@pytest.mark.slow
def test_copula_hedges_match_the_deltas_of_the_risk_report():
    riskiest = {"kind": "copula-delta", "instruments": ["names", "10-35%"], "riskiest": 2}
    hedges = [each_mix("copula-delta")[place] for place in (1, 4)] + [riskiest]
    scenario = changed(WORLDS["gaussian-copula"], strategy=hedges)
    risks, held = backtest.risk(scenario), backtest.hedge(scenario).filter(tranche="0-10%")["ratio"]
    equity, mezzanine = risks["tranches"]["hedge_notional"]
    assert held[0] + held[1] * mezzanine == approx(equity, rel=1e-5)
    assert held[1] / held[0] == approx(mezzanine, rel=1e-4)  # the smallest such position
    assert held[2] == approx(equity / mezzanine, rel=1e-5)
    by_name = risks["names"]["hedge_notional"].to_numpy().reshape(2, -1)
    assert held[3:5].to_numpy() == approx((by_name[0] - held[5] * by_name[1])[:2], rel=1e-4)


@pytest.mark.parametrize("kind", ["risk-minimizing", "copula-delta"])
def test_a_hedge_that_matures_or_is_wiped_out_leaves_cleanly(kind):
    tranches = [
        {"attach": 0.1, "detach": 0.3, "maturity": 2},
        {"attach": 0, "detach": 0.05, "maturity": 2, "name": "thin"},
        {"attach": 0, "detach": 0.3, "maturity": 0.9, "name": "short"},
    ]
    hedges = kinds(kind, instruments=["index", "thin", "short"]) + kinds(kind, name="index alone")
    keys = {"script": [{"time": 0.5, "defaults": 2}], "simulation": {"rebalance": 4}}
    results = backtest.run(small(tranche=tranches, strategy=hedges, **keys))
    trades = results.table("trades").filter(tranche="10-30%", strategy=kind)
    last = dict(trades.group_by("reference").agg(pl.col("time").max()).rows())
    assert last == {"thin": 0.25, "short": 0.75, "index": 1.75}
    assert 0.9 in trades["time"]
    stories = results.table("stories").filter(pl.col("time") >= 1, tranche="10-30%")
    mixed, alone = (stories.filter(strategy=s)["position"].to_list() for s in (kind, "index alone"))
    assert mixed == approx(alone, rel=1e-6)


def test_a_remote_tranche_is_held_in_bounds_and_counted():
    remote = {"attach": 0.5, "detach": 0.6, "maturity": 2, "name": "remote"}
    hedges = kinds("vod", "copula-delta", instruments="remote")
    held = backtest.hedge(small(tranche__2=remote, strategy=hedges)).filter(tranche="0-10%")
    assert held["fallback"].all()
    assert held["ratio"].abs().max() <= 20


def test_within_a_book_a_holding_may_be_bought_back():
    book = [{"name": "book", "holds": {"0-10%": 1, "10-30%": -2}}]
    hedges = kinds("risk-minimizing", instruments=["0-10%", "10-30%"])
    assert row(summary(small(book=book, strategy=hedges)), "book", "risk-minimizing")["rmse"] < 1e-4


def test_the_shocks_cannot_be_changed():
    class Meddling(backtest.Strategy):
        def target(self, market):
            market.shocks.rates[:] = 0

    with pytest.raises(backtest.StrategyError, match="read-only"):
        backtest.hedge(small(), strategies={"meddling": Meddling()})
