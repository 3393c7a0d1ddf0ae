"""Every column of a run's tables, worked out again from the paths by other means."""

import itertools

import numpy as np
import polars as pl
import pytest
from helpers import changed, kinds, row, small
from pytest import approx
from scipy import stats

import backtest
from backtest.store.run import SavedRun

PATHS = 2500
HEDGES = [*kinds("vod", "unhedged"), {"kind": "spread-delta", "max_position": 4}]


@pytest.fixture(scope="module", params=["plain", "importance"])
def results(request, tmp_path_factory):
    simulation = {"paths": PATHS, "seed": 3, "rebalance": 4, "sampling": request.param}
    scenario = small(
        strategy=HEDGES,
        simulation=simulation,
        model__lambda0=3,
        market__rate=0.04,
        costs__index_half_spread="3bp",
        tranche__1__notional=250,
    )
    return backtest.run(scenario)


def paths_of(results, tranche, strategy):
    rows = results.paths.filter(tranche=tranche, strategy=strategy)
    return {name: rows[name].to_numpy() for name in rows.columns}


def standard_error(values, weight):
    """Of a ratio estimate."""
    residuals = weight * (values - np.average(values, weights=weight))
    return np.sqrt(np.sum(residuals**2) / (PATHS - 1) / PATHS) / weight.mean()


def tail(error, weight, level):
    """Walk down from the worst loss until the tail's probability is used up."""
    room, total = 1 - level, 0.0
    for loss, chance in sorted(zip(-error, weight / weight.sum(), strict=True), reverse=True):
        if chance > room + 1e-12:
            return loss, (total + room * loss) / (1 - level)
        room, total = room - chance, total + chance * loss


def test_summary(results):
    for found in results.summary.to_dicts():
        own = paths_of(results, found["tranche"], found["strategy"])
        error, weight = own["error"], own["weight"]

        def mean(values, weight=weight):
            return np.average(values, weights=weight)

        def variance(values):
            return mean(values**2) - mean(values) ** 2

        square, notional = mean(error**2), 250 if found["tranche"] == "0-10%" else 1
        alone = paths_of(results, found["tranche"], "unhedged")["error"]
        wanted = {
            "paths": PATHS,
            "independent_paths": PATHS,
            "mean": mean(error),
            "mean_se": standard_error(error, weight),
            "std": np.sqrt(variance(error) * PATHS / (PATHS - 1)),
            "rmse": np.sqrt(square),
            "rmse_se": standard_error(error**2, weight) / (2 * np.sqrt(square)),
            "downside_rms": np.sqrt(mean(error**2 * (error < 0))),
            "worst": min(error),
            "share_cost": -mean(own["cost"] * error) / square,
            "fallback_share": mean(own["fallback_pnl"] * error) / square,
            "effective_paths": np.sum(weight * error**2) ** 2 / np.sum(weight**2 * error**4),
            "variance_removed": 1 - variance(error) / variance(alone),
            "notional": notional,
            "rmse_amount": notional * np.sqrt(square),
            "daily_pnl_rms": None,
        }
        wanted |= {name: mean(own[name]) for name in ("cost", "turnover", "fallbacks")}
        for cause in ("spread", "default", "carry"):
            wanted[f"mean_{cause}"] = mean(own[cause])
            wanted[f"share_{cause}"] = mean(own[cause] * error) / square
        for name, level in (("95", 0.95), ("99", 0.99), ("999", 0.999)):
            figures = zip((f"var_{name}", f"es_{name}"), tail(error, weight, level), strict=True)
            wanted |= {column: figure for column, figure in figures if found[column] is not None}
        assert found["var_95"] is not None
        assert found["var_999"] is None or np.ptp(weight) > 0
        wanted |= {"ranked_rmse": wanted["rmse"], "ranked_rmse_se": wanted["rmse_se"]}
        wanted["ranked_low"] = wanted["rmse"] - stats.t.ppf(0.975, PATHS - 1) * wanted["rmse_se"]
        losses = error**2 * (error < 0)
        wanted["downside_rms_se"] = standard_error(losses, weight) / (2 * wanted["downside_rms"])
        wanted["fallback_rms"] = np.sqrt(mean(own["fallback_pnl"] ** 2))
        wanted |= {"is_yardstick": False, "yardstick_ratio": None, "yardstick_ratio_se": None}
        gross = (error + own["cost"]) ** 2
        wanted["gross_rmse"] = np.sqrt(mean(gross))
        wanted["gross_rmse_se"] = standard_error(gross, weight) / (2 * wanted["gross_rmse"])
        wanted["risk_waiting"] = 1 - found["predicted_rmse"] ** 2 / mean(gross)
        by_date = results.dates.filter(tranche=found["tranche"], strategy=found["strategy"])
        wanted["risk_default"] = by_date["predicted_default_rmse"][-1] ** 2 / mean(gross)
        wanted["risk_spread"] = 1 - wanted["risk_default"] - wanted["risk_waiting"]
        wanted |= dict.fromkeys(("exact_rmse", "exact_bound", "drawdown"))
        assert {name: found[name] for name in wanted} == approx(wanted)
        # These are held by test_contagion.py, test_cautions.py, test_statistics.py and
        # test_one_history.py.
        elsewhere = {
            "predicted_rmse",
            "expected_paths",
            "ranked_high",
            "paths_for_tails",
            "periods",
            *("period_days", "longest_period_days", "marked_pnl_rms", "modelled_share"),
            "residual_volatility",
        }
        unchecked = {name for name in found.keys() - wanted if not name.startswith(("var_", "es_"))}
        assert unchecked == {"tranche", "strategy", *elsewhere}
    assert row(results.summary, "0-10%", "spread-delta")["fallback_share"] > 0.1


def test_pairs(results):
    for tranche in ("0-10%", "10-30%"):
        ranked = results.summary.filter(tranche=tranche).sort("rmse")["strategy"]
        pairs = results.table("pairs").filter(tranche=tranche)
        assert set(pairs.select("strategy", "versus").rows()) == set(
            itertools.combinations(ranked, 2)
        )
        for found in pairs.to_dicts():
            first, second = (paths_of(results, tranche, found[s]) for s in ("strategy", "versus"))
            a, b, weight = first["error"], second["error"], first["weight"]
            rms_a, rms_b = (np.sqrt(np.average(x**2, weights=weight)) for x in (a, b))
            noise = standard_error(a**2 / rms_a - b**2 / rms_b, weight) / 2
            quantile = stats.t.ppf(0.975, PATHS - 1)
            high = rms_a - rms_b + quantile * noise
            if rms_b**2 - rms_a**2 < quantile * standard_error(a**2 - b**2, weight):
                high = max(high, 0)
            assert list(found.values())[3:] == approx(
                [
                    rms_a - rms_b,
                    noise,
                    rms_a - rms_b - quantile * noise,
                    high,
                    np.average(a - b, weights=weight),
                    standard_error(a - b, weight),
                ]
            )


def weighted(column):
    return (pl.col("weight") * column).sum() / pl.col("weight").sum()


def test_by_defaults(results):
    keys = ["tranche", "strategy", "defaults"]
    total = results.paths["weight"][:PATHS].sum()
    wanted = results.paths.group_by(keys).agg(
        paths=pl.len(),
        probability=pl.col("weight").sum() / total,
        mean=weighted(pl.col("error")),
        rmse=weighted(pl.col("error") ** 2).sqrt(),
    )
    found = results.table("by_defaults").sort(keys)
    assert found.select(keys).rows() == wanted.sort(keys).select(keys).rows()
    assert found.drop(keys).to_numpy() == approx(wanted.sort(keys).drop(keys).to_numpy())
    assert results.paths["pool_loss"].to_numpy() == approx(0.03 * results.paths["defaults"])


def test_distribution(results):
    for (tranche, strategy), bins in results.table("distribution").group_by("tranche", "strategy"):
        own = paths_of(results, tranche, strategy)
        edges = [*bins["low"], bins["high"][-1]]
        counts, _ = np.histogram(own["error"], edges, weights=own["weight"])
        assert bins["high"][:-1].to_list() == bins["low"][1:].to_list()
        assert bins["probability"].to_numpy() == approx(counts / own["weight"].sum())


@pytest.mark.parametrize("sampling", ["plain", "importance"])
def test_dates_and_the_worst_paths(sampling):
    simulation = {"paths": 100, "rebalance": 4, "sampling": sampling, "trace": list(range(100))}
    results = backtest.run(
        small(strategy=HEDGES, simulation=simulation, costs__index_half_spread="3bp")
    )
    keys = ["tranche", "strategy", "time"]
    weights = results.paths.select("path", "weight").unique()
    stories = results.table("stories").join(weights, on="path")
    wanted = stories.group_by(keys).agg(
        mean=weighted(pl.col("error")), rmse=weighted(pl.col("error") ** 2).sqrt()
    )
    assert results.dates.sort(keys).select("time", "mean", "rmse").to_numpy() == approx(
        wanted.sort(keys).select("time", "mean", "rmse").to_numpy()
    )
    at_maturity = results.dates.filter(time=2)["predicted_rmse"]
    assert at_maturity.to_list() == results.summary["predicted_rmse"].to_list()
    for story in map(dict, SavedRun.open(results.folder).manifest.stories):
        best = results.summary.filter(tranche=story["tranche"]).sort("rmse")["strategy"][0]
        own = results.paths.filter(tranche=story["tranche"], strategy=best)
        assert (story["strategy"], story["path"]) == (best, own.sort("error")["path"][0])


class Flagging(backtest.Strategy):
    """Holds 2, and calls the position that it takes at six months a fallback."""

    def target(self, market):
        return backtest.Target(2.0, (market.time == 0.5)[None])


def test_one_scripted_path_worked_by_hand():
    """Four names and r = 0. The 0-100% tranche and the index are worth (0.6 λ − c) × annuity."""
    scenario = {
        "market": {"premium": "continuous"},
        "pool": {"size": 4},
        "model": {"kind": "common-shock", "own_intensity": 0.1},
        "simulation": {"rebalance": 2},
        "costs": {"index_half_spread": "10bp"},
        "script": [{"time": 0.5, "spread_factor": 2}, {"time": 0.75, "defaults": 1}],
        "tranche": [{"attach": 0, "detach": 1, "maturity": 1, "notional": 10}],
    }
    results = backtest.run(backtest.Scenario(scenario), strategies={"mine": Flagging()})

    def annuity(hazard, years):
        return (1 - np.exp(-hazard * years)) / hazard

    # Sold 1 and bought 2, so the net position is one unit of protection bought at 600 bp.
    halfway, later = 0.06 * annuity(0.2, 0.5), 0.06 * annuity(0.2, 0.25)
    default = (0.6 - later) / 4
    carry = -0.06 * (0.75 + 0.25 * 0.75) + (later - halfway) - 0.75 * later
    cost = 0.001 * 2 * annuity(0.1, 1)
    error = halfway + default + carry - cost
    at_half = halfway - 0.03 - cost
    assert results.paths.drop("tranche", "strategy").row(0, named=True) == approx(
        {
            "path": 0,
            "weight": 1,
            "error": error,
            "spread": halfway,
            "default": default,
            "carry": carry,
            "cost": cost,
            "turnover": 2,
            "defaults": 1,
            "pool_loss": 0.15,
            "fallbacks": 1,
            "fallback_pnl": error - at_half,
        },
        abs=1e-6,
    )
    bars = results.figures()["attribution"].axes[0].collections
    lengths = [np.ptp(each.get_segments()[0][:, 0]) for each in bars]
    sides = [np.sign(each.get_segments()[0][:, 0].mean()) for each in bars]
    drawn = np.multiply(sides, lengths)
    assert drawn == approx(100 * np.array([halfway, default, carry, -cost]), abs=1e-4)
    story = results.table("stories").filter(time=0.5).drop("tranche", "strategy", "path")
    assert story.row(0, named=True) == approx(
        {
            "time": 0.5,
            "index_spread": 0.12,
            "defaults": 0,
            "pool_loss": 0,
            "position": 2,
            "tranche_gains": 0.03 - halfway,
            "hedge_gains": 2 * (halfway - 0.03),
            "cost": cost,
            "error": at_half,
        },
        abs=1e-6,
    )
    assert results.table("stories").filter(time=0.75)["position"].item() == approx(1.5)
    assert results.table("trades").rows() == [
        approx((0, "0-100%", "mine", 0, "start", "index", 1, 0.06, 2, 2, 2, cost), abs=1e-6)
    ]
    assert results.table("positions").rows() == [
        approx(("0-100%", "mine", "index", 1, 2, 20, 0.06, False), abs=1e-6)
    ]


@pytest.mark.parametrize(
    "model",
    [
        {
            "kind": "common-shock",
            "own_intensity": 0.1,
            "groups": [{"riskiest": 2, "intensity": 0.1}],
        },
        {"kind": "cir", "mean": 0.2, "reversion": 1, "volatility": 0},
        {"kind": "gaussian-copula", "correlation": 0.3},
        {"kind": "contagion", "lambda0": 1, "lambda1": 0, "lambda2": 1, "factor_levels": [0.2]},
    ],
    ids=lambda model: model["kind"],
)
def test_a_risk_premium_divides_the_default_rate_and_leaves_no_prediction(model):
    pool = {"size": 2} | ({"hazard": 0.2} if model["kind"][:3] in ("gau", "con") else {})
    simulation = {"paths": 2000, "rebalance": 1, "risk_premium": 2}
    scenario = small(pool=pool, model=model, simulation=simulation, strategy=kinds("unhedged"))
    results = backtest.run(changed(scenario, tranche__2=None))
    defaults = results.paths["defaults"]
    assert defaults.mean() == approx(2 * (1 - np.exp(-0.2)), abs=4 * defaults.std() / 2000**0.5)
    assert results.summary["predicted_rmse"].count() == results.dates["predicted_rmse"].count() == 0
    assert any("include a risk premium" in note for note in results.warnings)
