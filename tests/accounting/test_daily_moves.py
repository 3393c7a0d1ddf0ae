import numpy as np
from pytest import approx
from scipy import stats

from backtest.accounting import daily_moves
from backtest.accounting.daily_moves import estimated


def test_the_figures_of_normal_moves_and_their_errors_are_the_textbook_ones():
    count, daily = 40_000, 0.02
    moves = daily * np.random.default_rng(0).standard_normal(count)
    still = 2 * stats.norm.cdf(0.003 / daily) - 1
    years = np.full(count, 1 / 256)
    for figure, value, error in (
        (estimated(daily_moves.volatility, moves, years), 0.32, 0.32 / np.sqrt(2 * count)),
        (estimated(daily_moves.still_share, moves), still, np.sqrt(still * (1 - still) / count)),
        (estimated(daily_moves.excess_kurtosis, moves), 0.0, np.sqrt(24 / count)),
        (estimated(daily_moves.clustering, moves), 0.0, np.sqrt(1 / count)),
    ):
        assert figure.value == approx(value, abs=4 * error)
        assert figure.standard_error == approx(error, rel=0.5)


def test_days_on_either_side_of_a_gap_are_not_neighbours():
    moves = np.array([1, -1, np.nan, 5, 5, np.nan, 2, -2, np.nan, 9, 9.0])
    assert daily_moves.clustering(moves) == approx(1.0)


def test_a_figure_that_cannot_be_told_has_a_reason():
    assert "there are 5" in estimated(daily_moves.still_share, np.ones(5)).why_empty
    flat = estimated(daily_moves.excess_kurtosis, np.zeros(50))
    assert flat == (None, None, "too few of the days show a move")
