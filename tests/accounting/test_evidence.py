"""The statistics of one history, against arch, scipy, statsmodels and made-up histories.

EVIDENCE_HISTORIES=200 gives the figures in docs/validation.md; run pytest with -s to see them.
"""

import os

import numpy as np
import pytest
from arch.bootstrap import MCS, StationaryBootstrap, optimal_block_length
from pytest import approx
from scipy import stats
from statsmodels.api import OLS, add_constant

from backtest.accounting.bootstrap import RESAMPLES, Bootstrap
from backtest.accounting.diagnostics import Attribution, attribution, hedge_slope
from backtest.accounting.evidence import HedgeRecord, best_set, bounds_of_rms_gap
from backtest.models.resampling import block_length, draw_rows

HISTORIES = int(os.environ.get("EVIDENCE_HISTORIES", "40"))


def clustered(rng, periods, degrees=None, news=0.1, memory=0.85):
    """Two GARCH(1,1) series with a variance of one, which share their volatility."""
    size = (periods + 300, 2)
    shocks = rng.standard_normal(size)
    if degrees is not None:
        shocks = rng.standard_t(degrees, size) * np.sqrt(1 - 2 / degrees)
    shocks[:, 1] = 0.6 * shocks[:, 0] + 0.8 * shocks[:, 1]
    variance = np.ones(len(shocks))
    for day in range(1, len(shocks)):
        last = variance[day - 1]
        variance[day] = 1 - news - memory + (news * shocks[day - 1, 0] ** 2 + memory) * last
    return (np.sqrt(variance)[:, None] * shocks)[300:].T


@pytest.mark.parametrize("seed", range(5))
def test_the_block_length_is_archs(seed):
    squares = clustered(np.random.default_rng(seed), 1000)[0] ** 2
    assert block_length(squares) == approx(
        optimal_block_length(squares)["stationary"].item(), rel=0.25
    )


def test_resampled_means_vary_as_archs_do():
    squares = clustered(np.random.default_rng(0), 500)[0] ** 2
    theirs = StationaryBootstrap(12, squares, seed=0).apply(np.mean, 4000).std()
    noise = np.sqrt(1 / RESAMPLES + 1 / 4000)
    assert Bootstrap(500, 12).means(squares).std() == approx(theirs, rel=3 * noise)
    rows = draw_rows(np.random.default_rng(0), 500, 12, (RESAMPLES, 500))
    assert squares[rows].mean(axis=1).std() == approx(theirs, rel=3 * noise)


def test_the_best_set_is_archs_but_where_that_is_borderline():
    for seed in range(10):
        pnl = np.random.default_rng(seed).standard_normal((600, 5)) * [1, 1.03, 1.4, 1.1, 3]
        theirs = MCS(pnl**2, size=0.05, method="max", seed=0)
        theirs.compute()
        chances = theirs.pvalues["Pvalue"].sort_index().to_numpy()
        ours = np.array(best_set([HedgeRecord(own) for own in pnl.T]))
        assert ours[chances > 0.05].all() and not ours[chances < 0.001].any()


def test_hedges_that_are_level_or_perfect():
    pnl = np.random.default_rng(0).standard_normal(100)
    assert best_set([HedgeRecord(own) for own in (pnl, pnl, 2 * pnl)]) == [True, True, False]
    assert best_set([HedgeRecord(own) for own in (pnl, 0 * pnl)]) == [False, True]
    assert HedgeRecord(0 * pnl).bounds == (0, 0)
    assert best_set([HedgeRecord(pnl[:29])] * 2) == [None, None]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("periods", "keys"),
    [(250, {}), (1000, {}), (500, {"degrees": 6}), (500, {"news": 0.08, "memory": 0.9}), (60, {})],
)
def test_intervals_cover_and_equal_hedges_are_seldom_told_apart(periods, keys):
    rng = np.random.default_rng(periods)
    outcomes = []
    for _ in range(HISTORIES):
        one, other = clustered(rng, periods, **keys)
        first = HedgeRecord(one)
        low, high = first.bounds
        least, most = bounds_of_rms_gap(first, HedgeRecord(1.5 * other))
        is_found = best_set([first, HedgeRecord(1.5 * other)]) == [True, False]
        are_level = all(best_set([first, HedgeRecord(other)]))
        outcomes.append((low < 1 < high, least < -0.5 < (most or np.inf), are_level, is_found))
    covered, gap_covered, level, found = np.mean(outcomes, axis=0)
    print(
        f"\n{periods} {keys}: {covered=:.1%} {gap_covered=:.1%} apart={1 - level:.1%} {found=:.1%}"
    )
    least = 0.9 - 2 * np.sqrt(0.9 * 0.1 / HISTORIES)
    assert min(covered, gap_covered, level) >= least
    assert found > 0.8


def test_the_slope_and_its_error_are_statsmodels():
    rng = np.random.default_rng(0)
    hedge, noise = clustered(rng, 400)
    tranche = -1.3 * hedge + np.convolve(noise, [1, 0.7, 0.4], "same")
    keys = {"maxlags": 5, "use_correction": True}
    fit = OLS(tranche, add_constant(-hedge)).fit(cov_type="HAC", cov_kwds=keys)
    assert hedge_slope(tranche, hedge) == approx((fit.params[1], fit.bse[1]))


def test_spearman_and_ks_are_scipys_over_the_last_250_periods():
    actual, predicted = np.round(clustered(np.random.default_rng(0), 400), 1)  # with ties
    last = (actual[-250:], predicted[-250:])
    theirs = (stats.spearmanr(*last).statistic, stats.ks_2samp(*last, method="asymp").statistic)
    assert attribution(actual, predicted) == approx(theirs)


@pytest.mark.parametrize(
    ("spearman", "ks", "zone"),
    [
        (0.81, 0.08, "green"),
        (0.8, 0.08, "amber"),
        (0.9, 0.09, "amber"),
        (0.7, 0.12, "amber"),
        (0.69, 0.01, "red"),
        (0.99, 0.121, "red"),
    ],
)
def test_zones(spearman, ks, zone):
    assert Attribution(spearman, ks).zone == zone
