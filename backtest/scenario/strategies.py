"""Finding and making the strategy that a scenario names."""

import hashlib
import inspect
import sys
import types
from collections.abc import Mapping
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from backtest.engine.view.strategy import Strategy
from backtest.errors import InputError
from backtest.inputs.text import decode, read_bytes
from backtest.inputs.values import nearest, plain
from backtest.limits import MOST_SCENARIO_BYTES
from backtest.scenario import schema
from backtest.scenario.document import Document, file_of


@cache
def installed() -> dict[str, metadata.EntryPoint]:
    return {entry.name: entry for entry in metadata.entry_points(group="backtest.strategies")}


def _module(path: Path) -> types.ModuleType:
    """Run a user's file under a name of its own, so that it shadows no installed module."""
    source = decode(read_bytes(path, MOST_SCENARIO_BYTES), path)[0]
    name = "backtest_user_" + hashlib.sha256(f"{path}\n{source}".encode()).hexdigest()[:16]
    if name not in sys.modules:
        module = sys.modules[name] = types.ModuleType(name)
        module.__file__ = str(path)
        try:
            exec(compile(source, str(path), "exec"), vars(module))
        except Exception as error:
            del sys.modules[name]
            raise InputError(
                f"running {path.name} raised {type(error).__name__}: {error}"
            ) from error
    return sys.modules[name]


def _class(scenario: Document, kind: str) -> Any:
    if (named := file_of(kind)) is not None:
        members = vars(_module(scenario.path(named[0])))
        if named[1] not in members:
            classes = [name for name, each in members.items() if inspect.isclass(each)]
            raise InputError(f"{named[0]} has no class {named[1]!r}; {nearest(named[1], classes)}")
        return members[named[1]]
    if plain(kind) not in installed():
        hint = 'write it as "file.py:Class"' if ".py" in kind else nearest(kind, installed())
        raise InputError(f"kind {kind!r} is not known; {hint}")
    return installed()[plain(kind)].load()


def make(scenario: Document, spec: schema.StrategyKeys, passed: Mapping[str, Strategy]) -> Strategy:
    given = spec.given("correlation", "correlation_slope", "window", "risk_aversion")
    options = {key: getattr(spec, key) for key in given} | spec.options
    found = passed[spec.kind] if spec.kind in passed else _class(scenario, spec.kind)
    if isinstance(found, Strategy):
        for key in options:
            raise InputError(f"{key} does not apply to a strategy that is already made")
        return found
    if not (inspect.isclass(found) and issubclass(found, Strategy)):
        raise InputError(f"{spec.kind} is not a subclass of backtest.Strategy")
    accepted = inspect.signature(found).parameters
    if not any(each.kind is each.VAR_KEYWORD for each in accepted.values()):
        for key in options.keys() - accepted.keys():
            raise InputError(f"{key} does not apply to {spec.kind}")
    for key, each in accepted.items():
        is_named = each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)
        if is_named and each.default is each.empty and key not in options:
            raise InputError(f"{spec.kind} needs {key}")
    try:
        return found(**options)
    except Exception as error:
        raise InputError(f"making {spec.kind} raised {type(error).__name__}: {error}") from error


def label_of(spec: schema.StrategyKeys, passed: Mapping[str, Strategy]) -> str:
    if spec.name is not None or spec.kind in passed:
        return spec.name or spec.kind
    named = file_of(spec.kind)
    return plain(spec.kind) if named is None else named[1]
