"""Common shocks whose intensities diffuse and jump, and errors at a horizon."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import WORLDS, assert_unbiased, changed, kinds, row, setup, small, summary
from pytest import approx
from scipy.integrate import solve_ivp

import backtest
from backtest.contracts.instruments import Cds, Contracts
from backtest.models.paths import Block, Sampling
from backtest.models.square_root import SquareRoot

STILL = changed(
    WORLDS["common-shock"],
    model__volatility=None,
    model__groups=[{"riskiest": 3, "intensity": 0.04}, {"riskiest": 6, "intensity": 0.03}],
    market__rate=0.03,
)
MOVING = changed(
    STILL,
    model__groups=[
        {"riskiest": 3, "intensity": 0.04, "volatility": 0.3, "jump_rate": 1, "jump_mean": 0.03},
        {"riskiest": 6, "intensity": 0.03, "jump_rate": 0.25, "jump_mean": 0.1},
    ],
    model__reversion=1,
    model__volatility=0.2,
    model__jump_rate=0.5,
    model__jump_mean=0.04,
)


def test_survival_with_jumps_solves_its_riccati_equations():
    process = SquareRoot(*np.array([0.02, 0.01, 0.4, 0.3]).reshape(4, 1, 1), 0.0, 0.7, 0.05)

    def slopes(time, state):
        b = state[1]
        return 0.004 * b + 0.7 * (1 - 1 / (1 + 0.05 * b)), 1 - 0.4 * b - 0.045 * b * b

    expected = solve_ivp(slopes, (0, 7), (0, 0), rtol=1e-11, atol=1e-13).y[:, -1]
    assert np.ravel(process.exponents(np.array(7.0))) == approx(expected, rel=1e-8)


def test_volatility_and_jumps_change_no_price_today():
    still, moving = (backtest.price(each)["par_spread"].to_list() for each in (STILL, MOVING))
    assert moving == approx(still, rel=1e-6)


def test_the_spread_shocks_are_what_revaluing_gives():
    built = setup(MOVING)
    world = built.world
    contracts = Contracts(built.tranches, (Cds("index", 1.0, 0.05), Cds(1, 1.0, 0.05), Cds(5, 1.0)))
    today = world.today()
    found = world.value(contracts, today, shocks=True)
    gains = found.shocks.gains(range(5))[8:, :, 0]
    sizes = np.concatenate([np.full((1, 8), 1e-7), world.factors.jump_sizes[0][:, :, 0]])
    own = [(move, name) for move in range(len(sizes)) for name in range(6)]
    shared = [(move, group) for move in range(len(sizes)) for group in (6, 7)]
    for gain, (move, source) in zip(gains, own + shared, strict=True):
        factor = today.factor + sizes[move, source] * (np.arange(8) == source)[:, None]
        legs = world.value(contracts, replace(today, factor=factor)).legs
        change = (legs.upfront(contracts.coupons) - found.legs.upfront(contracts.coupons))[:, 0]
        assert gain == approx(change / (1 if move else 1e-7), abs=1e-6)


@pytest.mark.slow
def test_an_interim_mark_is_the_mean_of_paths_from_there():
    """The factors start at 2.5 times their level, half way to maturity."""
    world = setup(MOVING).world
    note = backtest.Tranche(0.1, 0.35, 1.0, funded=True)
    factors = world.factors
    state = replace(world.today(), time=np.array([0.5]), factor=2.5 * world.start)
    mark = world.value(Contracts((note,)), state).legs.protection.item() / np.exp(-0.015)
    later = replace(
        factors,
        process=replace(factors.process, start=state.factor),
        times=factors.times - 0.5,
        clock=factors.clock - factors.read(state.time)[0].T,
    )
    onward = type(world)(world.conventions, world.pool, world.intensities, later)
    draw = onward.draw(Block(Sampling(), 0, 40_000, 0.5), np.array([0.0, 0.5]))
    losses = note.loss(0.1 * np.bincount(draw.path, minlength=40_000))
    assert losses.mean() == approx(mark, abs=4 * losses.std() / 200)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys", [{}, {"horizon": 0.4}, {"sampling": "importance", "rebalance_on_default": True}]
)
def test_mean_errors_are_zero(keys):
    strategy = kinds("unhedged", "spread-delta") + kinds("risk-minimizing", instruments="names")
    simulation = {"paths": 6000, "rebalance": 4} | keys
    assert_unbiased(summary(MOVING, strategy=strategy, simulation=simulation))


@pytest.mark.slow
def test_the_realised_error_meets_the_predicted():
    strategy = kinds("vod", maturities=[1], instruments="names") + kinds("unhedged")
    table = summary(MOVING, strategy=strategy, simulation={"paths": 3000, "rebalance": 52})
    for each in table.iter_rows(named=True):
        assert each["rmse"] == approx(each["predicted_rmse"], abs=4 * each["rmse_se"])


def test_the_moves_shown_are_those_of_the_paths():
    world = setup(MOVING).world
    shown = setup(MOVING).tables()["dynamics"].row(0, named=True)
    week = np.array([0.0, 1 / 52])
    factor = world.draw(Block(Sampling(), 0, 40_000, 1 / 52), week).factor[1]
    states = replace(world.today().at(np.zeros(40_000, int)), factor=factor)
    moves = world.index_spread(states, 1.0) / world.index_spread(world.today(), 1.0) - 1
    squares = 52 * moves**2
    assert shown["index_volatility"] ** 2 == approx(squares.mean(), abs=4 * squares.std() / 200)
    batches = np.split(world.name_spreads(states, 1.0), 10, axis=1)
    pairs = [np.corrcoef(each)[np.triu_indices(6, 1)].mean() for each in batches]
    assert shown["spread_correlation"] == approx(np.mean(pairs), abs=4 * np.std(pairs) / 3)
    assert shown["correlation_volatility"] > 0.05


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model.groups.2.jump_rate": 2}, r"groups\[2\], which is only 300 bp.*negative"),
        ({"model.jump_rate": [0, 0, 0, 0, 0, 9]}, "own intensity of 6"),
        ({"model.jump_mean": None}, "both a jump_rate and a jump_mean"),
        ({"model.correlation": 0.2}, "independent"),
        ({"simulation.horizon": 2}, "after the last maturity"),
    ],
)
def test_impossible_parameters_are_refused_with_the_name_or_group(keys, message):
    with pytest.raises(backtest.InputError, match=message):
        backtest.run(changed(MOVING, strategy=kinds("vod"), **keys))


def test_the_error_at_a_horizon_is_the_tracking_error_then():
    whole = backtest.run(small(simulation__exact=True)).dates.filter(time=1.0)
    cut = summary(small(simulation__exact=True), simulation__horizon="1Y")
    for column in ("mean", "rmse", "exact_rmse"):
        assert cut[column].to_list() == approx(whole[column].to_list(), rel=1e-9)


def test_the_farthest_tail_is_the_worst_thousandth():
    results = backtest.run(small(simulation__paths=40_000, simulation__horizon=1))
    losses = -results.paths.filter(tranche="0-10%", strategy="unhedged")["error"].sort()
    found = row(results.summary, "0-10%", "unhedged")
    assert found["es_999"] == approx(losses[:40].mean())
    assert losses[40] <= found["var_999"] <= losses[39]
