import numpy as np
import pytest
from helpers import SCENARIOS, assert_unbiased, changed, kinds, row, setup, small, summary
from pytest import approx
from scipy.linalg import expm
from scipy.sparse import diags, identity, kron
from scipy.sparse.linalg import splu

import backtest
from backtest.contracts.instruments import Cds, Contracts
from backtest.contracts.pool import CreditStates
from backtest.models.paths import Block, Sampling
from backtest.models.states import States

WIDTHS = np.array([0.03, 0.03, 0.03, 0.03, 0.1])
RATIOS = {
    ("none", "vod"): (0.338, 0.135, 0.057, 0.038, 0.105),
    ("none", "risk-minimizing"): (0.338, 0.135, 0.057, 0.038, 0.105),
    ("high", "spread-delta"): (0.502, 0.128, 0.037, 0.026, 0.078),
    ("high", "vod"): (0.428, 0.123, 0.043, 0.031, 0.095),
    ("high", "risk-minimizing"): (0.472, 0.124, 0.040, 0.028, 0.086),
}
STRATEGIES = ("unhedged", "spread-delta", "vod", "risk-minimizing")
WEEKLY = {"0-3%": (0.3545, 0.0557, 0.0389, 0.0368), "3-6%": (0.164, 0.0388, 0.0185, 0.0184)}
CONTINUOUS = {
    "0-3%": {"unhedged": 0.3546, "vod": 0.0291, "risk-minimizing": 0.0248},
    "3-6%": {"unhedged": 0.1641, "vod": 0.0098, "risk-minimizing": 0.0092},
}
JUNIOR = [{"attach": 0, "detach": 0.03, "coupon": 0.05}, {"attach": 0.03, "detach": 0.06}]


@pytest.mark.parametrize(
    ("name", "quotes"),
    [
        ("none", (2605.1, 84.20, 23.78, 14.07, 10.88, 36.28)),
        ("high", (2618.6, 84.93, 18.58, 11.95, 10.68, 36.20)),
    ],
)
def test_reference_prices(name, quotes):
    found = backtest.price(f"contagion-{name}")
    assert 1e4 * np.array([found["upfront"][0], *found["par_spread"][1:]]) == approx(quotes, 0.002)


@pytest.mark.parametrize(("name", "strategy"), RATIOS)
def test_reference_ratios(name, strategy):
    found = backtest.hedge(f"contagion-{name}").filter(strategy=strategy)["ratio"] * WIDTHS
    assert found.to_list() == approx(RATIOS[name, strategy], abs=0.002)


@pytest.mark.slow
def test_a_file_with_the_papers_parameters_is_the_bundled_scenario():
    given = changed(SCENARIOS / "contagion.toml", simulation__paths=500)
    assert summary(given).equals(summary("contagion-high", simulation__paths=500))


@pytest.fixture(scope="module")
def high():
    return summary("contagion-high", tranche=JUNIOR, simulation__paths=100_000)


@pytest.mark.slow
def test_reference_weekly_errors(high):
    """The reference has a standard error of its own, of up to 1%."""
    for tranche, figures in WEEKLY.items():
        for strategy, figure in zip(STRATEGIES, figures, strict=True):
            found = row(high, tranche, strategy)
            assert abs(found["rmse"] - figure) < 3 * np.hypot(found["rmse_se"], 0.01 * figure)
    assert_unbiased(high)


@pytest.mark.slow
def test_reference_predicted_errors(high):
    """Predictions are means over the paths too; 1.5% is over three of their standard errors."""
    for tranche, figures in CONTINUOUS.items():
        for strategy, figure in figures.items():
            assert row(high, tranche, strategy)["predicted_rmse"] == approx(figure, rel=0.015)


def generator(chain, size, time):
    """Over states numbered count × levels + level."""
    count, levels = np.arange(size + 1)[:, None], len(chain.factor.levels)
    excess = np.maximum(count / size - (1 - np.exp(-time * chain.threshold_hazard)), 0)
    contagion = chain.lambda1 / chain.lambda2 * np.expm1(chain.lambda2 * excess)
    rate = ((size - count) * (chain.lambda0 * np.array(chain.factor.levels) + contagion)).ravel()
    walk = chain.factor.jump_rate * diags([1.0, 1.0], [-1, 1], (levels, levels))
    moves = kron(identity(size + 1), walk) + diags(rate[:-levels], levels)
    return (moves - diags(np.ravel(moves.sum(axis=1)))).tocsc()


@pytest.mark.slow
def test_the_spread_delta_prediction_equals_the_forward_equation(high):
    """Checked so because the reference's 4.78% and 3.42% are 2% above it: docs/validation.md."""
    made = setup("contagion-high", tranche=JUNIOR)
    world, steps = made.world, 400
    index = Cds("index", 5.0, float(world.cds_coupons([Cds("index", 5.0)])[0]))
    book, credit = Contracts(made.tranches, (index,)), CreditStates.by_count(world.pool)
    count, level = np.divmod(np.arange(126 * 11), 11)
    chance, variance = 1.0 * (np.arange(126 * 11) == 5), 0.0
    for time in (np.arange(steps) + 0.5) * 5 / steps:
        half_step = splu(identity(1386, format="csc") - generator(world.chain, 125, time).T / 160)
        chance = half_step.solve(chance)
        shocks = world.value(
            book, States(np.array([time]), level[None], credit, count), True
        ).shocks
        cds = shocks.cds[:, None]
        delta = np.divide(
            shocks.tranche[1], cds[1], 0 * shocks.tranche[1], where=cds[1] ** 2 > 1e-18
        )
        variance += (
            (shocks.rate[:, None] * (shocks.tranche - delta * cds) ** 2).sum(0) @ chance / 80
        )
        chance = half_step.solve(chance)
    found = high.filter(strategy="spread-delta")["predicted_rmse"].to_list()
    assert found == approx(np.sqrt(variance).tolist(), rel=0.015)


def test_prices_and_paths_follow_the_matrix_exponential():
    funded = [{"attach": 0.1, "detach": 0.3, "maturity": 2, "funded": True}]
    made, chance = setup(small(tranche=funded)), 1.0 * (np.arange(63) == 1)
    for time in (np.arange(200) + 0.5) / 100:
        chance = chance @ expm(generator(made.world.chain, 20, time).toarray() / 100)
    by_count = chance.reshape(21, 3).sum(axis=1)
    loss = by_count @ made.tranches[0].loss(0.03 * np.arange(21))
    assert made.world.opening_legs(made.tranches).protection.item() == approx(loss, abs=1e-5)
    for importance in (False, True):
        drawn = made.world.draw(Block(Sampling(1, 1.0, importance), 0, 40_000, 2.0), np.zeros(1))
        counts = np.bincount(drawn.path, minlength=40_000)
        for low, high in ((0, 1), (1, 3), (3, 5), (5, 21)):
            hits = drawn.weight * ((counts >= low) & (counts < high))
            assert abs(hits.mean() - by_count[low:high].sum()) < 4 * hits.std() / 200


@pytest.mark.slow
def test_without_spread_risk_vod_is_risk_minimizing_and_complete():
    keys = {"tranche": JUNIOR[:1], "simulation__paths": 30_000}
    weekly = summary("contagion-none", **keys)
    vod, theta = (row(weekly, "0-3%", each) for each in ("vod", "risk-minimizing"))
    assert vod["rmse"] == approx(theta["rmse"], rel=1e-8)
    assert abs(vod["rmse"] - 0.0286) < 3 * np.hypot(vod["rmse_se"], 0.000286)
    assert vod["predicted_rmse"] < 1e-7
    assert row(weekly, "0-3%", "unhedged")["predicted_rmse"] == approx(0.3252, rel=0.015)
    keys |= {"simulation__paths": 3000, "simulation__rebalance_on_default": True}
    errors = [
        summary("contagion-none", strategy=kinds("vod"), simulation__rebalance=n, **keys)["rmse"][0]
        for n in (13, 52, 208)
    ]
    assert errors[1] < 0.004
    assert errors[0] > 3 * errors[1] > 9 * errors[2]


@pytest.mark.slow
@pytest.mark.parametrize("on_default", [False, True])
def test_every_strategy_is_unbiased_with_interest_and_a_quarterly_premium(on_default):
    every = kinds(*STRATEGIES, "two-maturity", "copula-delta", "copula-vod", "regression")
    keys = {"market__rate": 0.04, "simulation__rebalance_on_default": on_default}
    assert_unbiased(summary(small(strategy=every, simulation__paths=10_000, **keys)))


@pytest.mark.slow
def test_importance_sampling_agrees_with_plain_sampling_and_is_surer_of_the_tail():
    tranches = [JUNIOR[0], {"attach": 0.09, "detach": 0.12}]
    keys = {"tranche": tranches, "strategy": kinds("unhedged", "vod"), "simulation__paths": 40_000}
    plain, weighted = (
        summary("contagion-high", simulation__sampling=each, **keys)
        for each in ("plain", "importance")
    )
    assert_unbiased(weighted)
    for hedge in (("0-3%", "unhedged"), ("0-3%", "vod"), ("9-12%", "unhedged")):
        one, other = row(plain, *hedge), row(weighted, *hedge)
        assert abs(one["rmse"] - other["rmse"]) < 4 * np.hypot(one["rmse_se"], other["rmse_se"])
    behind = [row(table, "9-12%", "vod")["effective_paths"] for table in (plain, weighted)]
    assert behind[1] > 5 * behind[0]


def test_calibration_recovers_the_parameters_behind_its_quotes():
    tranches = [{"attach": low, "detach": low + 0.1, "coupon": 0.05} for low in (0, 0.1, 0.3)]
    truth = small(market__rate=0.03, tranche=tranches)
    quotes = backtest.price(truth)
    fitted, fit = backtest.calibrate(
        changed(
            truth,
            pool__spread=quotes["par_spread"][3],
            tranche__1__upfront=quotes["upfront"][0],
            tranche__2__spread=quotes["par_spread"][1],
            tranche__3__spread=quotes["par_spread"][2],
            **{f"model__lambda{n}": None for n in range(3)},
            model__calibrate=True,
        )
    )
    assert fit["relative_error"].abs().max() < 1e-5
    assert [fitted.to_dict()["model"][f"lambda{n}"] for n in range(3)] == approx([1, 0.1, 4], 0.01)


def test_a_risk_premium_is_earned_by_the_seller():
    found = row(
        summary(small(simulation__risk_premium=2, simulation__paths=4000)), "0-10%", "unhedged"
    )
    assert found["mean"] > 10 * found["mean_se"]


@pytest.mark.parametrize("maturity", [0.004, 4.9])
def test_last_days_stubs_and_a_pool_that_is_wiped_out(maturity):
    """Every name dies almost at once, so each contract pays its whole loss."""
    every = kinds(*STRATEGIES, "copula-delta", "copula-vod")
    tranches = [{"attach": low, "detach": low + 0.4, "maturity": maturity} for low in (0, 0.4)]
    scenario = small(strategy=every, tranche=tranches, model__lambda0=5e5, tranche__coupon=0.01)
    assert backtest.price(scenario)["upfront"][:2].to_list() == approx([1, 0.5], abs=1e-4)
    results = backtest.run(scenario)
    assert (results.paths["defaults"] == 20).all()
    assert results.summary["rmse"].max() < 1e-3
