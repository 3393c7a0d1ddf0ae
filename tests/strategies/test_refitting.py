"""Hedgers with a model of their own, fitted to the quotes of the moment."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
from helpers import ROOT, WORLDS, assert_unbiased, changed, kinds, row, shared, small, summary
from pytest import approx
from quote_sets import SETS

import backtest
from backtest.reports import terminal

LOCAL = {"kind": "local-intensity"}
MODELS = {
    "local-intensity": LOCAL,
    "contagion": {"kind": "contagion"},
    "common-shock": {"kind": "common-shock", "groups": [{"riskiest": 2}]},
}
HEDGES = ("spread-delta", "vod", "risk-minimizing", "two-maturity")
STRIKES = [(0, 0.1), (0.1, 0.2), (0.2, 0.3), (0.3, 0.45)]
FOUR = [{"attach": low, "detach": high, "maturity": 2} for low, high in STRIKES]


def positions(results, strategy):
    return results.table("trades").filter(strategy=strategy).drop("strategy")


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("world", WORLDS)
def test_any_model_hedges_in_any_world(world, model):
    strategy = kinds("unhedged") + kinds(*HEDGES, model=MODELS[model], refit="always")
    keys = {"simulation.rebalance": 52} if world == "history" else {"simulation.paths": 16}
    results = backtest.run(changed(WORLDS[world], strategy=strategy, **keys))
    assert set(results.table("refits")["strategy"]) == set(HEDGES)
    unhedged, hedged = (row(results.summary, "0-10%", each) for each in ("unhedged", "vod"))
    assert hedged["rmse"] < unhedged["rmse"]


@pytest.mark.parametrize("kind", ["contagion", "common-shock"])
def test_refitting_the_worlds_own_kind_recovers_the_informed_positions(kind):
    world = changed(WORLDS[kind], tranche=FOUR, simulation__paths=30)
    model = world.to_dict()["model"]
    if kind == "contagion":
        model |= {"lambda0": 2.5, "lambda1": 0.3, "lambda2": 2.0}
    else:
        world = world.set({"model.volatility": None})
        model = {"kind": kind, "groups": [{"riskiest": 3}, {"riskiest": 6}]}
    strategy = [{"kind": "vod"}, {"kind": "vod", "name": "own", "model": model, "refit": "always"}]
    results = backtest.run(changed(world, strategy=strategy, simulation__trace=[0, 1, 2, 3]))
    both = positions(results, "vod").join(positions(results, "own"), ["tranche", "path", "time"])
    both = both.filter(pl.col("time") < 1.6)  # later, too few quotes are above nothing
    assert len(both) > 50
    assert both["position_right"].to_numpy() == approx(both["position"].to_numpy(), 0.02, 0.002)


def test_the_local_intensity_hedger_recovers_its_fitted_world():
    strategy = [{"kind": "vod"}, {"kind": "vod", "name": "own", "model": LOCAL}]
    ratios = backtest.hedge(changed(SETS["Hull, 2008"], strategy=strategy))
    informed, own = (ratios.filter(strategy=each)["ratio"].to_numpy() for each in ("vod", "own"))
    assert own == approx(informed, rel=0.02)


def test_mean_errors_stay_zero():
    strategy = kinds("risk-minimizing", "spread-delta", model=LOCAL)
    assert_unbiased(summary(small(), strategy=strategy, simulation__paths=4000))


def test_a_small_change_in_a_quote_moves_the_ratios_smoothly():
    scenario = changed(SETS["Hull, 2008"], model={"kind": "gaussian-copula"})
    scenario = changed(scenario, strategy=kinds("vod", model=LOCAL))
    bumped = (scenario.set({"tranche.3.spread": 0.02124 * each}) for each in (0.99, 1, 1.01))
    down, middle, up = (backtest.hedge(each)["ratio"].to_numpy() for each in bumped)
    assert np.abs(up / down - 1).max() < 0.06
    assert np.abs((up + down) / 2 / middle - 1).max() < 0.005


def test_results_depend_on_no_other_strategy_or_path():
    own = kinds("vod", model=LOCAL, refit="yearly")
    alone = backtest.run(small(strategy=own, simulation__paths=1000)).paths
    others = kinds("spread-delta", model=LOCAL) + own
    among = backtest.run(small(strategy=others, simulation__paths=2000)).paths
    assert alone.equals(among.filter(pl.col("path") < 1000, strategy="vod"))


def test_refit_says_how_often():
    strategy = [
        {"kind": "vod", "name": each, "model": LOCAL, "refit": each}
        for each in ("always", "yearly", "never")
    ]
    refits = backtest.run(small(strategy=strategy)).table("refits")
    assert refits.filter(strategy="always")["time"].to_list() == approx(np.arange(8) / 4)
    assert refits.filter(strategy="yearly")["time"].to_list() == [0, 1]
    assert refits.filter(strategy="never")["time"].to_list() == [0]


def on_history(quotes):
    quotes.write_csv(Path("quotes.csv"))
    keys = {"model.quotes.file": str(Path("quotes.csv").resolve())}
    return backtest.run(backtest.load("history-tranches", keys))


QUOTES = pl.read_csv(ROOT / "scenarios/made-up-tranches.csv", skip_rows=1)[:8]
IS_LATE = pl.int_range(pl.len()) >= 5


def test_later_quotes_change_no_earlier_position():
    other = QUOTES.with_columns(pl.when(IS_LATE).then(pl.col("Index") * 1.05).otherwise("Index"))
    first, second = (positions(on_history(each), "local intensity") for each in (QUOTES, other))
    is_early = pl.col("date").cast(pl.String) < QUOTES["Date"][5]
    assert first.filter(is_early).equals(second.filter(is_early))
    assert not first.equals(second)


def test_a_failed_fit_is_recorded_by_date_and_counted():
    column = "9-12% spread"
    results = on_history(
        QUOTES.with_columns(pl.when(IS_LATE).then(250).otherwise(column).alias(column))
    )
    refits = results.table("refits").filter(strategy="local intensity")
    assert refits["failed"].to_list() == [0] * 5 + [1] * 2
    assert refits["worst_miss"][:5].max() < 0.01
    assert row(results.summary, "0-3%", "local intensity")["fallbacks"] == 2


def test_the_crisis_runs_on_real_quotes():
    results = backtest.run(backtest.load(shared("scenarios/history-itraxx8.toml")))
    refits = results.table("refits").filter(strategy="risk-minimizing")
    assert len(refits) == 11
    assert refits["worst_miss"].max() < 0.01
    risks = results.summary.pivot("strategy", index="tranche", values="daily_pnl_rms")
    assert (risks["risk-minimizing"] < risks["unhedged"]).all()


def test_nine_days_of_real_names_and_tranches():
    quotes = {"file": str(shared("market/cdx-nine-days-tranches.csv")), "upfront_coupon": "100bp"}
    pool = {"file": str(shared("market/cdx-nine-days-names.csv")), "ignore_columns": ["Recovery"]}
    groups = [{"riskiest": size} for size in (8, 20, 50, 125)]
    models = MODELS | {"common-shock": {"kind": "common-shock", "groups": groups}}
    data = {
        "market": {"rate": 0.04},
        "pool": pool,
        "model": {"kind": "history", "quotes": quotes},
        "tranche": [{"attach": 0, "detach": 0.03, "coupon": 0.01}],
        "strategy": [{"kind": "vod", "name": name, "model": each} for name, each in models.items()],
    }
    refits = backtest.run(backtest.Scenario(data)).table("refits")
    assert len(refits) == 3 * 8
    # No model meets these quotes, whose tranches add up to 58 bp beside an index of 55.
    misses = dict(refits.group_by("strategy").agg(pl.mean("mean_miss")).rows())
    assert min(misses, key=misses.get) == "local-intensity"


def test_the_study_of_model_risk_names_the_least_worst_case(capsys):
    worlds = [WORLDS["common-shock"]["model"], WORLDS["gaussian-copula"]["model"]]
    strategy = kinds("unhedged", "copula-delta", "copula-vod")
    scenario = changed(WORLDS["common-shock"], strategy=strategy)
    table = backtest.sweep(scenario, {"model": worlds}, out="study")
    saved = pl.read_csv("study/model_risk.csv")
    worst = table.group_by("tranche", "strategy", maintain_order=True).agg(pl.max("rmse"))
    assert saved["worst_rmse"].to_list() == approx(worst["rmse"].to_list())
    best = worst.filter(tranche="0-10%").sort("rmse")["strategy"][0]
    terminal.sweep(table)
    assert f"0-10%: {best} has the least worst case" in capsys.readouterr().out
    assert Path("study/figures/model-risk.png").exists()
