"""Compiling on the other cores, since numba compiles on one.

At the first kernel that the cache lacks, helper processes work tiny cases of the kinds that the
run will meet later. They leave their kernels in the cache, where it then finds them.
"""

import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from numba.core import event

import backtest
from backtest.cli.output import tell
from backtest.contracts.instruments import Tranche
from backtest.contracts.pool import Pool
from backtest.contracts.rates import DiscountCurve
from backtest.contracts.schedule import Conventions
from backtest.models.capabilities import FiniteChain, ListsShocks
from backtest.pricing.copula.basket import Basket, Correlations
from backtest.pricing.copula.implied import implied_correlations
from backtest.pricing.curves import Curves
from backtest.pricing.least_squares.by_name import Layout
from backtest.pricing.least_squares.hedge import HedgeProblem, Limits, SingleNameGains
from backtest.runtime.forking import die_with_parent, start_helper
from backtest.runtime.machine import free_memory
from backtest.runtime.parallel import thread_count
from backtest.scenario.document import Document

_HELPER_BYTES = 600 * 2**20
_TRANCHES = [
    {"attach": 0, "detach": 0.2, "maturity": 1},
    {"attach": 0.2, "detach": 0.4, "maturity": 1},
]
_CHAIN = {"kind": "local-intensity", "intensity": 0.1}
_CHAIN |= {"factor_levels": [1, 2], "factor_start": 1, "factor_jump_rate": 1}


def _copula(hazards: list[float]) -> None:
    """A run meets plain prices first, and compiles those itself."""
    curves = Curves.flat(np.array(hazards))
    basket = Basket.today(Conventions(DiscountCurve.flat(0.0)), Pool.equal(2, 0.4), curves, 1.0)
    tranches = [Tranche(0.0, 0.2, 1.0)]
    legs = basket.risks(tranches, Correlations.flat(0.3, 1)).legs
    if basket.has_equal_names:  # as in the worlds where hedgers imply correlations
        implied_correlations(basket, tranches, legs.protection, compound=False)


def _least_squares() -> None:
    """One shock, one instrument and one state, so that no world's kernels come first."""
    first = np.zeros(1, dtype=np.int64)
    ones = np.ones((1, 1))
    layout = Layout(np.arange(2), first, first, np.zeros(1, dtype=bool), 1, 1)
    problem = HedgeProblem(np.ones((1, 1, 1)), SingleNameGains(layout, ones, first), None)
    problem.solve(first, ones, Limits())


class _Constant(backtest.Strategy):
    def target(self, market: backtest.Market) -> float:
        return 1.0


def _run(strategies: list[dict[str, Any]], exact: bool) -> None:
    data = {
        "pool": {"size": 4},
        "model": _CHAIN,
        "tranche": _TRANCHES,
        "costs": {"index_half_spread": 1e-4},
        "simulation": {"paths": 100, "rebalance": 2, "exact": exact},
        "strategy": strategies,
    }
    backtest.run(backtest.Scenario(data), strategies={"constant": _Constant()})


_EXERCISES: dict[str, Callable[[], None]] = {
    "equal names": partial(_copula, [0.05]),
    "unequal names": partial(_copula, [0.05, 0.1]),
    "least squares": _least_squares,
    "paths": partial(_run, [], False),
    "exact": partial(_run, [{"kind": "cost-optimal", "risk_aversion": 1}, {"kind": "vod"}], True),
}


def _needed_later(scenario: Document) -> list[str]:
    """The last first, so that helpers and run meet in the middle."""
    spec = scenario.spec
    has_copula = any("copula" in keys.kind for keys in spec.strategy)
    pool = spec.pool
    has_names = pool.file is not None or isinstance(pool.hazard or pool.spread, list)
    needs = {
        "exact": spec.simulation.exact,
        "unequal names" if has_names else "equal names": has_copula,
        # In a chain, the run itself gets to the least squares about as soon as a helper could.
        "least squares": spec.world.can(ListsShocks) and not spec.world.can(FiniteChain),
        "paths": True,
    }
    return [name for name, is_needed in needs.items() if is_needed]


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
        for helper_index in range(count):
            quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
            self.helpers.append(start_helper(__name__, *names[helper_index::count], **quiet))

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
    die_with_parent()
    for exercise in sys.argv[1:]:
        _EXERCISES[exercise]()
