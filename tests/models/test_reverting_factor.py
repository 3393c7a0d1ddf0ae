"""A chain whose factor reverts, against matrix exponentials and its own paths."""

import numpy as np
import pytest
from helpers import assert_unbiased, changed, kinds, setup, small, summary
from pytest import approx
from scipy.linalg import expm

from backtest.errors import InputError
from backtest.models.chain.adjoint import COARSE, ChainPricer, Survivors
from backtest.models.chain.backward import ByLevel, Factor
from backtest.models.chain.volatility import coarsened
from backtest.models.chain_world import factor_moves
from backtest.models.paths import Block, Paths, Sampling
from backtest.models.states import States

LEVELS = [0.005, 0.01, 0.02, 0.04, 0.08, 0.16]
REVERTING = small(
    model__factor_levels=LEVELS, model__factor_jump_rate=4, model__spread_reversion=2.5
)
DAILY = {"calibrate": True, "spread_volatility": 0.45, "spread_reversion": 1}
# Made-up quotes, of the size of an investment-grade index's.
QUOTED = {
    "market": {"rate": 0.04},
    "pool": {"size": 125, "spread": "55bp"},
    "tranche": [
        {"attach": attach, "detach": detach, "maturity": 5, "coupon": "100bp", "upfront": upfront}
        for attach, detach, upfront in [(0, 0.03, 0.31), (0.03, 0.07, 0.06), (0.07, 0.15, -0.015)]
    ],
}


def walk():
    """Return the generator of the factor in `REVERTING`, written out by hand."""
    rates = np.diag([6.5, 5.25, 4, 2.75, 1.5], 1) + np.diag([2.75, 4, 5.25, 6.5, 7.75], -1)
    return rates - np.diag(rates.sum(axis=1))


def test_the_law_of_the_defaults_is_the_matrix_exponentials():
    model = {"kind": "local-intensity", "defaults": [0, 20], "intensity": [0.05, 0.45]}
    model |= {"factor_levels": LEVELS, "factor_start": 0.02, "factor_jump_rate": 4}
    world = setup(REVERTING, model=model | {"spread_reversion": 2.5}).world
    dead = np.arange(21)
    rates = (20 - dead) * (0.05 + 0.02 * dead)
    defaults = np.diag(rates[:-1], 1) - np.diag(rates)
    generator = np.kron(np.eye(21), walk()) + np.kron(defaults, np.diag(LEVELS) / 0.02)
    law = expm(2 * generator)[2].reshape(21, -1).sum(axis=1)
    assert world.loss_distribution(2.0)[1] == approx(law, abs=2e-5)


def test_the_shocks_have_the_generators_rates():
    rates = np.zeros((6, 6))
    for moved, rate in factor_moves(setup(REVERTING).world.chain.factor, np.arange(6)):
        rates[np.arange(6), moved] += rate
    assert rates == approx(walk() - np.diag(np.diag(walk())))


def test_the_paths_levels_have_the_matrix_exponentials_law():
    block = Block(Sampling(1), 0, 20_000, 1.0)
    levels = setup(REVERTING).world.draw(block, np.array([0.0, 1.0])).factor[1, 0]
    law = expm(walk())[2]
    errors = np.sqrt(law * (1 - law) / block.size)
    assert (np.abs(np.bincount(levels) / block.size - law) < 4 * errors).all()


def test_a_coarse_factor_keeps_the_variance_and_the_reversion():
    coarse = coarsened(Factor(tuple(np.exp(0.1 * np.arange(-48, 49))), 48, 250.0, 1.0))
    logs = np.log(coarse.levels)
    inside = np.arange(1, len(logs) - 1)
    moves = [(logs[to] - logs[inside], rate) for to, rate in factor_moves(coarse, inside)]
    assert len(logs) == 17
    assert sum(rate * move for move, rate in moves) == approx(-logs[inside])
    assert sum(rate * move**2 for move, rate in moves) == approx(500 * 0.1**2)


def test_the_adjoint_gives_the_derivatives_of_the_values():
    built = setup(REVERTING)
    world = built.world
    pricer = ChainPricer(world.conventions, Survivors.at_start(world.pool), built.tranches, COARSE)
    by_level = ByLevel.of(world.chain)
    local = world.chain.local(np.arange(21) / 20, pricer.times[:, :, None])
    slopes = pricer.slopes(by_level, local, pricer.stages(by_level, local), 2, local)
    up, down = (pricer.stages(by_level, local * (1 + size)).now[0, 2] for size in (1e-5, -1e-5))
    assert slopes.local.sum(axis=(0, 1, 2)) == approx((up - down) / 2e-5, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("sampling", "on_default"), [("importance", False), ("plain", True)])
def test_gains_are_martingales_with_the_exact_errors(sampling, on_default):
    simulation = {"paths": 20_000, "rebalance": 3, "sampling": sampling, "exact": True}
    table = summary(REVERTING, simulation=simulation | {"rebalance_on_default": on_default})
    assert_unbiased(table)
    for each in table.iter_rows(named=True):
        assert each["rmse"] == approx(each["exact_rmse"], abs=4 * each["rmse_se"]), each


@pytest.mark.slow
def test_a_fitted_chain_meets_its_quotes_moves_daily_and_is_read_back():
    built = setup(QUOTED | {"model": DAILY | {"kind": "local-intensity"}})
    world = built.world
    assert built.fit["relative_error"].abs().max() < 0.01
    dates = np.arange(64) / 252
    draw = world.draw(Block(Sampling(1), 0, 1000, 0.25), dates)
    paths = Paths.join([draw], dates, np.arange(1000), world.pool, True)
    spreads = [
        world.index_spread(States(time[None], factor, paths.credit, paths.pattern_at(time)), 5.0)
        for time, factor in zip(dates, paths.factor, strict=True)
    ]
    moves = np.diff(np.log(spreads), axis=0)
    survived = (
        States(dates[-1:], paths.factor[-1], paths.credit, paths.pattern_at(0.25)).defaults == 0
    )
    assert moves[:, survived].std() * 252**0.5 == approx(0.45, rel=0.15)
    assert (np.abs(moves) < 0.003).mean() < 0.4
    assert setup(QUOTED | {"model": built.fitted_model}).world.chain == world.chain


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["contagion", "local-intensity"])
def test_a_hedgers_factor_reverts(kind):
    def error(**keys):
        strategy = kinds("risk-minimizing", model={"kind": kind, "spread_volatility": 0.4, **keys})
        scenario = changed(REVERTING, strategy=strategy, simulation={"paths": 4, "rebalance": 1})
        return summary(scenario)["rmse"][0]

    assert error(spread_reversion=3) != approx(error(), rel=1e-3)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"model.factor_levels": [0.01, 0.02, 0.03]}, "equal ratios"),
        ({"model.factor_levels": [0, 0.02]}, "above zero"),
        ({"model.factor_levels": [0.02]}, "needs a spread_volatility"),
        ({"model.factor_jump_rate": 3}, "factor_jump_rate of 3.75 or more"),
        ({"model.spread_reversion": -1}, "spread_reversion"),
    ],
)
def test_a_factor_that_cannot_revert_is_refused(keys, cause):
    with pytest.raises(InputError, match=cause):
        setup(REVERTING, **keys)
