"""Finding and making the strategy that a scenario names."""

import inspect
from collections.abc import Mapping

from backtest.engine.view.strategy import Strategy
from backtest.errors import InputError
from backtest.inputs.values import file_of, plain
from backtest.scenario import users_code
from backtest.scenario.document import Document
from backtest.scenario.hedge_schema import StrategyKeys

ENTRY_POINTS = "backtest.strategies"
_OPTIONS = (
    "correlation",
    "correlation_slope",
    "mapping",
    "extrapolation",
    "window",
    "risk_aversion",
)


def make(scenario: Document, spec: StrategyKeys, passed: Mapping[str, Strategy]) -> Strategy:
    given = spec.given(*_OPTIONS)
    options = {key: getattr(spec, key) for key in given} | spec.options
    chosen = (
        passed[spec.kind]
        if spec.kind in passed
        else users_code.find(scenario.folder, spec.kind, ENTRY_POINTS)
    )
    if isinstance(chosen, Strategy):
        for key in options:
            raise InputError(f"{key} does not apply to a strategy that is already made")
        return chosen
    if not (inspect.isclass(chosen) and issubclass(chosen, Strategy)):
        raise InputError(f"{spec.kind} is not a subclass of backtest.Strategy")
    return users_code.construct(chosen, spec.kind, options)


def label_of(spec: StrategyKeys, passed: Mapping[str, Strategy]) -> str:
    if spec.name is not None or spec.kind in passed:
        return spec.name or spec.kind
    named = file_of(spec.kind)
    return plain(spec.kind) if named is None else named[1]
