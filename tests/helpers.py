"""What many tests need."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import backtest
from backtest.scenario.public import document_of
from backtest.scenario.setup import Setup

ROOT = Path(__file__).resolve().parents[1]
SCENARIOS = ROOT / "tests" / "scenarios"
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
    return Setup.of(document_of(changed(scenario, **keys)))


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


_TRANCHES = [
    {"attach": 0, "detach": 0.1, "maturity": 1, "coupon": "500bp"},
    {"attach": 0.1, "detach": 0.35, "maturity": 1},
]
_RANDOM = {"simulation": {"paths": 300, "rebalance": 4}, "tranche": _TRANCHES}
_GROUPS = [{"riskiest": 3, "intensity": 0.02}, {"riskiest": 6, "intensity": 0.01}]
_SPREADS = {"size": 6, "spread": [0.09, 0.08, 0.07, 0.06, 0.05, 0.04]}

# A small scenario in each world, with the tranches 0-10% and 10-35% and no strategy.
WORLDS = {
    "contagion": small(model__lambda0=4, strategy=[], **_RANDOM).to_dict(),
    "cir": _RANDOM
    | {
        "pool": {"size": 2},
        "model": {"kind": "cir", "mean": 0.2, "reversion": 1, "volatility": 0.3},
    },
    "common-shock": _RANDOM
    | {"pool": _SPREADS, "model": {"kind": "common-shock", "groups": _GROUPS, "volatility": 0.3}},
    "gaussian-copula": _RANDOM
    | {"pool": _SPREADS, "model": {"kind": "gaussian-copula", "correlation": 0.3}},
    "history": {
        "pool": {"file": str(ROOT / "scenarios/made-up-history.csv"), "unit": "bp", "tenor": 5},
        "model": {
            "kind": "history",
            "correlation": 0.3,
            "start": "2024-10-01",
            "end": "2024-11-01",
            "events": [{"name": "N01", "date": "2024-10-16", "recovery": 0.25}],
        },
        "tranche": _TRANCHES,
    },
}


_PAGE = (ROOT / "docs/extending.md").read_text("utf-8")
_FILES = dict(re.findall(r"^```\w+ file=(\S+)\n(.*?)^```", _PAGE, re.MULTILINE | re.DOTALL))


def crisis(old="", new="", **keys):
    """The manual's own world, with one piece of its text replaced."""
    assert old in _FILES["crisis.py"]
    Path("crisis.py").write_text(_FILES["crisis.py"].replace(old, new, 1))
    Path("crisis.toml").write_text(_FILES["crisis.toml"])
    return changed("crisis.toml", **keys)
