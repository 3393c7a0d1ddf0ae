"""`hedge` and `risk` ask the same copula market, so they size the same hedge."""

from pathlib import Path

import polars as pl
import pytest
from helpers import ROOT, changed, kinds
from pytest import approx

import backtest

BUNDLED = sorted(path.stem for path in Path(ROOT / "scenarios").glob("*.toml"))


@pytest.mark.slow
@pytest.mark.parametrize("name", BUNDLED)
def test_hedge_and_risk_give_one_index_hedge(name):
    known = backtest.load(name).to_dict()
    correlation = "compound" if known["model"].get("correlation") == "compound" else "base"
    keys = {"strategy": kinds("copula-delta", correlation=correlation), "sweep": None}
    scenario = changed(name, **{key: keys[key] for key in keys if key in known})
    hedged = backtest.hedge(scenario).group_by("tranche").agg(pl.col("notional").sum())
    both = hedged.join(backtest.risk(scenario)["tranches"], "tranche")
    assert len(both) == len(hedged)
    assert both["notional"].to_list() == approx(both["hedge_notional"].to_list(), rel=1e-6)
