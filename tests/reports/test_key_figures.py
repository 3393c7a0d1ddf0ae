"""The key figures, bars, tables and still figures say what the saved tables hold."""

import io
import shlex
import warnings
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from helpers import ROOT, WORLDS, changed, kinds, row, small
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import backtest
from backtest.reports.figures import lettering, style
from backtest.reports.figures.story import story
from backtest.reports.figures.waterfall import waterfall
from backtest.reports.pages import key_figures, provenance
from backtest.reports.pages.charts import charts
from backtest.reports.tables import cells, money
from backtest.store.run import SavedRun


def saved(scenario):
    results = backtest.run(scenario)
    run = SavedRun.open(results.folder)
    run.keeps_its_folder = results
    return run


def figures_of(run, tranche="0-10%"):
    return {figure.name: figure for figure in key_figures.panels(run)[tranche].figures}


def number(text):
    return float(text.rstrip("%×").replace(",", ""))


def shows(text, share):
    return number(text) == approx(100 * share, rel=5e-3, abs=1e-4)


def history(strategy):
    return saved(changed(WORLDS["history"], strategy=strategy, tranche__2=None))


@pytest.mark.slow
def test_on_one_path_the_worst_loss_is_the_drawdown_and_not_the_final_loss():
    run = saved(ROOT / "scenarios/stress-path.toml")
    leader = run.summary.filter(tranche="0-3%").sort("rmse").row(0, named=True)
    pnl = [0, *run.dates.filter(tranche="0-3%", strategy=leader["strategy"])["mean"]]
    fall = max(peak - later for at, peak in enumerate(pnl) for later in pnl[at:])
    assert fall > max(-pnl[-1], 0) + 0.01
    assert leader["drawdown"] == approx(fall)
    assert shows(figures_of(run, "0-3%")["Worst loss"].value, fall)
    run.loaded["summary"] = run.summary.drop("drawdown")  # as an earlier release saved it
    assert shows(figures_of(run, "0-3%")["Worst loss"].value, fall)


@pytest.mark.slow
@settings(max_examples=8, deadline=None)
@given(
    seed=st.integers(0, 10**6),
    paths=st.sampled_from([1, 300]),
    cost=st.sampled_from(["0bp", "10bp"]),
    exact=st.booleans(),
    hedges=st.sets(st.sampled_from(["vod", "risk-minimizing", "variance-optimal"]), min_size=1),
)
def test_every_key_figure_is_the_tables_for_the_hedge_it_names(seed, paths, cost, exact, hedges):
    keys = {"simulation.seed": seed, "simulation.paths": paths, "simulation.exact": exact}
    keys |= {"costs.index_half_spread": cost, "model.lambda0": 4}
    run = saved(small(strategy=kinds("unhedged", *sorted(hedges)), **keys))
    for tranche, panel in key_figures.panels(run).items():
        own = row(run.summary, tranche, panel.hedge.removeprefix("with ").split(",")[0])
        risk, against, best, paid, worst = panel.figures
        assert shows(risk.value, own["ranked_rmse"])
        assert shows(paid.value, own["cost"])
        loss = own["drawdown"] if paths == 1 else max(-own["worst"], 0)
        assert shows(worst.value.replace("none", "0"), loss)
        if against.value:
            ratio = own["ranked_rmse"] / row(run.summary, tranche, "unhedged")["ranked_rmse"]
            assert number(against.value) == approx(100 * ratio, rel=0.05, abs=1e-5)
        if best.value:
            other = row(run.summary, tranche, best.remark.split()[-1])
            assert number(best.value) == approx(own["ranked_rmse"] / other["ranked_rmse"], abs=6e-3)
        for bar in panel.bars:
            hedge = row(run.summary, tranche, bar.label.removesuffix(" (yardstick)"))
            assert shows(bar.text, hedge["ranked_rmse"])


def test_a_figure_over_sparse_quotes_has_its_periods_and_the_daily_figure_beside_it():
    run = history(kinds("copula-delta"))
    run.loaded["summary"] = run.summary.with_columns(
        periods=14,
        period_days=7.0,
        longest_period_days=175.0,
        marked_pnl_rms=0.0123,
        modelled_share=0.96,
    )
    figures = figures_of(run)
    assert "14 periods, of 7 days at the median and 175 days at most" in figures["Risk left"].remark
    assert figures["Daily, on marks"].value == "1.23%"
    assert "96.0% are modelled" in figures["Daily, on marks"].remark
    assert "14 7 175 1.23% 96.0%" in " ".join(cells.grid(cells.comparison(run.summary)).rows[0])
    run.loaded["summary"] = run.summary.with_columns(notional=1e6)
    assert cells.grid(money.headline(run)).rows[0][-4:] == ["12,300", "14", "175", "96.0%"]


def test_a_margin_includes_the_solvers_bound_and_a_yardstick_is_marked():
    run = saved(small(strategy=kinds("vod", "variance-optimal"), simulation__exact=True))
    labels = {bar.label for bar in key_figures.panels(run)["0-10%"].bars}
    assert labels == {"vod", "variance-optimal (yardstick)"}
    run.loaded["summary"] = run.summary.with_columns(exact_bound=0.002)
    assert "± 0.200%" in figures_of(run)["Risk left"].remark
    assert cells.grid(cells.comparison(run.summary)).rows[0][2].endswith("± 0.20%")
    paid = run.summary.with_columns(cost=0.01, ranked_rmse_se=0.001)
    assert cells.grid(cells.comparison(paid)).rows[0][2].endswith("± 0.30%")
    assert cells.caption(paid).endswith("one standard error plus the solver's bound")


@pytest.mark.slow
def test_recorded_hedges_stay_in_the_still_figures_and_among_the_bars(monkeypatch):
    run = saved("desk")
    (recorded,) = run.recorded_hedges
    assert recorded in [text.get_text() for text in story(run).legends[0].get_texts()]
    titles = [axes.get_title("left") + axes.get_title() for axes in waterfall(run).axes]
    assert any(title.endswith(recorded) for title in titles)
    monkeypatch.setattr(key_figures, "_MOST_BARS", 1)
    assert recorded in [bar.label for bar in key_figures.panels(run)[run.books[0]].bars]


def test_a_strategy_keeps_its_column_whatever_its_name():
    names = ["x", "x_se", "best_set", "pnl", "month"]
    run = history([{"kind": "unhedged", "name": name} for name in names])
    grid = cells.grid(money.by_month(run))
    assert grid.headings == ["tranche", "month", *names]
    assert len(set(grid.rows[0][2:])) == 1


@given(st.lists(st.text("ab 日", max_size=40), max_size=6), st.integers(8, 30))
def test_long_names_are_never_cut_to_the_same_label(endings, most):
    names = ["the delta of the copula, hedged " + ending for ending in endings]
    assert len(set(lettering.shortened(names, most))) == len(set(names))


def test_a_legend_keeps_the_part_in_which_long_names_differ():
    names = [f"the delta of the copula, hedged {when}" for when in ("weekly", "daily")]
    figure, _ = style.panels([""], "", "", style.looks(names))
    texts = [text.get_text() for text in figure.legends[0].get_texts()]
    assert texts == ["the delta of…weekly", "the delta of…daily"]


def test_japanese_is_drawn_in_a_font_that_has_it():
    if not any(ord("日") in lettering._letters_of(name) for name in lettering._families()):
        pytest.skip("this machine has no Japanese font")
    figure, _ = style.rows_of(["日本"], ["ヘッジ"], "年", style.looks(["毎週"]), 1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # matplotlib warns of each letter that it lacks
        for kind in ("png", "pdf"):
            figure.savefig(io.BytesIO(), format=kind)
    assert not any("boxes" in text.get_text() for text in figure.texts)


def test_a_figure_says_so_if_no_font_has_its_letters(monkeypatch):
    monkeypatch.setattr(lettering, "_families", lambda: ["DejaVu Sans"])
    figure, _ = style.panels(["日本", "東京"], "", "", {})
    assert sum("drawn as boxes" in text.get_text() for text in figure.texts) == 1


def test_a_spread_axis_is_cut_off_and_says_so():
    run = saved(small())
    spread = pl.when(pl.col("time") > 1).then(16.0).otherwise(0.01)
    run.loaded["stories"] = run.table("stories").with_columns(index_spread=spread)
    axes = story(run).axes[0]
    assert np.max(axes.get_ylim()) < 15_000
    assert "cut off at 10,000" in axes.get_title("left") + axes.get_title()
    on_the_page = str(charts(run, run.tranches)["path"])
    assert "cut off at 10,000" in on_the_page
    assert "160000" not in on_the_page


@pytest.mark.slow
def test_the_repeat_command_works_in_a_folder_that_was_renamed(cli, monkeypatch):
    first = backtest.run(small(), "old").summary
    folder = Path("old").rename("new").resolve()
    command = provenance.section(SavedRun.open(folder).manifest).exhibits[-1].code
    monkeypatch.chdir(folder)
    cli(*shlex.split(command)[1:])
    assert SavedRun.open(folder.parent / "again").summary["rmse"].equals(first["rmse"])
