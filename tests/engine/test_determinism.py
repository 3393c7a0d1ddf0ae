import numba
import polars as pl
import pytest
from helpers import changed, kinds, small

import backtest
from backtest.models.chain_world import ChainWorld

FIRST = kinds("risk-minimizing", "copula-delta")
OTHERS = [
    {"kind": "two-maturity", "instruments": "names"},
    {"kind": "vod", "rebalance": 7, "rebalance_on_default": True},
    {"kind": "spread-delta", "rebalance_on_default": True},
    {"kind": "regression"},
]


@pytest.fixture(params=["contagion", "cir", "common-shock"])
def scenario(request, monkeypatch):
    monkeypatch.setattr(ChainWorld, "chunk", 1000)
    if request.param == "contagion":
        return small(simulation__paths=2500, strategy=FIRST)
    model = {"kind": request.param, "mean": 0.1, "reversion": 0.25, "volatility": 0.2}
    model |= {"own_intensity": 0.1} if request.param == "common-shock" else {"correlation": 0.5}
    keys = {"simulation__paths": 5100, "simulation__rebalance": 4, "tranche__maturity": 0.5}
    return changed("cir", model=model, strategy=FIRST, **keys)


@pytest.mark.slow
def test_threads_change_no_table(scenario, monkeypatch):
    runs = []
    for threads in (1, 2):
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", threads)
        runs.append(backtest.run(scenario))
    for name in runs[0].tables:
        assert runs[0].table(name).equals(runs[1].table(name)), name


@pytest.mark.slow
def test_adding_strategies_changes_no_other_row(scenario):
    alone, among = backtest.run(scenario), backtest.run(changed(scenario, strategy=OTHERS + FIRST))
    kept = pl.col("strategy").is_in([each["kind"] for each in FIRST])
    for name in ("summary", "paths", "dates"):
        assert alone.table(name).equals(among.table(name).filter(kept)), name


def test_more_paths_extend_the_same_ones_and_another_seed_gives_others():
    few, many = (backtest.run(small(simulation__paths=n)).paths for n in (300, 1500))
    assert few["error"].to_list() == many.filter(pl.col("path") < 300)["error"].to_list()
    assert not few.equals(backtest.run(small(simulation__paths=300, simulation__seed=2)).paths)
