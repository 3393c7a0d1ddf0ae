"""Hedgers with a model of their own, fitted to the quotes of the moment."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
from helpers import ROOT, WORLDS, assert_unbiased, changed, kinds, row, shared, small, summary
from pytest import approx
from quote_sets import SETS

import backtest
from backtest.models.refitting.chains import ChainFitter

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


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("world", WORLDS)
def test_any_model_hedges_in_any_world(world, model):
    strategy = kinds("unhedged") + kinds(*HEDGES, model=MODELS[model], refit="always")
    keys = {"simulation.rebalance": 52} if world == "history" else {"simulation.paths": 16}
    results = backtest.run(changed(WORLDS[world], strategy=strategy, **keys))
    assert set(results.table("refits")["strategy"]) == set(HEDGES)
    unhedged, hedged = (row(results.summary, "0-10%", each) for each in ("unhedged", "vod"))
    assert hedged["rmse"] < unhedged["rmse"]


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.parametrize("model", [LOCAL, {"kind": "contagion"}])
def test_a_hedger_sees_the_quotes_alone_whatever_world_gives_them(model):
    """The two worlds meet the same upfront, and disagree on the annuity behind it."""
    scenario = changed(SETS["Hull, 2008"], strategy=kinds("vod", model=model))
    in_a_chain, in_a_copula = (
        backtest.hedge(changed(scenario, model=world))["ratio"].to_list()
        for world in (LOCAL | {"calibrate": True}, {"kind": "gaussian-copula"})
    )
    assert in_a_copula == approx(in_a_chain, rel=0.02)


class Recording:
    """A fitter that keeps the prices that it is handed."""

    def __init__(self, monkeypatch, fitter):
        self.prices = []
        fit = fitter.fit

        def spy(fitter, quotes):
            self.prices += quotes.prices(0)
            return fit(fitter, quotes)

        monkeypatch.setattr(fitter, "fit", spy)


@pytest.mark.parametrize("spreads", ["par", "quoted"])
def test_on_history_each_quote_reaches_the_fit_in_the_files_own_form(monkeypatch, spreads):
    seen = Recording(monkeypatch, ChainFitter)
    Path("quotes.csv").write_text("Date,Index,0-3 upfront,3-7 spread\n2014-08-04,60,30%,250\n")
    quotes = {"file": "quotes.csv", "unit": "bp", "upfront_coupon": "500bp", "spreads": spreads}
    data = {
        "pool": {"size": 100},
        "model": {"kind": "history", "quotes": quotes},
        "tranche": [
            {"attach": 0, "detach": 0.03},
            {"attach": 0.03, "detach": 0.07, "coupon": 0.01},
        ],
        "strategy": kinds("vod", model=LOCAL),
    }
    Path("quotes.csv").write_text(Path("quotes.csv").read_text() + "2014-08-05,60,30%,250\n")
    scenario = backtest.Scenario(data)
    backtest.hedge(scenario)
    index = (0.006, 0) if spreads == "par" else (0.01, backtest.price(scenario)["upfront"][-1])
    forms = [(price.tranche.coupon, price.upfront) for price in seen.prices]
    assert np.array(forms) == approx(np.array([(0.05, 0.3), (0.025, 0), index]), abs=1e-6)


def test_common_shocks_are_fitted_to_an_upfront_at_its_coupon():
    """One group can meet the upfront exactly, as the world's own calibration does."""
    tranche = [{"attach": 0, "detach": 0.1, "maturity": 3, "coupon": 0.05, "upfront": 0.45}]
    model = {"kind": "common-shock", "groups": [{"riskiest": 6}]}
    scenario = changed(
        WORLDS["gaussian-copula"], tranche=tranche, model={"kind": "gaussian-copula"}
    )
    scenario = changed(scenario, pool__spread=0.06)
    own = backtest.hedge(changed(scenario, strategy=kinds("vod", model=model)))
    informed = changed(scenario, strategy=kinds("vod"), model=model | {"calibrate": True})
    assert own["ratio"][0] == approx(backtest.hedge(informed)["ratio"][0], rel=0.002)


def test_a_path_keeps_its_own_fit_until_the_next():
    """On a date of fitting, it hedges as one that fits at every date does."""
    strategy = [
        {"kind": "vod", "name": refit, "model": LOCAL, "refit": refit}
        for refit in ("always", "yearly")
    ]
    keys = {"simulation.paths": 12, "simulation.trace": list(range(12)), "model.lambda0": 3}
    stories = backtest.run(small(strategy=strategy, **keys)).table("stories").filter(time=1)
    always, yearly = stories.partition_by("strategy")
    assert always["position"].n_unique() > 6
    assert yearly["position"].to_list() == approx(always["position"].to_list())


def test_spreads_beyond_a_hedgers_factor_count_as_a_fallback():
    believed = {"factor_levels": [0.01, 0.02, 0.022], "factor_jump_rate": 0}
    script = [{"time": 1.1, "spread_factor": 1.3}]
    scenario = small(
        strategy=kinds("vod", model=believed), script=script, simulation={"rebalance": 4}
    )
    assert summary(scenario)["fallbacks"].to_list() == [3, 3]  # at 1.25, 1.5 and 1.75


def test_a_hedger_with_its_own_model_plans_to_the_horizon():
    """Over one short period, a hedge is not worth its cost."""
    strategy = kinds("cost-optimal", name="informed", risk_aversion=0.2)
    strategy += kinds(
        "cost-optimal", risk_aversion=0.2, model=small().to_dict()["model"], refit="always"
    )
    scenario = small(strategy=strategy, costs__index_half_spread="10bp", tranche=FOUR)
    ratios = [
        backtest.hedge(changed(scenario, simulation__horizon=horizon))["ratio"][:2].to_list()
        for horizon in (0.25, 2)
    ]
    assert [own for _, own in ratios] == approx([informed for informed, _ in ratios], abs=0.1)
    assert ratios[0][1] < ratios[1][1] - 1


@pytest.mark.slow
def test_a_refitted_contagion_model_hedges_as_the_one_that_calibrate_gives():
    calibrated = changed("itraxx", strategy=kinds("vod"))
    own = calibrated.to_dict()["model"]
    own = {key: own[key] for key in own if key.startswith("factor")} | {"kind": "contagion"}
    own["threshold_spread"] = calibrated.to_dict()["pool"]["spread"]
    copula = {"kind": "gaussian-copula"}
    refitted = changed(calibrated, model=copula, strategy=kinds("vod", model=own))
    ratios = [backtest.hedge(scenario)["ratio"].to_list() for scenario in (calibrated, refitted)]
    assert ratios[1] == approx(ratios[0], rel=0.01)
