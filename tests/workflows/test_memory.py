"""The estimate by which a run is refused, against the memory that the run then takes.

Each case is a process of its own. `MEMORY_CASES=all` adds those that take gigabytes and minutes.
"""

import os
import pickle
from pathlib import Path

import pytest
from helpers import changed, kinds, python

import backtest
from backtest.workflows.execution import chunks as parts

MEASURE = """
import pickle, sys, threading, time, warnings
import psutil
import backtest
from backtest.workflows.execution.chunks import RunChunks

warnings.simplefilter("ignore")
process, check, noted = psutil.Process(), RunChunks.check_resources, []

def watch():
    while True:
        noted[2] = max(noted[2], process.memory_info().rss)
        time.sleep(0.002)

def noting(self, remote):
    noted[:] = self.memory_needed(remote), process.memory_info().rss, 0
    threading.Thread(target=watch, daemon=True).start()
    check(self, remote)

RunChunks.check_resources = noting
backtest.run(backtest.Scenario(pickle.loads(open("case", "rb").read())))
print(noted[0], noted[2] - noted[1])
"""

EQUITY = [{"attach": 0, "detach": 0.03}]
FEW = {"paths": 100, "rebalance": 1}


def chain(size, strategy="vod", **keys):
    keys = {"simulation": FEW, "tranche": EQUITY, "strategy": kinds(strategy)} | keys
    return changed("contagion-high", pool__size=size, **keys)


def names(size, model, strategy, **keys):
    pool = {"size": size, "spread": [0.005 + 0.02 * name / size for name in range(size)]}
    data = {"pool": pool, "model": model, "tranche": EQUITY, "simulation": FEW}
    return changed(data, strategy=kinds(strategy, instruments="names"), **keys)


SHOCKS = {"kind": "common-shock", "groups": [{"riskiest": 20, "intensity": 1e-4}]}
COPULA = {"kind": "gaussian-copula", "correlation": 0.3}
JUMPS = SHOCKS | {"jump_rate": 10, "jump_mean": 1e-5}
OPTIMAL = {
    "strategy__risk_aversion": 1,
    "costs__index_half_spread": 1e-4,
    "simulation__exact": True,
}
CASES = {
    "jumps": lambda: names(125, JUMPS, "vod"),
    "exact": lambda: chain(1000, simulation__exact=True),
    "copula names": lambda: names(500, COPULA, "copula-delta", simulation__horizon=1),
}
if os.environ.get("MEMORY_CASES") == "all":
    CASES |= {
        "exact on 5,000 names": lambda: chain(5000, simulation__exact=True),
        "exact on default": lambda: chain(
            1000, "variance-optimal", simulation__exact=True, simulation__rebalance_on_default=True
        ),
        "policies": lambda: chain(500, "cost-optimal", **OPTIMAL),
        "policies on default": lambda: chain(
            300, "cost-optimal", simulation__rebalance_on_default=True, **OPTIMAL
        ),
        "most jumps": lambda: names(
            125, JUMPS | {"jump_rate": 50, "jump_mean": 1e-6}, "vod", simulation__paths=1000
        ),
        "common shocks": lambda: names(2000, SHOCKS, "vod"),
        "diffusing names": lambda: names(1000, SHOCKS | {"volatility": 0.05}, "vod"),
        "a large copula": lambda: names(2000, COPULA, "copula-delta", simulation__horizon=1),
        "many paths": lambda: changed("contagion-high", simulation__paths=1_000_000),
        "cir": lambda: changed("cir", simulation__paths=20_000),
        "history": lambda: changed("history"),
    }


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_estimate_is_above_the_peak(case):
    Path("case").write_bytes(pickle.dumps(CASES[case]().to_dict()))
    outcome = python("-c", MEASURE, env=os.environ | {"NUMBA_NUM_THREADS": "1"})
    assert outcome.returncode == 0, outcome.stderr
    estimate, peak = (int(word) / 2**30 for word in outcome.stdout.split())
    print(f"\n{case}: {estimate=:.2f} {peak=:.2f} GB")
    assert peak <= estimate < 1 + 5 * peak


@pytest.mark.slow
def test_a_solver_that_would_not_fit_is_refused_before_it_starts(monkeypatch):
    monkeypatch.setattr(parts, "free_memory", lambda: 2**30)
    with pytest.raises(backtest.InputError, match="GB of memory"):
        backtest.run(chain(3000, simulation__exact=True))
