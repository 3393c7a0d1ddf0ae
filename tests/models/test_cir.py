import numpy as np
import pytest
from helpers import SCENARIOS, assert_unbiased, changed, kinds, row, setup, summary
from pytest import approx

import backtest
from backtest.contracts.instruments import Cds, Contracts
from backtest.contracts.pool import CreditStates
from backtest.models.cir.monte_carlo import monte_carlo
from backtest.models.cir.sums import decay
from backtest.models.paths import Block, Sampling
from backtest.models.states import States

# equity, senior, the equity's slope, default correlation, then each tranche's 2y and 5y hedge
REFERENCE = {
    1: (0.89622, 0.95024, -0.7870, 0.0062, 1.473, -0.577, 0.041, -0.014),
    3: (0.72448, 0.85228, -1.4522, 0.0354, 0.262, 0.462, -0.017, 0.081),
    5: (0.59108, 0.75931, -1.5165, 0.0636, -0.163, 0.755, -0.113, 0.197),
    10: (0.36253, 0.56091, -1.0812, 0.1002, -0.272, 0.635, -0.205, 0.304),
}
TWO = {"kind": "two-maturity", "instruments": "names", "maturities": [2, 5]}


def survival(start, mean, reversion, volatility, years):
    """The textbook bond formula."""
    gamma = np.sqrt(reversion**2 + 2 * volatility**2)
    below = (gamma + reversion) * np.expm1(gamma * years) + 2 * gamma
    a = 2 * gamma * np.exp((gamma + reversion) * years / 2) / below
    power = 2 * reversion * mean / volatility**2
    return a**power * np.exp(-2 * np.expm1(gamma * years) / below * start)


def prices(**keys):
    """With no interest: the chance that both names survive, and that either does."""
    return backtest.price(changed("cir", market__rate=0, **keys))["price"][:2].to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize("years", REFERENCE)
def test_reference_values(years):
    scenario, wanted = changed("cir", tranche__maturity=years, strategy=[TWO]), REFERENCE[years]
    assert backtest.price(scenario)["price"][:2].to_list() == approx(wanted[:2], abs=1e-4)
    made = setup(scenario)
    shocks = made.world.value(Contracts(made.tranches), made.world.today(), shocks=True).shocks
    assert -shocks.tranche[2, 0, 0] == approx(wanted[2], abs=0.002)
    # A price good to 1e-4 fixes the default correlation to about 1e-3.
    assert made.world.default_correlation(float(years)) == approx(wanted[3], abs=1e-3)
    held = backtest.hedge(scenario).filter(reference="1")["ratio"].to_list()
    assert held == approx(wanted[4:], abs=0.002)


def test_the_fast_exponential():
    grid = np.append(np.linspace(0, 45, 451), 1e9)
    assert [decay(x) for x in grid] == approx(np.exp(-grid), abs=1e-14)


@pytest.mark.slow
def test_a_cash_cdo_from_a_file():
    found = summary(SCENARIOS / "cir.toml", simulation__paths=2000)
    assert row(found, "equity", "two-maturity")["predicted_rmse"] < 1e-5
    assert_unbiased(found.filter(strategy="unhedged"))


@pytest.mark.slow
def test_monte_carlo_agrees_within_its_errors():
    made, wanted = setup("cir"), REFERENCE[5]
    world, rng, free = made.world, np.random.default_rng(1), np.zeros(2)
    found = monte_carlo(world.conventions, world.pool, world.process, made.tranches, 20_000, rng)
    price = np.exp(-0.25) - found.price.legs.protection[:, 0]
    assert (np.abs(price - wanted[:2]) < 4 * found.price.upfront_error(free)).all()
    slope = found.slopes[0]
    assert abs(slope.legs.protection[0, 0] + wanted[2]) < 4 * slope.upfront_error(free)[0]
    assert abs(found.default_correlation[0] - wanted[3]) < 4 * found.default_correlation_error[0]


@pytest.mark.parametrize("volatility", [0, 1e-10])
def test_the_deterministic_limit(volatility):
    keys = {"model__mean": 0.05, "model__reversion": 0.1, "tranche__maturity": 10}
    found = prices(model__volatility=volatility, **keys)
    assert found.mean() == approx(0.6882687528, abs=1e-10)
    assert found[0] == approx(0.6882687528**2, abs=1e-9)


def test_names_with_their_own_parameters_and_no_correlation():
    own = {
        "start": [0.01, 0.2],
        "mean": [0.05, 0.02],
        "reversion": [0.1, 2],
        "volatility": [0.4, 0.1],
    }
    first, second = survival(*map(np.array, own.values()), 5)
    found = prices(model={"kind": "cir", **own})
    assert found == approx([first * second, first + second - first * second], abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "reversion", "volatility"),
    [(0.03, 0.25, 0.17), (0.0, 0.25, 0.17), (0.03, 1.25, 0.17), (0.03, 0.25, 0.02), (0.3, 8, 0.5)],
)
def test_at_correlation_one_the_sum_is_a_square_root_process(start, reversion, volatility):
    keys = {"start": start, "reversion": reversion, "volatility": volatility, "correlation": 1}
    both = prices(**{f"model__{key}": value for key, value in keys.items()})[0]
    assert both == approx(survival(2 * start, 0.06, reversion, 2**0.5 * volatility, 5), abs=1e-4)


def test_a_cusp_in_the_joint_survival_is_announced():
    assert (
        "poorly resolved" in setup("cir", model__volatility=0.7, tranche__maturity=1).notes[0].text
    )
    assert setup("cir", tranche__maturity=1).notes == []


@pytest.mark.slow
@pytest.mark.parametrize("volatility", [0.17, 0.5])
def test_paths_are_unbiased_on_a_coarse_grid_though_feller_fails(volatility):
    world = setup("cir", model__volatility=volatility, model__correlation=0).world
    drawn = world.draw(Block(Sampling(1), 0, 20_000, 5.0), np.array([0.0, 5.0]))
    dead, chance = len(drawn.path) / 40_000, 1 - survival(0.03, 0.03, 0.25, volatility, 5)
    assert abs(dead - chance) < 4 * np.sqrt(chance * (1 - chance) / 40_000)
    assert abs(drawn.factor[1].mean() - 0.03) < 4 * drawn.factor[1].std() / 200


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"model__correlation": -1, "model__start": 0},
        {"model__correlation": 1},
        {"simulation__sampling": "importance", "simulation__rebalance_on_default": True},
    ],
    ids=str,
)
def test_every_strategy_is_unbiased_on_synthetic_tranches(keys):
    every = kinds("spread-delta", "vod", "risk-minimizing", "copula-delta", instruments="names")
    tranches = [{"attach": low, "detach": low + 0.3, "maturity": 3} for low in (0, 0.3)]
    keys = keys | {"market__premium": "quarterly", "pool__recovery": 0.4, "model__mean": 0.1}
    keys |= {"simulation__paths": 2000, "simulation__rebalance": "quarterly"}
    assert_unbiased(
        summary(
            "cir",
            tranche=tranches,
            strategy=[*kinds("unhedged", "copula-vod"), *every, TWO],
            **keys,
        )
    )


@pytest.fixture(scope="module")
def by_step():
    keys = {"simulation__paths": 2000, "simulation__rebalance_on_default": True}
    return {n: summary("cir", simulation__rebalance=n, **keys) for n in (16, 63, 252)}


@pytest.mark.slow
def test_reference_unhedged_errors(by_step):
    for tranche, figure in (("equity", 0.3331), ("senior", 0.1217)):
        found = row(by_step[16], tranche, "unhedged")
        assert abs(found["rmse"] - figure) < 3 * found["rmse_se"]


@pytest.mark.slow
def test_two_maturities_remove_both_risks_as_the_root_of_the_step(by_step):
    errors = np.array([row(table, "equity", "two-maturity")["rmse"] for table in by_step.values()])
    assert errors[-1] < 0.02 * 0.3331
    assert np.polyfit(np.log(list(by_step)), np.log(errors), 1)[0] == approx(-0.5, abs=0.1)


@pytest.mark.parametrize("strategy", ["spread-delta", "vod"])
def test_one_maturity_levels_off_at_its_predicted_error(by_step, strategy):
    found = row(by_step[252], "equity", strategy)
    assert found["rmse"] == approx(found["predicted_rmse"], abs=4 * found["rmse_se"])
    assert found["rmse"] > 0.85 * row(by_step[63], "equity", strategy)["rmse"]
    assert found["rmse"] > 5 * row(by_step[252], "equity", "two-maturity")["rmse"]


@pytest.mark.slow
def test_replacing_an_expired_cds_makes_no_false_profit():
    keys = {"simulation__paths": 500, "simulation__rebalance_on_default": True}
    results = backtest.run(changed("cir", tranche__maturity=10, strategy=[TWO], **keys))
    held = results.table("trades")["maturity"].unique().sort().to_list()
    assert held == [2, 4, 5, 6, 8, 10, 11]
    dates = results.dates.filter(tranche="equity")
    moves, weeks = np.abs(np.diff(dates["mean"])), np.round(52 * dates["time"][1:].to_numpy())
    at_replacement = np.isin(weeks, [52 * year + late for year in held[:-2] for late in (0, 1)])
    assert moves[at_replacement].max() < 1e-4
    assert dates["rmse"][-1] < 0.01


def test_a_state_is_worth_the_same_in_any_batch():
    made = setup("cir")
    world, book = made.world, Contracts(made.tranches, (Cds(0, 2.0, 0.01), Cds("index", 5.0, 0.02)))
    credit = CreditStates(world.pool, np.array([[1, 0, 1], [1, 1, 0]], dtype=bool))
    factor = np.array([[0.03, 0.0, 0.1, 0.02], [0.05, 0.04, 0.01, 0.2]])
    states = States(np.array([0.3, 1.0, 2.5, 4.9]), factor, credit, np.array([0, 1, 2, 0]))
    together = world.value(book, states, shocks=True)
    for place in range(len(states)):
        alone = world.value(book, states.at(np.array([place])), shocks=True)
        assert alone.legs.annuity[:, 0] == approx(together.legs.annuity[:, place], abs=1e-12)
        for part in ("tranche", "cds"):
            wanted = getattr(together.shocks, part)[..., place]
            assert getattr(alone.shocks, part)[..., 0] == approx(wanted, abs=1e-12)
