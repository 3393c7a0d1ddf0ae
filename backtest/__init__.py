"""A backtester for dynamic hedges of CDO and index tranches.

The names listed here are the public interface. Submodules are not part of it.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from backtest.api import calibrate, hedge, price, risk, run, sweep
    from backtest.engine.events import Coupon, Default, Maturity, Rebalance, SpreadMove, Start
    from backtest.engine.market import Market
    from backtest.engine.strategy import Strategy, Target
    from backtest.errors import BacktestWarning, InputError, StrategyError
    from backtest.models.states import Kind
    from backtest.reports.results import Results
    from backtest.scenario.loading import Scenario, load

# Imported on first use, so that the command line answers before numba and polars have loaded.
_MODULES = {
    "api": ("calibrate", "hedge", "price", "risk", "run", "sweep"),
    "engine.events": ("Coupon", "Default", "Maturity", "Rebalance", "SpreadMove", "Start"),
    "engine.market": ("Market",),
    "engine.strategy": ("Strategy", "Target"),
    "errors": ("BacktestWarning", "InputError", "StrategyError"),
    "models.states": ("Kind",),
    "reports.results": ("Results",),
    "scenario.loading": ("Scenario", "load"),
}

__all__ = [
    "BacktestWarning",
    "Coupon",
    "Default",
    "InputError",
    "Kind",
    "Market",
    "Maturity",
    "Rebalance",
    "Results",
    "Scenario",
    "SpreadMove",
    "Start",
    "Strategy",
    "StrategyError",
    "Target",
    "calibrate",
    "hedge",
    "load",
    "price",
    "risk",
    "run",
    "sweep",
]


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"backtest.{module}"), name)
    raise AttributeError(f"module 'backtest' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
