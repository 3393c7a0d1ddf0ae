"""What many tests need."""

import subprocess
import sys
from pathlib import Path

import pytest

import backtest
from backtest.scenario.setup import Setup

ROOT = Path(__file__).resolve().parents[1]
_SHARED = ROOT.parent / "shared"


def shared(name):
    """A real market file, or a scenario on one. They are not part of the project."""
    if not (_SHARED / name).exists():
        pytest.skip(f"{name} is not beside the checkout")
    return _SHARED / name


def changed(scenario, **keys):
    """A scenario with some keys set, written with double underscores for dots."""
    changes = {key.replace("__", "."): value for key, value in keys.items()}
    if isinstance(scenario, dict):
        scenario = backtest.Scenario(scenario)
    if isinstance(scenario, backtest.Scenario):
        return scenario.set(changes)
    return backtest.load(scenario, changes)


def summary(scenario, strategies=None, **keys):
    return backtest.run(changed(scenario, **keys), strategies=strategies).summary


def setup(scenario, **keys):
    return Setup.of(changed(scenario, **keys))


def row(table, tranche, strategy):
    return table.filter(tranche=tranche, strategy=strategy).row(0, named=True)


def kinds(*names, **keys):
    return [{"kind": name, **keys} for name in names]


def assert_unbiased(table):
    """Four standard errors, since a table holds dozens of means."""
    for each in table.iter_rows(named=True):
        assert abs(each["mean"]) <= 4 * each["mean_se"] + 1e-9, each


def python(*arguments, **options):
    words = [sys.executable, *map(str, arguments)]
    return subprocess.run(words, capture_output=True, text=True, check=False, **options)


def small(**keys):
    """A contagion scenario that runs in a blink."""
    data = {
        "pool": {"size": 20},
        "model": {
            "kind": "contagion",
            "lambda0": 1.0,
            "lambda1": 0.1,
            "lambda2": 4.0,
            "threshold_spread": "120bp",
            "factor_levels": [0.01, 0.02, 0.03],
            "factor_start": 0.02,
            "factor_jump_rate": 2.0,
        },
        "simulation": {"paths": 400, "seed": 1, "rebalance": "quarterly"},
        "tranche": [
            {"attach": 0, "detach": 0.1, "maturity": 2, "coupon": "500bp"},
            {"attach": 0.1, "detach": 0.3, "maturity": 2},
        ],
        "strategy": kinds("unhedged", "risk-minimizing"),
    }
    return changed(data, **keys)
