"""What keeps the code open to a newcomer."""

import ast
import inspect

import backtest


def test_every_public_method_has_a_docstring():
    for name in backtest.__all__:
        for member in ast.parse(inspect.getsource(getattr(backtest, name))).body[0].body:
            if isinstance(member, ast.FunctionDef) and not member.name.startswith("_"):
                assert ast.get_docstring(member), f"{name}.{member.name}"
