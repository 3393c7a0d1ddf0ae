"""The recursion against brute force, Monte Carlo and its limits; its risks against bumps."""

import itertools
from dataclasses import replace

import numba
import numpy as np
import pytest
from pytest import approx
from scipy.integrate import quad
from scipy.special import ndtr, ndtri
from scipy.stats import norm

from backtest.contracts.instruments import Tranche
from backtest.contracts.pool import Pool
from backtest.contracts.rates import DiscountCurve
from backtest.contracts.schedule import Conventions
from backtest.pricing.copula.basket import Basket, Copula, Correlations
from backtest.pricing.copula.large_pool import large_pool_legs
from backtest.pricing.copula.normal import cdf_and_pdf
from backtest.pricing.copula.sampling import Dependence, monte_carlo_legs
from backtest.pricing.curves import TODAY, Curves, pool_legs
from backtest.pricing.vectors import LANES, load, store

CONVENTIONS = Conventions(DiscountCurve.flat(0.03))
STRIKES = (0.0, 0.03, 0.07, 0.15, 0.6, 1.0)
LADDER = [Tranche(low, high, 5.0, 0.01) for low, high in itertools.pairwise(STRIKES)]


def basket(hazard, pool=None, copula=None):
    pool = pool or Pool.equal(len(hazard), 0.4)
    return Basket.today(CONVENTIONS, pool, Curves.flat(np.array(hazard)), 5.0, copula)


def unequal(size, copula=None):
    rng = np.random.default_rng(size)
    weights = rng.uniform(1, 3, size)
    pool = Pool(tuple(map(str, range(size))), weights / weights.sum(), rng.uniform(0.2, 0.5, size))
    return basket(rng.uniform(0.003, 0.05, size), pool, copula)


def values(each, correlation, tranches=LADDER):
    legs = each.legs(tranches, Correlations.flat(correlation, len(tranches)))
    return legs.upfront(0.01)[:, 0]


def test_the_fast_normal_function():
    @numba.njit
    def fill(z, out):
        for row in range(len(z)):
            cdf, pdf = cdf_and_pdf(load(z, row))
            store(out, (0, row), cdf)
            store(out, (1, row), pdf)

    z = np.linspace(-8.4, 8.4, 38 * LANES).reshape(-1, LANES)
    fill(z, out := np.empty((2, *z.shape)))
    assert out[0] == approx(ndtr(z), abs=1e-14)
    assert out[1] == approx(norm.pdf(z), rel=1e-7)


@pytest.mark.parametrize("correlation", [0.0, 0.3, 0.98])
def test_expected_loss_equals_the_sum_over_all_default_patterns(correlation):
    pool = Pool(tuple("abcde"), np.array([1, 2, 3, 1, 3]) / 10, np.array([4, 5, 2, 0, 4]) / 10)
    hazard, loading = np.array([1, 2, 5, 10, 3]) / 100, np.array([1, 0.8, 1, 0.5, -0.6])
    dead, beta = np.array(list(itertools.product((0, 1), repeat=5))), loading * correlation**0.5

    def given(factor):
        p = ndtr((ndtri(-np.expm1(-5 * hazard)) - beta * factor) / np.sqrt(1 - beta**2))
        chances = np.where(dead, p, 1 - p).prod(axis=1)
        return chances @ np.minimum(dead @ pool.losses, 0.21) * norm.pdf(factor)

    found = basket(hazard, pool, Copula(loading)).expected_loss(0.21, correlation)
    assert found == approx(quad(given, -8, 8, limit=200)[0], abs=1e-8)


@pytest.mark.parametrize("correlation", [0.0, 0.001, 0.3, 0.9, 0.995])
def test_the_homogeneous_form_equals_the_recursion(correlation):
    one_row = basket([0.01], Pool.equal(125, 0.4))
    assert values(one_row, correlation) == approx(
        values(basket([0.01] * 125), correlation), abs=1e-7
    )


def test_large_pools_tend_to_vasicek():
    gaps = []
    for size in (100, 1000, 5000):
        each = basket([0.01], Pool.equal(size, 0.4))
        limit = [large_pool_legs(each, t, 0.3, 0.3).upfront(0.01).item() for t in LADDER]
        gaps.append(np.abs(values(each, 0.3) - limit).max() * size)
    assert gaps == approx([gaps[-1]] * 3, rel=0.1)  # the gap falls as one over the size


@pytest.mark.parametrize("form", ["factor", "matrix", "student"])
def test_monte_carlo_agrees_with_the_recursion(form):
    each, loading = unequal(30), np.full(30, 0.3**0.5)
    dependence = {
        "factor": Dependence(loading),
        "matrix": Dependence(0.3 + 0.7 * np.eye(30)),
        "student": Dependence(loading, degrees=1e4),
    }[form]
    rng = np.random.default_rng(1)
    found = monte_carlo_legs(CONVENTIONS, each.pool, each.curves, dependence, LADDER, 40_000, rng)
    gap = found.legs.upfront(0.01)[:, 0] - values(each, 0.3)
    assert (np.abs(gap) < 4 * found.upfront_error(np.full(5, 0.01))).all()


def test_a_student_copula_keeps_the_index_and_fattens_the_tail():
    each, tranches = unequal(30), [Tranche(0, 1, 5.0), Tranche(0.3, 1, 5.0)]
    dependence, rng = Dependence(np.full(30, 0.3**0.5), degrees=3), np.random.default_rng(1)
    found = monte_carlo_legs(CONVENTIONS, each.pool, each.curves, dependence, tranches, 20_000, rng)
    gap = found.legs.upfront(0.01)[:, 0] - values(each, 0.3, tranches)
    index, senior = gap / found.upfront_error(np.full(2, 0.01))
    assert abs(index) < 4 < senior


@pytest.mark.parametrize("floor", [None, 0.0])
def test_a_partition_sums_to_the_names_own_cds(floor):
    each = unequal(20, Copula(recovery_floor=floor))
    names = each.curves.legs(CONVENTIONS, 5.0, TODAY, 1 - each.pool.recoveries)
    index = pool_legs(names, each.pool.weights[:, None]).upfront(0.01).item()
    assert np.diff(STRIKES) @ values(each, 0.6) == approx(index, abs=1e-7)


@pytest.mark.parametrize("floor", [None, 0.1])
@pytest.mark.parametrize("correlation", [0.1, 0.9])
def test_the_lattice_keeps_the_expected_loss_and_no_probability_is_negative(correlation, floor):
    each = unequal(20, Copula(recovery_floor=floor))
    loss, chance = each.distribution(correlation)
    assert chance.min() >= 0
    assert chance.sum() == approx(1, abs=1e-12)
    expected = -np.expm1(-5 * each.curves.hazard[:, 0, 0]) @ each.pool.losses
    assert loss @ chance == approx(expected, rel=1e-7)


def test_only_falling_recovery_reaches_the_top_of_the_structure():
    top, at = [Tranche(0.6, 1, 5.0)], Correlations.flat(0.8, 1)
    assert basket([0.02] * 25).legs(top, at).protection.item() == approx(0, abs=1e-12)
    assert basket([0.02] * 25, None, Copula(None, 0.0)).legs(top, at).protection.item() > 1e-3


def bumped(each, name, correlation, size):
    def at(shift):
        hazard = each.curves.hazard.copy()
        hazard[name] += shift
        return values(replace(each, curves=each.curves.with_hazard(hazard)), correlation)

    return (8 * (at(size) - at(-size)) - at(2 * size) + at(-2 * size)) / (12 * size)


@pytest.mark.parametrize(
    ("each", "correlation"),
    [(unequal(12), 0.3), (basket([0.5 / 0.6] + [0.005] * 124), 0.9), (basket([0.01] * 40), 0.0)],
    ids=["unequal", "one distressed name", "independent"],
)
def test_fast_deltas_equal_bump_and_reprice(each, correlation):
    fast = each.risks(LADDER, Correlations.flat(correlation, 5)).hazard[:, :, 0, 0]
    for name in (0, 7):
        size = 0.01 * each.curves.hazard[name, 0, 0]
        assert fast[:, name] == approx(bumped(each, name, correlation, size), rel=1e-6, abs=1e-12)


def test_deltas_with_falling_recovery_equal_bumps():
    """The bump is small, since the lattice puts slight kinks in the value."""
    each = unequal(12, Copula(recovery_floor=0.1))
    fast = each.risks(LADDER, Correlations.flat(0.5, 5)).hazard[:, 3, 0, 0]
    assert fast == approx(bumped(each, 3, 0.5, 1e-6), rel=1e-6)


def test_jumps_equal_repricing_without_the_name():
    each = basket(np.linspace(0.005, 0.05, 40))
    alive = each.alive.copy()
    alive[5] = False
    after = replace(each, alive=alive, loss=np.array([0.015]), recovered=np.array([0.01]))
    paid = np.array([tranche.loss(after.loss)[0] for tranche in LADDER])
    fast = each.risks(LADDER, Correlations.flat(0.4, 5)).jump[:, 5, 0]
    assert fast == approx(values(after, 0.4) + paid - values(each, 0.4), abs=1e-8)
