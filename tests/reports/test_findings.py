"""Sentences claim only what the run has shown, and their figures are the tables'."""

import re

import numpy as np
import polars as pl
import pytest
from by_hand import results
from helpers import WORLDS, changed, kinds, small
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import backtest
from backtest.accounting.diagnostics import noise_share
from backtest.reports.findings import verdict
from backtest.reports.tables import cells
from backtest.store.run import SavedRun

A = {"strategy": "a", "rmse": 0.03}
B = {"strategy": "b", "rmse": 0.05}


def said(run):
    return " ".join(verdict.findings(run))


def test_the_noise_share_is_the_part_of_the_variance_that_errors_in_quotes_make():
    moves, errors = np.random.default_rng(0).normal(size=(2, 100_000))
    assert noise_share(np.diff(moves.cumsum() + errors)) == approx(2 / 3, abs=0.02)
    assert noise_share(moves) < 0.02
    assert noise_share(np.zeros(40)) is None


@pytest.mark.parametrize(
    ("noise", "instruments", "ending"),
    [
        (0.9, "index", "mostly noise in the quotes."),
        (
            0.51,
            "index",
            "51% ± 13% of its mean square reverses in the next period, so some of "
            "those moves are noise in the quotes.",
        ),
        (0.255, "index", "which may be noise in the quotes or chance."),
        (0.1, "index", "\"strategy.1.instruments=['index','3-7%']\"."),
        (0.1, "index, 3-7%", "moves in correlation."),
    ],
)
def test_a_tranche_is_advised_only_for_real_moves_and_if_untried(noise, instruments, ending):
    hedges = {"tranche": ["0-3%", "3-7%"], "strategy": "a"}
    slopes = {"hedge_slope": 1.0, "hedge_slope_se": 0.1}
    tables = {
        "explain": pl.DataFrame(hedges | {"correlation": 0.01, "cost": 0.0, "pnl": 0.01}),
        "evidence": pl.DataFrame(hedges | slopes | {"noise_share": noise, "periods": 240}),
    }
    rows = [A | {"tranche": tranche, "daily_pnl_rms": 0.01} for tranche in hedges["tranche"]]
    run = results(rows, paths=1, tables=tables, terms={"instruments": instruments})
    assert verdict.findings(run)[1].endswith(ending)


def test_a_tie_gives_each_figure_and_the_gap_that_pairs_shows_and_keeps_names_apart():
    rows = [A, B, {"strategy": "c, slow", "rmse": 0.07}]
    pairs = {"tranche": "0-3%", "strategy": ["a", "a", "b"], "versus": ["b", "c, slow", "c, slow"]}
    run = results(rows, tables={"pairs": pl.DataFrame(pairs | {"high_95": [0.1, 0.1, -0.1]})})
    assert said(run).endswith(
        '3.00% of notional for a, 5.00% for b and 7.00% for "c, slow"; '
        'taken two at a time, b does beat "c, slow".'
    )


def test_sparse_quotes_show_their_periods_and_the_figure_on_all_marks():
    row = A | {"daily_pnl_rms": 0.03, "periods": 14, "period_days": 9.0}
    row |= {"longest_period_days": 175.0, "marked_pnl_rms": 0.004, "modelled_share": 0.9}
    dates = pl.DataFrame({"tranche": "0-3%", "time": [0.0, 1.0], "is_quoted": [True, False]})
    run = results([row], paths=1, tables={"dates": dates})
    for part in (
        "14 periods between real quotes",
        "and 175 days at most",
        "90% of the marks",
        "0.400%",
    ):
        assert part in said(run)
    run = results([row], paths=1, tables={"dates": dates}, modelled=["0-3%"])
    assert "real quotes" not in said(run) and "never quoted" in said(run)


def test_a_margin_includes_the_solvers_bound_and_a_fall_after_costs_has_a_footnote():
    row = A | {"cost": 0.001, "ranked_rmse": 0.03, "ranked_rmse_se": 0.001}
    summary = results([row | {"exact_rmse": 0.031, "exact_bound": 0.002}]).summary
    assert cells.as_ranked(summary)["rmse_se"][0] == approx(0.003)
    assert "plus the solver's bound. Where a risk is lower after costs" in cells.caption(summary)
    assert "after costs" not in cells.caption(summary.with_columns(exact_rmse=0.02))


@pytest.mark.slow
def test_only_a_hedge_with_the_same_dates_is_set_against_the_optimal_one():
    strategy = [{"kind": "vod", "rebalance_on_default": True}, {"kind": "variance-optimal"}]
    done = backtest.run(small(strategy=strategy))
    run = SavedRun.open(done.folder)
    assert run.summary.filter(strategy="vod")["yardstick_ratio"].count() == 0
    assert "risk of the optimal" not in said(run)


@pytest.mark.slow
def test_a_desk_reads_first_how_its_recorded_hedges_did():
    done = backtest.run("desk")
    run = SavedRun.open(done.folder)
    rows = run.summary.filter(tranche="desk").rows_by_key("strategy", named=True, unique=True)
    traded = rows["as-traded"]
    first, *_ = findings = verdict.findings(run)
    assert "about 40% too small" in first and "about 40% too small" in verdict.headline(run)
    assert f"EUR {traded['daily_pnl_rms'] * traded['notional']:,.0f}" in first
    assert all(text.startswith("On desk, ") for text in findings)
    assert (traded["period_days"], traded["modelled_share"]) == (1, 0)
    assert traded["marked_pnl_rms"] == approx(traded["daily_pnl_rms"])
    unhedged = rows["unhedged"]["daily_pnl_rms"]
    assert traded["residual_volatility"] == approx(traded["daily_pnl_rms"] / unhedged)


@pytest.mark.slow
@settings(max_examples=12)
@given(
    st.sampled_from(["contagion", "history"]),
    st.sampled_from([1, 40, 400]),
    st.integers(0, 99),
    st.sampled_from([0, 1e-3]),
)
def test_every_figure_is_the_tables_for_the_hedge_that_it_names(world, paths, seed, half_spread):
    strategy = kinds("unhedged", "copula-delta")
    strategy.append({"kind": "copula-delta", "name": "less", "scale": 0.5 + seed / 200})
    keys = {"strategy": strategy, "costs.index_half_spread": half_spread}
    if world != "history":
        keys |= {"simulation.paths": paths, "simulation.seed": seed}
    scenario = changed(WORLDS[world], tranche__2=None, **keys)
    done = backtest.run(scenario)
    run = SavedRun.open(done.folder)
    rows = run.summary.rows_by_key("strategy", named=True, unique=True)
    name = "(?P<name>" + "|".join(rows) + ")"
    figure = r"(?P<figure>[\d.]+%)"
    patterns = (
        rf"{figure}(?: of notional)? for {name}",
        rf"%, {name} (?:leaves the least|had the least|ends closest) [^%:]*? {figure}",
    )
    checked = 0
    for text in verdict.findings(run):
        column = "drawdown" if "drawdown" in text else "ranked_rmse"
        for pattern in patterns:
            for match in re.finditer(pattern, text):
                assert match["figure"] == cells.percent(rows[match["name"]][column]), text
                checked += 1
    assert checked or re.search("too few|tie for|equally close", said(run))
