"""Digests of code: of the whole package, and of all that goes into one kernel."""

import hashlib
import inspect
import re
from collections.abc import Callable, Iterator
from enum import EnumType
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

_PACKAGE = __name__.partition(".")[0]
_INSTALLED_INSIDE = ("reports", "strategies")
_EXTENDS_NUMBA = re.compile(rb"^@(intrinsic|overload)", re.MULTILINE)


@cache
def _source(file: str | Path) -> bytes:
    return Path(file).read_bytes().replace(b"\r\n", b"\n")


@cache
def code_digest() -> str:
    """It tells two builds apart, wherever and however each is installed."""
    files = {}
    for name in (_PACKAGE, *(f"{_PACKAGE}.{inner}" for inner in _INSTALLED_INSIDE)):
        spec = find_spec(name)
        assert spec is not None and spec.origin is not None
        folder = Path(spec.origin).parent
        for file in folder.rglob("*.py"):
            files["/".join([*name.split("."), *file.relative_to(folder).parts])] = file
    digest = hashlib.sha256()
    for name in sorted(files):
        digest.update(name.encode() + hashlib.sha256(_source(files[name])).digest())
    return digest.hexdigest()


def kernel_digest(function: Callable[..., Any]) -> str:
    """Of its own code, and of the functions and constants that are compiled into it."""
    digest = hashlib.sha256(_source(Path(__file__).with_name("compiled.py")))
    for piece in _pieces(function, seen=set()):
        digest.update(hashlib.sha256(piece).digest())
    return digest.hexdigest()


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _pieces(value: Any, seen: set[Any]) -> Iterator[bytes]:
    """Other packages' code is left out: numba keys its cache on its own version."""
    options = getattr(value, "targetoptions", None)
    value = getattr(value, "py_func", None) or getattr(value, "_defn", value)
    if isinstance(value, EnumType):
        yield repr(list(value)).encode()
    elif isinstance(value, type):
        yield repr(getattr(value, "_fields", value.__name__)).encode()
    elif isinstance(value, FunctionType):
        if value not in seen and value.__module__.partition(".")[0] == _PACKAGE:
            seen.add(value)
            yield repr(options).encode()
            yield from _of_function(value, seen)
    elif hasattr(value, "tobytes"):
        yield value.tobytes()
    elif isinstance(value, tuple):
        for member in value:
            yield from _pieces(member, seen)
    elif isinstance(value, int | float | str | None):
        yield repr(value).encode()


def _of_function(function: FunctionType, seen: set[Any]) -> Iterator[bytes]:
    source = _source(inspect.getfile(function))
    if _EXTENDS_NUMBA.search(source):  # whose operators are registered, and never named
        yield source
        return
    names: list[str] = []
    for code in _codes(function.__code__):
        constants = [one for one in code.co_consts if not isinstance(one, CodeType)]
        yield code.co_code + repr((constants, code.co_names)).encode()
        names += code.co_names
    cells = tuple(cell.cell_contents for cell in function.__closure__ or ())
    yield from _pieces((function.__defaults__, cells), seen)
    for name in dict.fromkeys(names):
        value = function.__globals__.get(name)
        if not isinstance(value, ModuleType):
            yield from _pieces(value, seen)
        elif value.__name__.partition(".")[0] == _PACKAGE:
            for member in dict.fromkeys(names):
                yield from _pieces(getattr(value, member, None), seen)
