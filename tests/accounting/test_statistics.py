import numpy as np
import pytest
from pytest import approx

from backtest.accounting.statistics import Sample


def test_shortfall_takes_just_the_part_of_an_atom_that_is_in_the_tail():
    losses = np.array([0.0] * 90 + [1.0] * 8 + [10.0] * 2)
    wanted = [(1.0, (3 * 1 + 2 * 10) / 5), (10.0, 10.0)]
    assert np.array(Sample(np.ones(100), 100).tails(losses, (0.95, 0.99))) == approx(
        np.array(wanted)
    )
    weighted = Sample(np.array([2.0, 90, 8]), 3).tails(np.array([10.0, 0, 1]), (0.95, 0.99))
    assert np.array(weighted) == approx(np.array(wanted))


def test_standard_errors_match_the_scatter_of_weighted_estimates():
    rng, found = np.random.default_rng(1), []
    for _ in range(2000):
        wide = 1.3 * rng.standard_normal(500)
        sample = Sample(1.3 * np.exp(-(wide**2) / 2 * (1 - 1.3**-2)), 500)
        other = wide + 0.2 * rng.standard_normal(500)
        estimates = [sample.mean(wide), sample.rms(wide), sample.rms(wide) - sample.rms(other)]
        errors = [sample.error_of_mean(wide), sample.error_of_rms(wide)]
        found.append([*estimates, *errors, sample.error_of_rms_gap(wide, other)])
    found = np.array(found)
    assert found[:, 1].mean() == approx(1, abs=4 * found[:, 1].std() / 2000**0.5)
    assert found[:, :3].std(axis=0) == approx(found[:, 3:].mean(axis=0), rel=4 / 4000**0.5)


def test_a_few_paths_behind_a_figure_are_counted():
    errors = np.array([1e-4] * 997 + [1.0] * 3)
    assert Sample(np.ones(1000), 1000).paths_behind_rms(errors) == approx(3, abs=1e-3)


@pytest.mark.parametrize("count", [2, 5, 8, 20, 100])
@pytest.mark.parametrize("tails", ["light", "heavy"])
def test_two_equal_hedges_are_seldom_called_different(count, tails):
    rng, sample, trials = np.random.default_rng(count), Sample(np.ones(count), count), 2000
    errors = rng.standard_normal((trials, 2, count)) + rng.standard_normal((trials, 1, count))
    errors *= np.exp(rng.standard_normal((trials, 1, count))) if tails == "heavy" else 1
    intervals = [sample.interval_of_rms_gap(*pair) or (0, 0) for pair in errors]
    different = np.mean([low > 0 or high < 0 for low, high in intervals])
    assert different <= 0.05 + 4 * np.sqrt(0.05 * 0.95 / trials)


def test_a_hedge_that_is_clearly_better_is_called_so_on_twenty_windows():
    errors = np.random.default_rng(0).standard_normal((200, 2, 20)) * [[1], [5]]
    highs = [Sample(np.ones(20), 20).interval_of_rms_gap(*pair)[1] for pair in errors]
    assert np.mean(np.array(highs) < 0) > 0.9
