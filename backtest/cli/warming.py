"""Compiling on the other cores, since numba compiles on one.

At the first kernel that the cache lacks, helper processes run tiny scenarios of the kinds that the
run will meet later. They leave their kernels in the cache, where it then finds them.
"""

import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import event

import backtest
from backtest.cli.output import tell
from backtest.compiled import thread_count
from backtest.machine import free_memory
from backtest.scenario.document import Document

_HELPER_BYTES = 600 * 2**20
_TRANCHES = [
    {"attach": 0, "detach": 0.2, "maturity": 1},
    {"attach": 0.2, "detach": 0.4, "maturity": 1},
]
_COPULA = {"kind": "gaussian-copula", "correlation": 0.3}
_CHAIN = {"kind": "local-intensity", "intensity": 0.1}
_CHAIN |= {"factor_levels": [1, 2], "factor_start": 1, "factor_jump_rate": 1}
_COSTS = {"index_half_spread": 1e-4}
_DELTA = {"model": _COPULA, "strategy": [{"kind": "copula-delta"}]}
_EXERCISES: dict[str, dict[str, Any]] = {
    "equal names": _DELTA | {"pool": {"size": 4, "spread": 0.05}},
    "unequal names": _DELTA | {"pool": {"size": 2, "hazard": [0.05, 0.1]}},
    "paths": {"model": _CHAIN, "strategy": [{"kind": "vod"}], "costs": _COSTS},
    "exact": {
        "model": _CHAIN,
        "strategy": [{"kind": "cost-optimal", "risk_aversion": 1}, {"kind": "vod"}],
        "costs": _COSTS,
    },
}


def _needed_later(scenario: Document) -> list[str]:
    """The last first, so that helpers and run meet in the middle."""
    spec = scenario.spec
    has_copula = any("copula" in each.kind for each in spec.strategy)
    has_names = spec.pool.file is not None or isinstance(spec.pool.hazard, list)
    needs = {
        "exact": spec.simulation.exact,
        "unequal names" if has_names else "equal names": has_copula,
        "paths": True,
    }
    return [name for name, is_needed in needs.items() if is_needed]


def _exercise(name: str) -> None:
    simulation = {"paths": 100, "rebalance": 2, "exact": name == "exact"}
    data = {"pool": {"size": 4}, "tranche": _TRANCHES, "simulation": simulation} | _EXERCISES[name]
    (backtest.hedge if data["model"] is _COPULA else backtest.run)(backtest.Scenario(data))


class _Starter(event.Listener):
    def __init__(self, scenario: Document) -> None:
        self._scenario = scenario
        self._once = threading.Lock()
        self.helpers: list[subprocess.Popen[bytes]] = []

    def on_start(self, event: Any) -> None:
        is_ours = event.data["dispatcher"].py_func.__module__.startswith("backtest.")
        if not (is_ours and self._once.acquire(blocking=False)):
            return
        names = _needed_later(self._scenario)
        count = min(thread_count() - 1, len(names), free_memory() // _HELPER_BYTES - 1)
        if sys.stderr.isatty():
            tell(
                f"Compiling for this machine on {max(count, 0) + 1} core(s); later runs skip this."
            )
        for place in range(count):
            words = [sys.executable, "-P", "-m", __name__, *names[place::count]]
            quiet = subprocess.DEVNULL
            self.helpers.append(subprocess.Popen(words, stdin=quiet, stdout=quiet, stderr=quiet))

    def on_end(self, event: Any) -> None:
        pass


@contextmanager
def compiling_together(scenario: Document) -> Iterator[None]:
    """A helper that fails costs only time, since the run compiles whatever it lacks."""
    starter = _Starter(scenario)
    try:
        with event.install_listener("numba:compile", starter):
            yield
    finally:
        for helper in starter.helpers:
            helper.terminate()
            helper.wait()


if __name__ == "__main__":
    for each in sys.argv[1:]:
        _exercise(each)
