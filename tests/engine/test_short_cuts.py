"""On made-up untidy markets, the short cuts of a history give what the long way round does."""

import pickle

import pytest
import untidy
from polars.testing import assert_frame_equal

import backtest
from backtest.caching import Memo
from backtest.engine.plan.study import Hedger
from backtest.engine.step import opening
from backtest.strategies.regression import Regression

STRATEGIES = (
    "copula-delta",
    "adjusted-delta",
    "regression",
    {"kind": "copula-delta", "name": "monthly", "rebalance": "monthly"},
    {"kind": "regression", "name": "late", "lag": 2},
)


def _scenario(seed):
    market = untidy.draw(seed, quoted_share=0.4)
    return untidy.scenario(market, untidy.write_csv(market), STRATEGIES)


def _go_the_long_way(monkeypatch):
    monkeypatch.setattr(opening, "_without_idle_dates", lambda _, *unchanged: unchanged)
    monkeypatch.setattr(Hedger, "learns_from_quotes_alone", False)
    monkeypatch.setattr(Memo, "get", lambda _, key, compute: compute())


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_the_latest_hedge_is_that_of_a_replay_of_every_date(seed, monkeypatch):
    scenario = _scenario(seed)
    short = backtest.hedge(scenario, date="latest")
    _go_the_long_way(monkeypatch)
    long = backtest.hedge(scenario, date="latest")
    assert (long["held"] != 0).any()
    assert_frame_equal(short, long, rel_tol=1e-9, abs_tol=1e-9)


@pytest.mark.slow
def test_a_run_is_the_same_with_every_date_valued_afresh(monkeypatch):
    scenario = _scenario(2)
    short = backtest.run(scenario)
    _go_the_long_way(monkeypatch)
    long = backtest.run(scenario)
    for table in ("dates", "paths", "summary"):
        assert_frame_equal(getattr(short, table), getattr(long, table), check_exact=True)


def test_a_subclass_may_learn_from_any_date():
    class Curious(Regression):
        pass

    assert Hedger("plain", Regression()).learns_from_quotes_alone
    assert not Hedger("curious", Curious()).learns_from_quotes_alone


def test_a_memo_is_bounded_and_travels_empty():
    memo = Memo(2)
    assert [memo.get(key, lambda: "first") for key in "ab"] == ["first", "first"]
    assert memo.get("a", lambda: "second") == "first"
    assert pickle.loads(pickle.dumps(memo)).get("a", lambda: "second") == "second"
    memo.get("c", lambda: "first")
    assert memo.get("a", lambda: "second") == "second"
