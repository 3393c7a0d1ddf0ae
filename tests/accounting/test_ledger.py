import numpy as np
import polars as pl
import pytest
from helpers import changed, kinds, small
from pytest import approx
from scipy.integrate import quad
from scipy.optimize import brentq

import backtest


class Scripted(backtest.Strategy):
    """Buys 1 today and 2 more at three months, and sells 1.5 at six."""

    def target(self, market):
        return np.select([market.time < 0.2, market.time < 0.45], [1.0, 3.0], 1.5)[None, None]


@pytest.mark.slow
def test_a_ledger_worked_by_hand():
    """Two names and r = 5%. Spreads double just after the first trade; a name dies at 0.6."""

    def discount(time):
        return np.exp(-0.05 * time)

    def legs(now, hazard):
        """Of one live name from a coupon date on: protection, and premium a unit of coupon."""

        def on_default(paid, start, end):
            return quad(
                lambda t: paid(t) * hazard * np.exp(-(hazard + 0.05) * (t - now)), start, end
            )[0]

        premium = sum(
            0.25 * np.exp(-(hazard + 0.05) * (start + 0.25 - now))
            + on_default(lambda t, since=start: t - since, start, start + 0.25)
            for start in np.arange(now, 1, 0.25)
        )
        return on_default(lambda t: 0.6, now, 1), premium

    scenario = {
        "market": {"rate": 0.05},
        "pool": {"size": 2},
        "model": {"kind": "common-shock", "own_intensity": 0.02},
        "simulation": {"rebalance": "quarterly"},
        "costs": {"index_half_spread": "10bp"},
        "script": [{"time": 0.0001, "spread_factor": 2}, {"time": 0.6, "defaults": 1}],
        "tranche": [{"attach": 0, "detach": 0.5, "maturity": 1, "coupon": 0}],
    }
    results = backtest.run(backtest.Scenario(scenario), strategies={"by hand": Scripted()})
    coupon = np.divide(*legs(0, 0.02))
    hazard = brentq(lambda each: np.divide(*legs(0, each)) - 2 * coupon, 0.03, 0.05)
    (second, annuity_2), (third, annuity_3) = legs(0.25, hazard), legs(0.5, hazard)
    hedge = (
        -2 * (second - coupon * annuity_2) * discount(0.25)  # buy
        + 1.5 * (third - coupon * annuity_3) * discount(0.5)  # sell
        - coupon * 0.25 * (1 * discount(0.25) + 3 * discount(0.5))  # coupons
        - coupon * 0.25 * 1.5 * 0.5 * (discount(0.75) + discount(1))  # on the survivor
        + 1.5 * 0.5 * (0.6 - coupon * 0.1) * discount(0.6)  # the default, less accrual
    )
    cost = 0.001 * (
        legs(0, 0.02)[1] + 2 * annuity_2 * discount(0.25) + 1.5 * annuity_3 * discount(0.5)
    )
    # The first default takes 0.6 of the tranche, and the second would take the other 0.4.
    upfront = quad(
        lambda t: (
            discount(t)
            * 0.04
            * np.exp(-0.02 * t)
            * (0.6 * np.exp(-0.02 * t) + 0.4 * -np.expm1(-0.02 * t))
        ),
        0,
        1,
    )[0]
    found = results.summary.row(0, named=True)
    assert found["cost"] == approx(cost, abs=1e-8)
    assert found["mean"] == approx(upfront - 0.6 * discount(0.6) + hedge - cost, abs=1e-6)
    assert results.table("trades")["bought"].to_list() == [1, 2, -1.5]


@pytest.fixture(params=["contagion", "cir"])
def scenario(request):
    hedges = [{"kind": "vod", "rebalance_on_default": True}]
    hedges += [{"kind": "two-maturity", "instruments": "names", "maturities": [1, 3]}]
    keys = {"strategy": hedges, "simulation__paths": 40, "simulation__trace": list(range(40))}
    if request.param == "contagion":
        return small(market__rate=0.05, **keys)
    return changed("cir", simulation__rebalance=4, tranche__maturity=2, model__mean=0.4, **keys)


@pytest.mark.slow
def test_costs_are_linear_leave_gross_gains_alone_and_equal_the_trade_log(scenario):
    runs = [
        backtest.run(changed(scenario, costs={"index_half_spread": bp, "name_half_spread": bp}))
        for bp in ("0bp", "1bp", "2bp")
    ]
    free, one, two = (run.paths for run in runs)
    assert one["cost"].min() > 0
    assert two["cost"].to_numpy() == approx(2 * one["cost"].to_numpy())
    assert (two["error"] + two["cost"]).to_numpy() == approx(free["error"].to_numpy(), abs=1e-10)
    keys = ["tranche", "strategy", "path"]
    logged = runs[2].table("trades").group_by(keys).agg(pl.col("cost", "notional").sum())
    both = two.join(logged, on=keys)
    assert len(both) == len(two)
    assert both["cost_right"].to_numpy() == approx(both["cost"].to_numpy())
    assert both["notional"].to_numpy() == approx(both["turnover"].to_numpy())
    assert {"start", "default", "rebalance", "exit"} == set(runs[2].table("trades")["event"])


def test_paths_that_share_their_accounts_end_as_they_do_alone(scenario):
    results = backtest.run(scenario)
    last = results.table("stories").filter(time=2).sort("tranche", "strategy", "path")
    paths = results.paths.sort("tranche", "strategy", "path")
    assert last["error"].to_numpy() == approx(paths["error"].to_numpy(), abs=1e-10)
    assert results.dates.filter(time=2)["rmse"].to_list() == approx(
        results.summary["rmse"].to_list()
    )


@pytest.mark.slow
def test_each_cause_is_zero_where_it_is_absent():
    model = {"model__factor_jump_rate": 0, "strategy": kinds("vod")}
    still, moving = backtest.run(small(**model)).paths, backtest.run(small()).paths
    assert (still["spread"] == 0).all()
    assert ((moving["default"] == 0) >= (moving["defaults"] == 0)).all()
    assert (moving.filter(tranche="0-10%", strategy="unhedged", defaults=1)["default"] < 0).all()
    shares = backtest.run(small()).summary.select(pl.sum_horizontal("^share_.*$")).to_series()
    assert shares.to_list() == approx([1] * 4)


def test_hedging_the_whole_pool_with_the_index_leaves_nothing():
    tranche = [{"attach": 0, "detach": 1, "maturity": 1.9}]
    every = kinds("spread-delta", "vod", "risk-minimizing", "copula-delta", "copula-vod")
    found = backtest.run(small(tranche=tranche, strategy=every, market__rate=0.05)).summary
    assert found["rmse"].max() < 1e-6
