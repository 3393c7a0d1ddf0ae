import numpy as np
import pytest
from helpers import changed, kinds, row, setup, small, summary
from pytest import approx

import backtest
from backtest import Kind
from backtest.contracts.instruments import Book, Cds


@pytest.mark.parametrize("maturities", [[5], [2, 5], [1, 3, 7]])
@pytest.mark.parametrize("instruments", ["index", "names"])
def test_the_structured_solver_equals_dense_least_squares(instruments, maturities):
    groups = [{"names": [1, 2], "intensity": 0.01}, {"names": [1, 2, 3, 4], "intensity": 0.004}]
    own = [0.05, 0.02, 0.03, 0.01]
    scenario = small(
        pool={"size": 4, "recovery": [0.4, 0.3, 0.2, 0.5]},
        model={"kind": "common-shock", "own_intensity": own, "groups": groups, "volatility": 0.2},
        tranche=[{"attach": 0.1, "detach": 0.3}],
        strategy=kinds("risk-minimizing", instruments=instruments, maturities=maturities),
    )
    made = setup(scenario)
    world, references = made.world, ["index"] if instruments == "index" else range(4)
    cds = [Cds(each, float(end)) for each in references for end in maturities]
    cds = [
        Cds(c.reference, c.maturity, k) for c, k in zip(cds, world.cds_coupons(cds), strict=True)
    ]
    shocks = world.value(Book(made.tranches, tuple(cds)), world.today(), shocks=True).shocks
    pattern, root = shocks.pattern, np.sqrt(shocks.rate)
    gains = np.zeros((len(root), len(cds)))
    of_entry = np.repeat(np.arange(len(root)), np.diff(pattern.starts))
    gains[of_entry, pattern.cds] = shocks.cds[pattern.rows, 0]
    wanted = np.linalg.lstsq(root * gains, root[:, 0] * shocks.tranche[:, 0, 0], rcond=1e-9)[0]
    assert backtest.hedge(scenario)["ratio"].to_list() == approx(wanted, rel=1e-3, abs=1e-5)
    assert set(pattern.kinds) == {Kind.DEFAULT, Kind.SPREAD}


def test_a_buyer_of_protection_sells_what_a_seller_buys():
    every = kinds(
        "spread-delta", "vod", "risk-minimizing", "two-maturity", "copula-delta", "copula-vod"
    )
    seller, buyer = (
        backtest.hedge(small(strategy=every, tranche__side=s)) for s in ("sell", "buy")
    )
    assert seller["ratio"].equals(-buyer["ratio"])
    assert seller["ratio"][0] > 0


def test_regression_finds_a_beta_of_one_on_the_whole_pool_after_five_periods():
    whole = [{"attach": 0, "detach": 1, "maturity": 3}]
    results = backtest.run(
        small(tranche=whole, strategy=kinds("regression"), simulation__trace=[0])
    )
    trades = results.table("trades").filter(path=0)
    assert trades["time"][0] == 1.25
    assert trades.filter(event="rebalance")["position"].to_numpy() == approx(1)
    assert results.summary["fallbacks"][0] >= 5


def test_states_that_no_correlation_fits_are_counted():
    hedges = [*kinds("copula-delta"), {"kind": "copula-delta", "name": "fixed", "correlation": 0.3}]
    with pytest.warns(backtest.BacktestWarning, match="Fallback rules set .* of copula-delta:"):
        found = summary(
            small(
                strategy=hedges,
                model__lambda1=0.0,
                model__factor_jump_rate=0.0,
                tranche__2__detach=0.2,
            )
        )
    assert found.filter(strategy="fixed")["fallbacks"].sum() == 0


def test_a_hedger_who_believes_the_truth_is_informed_and_one_who_ignores_contagion_does_worse():
    truth = {
        key: backtest.load("model-risk").to_dict()["model"][key] for key in ("lambda0", "lambda1")
    }
    hedges = [
        {"kind": "risk-minimizing", "name": name} | ({} if model is None else {"model": model})
        for name, model in (("informed", None), ("truth", truth), ("naive", {"lambda1": 0}))
    ]
    keys = {
        "simulation__paths": 5000,
        "simulation__rebalance": 12,
        "tranche": [{"attach": 0, "detach": 0.03}],
    }
    results = backtest.run(changed("model-risk", strategy=hedges, **keys))
    informed, believed = (results.paths.filter(strategy=s)["error"] for s in ("informed", "truth"))
    assert believed.to_numpy() == approx(informed.to_numpy(), abs=1e-6)
    gap = results.table("pairs").filter(strategy="informed", versus="naive").row(0, named=True)
    assert gap["rmse_difference"] < -5 * gap["rmse_difference_se"]


def test_a_wrong_volatility_shows_in_the_predicted_error():
    two = {"kind": "two-maturity", "instruments": "names"}
    hedges = [two | {"name": str(v), "model": {"volatility": v}} for v in (0.17, 0.05)]
    keys = {"simulation__paths": 200, "simulation__rebalance": 4, "model__correlation": 0}
    found = summary("cir", strategy=[two, *hedges], **keys)
    informed, true, wrong = (row(found, "equity", s) for s in ("two-maturity", "0.17", "0.05"))
    assert true["rmse"] == approx(informed["rmse"], rel=1e-6)
    assert true["predicted_rmse"] < wrong["predicted_rmse"] / 100
