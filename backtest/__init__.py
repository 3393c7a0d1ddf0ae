"""A backtester for dynamic hedges of CDO and index tranches.

The names listed here are the public interface. Submodules are not part of it.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from backtest.runtime import forking as _forking  # noqa: F401  (it must know of every fork)

if TYPE_CHECKING:
    from backtest.api import (
        calibrate,
        forward,
        hedge,
        inspect,
        morning,
        price,
        risk,
        run,
        simulate,
        sweep,
    )
    from backtest.contracts.instruments import Cds, Tranche
    from backtest.contracts.pool import Pool
    from backtest.engine.view.ahead import Ahead
    from backtest.engine.view.copula import CopulaView, Sensitivity
    from backtest.engine.view.events import (
        Coupon,
        Default,
        Event,
        Maturity,
        Rebalance,
        SpreadMove,
        Start,
    )
    from backtest.engine.view.exposures import Exposures
    from backtest.engine.view.market import Market
    from backtest.engine.view.strategy import Strategy, Target
    from backtest.errors import BacktestWarning, InputError, StrategyError
    from backtest.models.custom.protocol import CustomWorld, LossLaw, Shock, WorldPaths, WorldState
    from backtest.models.shocks import Kind
    from backtest.reports.results import Results
    from backtest.scenario.public import Scenario, load
    from backtest.workflows.backtests.simulating import Simulated
    from backtest.workflows.inspection import Inspection

# Imported on first use, so that the command line answers before numba and polars have loaded.
_MODULES = {
    "api": "calibrate forward hedge inspect morning price risk run simulate sweep",
    "contracts.instruments": "Cds Tranche",
    "contracts.pool": "Pool",
    "engine.view.ahead": "Ahead",
    "engine.view.copula": "CopulaView Sensitivity",
    "engine.view.events": "Coupon Default Event Maturity Rebalance SpreadMove Start",
    "engine.view.exposures": "Exposures",
    "engine.view.market": "Market",
    "engine.view.strategy": "Strategy Target",
    "errors": "BacktestWarning InputError StrategyError",
    "models.custom.protocol": "CustomWorld LossLaw Shock WorldPaths WorldState",
    "models.shocks": "Kind",
    "reports.results": "Results",
    "scenario.public": "Scenario load",
    "workflows.inspection": "Inspection",
    "workflows.backtests.simulating": "Simulated",
}

__all__ = [
    "Ahead",
    "BacktestWarning",
    "Cds",
    "CopulaView",
    "Coupon",
    "CustomWorld",
    "Default",
    "Event",
    "Exposures",
    "InputError",
    "Inspection",
    "Kind",
    "LossLaw",
    "Market",
    "Maturity",
    "Pool",
    "Rebalance",
    "Results",
    "Scenario",
    "Sensitivity",
    "Shock",
    "Simulated",
    "SpreadMove",
    "Start",
    "Strategy",
    "StrategyError",
    "Target",
    "Tranche",
    "WorldPaths",
    "WorldState",
    "calibrate",
    "forward",
    "hedge",
    "inspect",
    "load",
    "morning",
    "price",
    "risk",
    "run",
    "simulate",
    "sweep",
]


if not TYPE_CHECKING:  # or a checker would accept any misspelt name

    def __getattr__(name: str) -> Any:
        for module, names in _MODULES.items():
            if name in names.split():
                return getattr(import_module(f"backtest.{module}"), name)
        raise AttributeError(f"module 'backtest' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
