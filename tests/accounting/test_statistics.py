import numpy as np
import pytest
from pytest import approx

from backtest.accounting.ranking import RankedError, bounds_of_gap, error_of_gap, error_of_ratio
from backtest.accounting.statistics import Sample
from backtest.accounting.tails import tails


def plain(count):
    return Sample(np.ones(count), count)


def ranked(sample, *errors):
    return [RankedError.sampled(sample, error) for error in errors]


def test_shortfall_takes_just_the_part_of_an_atom_that_is_in_the_tail():
    wanted = np.array([(1.0, (3 * 1 + 2 * 10) / 5), (10.0, 10.0)])
    for sample, losses in (
        (plain(100), np.array([0.0] * 90 + [1.0] * 8 + [10.0] * 2)),
        (Sample(np.array([2.0, 90, 8]), 3), np.array([10.0, 0, 1])),
    ):
        figures = [
            [figure.value for figure in tail] for tail in tails(sample, losses, (0.95, 0.99))
        ]
        assert np.array(figures) == approx(wanted)


def test_each_tail_figure_has_its_own_support():
    def supported(sample, losses, **keys):
        by_level = tails(sample, losses, (0.95, 0.99), **keys)
        return [figure.is_supported for tail in by_level for figure in tail]

    even = np.linspace(0, 1, 2000)
    assert supported(plain(2000), even) == [True] * 4
    assert supported(plain(1900), even[:1900]) == [True, True, False, False]
    assert supported(Sample(np.ones(2000), 500), even) == [True, True, False, False]
    five_disasters = np.append(even[:-5], [500] * 5)
    assert supported(plain(2000), five_disasters) == [True, False, True, False]
    # No path met the loss that four of them should have.
    assert supported(plain(2000), np.full(2000, -0.01), reaching=4) == [True, False, True, False]
    assert supported(plain(2000), np.full(2000, -0.01), reaching=1e-5) == [True] * 4


def test_standard_errors_of_tail_figures_match_their_scatter():
    draws = np.random.default_rng(2).standard_exponential((1500, 4000))
    found = np.array([tails(plain(4000), losses, [0.95])[0] for losses in draws])
    assert found[:, :, 0].mean(axis=0) == approx([np.log(20), np.log(20) + 1], rel=0.005)
    assert found[:, :, 0].std(axis=0) == approx(found[:, :, 1].mean(axis=0), rel=4 / 3000**0.5)


def test_the_exact_error_before_costs_sharpens_the_error_after_them():
    rng = np.random.default_rng(3)
    found = []
    for _ in range(1000):
        gross = rng.standard_normal(400)
        cost = rng.uniform(0, 0.2, 400)
        controlled = RankedError.controlled(plain(400), gross - cost, cost, 1.0, 0.0)
        found.append([controlled.value, controlled.standard_error, plain(400).rms(gross - cost)])
    values, standard_errors, sampled = np.transpose(found)
    assert values.mean() == approx((1 + 0.04 / 3) ** 0.5, abs=4 * values.std() / 1000**0.5)
    assert values.std() == approx(standard_errors.mean(), rel=4 / 2000**0.5)
    assert values.std() < sampled.std() / 4
    free = RankedError.controlled(plain(400), gross, 0 * cost, 1.0, 0.01)
    assert (free.value, free.standard_error, free.bounds) == (1.0, None, (0.99, 1.01))
    other = RankedError.controlled(plain(400), gross, 0 * cost, 1.5, 0.02)
    assert bounds_of_gap(free, other) == approx((-0.53, -0.47))


@pytest.mark.parametrize(("expected", "high"), [(None, -0.2), (100, -0.2), (16, 0.2), (3, None)])
def test_a_leader_that_may_have_missed_its_rare_paths_is_not_called_better(expected, high):
    """On 16 paths a mean square may be 1.96/4 short, so an RMS of 1 may be one of 1.4."""
    leader = RankedError.sampled(plain(50), np.ones(50), expected)
    rival = RankedError.sampled(plain(50), np.full(50, 1.2))
    assert bounds_of_gap(leader, rival) == (approx(-0.2), approx(high, abs=1e-3))
    assert bounds_of_gap(rival, leader).low == (None if high is None else approx(-high, abs=1e-3))
    assert leader.bounds.high == (None if high is None else approx(1.2 + high, abs=1e-3))


def test_standard_errors_match_the_scatter_of_weighted_estimates():
    rng, found = np.random.default_rng(1), []
    for _ in range(2000):
        wide = 1.3 * rng.standard_normal(500)
        sample = Sample(1.3 * np.exp(-(wide**2) / 2 * (1 - 1.3**-2)), 500)
        other = wide + 0.2 * rng.standard_normal(500)
        estimates = [sample.mean(wide), sample.rms(wide), sample.rms(wide) - sample.rms(other)]
        estimates.append(sample.rms(wide) / sample.rms(3 * other))
        errors = [sample.error_of_mean(wide), sample.error_of_rms(wide)]
        errors.append(error_of_gap(*ranked(sample, wide, other)))
        errors.append(error_of_ratio(*ranked(sample, wide, 3 * other)))
        found.append([*estimates, *errors])
    found = np.array(found)
    assert found[:, 1].mean() == approx(1, abs=4 * found[:, 1].std() / 2000**0.5)
    assert found[:, :4].std(axis=0) == approx(found[:, 4:].mean(axis=0), rel=4 / 4000**0.5)


def test_a_few_paths_behind_a_figure_are_counted():
    errors = np.array([1e-4] * 997 + [1.0] * 3)
    assert Sample(np.ones(1000), 1000).paths_behind_rms(errors) == approx(3, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 5, 8, 20, 100])
@pytest.mark.parametrize("shape", ["light", "heavy"])
def test_two_equal_hedges_are_seldom_called_different(count, shape):
    rng, sample, trials = np.random.default_rng(count), Sample(np.ones(count), count), 2000
    errors = rng.standard_normal((trials, 2, count)) + rng.standard_normal((trials, 1, count))
    errors *= np.exp(rng.standard_normal((trials, 1, count))) if shape == "heavy" else 1
    intervals = [bounds_of_gap(*ranked(sample, *pair)) for pair in errors]
    different = np.mean([(low or 0) > 0 or (high or 0) < 0 for low, high in intervals])
    assert different <= 0.05 + 4 * np.sqrt(0.05 * 0.95 / trials)


def test_a_hedge_that_is_clearly_better_is_called_so_on_twenty_windows():
    errors = np.random.default_rng(0).standard_normal((200, 2, 20)) * [[1], [5]]
    highs = [bounds_of_gap(*ranked(plain(20), *pair)).high for pair in errors]
    assert np.mean(np.array(highs) < 0) > 0.9
