"""The local-intensity world, and its fit to quotes."""

import warnings
from dataclasses import replace
from datetime import date, datetime
from itertools import pairwise

import numpy as np
import polars as pl
import pytest
from helpers import assert_unbiased, changed, kinds, setup, shared, summary
from pytest import approx
from quote_sets import ITRAXX, SETS, quoted, tranches
from scipy.stats import binom

import backtest
from backtest.models.chain.adjoint import COARSE, ChainPricer, Survivors
from backtest.models.chain.backward import ByLevel

FACTOR = {"factor_levels": [1, 2, 3], "factor_start": 2, "factor_jump_rate": 2}
HERBERTSSON = {
    "market": {"rate": 0.03},
    "pool": {"size": 125},
    "model": {
        "kind": "local-intensity",
        "defaults": [0, 6, 12, 18, 24, 45, 125],
        "intensity": [0.0033, 0.01314, 0.06384, 0.15084, 0.20268, 0.46308, 4.57508],
    },
    "tranche": [
        {"attach": low / 100, "detach": high / 100, "coupon": 0.05}
        for low, high in pairwise(ITRAXX)
    ],
}


def worst_miss(scenario):
    """Of the prices that the user reads, against the scenario's own quotes."""
    prices = backtest.price(scenario)
    misses = []
    for keys, row in zip(scenario.to_dict()["tranche"], prices.to_dicts(), strict=False):
        model = row["upfront" if "upfront" in keys else "par_spread"]
        misses.append(abs(model / row["market_quote"] - 1))
    return max(misses)


@pytest.mark.parametrize("name", SETS)
def test_a_published_set_fits_within_one_percent(name):
    fitted, fit = backtest.calibrate(SETS[name])
    assert worst_miss(fitted) < 0.01
    assert len(fit) == len(fitted.to_dict()["tranche"]) * 6 // 5 + ("42" in name)
    assert fit["relative_error"].abs().max() < 0.01


def test_the_fit_holds_with_a_spread_factor():
    scenario = SETS["Hull, 2008"].set({f"model.{key}": each for key, each in FACTOR.items()})
    assert worst_miss(scenario) < 0.01


@pytest.mark.slow
def test_eleven_real_dates_fit_and_the_twelfth_admits_no_model():
    refused = {}
    for day, index, upfront, *spreads in pl.read_csv(
        shared("market/itraxx8-2007-2008-tranches.csv")
    ).rows():
        years = (date(2012, 12, 20) - datetime.strptime(str(day), "%Y%m%d").date()).days / 365
        scenario = quoted(0.04, f"{index}bp", tranches(ITRAXX, [(upfront, 500), *spreads], years))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            miss = backtest.calibrate(scenario)[1]["relative_error"].abs().max()
        if miss > 0.01:
            refused[day] = (miss, str(caught[0].message))
    assert list(refused) == [20080701]
    assert 0.09 < refused[20080701][0] < 0.10
    assert "admit no model" in refused[20080701][1]


def test_a_senior_tranche_wider_than_a_junior_one_admits_no_model():
    """Two spreads of 200 and 300 bp can meet only half way: 200 × 1.2 = 300 × 0.8."""
    scenario = quoted(0.03, "60bp", tranches(ITRAXX[:4], [(25, 500), 200, 300]))
    with pytest.warns(backtest.BacktestWarning, match=r"no model.*3-6% 5y.*6-9% 5y.* by (19|20)"):
        _, fit = backtest.calibrate(scenario)
    assert fit["relative_error"].abs().max() < 0.23


def test_herbertssons_chain_reprices():
    prices = backtest.price(backtest.Scenario(HERBERTSSON))
    assert prices["upfront"][0] == approx(0.2733, rel=2e-3)
    assert 1e4 * prices["par_spread"][1:].to_numpy() == approx(
        [168.1, 70.18, 42.97, 20.07, 41.98], rel=2e-3
    )


def test_a_flat_intensity_gives_binomial_losses():
    flat = changed(HERBERTSSON, model={"kind": "local-intensity", "intensity": 0.02})
    losses = setup(flat).tables()["losses"]
    expected = binom.pmf(np.arange(126), 125, -np.expm1(-0.1))
    assert losses["probability"].to_numpy() == approx(expected, abs=1e-5)


def test_strikes_that_are_not_quoted_have_no_arbitrage():
    fitted, _ = backtest.calibrate(SETS["Hull, 2009"])
    thin = [{"attach": k / 100, "detach": (k + 1) / 100} for k in range(40)]
    spreads = backtest.price(fitted.set({"tranche": thin}))["par_spread"][:40].to_numpy()
    assert (np.diff(spreads) < 0).all()
    assert spreads[-1] > 0


@pytest.mark.parametrize("seed", range(6))
def test_quotes_drawn_from_other_worlds_fit(seed):
    low, middle, high = np.random.default_rng(seed).uniform(size=3).tolist()
    groups = [{"riskiest": 30, "intensity": 0.002 * low}, {"riskiest": 120, "intensity": 0.001}]
    model = [
        {"kind": "gaussian-copula", "correlation": 0.1 + 0.6 * low},
        {"kind": "common-shock", "groups": groups},
        {"kind": "contagion", "lambda0": 0.6 + low, "lambda1": 0.2 * high, "lambda2": 20},
    ][seed % 3] | ({"factor_levels": [0.01]} if seed % 3 == 2 else {})
    pool = {"size": 125, "spread": 0.003 + 0.01 * middle}
    pool |= {"defaulted": [{"count": 2, "recovery": high}]} if seed > 2 else {}
    source = changed(HERBERTSSON, model=model, pool=pool)
    spreads = backtest.price(source)["par_spread"].to_list()
    quotes = [
        {"attach": each["attach"], "detach": each["detach"], "spread": spread}
        for each, spread in zip(HERBERTSSON["tranche"], spreads, strict=False)
    ]
    model = {"kind": "local-intensity", "calibrate": True}
    assert worst_miss(changed(source, model=model, tranche=quotes, pool__spread=spreads[5])) < 0.01


@pytest.mark.parametrize("levels", [1, 3])
def test_the_derivatives_of_the_fit_are_those_of_its_values(levels):
    built = setup(HERBERTSSON, **{f"model.{key}": each for key, each in FACTOR.items()})
    world = built.world
    tranches = built.tranches * 2  # more than one vector of them
    pricer = ChainPricer(world.conventions, Survivors.at_start(world.pool), tranches, COARSE)
    by_level = ByLevel(np.full(levels, 1e-3), world.chain.scales[:levels], 1.0)
    level = levels // 2
    local = world.chain.local(np.arange(126) / 125, pricer.times[:, :, None])
    bumps = local * np.random.default_rng(0).standard_normal(local.shape)
    slopes = pricer.slopes(by_level, local, pricer.stages(by_level, local), level, bumps)

    def values(size):
        moved = by_level._replace(base_rates=by_level.base_rates * (1 + size))
        return pricer.stages(moved, local + size * bumps).now[0, level]

    expected = (values(1e-5) - values(-1e-5)) / 2e-5
    found = slopes.local.sum(axis=(0, 1, 2)) + slopes.base
    assert found[: len(tranches)] == approx(expected, 1e-6)


def test_one_level_is_priced_as_two_that_are_alike():
    built = setup(HERBERTSSON, market__rate=0.03)
    world = built.world
    tranches = [*built.tranches, *(replace(each, maturity=3.0) for each in built.tranches)]
    pricer = ChainPricer(world.conventions, Survivors.at_start(world.pool), tranches, COARSE)
    local = world.chain.local(np.arange(126) / 125, pricer.times[:, :, None])
    one, two = (
        pricer.stages(ByLevel(np.full(levels, 1e-3), np.full(levels, 0.7), 2.0), local).by_step
        for levels in (1, 2)
    )
    assert np.abs(one - two).max() < 1e-12


def test_the_coarse_steps_of_a_fit_use_under_half_of_its_one_percent():
    built = setup(HERBERTSSON)
    world = built.world
    bare = [replace(each, coupon=0.0) for each in built.tranches]
    pricer = ChainPricer(world.conventions, Survivors.at_start(world.pool), bare, COARSE)
    local = world.chain.local(np.arange(126) / 125, pricer.times[:, :, None])
    found = pricer.stages(ByLevel.of(world.chain), local).now[0, 0]
    assert found == approx(world.opening_legs(bare).protection[:, 0], rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("sampling", ["plain", "importance"])
def test_mean_errors_are_zero(sampling):
    model = HERBERTSSON["model"] | FACTOR | {"times": [0, 2]}
    model["intensity"] = [model["intensity"], [3 * each for each in model["intensity"]]]
    simulation = {"paths": 4000, "rebalance": 4, "sampling": sampling}
    strategy = kinds("unhedged", "risk-minimizing")
    assert_unbiased(summary(HERBERTSSON, model=model, simulation=simulation, strategy=strategy))


@pytest.mark.slow
def test_a_poor_contagion_fit_names_the_cures_and_the_threshold_is_one():
    scenario = SETS["Hull, 2008"].set({"model.kind": "contagion"})
    with pytest.warns(backtest.BacktestWarning, match="fit_threshold.*local-intensity"):
        assert worst_miss(scenario) > 0.4
    assert worst_miss(scenario.set({"model.fit_threshold": True})) < 0.11
