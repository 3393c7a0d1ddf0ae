"""A run treats a strategy by what its class declares, whatever it is called."""

from pathlib import Path

import pytest
from helpers import kinds, row, small, summary
from pytest import approx

import backtest
from backtest.strategies.cost_optimal import CostOptimal
from backtest.strategies.spread_delta import SpreadDelta
from backtest.strategies.unhedged import Unhedged
from backtest.strategies.variance_optimal import VarianceOptimal


def test_a_subclass_of_an_optimal_strategy_is_a_yardstick_unless_it_says_not():
    class Mine(VarianceOptimal):
        pass

    class Modest(VarianceOptimal):
        is_yardstick = False

    scenario = small(strategy=kinds("vod"), tranche__2=None)
    table = summary(scenario, {"mine": Mine(), "modest": Modest()})
    assert table["is_yardstick"].to_list() == [False, True, False]
    assert table["yardstick_ratio"].to_list() == approx(
        (table["rmse"] / table["rmse"][1]).to_list()
    )


def test_risk_removed_is_measured_against_any_strategy_that_never_trades():
    by_kind = summary(small())
    by_class = summary(small(strategy=kinds("risk-minimizing")), {"idle": Unhedged()})
    removed = row(by_kind, "0-10%", "risk-minimizing")["variance_removed"]
    assert 0 < removed < 1
    assert row(by_class, "0-10%", "risk-minimizing")["variance_removed"] == approx(removed)


def test_any_spread_delta_is_said_to_be_idle_where_spreads_never_move():
    still = small(model__factor_levels=[0.02], model__factor_jump_rate=None)
    results = backtest.run(still, strategies={"mine": SpreadDelta()})
    assert "Spreads never move here, so mine holds nothing." in results.warnings


def test_a_subclass_has_the_cost_optimal_policy_only_while_it_trades_by_it():
    class Renamed(CostOptimal):
        pass

    class Halved(CostOptimal):
        def on_rebalance(self, event):
            return super().on_rebalance(event) / 2

    assert Renamed(3).policy_aversion == 3
    assert Halved(3).policy_aversion is None


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"kind": "unhedged", "scale": 2}, "scale does not apply to unhedged, which never trades"),
        ({"kind": "own.py:Idle", "lag": 1}, "lag does not apply to own.py:Idle, which never"),
        ({"kind": "own.py:One", "instruments": ["index", "names"]}, "own.py:One takes one"),
        ({"kind": "recorded"}, "recorded needs trades"),
        ({"kind": "vod", "book": "0-10%"}, 'book does not apply to any kind but "recorded"'),
    ],
)
def test_keys_that_a_class_would_ignore_are_refused(keys, message):
    Path("own.py").write_text(
        "from backtest import Strategy\n"
        "class Idle(Strategy):\n    never_trades = True\n"
        "class One(Strategy):\n    takes_one_instrument = True\n"
    )
    with pytest.raises(backtest.InputError, match=rf"strategy\[1\].*{message}"):
        backtest.run(small(strategy=[keys]))


def test_a_report_takes_a_class_that_never_trades_for_no_hedge():
    class Flat(Unhedged):
        pass

    scenario = small(strategy=[{"kind": "flat"}, {"kind": "risk-minimizing"}])
    results = backtest.run(scenario, strategies={"flat": Flat()})
    assert [terms.role for terms in results._run.manifest.strategies] == ["unhedged", "hedge"]
