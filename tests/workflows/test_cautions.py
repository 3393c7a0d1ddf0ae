"""The warnings that qualify a summary."""

import numpy as np
import polars as pl
import pytest
from helpers import changed, kinds, small
from pytest import approx

import backtest
from backtest.workflows.tables.cautions import _contradictions, _fallbacks

RARE = {
    "pool": {"size": 2},
    "model": {"kind": "common-shock", "own_intensity": 0, "groups": [{"riskiest": 2}]},
    "simulation": {"paths": 1000, "rebalance": 1},
    "tranche": [{"attach": 0, "detach": 0.5, "maturity": 1, "coupon": 0}],
    "strategy": kinds("unhedged"),
}


def rare(intensity, **keys):
    groups = [{"riskiest": 2, "intensity": intensity}]
    return changed(RARE | {"model": RARE["model"] | {"groups": groups}}, **keys)


def is_warned(results):
    return any("effective paths" in note for note in results.warnings)


def test_expected_paths_of_a_bet_that_is_lost_with_a_known_chance():
    p = 1 - np.exp(-1.5)
    kurtosis = (p * (1 - p) ** 4 + (1 - p) * p**4) / (p * (1 - p)) ** 2
    found = [
        backtest.run(rare(1.5, simulation__seed=seed)).summary["expected_paths"][0]
        for seed in range(8)
    ]
    assert np.mean(found) == approx(1000 / kurtosis, abs=4 * np.std(found, ddof=1) / 8**0.5)


@pytest.mark.slow
def test_a_run_that_meets_none_of_the_paths_that_matter_is_warned():
    """Most such runs see no default, and so every path looks alike and effective."""
    runs = [backtest.run(rare(1e-3, simulation__seed=seed)) for seed in range(10)]
    blind = [run for run in runs if run.paths["defaults"].sum() == 0]
    assert [run.summary["effective_paths"][0] for run in blind] == approx([1000] * len(blind))
    assert blind
    assert all(map(is_warned, blind))
    assert not is_warned(backtest.run(rare(0.5)))


def test_a_copula_run_is_judged_by_the_paths_that_should_reach_the_tranche():
    keys = {"model": {"kind": "gaussian-copula", "correlation": 0}, "pool__hazard": 1e-5}
    results = backtest.run(rare(0, **keys))
    assert results.summary["expected_paths"][0] == approx(1000 * (1 - np.exp(-2e-5)), rel=1e-4)
    assert is_warned(results)


def test_a_strategy_that_fails_on_rarer_paths_only_keeps_its_run():
    most = backtest.run(small()).paths["defaults"].max()

    class Brittle(backtest.Strategy):
        def target(self, market):
            assert market.defaults.max() <= most
            return 0.0

    results = backtest.run(small(), strategies={"brittle": Brittle()})
    assert results.summary["expected_paths"].is_null().to_list() == [False, False, True] * 2
    assert any("cut short: strategy 'brittle'" in note for note in results.warnings)


@pytest.mark.parametrize(("until", "warned"), [(0.1, False), (2.0, True)])
def test_fallbacks_are_warned_of_by_the_share_that_they_bear(until, warned):
    class Early(backtest.Strategy):
        def target(self, market):
            return backtest.Target(0.0, (market.time < until)[None])

    scenario = small(strategy=[], tranche__2=None, simulation__rebalance=12)
    results = backtest.run(scenario, strategies={"early": Early()})
    note = "Positions set by a fallback rule bear much of the mean square error of "
    assert results.summary["fallbacks"][0] >= 2
    assert (note + "early on 0-10% (100%)." in results.warnings) == warned
    assert any(note in each for each in results.warnings) == warned


@pytest.mark.parametrize(
    ("sampled", "paths", "warned"),
    [
        (0.104, 5000, False),
        (0.11, 5000, True),
        (0.09, 5000, True),
        (0.11, 20, True),
        (0.09, 20, False),
    ],
)
def test_only_a_thin_sample_may_fall_short_of_the_exact_error(sampled, paths, warned):
    row = {"tranche": "0-3%", "strategy": "vod", "exact_rmse": 0.1, "exact_bound": 0.0}
    row |= {"rmse": sampled, "gross_rmse": sampled, "gross_rmse_se": 0.001}
    row |= {"effective_paths": paths, "expected_paths": paths}
    assert bool(_contradictions(pl.DataFrame([row]))) == warned


@pytest.mark.parametrize(("on_fallbacks", "warned"), [(0.06, True), (0.04, False)])
def test_fallbacks_whose_pnl_is_cancelled_are_judged_by_their_own_rms(on_fallbacks, warned):
    row = {"tranche": "0-3%", "strategy": "vod", "rmse": 0.1, "fallback_rms": on_fallbacks}
    table = pl.DataFrame([row]).with_columns(fallback_share=pl.lit(None, pl.Float64))
    assert [note.endswith(" of vod on 0-3%.") for note in _fallbacks(table)] == [True] * warned
