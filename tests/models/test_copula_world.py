import numpy as np
import pytest
from helpers import changed, kinds, summary
from pytest import approx

import backtest

BASE = {
    "market": {"rate": 0.03},
    "pool": {"size": 10, "spread": "300bp"},
    "model": {"kind": "gaussian-copula", "correlation": 0.3},
    "simulation": {"paths": 4000, "seed": 1, "rebalance": "yearly"},
    "tranche": [{"attach": 0, "detach": 0.12}, {"attach": 0.12, "detach": 0.3}],
    "strategy": kinds("unhedged"),
}


@pytest.mark.parametrize(
    "model",
    [{}, {"model__kind": "student-copula", "model__degrees": 3}],
    ids=["gaussian", "student"],
)
def test_an_unhedged_tranche_is_fairly_priced_though_its_marks_are_no_martingale(model):
    with pytest.warns(backtest.BacktestWarning, match="not martingales"):
        found = summary(BASE, **model)
    assert (found["mean"].abs() < 4 * found["mean_se"]).all()
    assert found["predicted_rmse"].null_count() == 2


@pytest.mark.slow
@pytest.mark.parametrize("coupon", [0.0, 0.01, 0.9])
def test_a_trade_at_its_fair_upfront_is_worth_nothing_to_either_side(coupon):
    upfront = backtest.price(changed(BASE, tranche__coupon=coupon))["upfront"]
    assert (upfront[0] < 0) == (coupon > 0.5)
    keys = {
        "tranche__1__upfront": upfront[0] if upfront[0] > -1 else None,
        "simulation__paths": 2000,
    }
    keys = {key: value for key, value in keys.items() if value is not None}
    seller, buyer = (
        backtest.run(changed(BASE, tranche__coupon=coupon, tranche__side=side, **keys))
        for side in ("sell", "buy")
    )
    assert seller.dates["rmse"][0] == 0
    assert seller.paths["error"].to_numpy() == approx(-buyer.paths["error"].to_numpy(), abs=1e-14)
    assert (seller.summary["mean"].abs() < 4 * seller.summary["mean_se"]).all()


def test_the_pricing_methods_agree():
    exact = backtest.price(changed(BASE))["par_spread"][:2]
    matrix = (0.3 + 0.7 * np.eye(10)).tolist()
    for keys in (
        {"model__method": "monte-carlo"},
        {"model__correlation": None, "model__correlation_matrix": matrix},
    ):
        found = backtest.price(changed(BASE, **keys))[:2]
        assert ((found["par_spread"] - exact).abs() < 4 * found["par_spread_se"]).all()
    many, limit = (
        backtest.price(changed(BASE, pool__size=2000, model__method=method))["par_spread"].to_list()
        for method in ("recursion", "large-pool")
    )
    assert many == approx(limit, rel=3e-3)


def test_name_deltas_of_equal_names_add_up_to_the_index_delta():
    spreads = (0.03 + 1e-9 * np.arange(10)).tolist()
    for kind in ("copula-delta", "copula-vod"):
        hedges = [{"kind": kind}, {"kind": kind, "name": "names", "instruments": "names"}]
        held = backtest.hedge(changed(BASE, pool__spread=spreads, strategy=hedges))
        held = held.filter(tranche="0-12%")["ratio"]
        assert held[1:].to_list() == approx([held[0] / 10] * 10, rel=1e-5)


def test_a_script_doubles_spreads_and_then_kills_names():
    script = [{"time": 0.5, "spread_factor": 2}, {"time": 0.8, "defaults": 3}]
    results = backtest.run(changed(BASE, script=script, simulation={}, tranche__coupon=0))
    story = results.table("stories").filter(tranche="0-12%")
    assert story.filter(time=0.5)["index_spread"].item() == approx(0.06, rel=1e-4)
    assert story.filter(time=0.8)["defaults"].item() == 3
    paid = backtest.price(changed(BASE, tranche__coupon=0))["upfront"][0]
    assert results.summary["mean"][0] == approx(paid - np.exp(-0.03 * 0.8), abs=1e-12)
