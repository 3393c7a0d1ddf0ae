"""The numbers that figures draw, read back from matplotlib's artists."""

import numpy as np
import polars as pl
import pytest
from helpers import WORLDS, changed, kinds, small
from matplotlib.figure import Figure
from pytest import approx

import backtest
from backtest.reports.figures import style, sweeps
from backtest.reports.tables import cells


@pytest.fixture(scope="module")
def under_costs():
    strategy = kinds("unhedged", "vod") + kinds("cost-optimal", risk_aversion=2)
    keys = {"costs.index_half_spread": "20bp", "simulation.exact": True, "tranche.2": None}
    return backtest.run(small(strategy=strategy, **keys))


def test_the_comparison_draws_what_ranks_the_hedges_with_its_interval(under_costs):
    axes = under_costs.figures()["comparison"].axes[0]
    table = under_costs.summary
    dots = [line.get_ydata()[0] for line in axes.lines[:6:2]]
    assert dots == approx((100 * table["ranked_rmse"]).to_list())
    bars = np.array([bar.get_segments()[0][:, 1] for bar in axes.collections])
    assert bars == approx(100 * table.select("ranked_low", "ranked_high").to_numpy())


def test_through_time_an_exact_error_is_drawn_only_where_nothing_is_paid(under_costs):
    ends = [
        line.get_xydata()[-1, 1] for line in under_costs.figures()["tracking_error"].axes[0].lines
    ]
    table = under_costs.summary
    assert ends == approx([100 * table["exact_rmse"][0], *(100 * table["ranked_rmse"][1:])])


def test_the_frontier_and_each_hedge_are_drawn_before_costs(under_costs):
    curve, *dots = under_costs.figures()["cost_and_risk"].axes[0].lines
    frontier = 100 * under_costs.table("frontier").select("cost", "rmse").to_numpy()
    assert curve.get_xydata()[:-1] == approx(frontier)
    wanted = 100 * under_costs.summary.select("cost", "exact_rmse").to_numpy()
    assert np.array([dot.get_xydata()[0] for dot in dots]) == approx(wanted)


def test_each_band_is_that_of_its_number_of_defaults(under_costs):
    fills = under_costs.figures()["bands"].axes[0].collections
    for count, fill in zip((0, 2), fills, strict=False):
        band = under_costs.table("bands").filter(defaults=count).drop_nulls()
        corners = {*band.select("time", "low").rows(), *band.select("time", "high").rows()}
        assert {tuple(point) for path in fill.get_paths() for point in path.vertices} == corners


def test_the_waterfall_steps_from_zero_to_the_pnl_and_the_cost_steps_down():
    keys = {"costs.index_half_spread": "5bp", "tranche.2": None}
    results = backtest.run(changed(WORLDS["history"], strategy=kinds("copula-delta"), **keys))
    figures = results.figures()
    axes = figures["waterfall"].axes[0]
    labels = [label.get_text().replace(" ", "_") for label in axes.get_yticklabels()]
    totals = results.table("explain").select(labels[:-1]).sum().with_columns(-pl.col("cost"))
    steps = 100 * totals.to_numpy()[0]
    pnl = 100 * results.summary["mean"][0]
    assert [bar.get_width() for bar in axes.patches] == approx([*steps, pnl])
    assert [bar.get_x() for bar in axes.patches] == approx([0, *steps.cumsum()[:-1], 0])
    assert steps[labels.index("cost")] == approx(-100 * results.summary["cost"][0])
    assert steps.sum() == approx(pnl, rel=1e-3)
    through_time = figures["tracking_error"].axes[0].lines[0].get_ydata()
    assert list(through_time) == approx((100 * results.dates["mean"]).to_list())
    assert min(through_time) < 0


def test_a_sweep_is_drawn_against_its_key_in_that_keys_unit():
    key = "costs.index_half_spread"
    table = backtest.sweep(small(tranche__2=None), {key: ["1bp", "5bp"]})
    hedged = table.filter(strategy="risk-minimizing")
    for measure, column in (("rmse", "ranked_rmse"), ("cost", "cost")):
        line = sweeps.against_key(cells.as_ranked(table), key, measure, "").axes[0].lines[1]
        assert line.get_xydata() == approx(np.column_stack([[1, 5], 100 * hedged[column]]))


def test_an_interval_with_no_upper_end_runs_to_the_top():
    rows = pl.DataFrame(
        {"rmse": 0.02, "ranked_low": [0.01, 0.0, None], "ranked_high": [0.03, None, None]}
    )
    axes = Figure().add_subplot(ylim=(0.5, 9))
    assert np.array(style.interval(rows, axes.yaxis)) == approx(np.array([[1, 0.5, 2], [3, 9, 2]]))


def test_a_study_of_model_risk_shades_every_hedge_that_ties():
    errors = {"one": [0.01, 0.02, 0.3], "two": [0.015, 0.01, 0.2], "worst_rmse": [0.015, 0.02, 0.3]}
    flags = {"least": [True, False, False], "best_set": [True, True, False]}
    table = pl.DataFrame({"tranche": "0-3%", "strategy": ["a", "b", "c"]} | errors | flags)
    axes = sweeps.worst_cases(table).axes[0]
    assert [list(line.get_xdata()) for line in axes.lines[1:]] == [[1, 2, 30], [1.5, 1, 20]]
    assert [band.get_y() for band in axes.patches] == approx([-0.4, 0.6])
