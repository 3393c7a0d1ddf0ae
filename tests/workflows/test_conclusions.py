"""What is printed at the top holds, in runs of any kind."""

import numpy as np
import polars as pl
import pytest
from helpers import WORLDS, changed, kinds, row, small, summary
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import backtest
from backtest.reports.findings import verdict
from backtest.reports.findings.ranking import Lead, rankings
from backtest.store.run import SavedRun


def opened(results):
    return SavedRun.open(results.folder)


@st.composite
def scenarios(draw):
    world = draw(st.sampled_from(list(WORLDS)))
    choices = ["unhedged", "copula-delta", "regression"]
    choices += ["vod", "spread-delta"] * (world in ("contagion", "cir", "common-shock"))
    choices += ["variance-optimal"] * (world == "contagion")
    strategy = kinds(*draw(st.lists(st.sampled_from(choices), min_size=2, unique=True)))
    strategy[-1]["rebalance"] = draw(st.sampled_from([1, 4, 12]))
    keys = {
        "strategy": strategy,
        "costs.index_half_spread": draw(st.sampled_from([0, 1e-4, 0.02])),
        "tranche.2.attach": draw(st.sampled_from([0.1, 0.3])),
        "simulation.rebalance_on_default": draw(st.booleans()),
        "simulation.exact": draw(st.booleans()),
    }
    if draw(st.booleans()):
        keys["tranche.1"] = {"attach": 0.9, "detach": 1, "maturity": 1}  # it bears next to no risk
    if world != "history":
        keys["simulation.paths"] = draw(st.sampled_from([1, 3, 40, 400]))
        keys["simulation.seed"] = draw(st.integers(0, 99))
    return changed(WORLDS[world], **keys)


def is_within(values, low, high):
    return values.drop_nulls().is_between(low - 1e-9, high + 1e-9).all()


@pytest.mark.slow
@settings(max_examples=40)
@given(scenarios())
def test_verdict_summary_and_pairs_agree_and_every_share_is_in_its_range(scenario):
    results = backtest.run(scenario)
    table = results.summary
    run = opened(results)
    findings = verdict.findings(run)
    for ranking in rankings(run):
        rows = table.filter(tranche=ranking.tranche)
        figure = dict(rows.select("strategy", "ranked_rmse").rows())
        leader = ranking.leader["strategy"]
        rivals = [rival["strategy"] for rival in ranking.rows[1:]]
        assert all(figure[leader] <= figure[rival] for rival in rivals)
        pairs = results.table("pairs").filter(tranche=ranking.tranche)
        for pair in pairs.to_dicts():
            gap = figure[pair["strategy"]] - figure[pair["versus"]]
            assert pair["rmse_difference"] == approx(gap, abs=1e-15)
            assert (pair["low_95"] or -np.inf) <= gap <= min(pair["high_95"] or 0, 0) + 1e-15
        beaten = pairs.filter(pl.col("high_95") < 0, strategy=leader)["versus"]
        if ranking.lead is not Lead.ONE_PATH and table["paths"][0] > 1:
            assert set(ranking.best_set) == {leader, *rivals} - set(beaten)
        own = [text for text in findings if ranking.tranche in text.partition(", ")[0]]
        assert 1 <= len(own) <= 6
        assert all(name in own[0] for name in ranking.best_set)
        if "exact" in own[0]:
            assert not any(rival["cost"] for rival in ranking.rows[:2])

    assert is_within(table["fallback_share"], 0, 1)
    assert is_within(table["variance_removed"], -99, 1)
    assert is_within(table["risk_waiting"], -0.25, 1)
    assert all(is_within(table[f"risk_{source}"], 0, 1.25) for source in ("spread", "default"))
    shares = table.select(pl.selectors.starts_with("share_")).drop_nulls()
    assert all(is_within(column, -5, 5) for column in shares)
    assert shares.sum_horizontal().to_list() == approx([1] * len(shares))
    assert table.select(pl.selectors.float().is_finite().all()).to_numpy().all()


@pytest.mark.parametrize("exact", [True, False])
def test_the_hedge_that_is_best_before_costs_does_not_win_after_them(exact):
    strategy = [{"kind": "vod", "name": f"{count}", "rebalance": count} for count in (52, 4)]
    keys = {"costs.index_half_spread": "60bp", "simulation.exact": exact, "tranche.2": None}
    results = backtest.run(small(strategy=strategy, simulation__paths=4000, **keys))
    often, seldom = results.summary.to_dicts()
    assert often["gross_rmse"] < seldom["gross_rmse"]
    assert verdict.headline(opened(results)) == "4 leaves the least risk"
    assert results.table("pairs").select("strategy", "versus").rows() == [("4", "52")]
    assert seldom["ranked_rmse"] == approx(seldom["rmse"], abs=4 * seldom["rmse_se"])


SENIOR = [{"attach": 0.15, "detach": 0.3, "maturity": 2}]


def test_thin_tails_are_empty_beside_exact_errors_and_the_run_says_what_cures_it():
    scenario = small(tranche=SENIOR, simulation__exact=True)
    results = backtest.run(scenario)
    assert results.summary.select("es_95", "var_99", "es_99").count().row(0) == (0, 0, 0)
    assert results.summary["var_95"].count() == 2
    (note,) = (note for note in results.warnings if "Tail figures" in note)
    assert "ES 99%" in note
    assert results.summary["paths_for_tails"].min() >= 20 / 0.001
    assert 'paths or more for them all, or simulation.sampling = "importance"' in note
    cured = backtest.run(
        changed(scenario, simulation__paths=8000, simulation__sampling="importance")
    )
    assert cured.summary["es_99"].count() == 2
    assert not cured.warnings


def test_a_run_that_met_no_loss_does_not_call_the_unhedged_tranche_safest():
    tranche = [{"attach": 0.25, "detach": 0.4, "maturity": 2}]
    results = backtest.run(small(tranche=tranche, simulation__paths=60))
    unhedged, hedged = results.summary["rmse"]
    assert unhedged < hedged
    assert verdict.headline(opened(results)) == "Too few paths to rank the hedges"


class Constant(backtest.Strategy):
    def target(self, market):
        return 1.0


def test_no_variance_is_removed_from_a_tranche_that_has_none():
    tranche = [{"attach": 0.6, "detach": 0.7, "maturity": 2, "coupon": 0}]
    table = summary(small(tranche=tranche, strategy=kinds("unhedged")), {"constant": Constant()})
    assert row(table, "60-70%", "constant")["rmse"] > 0.01
    assert table["variance_removed"].count() == 0
    assert row(table, "60-70%", "unhedged")["share_carry"] is None


def test_only_an_optimal_hedge_with_the_worlds_own_model_is_a_yardstick():
    strategy = kinds("vod", "variance-optimal")
    strategy += kinds("variance-optimal", name="own", model={"lambda1": 0})
    strategy += kinds("variance-optimal", name="yearly", rebalance=1)
    table = summary(small(strategy=strategy, tranche__2=None, simulation__exact=True))
    assert table["is_yardstick"].to_list() == [False, True, False, True]
    ratios = table["exact_rmse"] / table["exact_rmse"][1]
    # The yearly hedge has other dates, and so is its own yardstick.
    assert table["yardstick_ratio"].to_list() == approx([*ratios[:3], 1.0])


def test_a_study_of_model_risk_shows_each_worlds_fit_and_names_the_one_that_misses(cli, saved):
    worlds = [{"kind": "gaussian-copula"}, {"kind": "common-shock"}]
    tranche = [{"attach": 0, "detach": 0.1, "maturity": 1, "spread": 0.25}]
    keys = {"tranche": tranche, "strategy": kinds("unhedged", "copula-delta")}
    scenario = changed(WORLDS["gaussian-copula"], sweep={"model": worlds}, **keys)
    outcome = cli("sweep", saved(scenario), "--out", "study")
    independent = backtest.price(changed(scenario, model=worlds[1]))["par_spread"][0]
    misses = pl.read_csv("study/fit.csv").filter(instrument="0-10%")["relative_error"]
    assert misses.to_list() == approx([0, independent / 0.25 - 1], abs=1e-6)
    assert "The quote that each world is furthest from" in outcome.out
    assert "common-shock world does not price the same market" in outcome.err
    assert "gaussian-copula world does not" not in outcome.err
    assert "On 0-10%, copula-delta has the least worst case" in outcome.out
    worst = pl.read_csv("study/sweep.csv").group_by("strategy", maintain_order=True).max()
    assert pl.read_csv("study/model_risk.csv")["worst_rmse"].to_list() == worst["rmse"].to_list()
