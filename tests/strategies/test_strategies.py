import numpy as np
import pytest
from helpers import changed, kinds, row, setup, small, summary
from pytest import approx

import backtest
from backtest import Kind
from backtest.contracts.instruments import Cds, Contracts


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
    shocks = world.value(Contracts(made.tranches, tuple(cds)), world.today(), shocks=True).shocks
    pattern, root = shocks.pattern, np.sqrt(shocks.rate)
    gains = np.zeros((len(root), len(cds)))
    of_entry = pattern.shocks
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
    keys = {"model__lambda1": 0.0, "model__factor_jump_rate": 0.0, "tranche__2__detach": 0.2}
    found = summary(small(strategy=hedges, **keys))
    assert found.filter(strategy="copula-delta")["fallbacks"].sum() > 0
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


class Checked(backtest.Strategy):
    """Two maturities, with the rule for near-collinear instruments done again by numpy."""

    needs_shocks, maturities, damped = True, 2, []

    def target(self, market):
        shocks, position = market.shocks, market.shocks.least_variance()
        root = np.sqrt(shocks.rates)
        gains = root[:, None] * shocks.instrument_gains
        for state in np.flatnonzero(market.loss < 0.03):
            legs, tranche = gains[..., state], root[:, state] * shocks.tranche_gains[:, 0, state]
            wanted, risks = np.linalg.lstsq(legs, tranche)[0], np.linalg.norm(legs, axis=0)
            leverage = np.linalg.norm(wanted * risks) / np.linalg.norm(tranche)
            if leverage > 5 and np.abs(wanted).max() > 2:
                damped = np.vstack([legs, np.diag(risks / 10)])
                wanted = np.linalg.lstsq(damped, np.append(tranche, [0, 0]))[0]
                self.damped.append(state)
            assert position[0, :, state] == approx(wanted, rel=1e-3, abs=1e-4)
        return position


EQUITY = {"tranche": [{"attach": 0, "detach": 0.03, "coupon": 0.05}]}


def test_near_collinear_instruments_are_damped_and_counted():
    keys = {"simulation__paths": 50, "simulation__rebalance": 4} | EQUITY
    hedge = kinds("checked", maturities=[5, 10])
    found = summary("contagion-high", {"checked": Checked()}, strategy=hedge, **keys)
    assert Checked.damped
    assert found["fallbacks"][0] > 0


@pytest.mark.slow
def test_two_maturities_beat_one_in_the_contagion_world():
    hedges = [*kinds("two-maturity", maturities=[5, 10]), *kinds("vod")]
    model = backtest.calibrate("itraxx")[0]
    pairs = backtest.run(changed(model, strategy=hedges, **EQUITY)).table("pairs")
    assert pairs["strategy"].item() == "two-maturity"
    assert pairs["high_95"].item() < 0


def test_kazemis_hedge_is_never_damped():
    keys = {"simulation__paths": 500, "simulation__rebalance": 12, "model__correlation": 0}
    assert summary("cir", **keys)["fallbacks"].sum() == 0


def test_max_position_scales_any_answer_and_damps_offsetting_legs_first():
    class Wide(backtest.Strategy):
        def target(self, market):
            return np.array([[[8.0], [-4.0]], [[1.0], [-2.0]]])

    hedge = kinds("wide", maturities=[2, 3], max_position=2)
    found = backtest.hedge(small(strategy=hedge), strategies={"wide": Wide()})
    assert found["ratio"].to_list() == [2, -1, 1, -2]
    assert found["fallback"].to_list() == [True, True, False, False]

    hedges = [{"kind": "two-maturity", "name": "free"}, {"kind": "two-maturity", "max_position": 3}]
    hedges = [each | {"maturities": [5, 10]} for each in hedges]
    ratios = backtest.hedge(changed("contagion-high", strategy=hedges, **EQUITY))["ratio"]
    assert ratios[0] < 0 < 3 < ratios[1]
    assert ratios[2:].is_between(0.1, 3).all()
