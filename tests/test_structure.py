"""What keeps the code open to a newcomer."""

import ast
import inspect
import re
import tomllib

from helpers import ROOT

import backtest


def test_every_public_method_has_a_docstring():
    for name in backtest.__all__:
        for member in ast.parse(inspect.getsource(getattr(backtest, name))).body[0].body:
            if isinstance(member, ast.FunctionDef) and not member.name.startswith("_"):
                assert ast.get_docstring(member), f"{name}.{member.name}"


def test_every_package_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {
        ".".join(path.parent.relative_to(ROOT).parts)
        for folder in ("backtest", "reports", "scenarios", "strategies")
        for path in (ROOT / folder).rglob("__init__.py")
    }
    found = {name if name.startswith("backtest") else f"backtest.{name}" for name in found}
    assert set(listed) == found


def test_the_engine_names_no_kind_of_world_or_strategy():
    kinds = re.compile(r"import .*\b\w+World\b|from backtest\.strategies")
    for path in (ROOT / "backtest/engine").rglob("*.py"):
        assert not kinds.search(path.read_text("utf-8")), path.name
