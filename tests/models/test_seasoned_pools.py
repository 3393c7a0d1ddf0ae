"""A seasoned pool is a smaller one with its strikes moved, on a smaller notional."""

import pytest
from helpers import WORLDS, changed, kinds
from pytest import approx

import backtest

SAMPLED = {
    "kind": "gaussian-copula",
    "correlation": 0.3,
    "method": "monte-carlo",
    "pricing_paths": 500,
}
SKEWED = WORLDS["gaussian-copula"]
CASES = WORLDS | {
    "monte-carlo": SKEWED | {"model": SAMPLED},
    "large-pool": SKEWED | {"model": SKEWED["model"] | {"method": "large-pool"}},
}


@pytest.mark.slow
@pytest.mark.parametrize("world", CASES)
def test_it_equals_its_survivors_with_the_strikes_moved(world):
    data = CASES[world]
    survivors = data["pool"].get("size", 20)
    left = survivors / (survivors + 2)
    lost = 1.6 / (survivors + 2)
    defaulted = [{"name": "gone", "recovery": 0.1}, {"count": 1, "recovery": 0.3}]
    hedges = kinds("unhedged") + kinds("copula-delta", correlation=0.3, instruments="names")
    if world in ("contagion", "cir", "common-shock"):
        hedges += kinds("risk-minimizing")
    keys = {"strategy": hedges} | ({} if world == "history" else {"simulation__paths": 40})

    def tranches(*ends):
        terms = {"maturity": 1, "coupon": 0.03}
        return [terms | {"attach": a, "detach": d, "name": str(n)} for n, (a, d) in enumerate(ends)]

    fresh = changed(data, tranche=tranches((0, 0.2), (0.2, 1)), **keys)
    strike = lost + 0.2 * left
    pool = data["pool"] | {"defaulted": defaulted, "size": survivors + 2}
    seasoned = changed(data, pool=pool, tranche=tranches((0, strike), (strike, 1)), **keys)
    outstanding = [0.2 * left / strike, 0.8 * left / (1 - strike)]

    old, new = (backtest.price(each) for each in (seasoned, fresh))
    assert old["par_spread"].to_list() == approx(new["par_spread"].to_list(), rel=1e-7)
    old, new = (backtest.run(each) for each in (seasoned, fresh))
    for place, share in enumerate(outstanding):
        errors = [each.paths.filter(tranche=str(place))["error"].to_numpy() for each in (old, new)]
        assert errors[0] == approx(share * errors[1], abs=1e-7)
    assert old.paths["pool_loss"].to_numpy() == approx(
        lost + left * new.paths["pool_loss"].to_numpy()
    )
    old, new = (
        backtest.risk(each)["tranches"]["index_delta"].to_numpy() for each in (seasoned, fresh)
    )
    if world != "history":  # whose copula is read at the contracts' own strikes
        assert old == approx(outstanding * new, rel=1e-4)


def test_an_upfront_is_quoted_on_what_is_outstanding():
    pool = {"size": 100, "spread": "100bp", "defaulted": [{"count": 2, "recovery": 0.5}]}
    tranches = [
        {"attach": 0, "detach": 0.03, "coupon": 0.05, "upfront": 0.6},
        {"attach": 0.03, "detach": 0.07, "spread": 0.065},
    ]
    scenario = backtest.Scenario(
        {"pool": pool, "model": {"kind": "gaussian-copula"}, "tranche": tranches}
    )
    prices = backtest.price(scenario)
    assert (prices["upfront"][0], prices["par_spread"][1]) == approx((0.6 * 2 / 3, 0.065))
    assert backtest.calibrate(scenario)[1]["model"].to_list() == approx([0.6, 0.065])
    with pytest.raises(backtest.InputError, match="leaves nothing of 0-3%"):
        backtest.price(changed(scenario, pool__defaulted=[{"count": 6, "recovery": 0.5}]))
