"""The rules between a strategy's answer and a trade."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
from helpers import ROOT, WORLDS, assert_unbiased, changed, kinds, row, small
from pytest import approx

import backtest


class BySpread(backtest.Strategy):
    def target(self, market):
        return (40 * market.index_spread + market.time)[None, None]


class FollowsSpread(BySpread):
    def on_coupon(self, event):
        return None


def by_hand(market, scale=1, lag=0, trigger=0, no_trade_band=0, max_position=np.inf, lot=0):
    """Positions (dates − 1, paths), path by path."""
    wanted = scale * (40 * market.index_spread + market.times[:, None])
    positions = np.zeros((len(market.times) - 1, len(market.weight)))
    for path in range(positions.shape[1]):
        held, last = 0.0, None
        for date in range(len(positions)):
            target = min(wanted[date - lag, path], max_position) if date >= lag else 0.0
            now = (market.index_spread[date, path], market.defaults[date, path])
            is_quiet = last and abs(now[0] / last[0] - 1) < trigger and now[1] == last[1]
            if not is_quiet and abs(target - held) > no_trade_band * abs(target):
                if lot:
                    target = lot * min(round(target / lot), np.floor(max_position / lot))
                last = now if target != held else last
                held = target
            positions[date, path] = held
    return positions


RULES = {
    "scale": 0.8,
    "lag": 2,
    "trigger": 0.1,
    "no_trade_band": 0.15,
    "max_position": 1.9,
    "lot": 0.25,
}


@pytest.mark.slow
@pytest.mark.parametrize("strategy", [BySpread, FollowsSpread])
@pytest.mark.parametrize(
    "names", [*([name] for name in RULES), list(RULES), ["lot", "no_trade_band"]]
)
def test_each_rule_and_all_together_against_a_plain_loop(names, strategy):
    rules = {name: RULES[name] for name in names}
    scenario = small(simulation={"paths": 60, "rebalance": 6}, tranche__2=None, strategy=[])
    market = backtest.simulate(scenario)
    steps = by_hand(market, **rules) * np.diff(market.instrument_gains[0], axis=0)
    ruled = changed(scenario, strategy=kinds("own", **rules))
    errors = backtest.run(ruled, strategies={"own": strategy()}).paths["error"].to_numpy()
    assert errors == approx(steps.sum(axis=0) - market.tranche_gains[0, -1], abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("world", WORLDS)
def test_scale_zero_is_unhedged(world):
    strategy = kinds("unhedged") + kinds("copula-delta", "regression", scale=0)
    paths = backtest.run(changed(WORLDS[world], strategy=strategy)).paths
    unhedged, *scaled = (part.drop("strategy") for part in paths.partition_by("strategy"))
    for other in scaled:
        assert other.to_numpy()[:, 1:].astype(float) == approx(
            unhedged.to_numpy()[:, 1:].astype(float), abs=1e-14
        )


def test_a_lag_never_uses_a_later_quote():
    lines = (ROOT / "scenarios/made-up-tranches.csv").read_text().split("\n")[:22]
    Path("one.csv").write_text("\n".join(lines))
    days = [line[:10] for line in lines]
    Path("two.csv").write_text("\n".join(lines[:12] + [day + lines[2][10:] for day in days[12:]]))
    positions = []
    for file in ("one.csv", "two.csv"):
        keys = {
            "model__quotes__file": str(Path(file).resolve()),
            "strategy": kinds("copula-delta", lag=3),
        }
        stories = backtest.run(changed("history-tranches", **keys)).table("stories")
        positions.append(stories.filter(tranche="0-3%")["position"].to_numpy())
    assert not positions[0][:3].any()
    assert (positions[0] == positions[1])[:-1].tolist() == [True] * 13 + [False] * 6


def test_a_books_positions_are_whole_lots_of_its_notional_for_each_name():
    book = [{"name": "both", "holds": {"0-10%": 1, "10-35%": -0.3}, "notional": 2e7}]
    strategy = kinds("copula-delta", instruments="names", lot=250_000, rebalance_on_default=True)
    scenario = changed(WORLDS["history"], book=book, strategy=strategy)
    lots = backtest.run(scenario).table("trades").filter(tranche="both")["position"] * 2e7 / 250_000
    assert lots.max() > 1
    assert lots.to_numpy() == approx(lots.round().to_numpy(), abs=1e-9)
    alike = backtest.hedge(small(strategy=kinds("vod", instruments="names", lot=0.05)))
    assert (alike["notional"] / 0.05).to_numpy() == approx(
        (alike["notional"] / 0.05).round().to_numpy()
    )


def test_exact_errors_under_rules():
    rules = {"scale": 0.5, "lot": 1.0, "lag": 1, "trigger": 0.2}
    strategy = [
        {"kind": "variance-optimal", "name": key, key: value} for key, value in rules.items()
    ]
    strategy += kinds("cost-optimal", risk_aversion=1, scale=0.5)
    results = backtest.run(
        small(strategy=strategy, simulation__exact=True, simulation__paths=20_000)
    )
    assert_unbiased(results.summary)
    for name in ("scale", "lot"):
        figures = row(results.summary, "0-10%", name)
        assert figures["exact_rmse"] == approx(figures["rmse"], abs=4 * figures["rmse_se"])
    unsolved = results.summary.filter(pl.col("exact_rmse").is_null())["strategy"]
    assert set(unsolved) == {"lag", "trigger", "cost-optimal"}
    assert (
        "No exact error for lag: a lag makes the position depend on the path." in results.warnings
    )
    assert not results.summary["is_yardstick"].any()


def test_a_trigger_lets_a_trade_on_default_through_and_a_lag_does_not():
    keys = {"rebalance_on_default": True, "kind": "vod"}
    strategy = [keys | {"name": "trigger", "trigger": 9}, keys | {"name": "lag", "lag": 1}]
    results = backtest.run(small(strategy=strategy, simulation__paths=4000))
    assert_unbiased(results.summary)
    events = results.table("trades").filter(tranche="0-10%").partition_by("strategy", as_dict=True)
    assert {"start", "default"} <= set(events["trigger",]["event"]) <= {"start", "default", "exit"}
    assert set(events["lag",]["event"]) <= {"rebalance", "exit"}


@pytest.mark.slow
@pytest.mark.parametrize(("rule", "value"), RULES.items())
def test_each_rule_can_be_swept(rule, value):
    off = {"scale": 1, "max_position": 1e6}.get(rule, 0)
    scenario = small(strategy=kinds("vod"), tranche__2=None)
    table = backtest.sweep(scenario, {f"strategy.vod.{rule}": [off, value]})
    assert table["rmse"][0] == approx(backtest.run(scenario).summary["rmse"][0])
    assert table["rmse"][1] != table["rmse"][0]
