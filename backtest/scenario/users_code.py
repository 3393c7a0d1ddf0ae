"""This module loads the code that a scenario names by file or entry point.

Naming a file runs it.
"""

import hashlib
import inspect
import sys
import types
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeVar

from backtest.errors import InputError
from backtest.inputs.limits import MOST_SCENARIO_BYTES
from backtest.inputs.text import beside, decode, read_bytes
from backtest.inputs.values import file_of, installed, nearest, plain

Made = TypeVar("Made")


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


def find(folder: Path, kind: str, group: str, what: str = "class") -> object:
    """Return the object that `kind` names.

    `kind` is "file.py:name", with the file in `folder`, or an entry point of the `group`.
    """
    if (named := file_of(kind)) is not None:
        file, name = named
        members = vars(_module(beside(folder, file)))
        if name not in members:
            known = [key for key, member in members.items() if callable(member)]
            raise InputError(f"{file} has no {what} {name!r}; {nearest(name, known)}")
        return members[name]
    if plain(kind) not in installed(group):
        hint = 'write it as "file.py:Class"' if ".py" in kind else nearest(kind, installed(group))
        raise InputError(f"kind {kind!r} is not known; {hint}")
    return installed(group)[plain(kind)].load()


def construct(make: Callable[..., Made], kind: str, options: Mapping[str, object]) -> Made:
    """Call `make` with the `options`, which must be just those that it takes."""
    accepted = inspect.signature(make).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values()):
        for key in options.keys() - accepted.keys():
            raise InputError(f"{key} does not apply to {kind}")
    for key, parameter in accepted.items():
        is_named = parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
        if is_named and parameter.default is parameter.empty and key not in options:
            raise InputError(f"{kind} needs {key}")
    try:
        return make(**options)
    except Exception as error:
        raise InputError(f"making {kind} raised {type(error).__name__}: {error}") from error
