"""The strategy protocol, from a user's side."""

import numpy as np
import pytest
from helpers import kinds, small
from pytest import approx

import backtest
from backtest.strategies.vod import ValueOnDefault


class Recorder(backtest.Strategy):
    seen = []  # on the class, since each batch gets a copy of the instance

    def note(self, event):
        self.seen.append((round(event.market.time[0], 6), type(event).__name__))

    on_start = on_spread_move = on_default = on_coupon = on_maturity = on_rebalance = note


def test_defaults_come_at_their_own_times_and_ties_in_the_documented_order():
    script = [{"time": 0.1, "defaults": 1}, {"time": 0.25, "spread_factor": 1.5, "defaults": 2}]
    Recorder.seen.clear()
    scenario = small(script=script, simulation={"rebalance": 4}, tranche__maturity=0.5, strategy=[])
    backtest.run(scenario, strategies={"recorder": Recorder()})
    assert Recorder.seen[-8:] == [
        (0.0, "Start"),
        (0.1, "Default"),
        (0.25, "SpreadMove"),
        (0.25, "Default"),
        (0.25, "Coupon"),
        (0.25, "Rebalance"),
        (0.5, "Coupon"),
        (0.5, "Maturity"),
    ]


class Counting(backtest.Strategy):
    """Holds as much protection as it has seen defaults, from a count of its own."""

    def on_start(self, event):
        self.count = np.zeros(len(event.paths))

    def on_default(self, event):
        assert (event.held == self.count[event.paths]).all()
        self.count[event.paths] += event.names.sum(axis=0)
        assert (self.count[event.paths] == event.market.defaults).all()
        return self.count[event.paths][None, None]

    def on_rebalance(self, event):
        return None


class Stateless(backtest.Strategy):
    def target(self, market):
        return market.defaults[None, None]


class Following(ValueOnDefault):
    def on_coupon(self, event):
        return None


@pytest.mark.parametrize(
    ("one", "other"), [(Counting(), Stateless()), (Following(), ValueOnDefault())]
)
def test_following_each_path_gives_what_shared_states_give(one, other):
    scenario = small(strategy=[], market__rate=0.05, simulation__rebalance_on_default=True)
    paths = backtest.run(scenario, strategies={"one": one, "other": other}).paths
    for column in ("error", "spread", "default", "carry", "turnover"):
        found = [paths.filter(strategy=name)[column].to_numpy() for name in ("one", "other")]
        assert found[0] == approx(found[1], abs=1e-10)


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda market: 1 / 0, "raised ZeroDivisionError"),
        (lambda market: np.full(market.shape, np.nan), "NaN"),
        (lambda market: np.ones(7), r"shape \(7,\)"),
        (lambda market: None, "NoneType"),
        (lambda market: market.index_spread.fill(0), "read-only"),
    ],
)
def test_a_faulty_strategy_is_named_with_its_date_and_event(answer, message):
    class Faulty(backtest.Strategy):
        def target(self, market):
            return answer(market) if market.time[0] > 0.6 else 0.0

    where = "strategy 'mine', at year 0.75, on the rebalance event: .*"
    with pytest.raises(backtest.StrategyError, match=where + message):
        backtest.run(small(), strategies={"mine": Faulty()})


def test_a_no_trade_band_trades_only_beyond_it():
    hedges = [*kinds("vod"), {"kind": "vod", "name": "banded", "no_trade_band": "20%"}]
    results = backtest.run(small(strategy=hedges, simulation__trace=list(range(50))))
    trades = results.table("trades").filter(strategy="banded")
    assert (trades["bought"].abs() > 0.2 * trades["position"].abs()).all()
    assert results.summary["turnover"][1] < results.summary["turnover"][0]


def test_a_strategy_sees_the_values_that_price_gives():
    class Looking(backtest.Strategy):
        seen = []

        def on_start(self, event):
            self.seen.append([*event.market.tranche_values[:, 0], *event.market.cds_values[:, 0]])

    backtest.run(small(strategy=[]), strategies={"looking": Looking()})
    assert Looking.seen[0] == approx(backtest.price(small())["upfront"].to_list(), abs=1e-12)
