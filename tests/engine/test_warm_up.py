"""Strategies that look back learn from the dates before the start. The quotes are made up."""

from datetime import date

import polars as pl
import pytest
from helpers import ROOT, changed, kinds

import backtest

START = date(2024, 5, 1)
HISTORY = {
    "pool": {"size": 25},
    "model": {
        "kind": "history",
        "correlation": 0.3,
        "end": date(2024, 5, 24),
        "quotes": {"file": "index.csv", "unit": "bp"},
    },
    "tranche": [{"attach": 0, "detach": 0.03, "coupon": "5%", "maturity": date(2029, 6, 20)}],
    "strategy": kinds("unhedged", "copula-delta", "regression"),
}


@pytest.fixture(autouse=True)
def _quotes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    quotes = pl.read_csv(ROOT / "scenarios/made-up-tranches.csv", skip_rows=1)
    quotes.select("Date", "Index").write_csv("index.csv")


def run(**keys):
    return backtest.run(changed(HISTORY, **keys))


def test_a_warm_start_gains_what_a_run_from_the_earlier_date_does():
    warm = run(model__start=START, model__warm_up="1M").dates.filter(strategy="regression")
    whole = run(model__start=date(2024, 4, 1)).dates.filter(strategy="regression")
    gains = warm["mean"].diff()[1:].to_list()
    assert gains == pytest.approx(whole["mean"].diff()[-len(gains) :].to_list(), abs=1e-10)


@pytest.mark.parametrize("window", [{}, {"model__window": 0.03}])
def test_only_those_who_look_back_change(window):
    cold = run(model__start=START, **window).summary
    warm = run(model__start=START, model__warm_up="1M", **window).summary
    assert warm[:2]["mean", "rmse"].equals(cold[:2]["mean", "rmse"])
    assert cold["fallbacks"][2] >= 5
    assert warm["fallbacks"][2] == 0


def test_a_warm_up_beyond_the_data_is_said_to_be_short():
    warnings = " ".join(run(model__start=START, model__warm_up="1Y").warnings)
    assert "asks for 365 days" in warnings
    assert "before the start: 41 days." in warnings
