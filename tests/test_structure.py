"""What keeps the code open to a newcomer."""

import ast
import inspect
from collections import Counter

from helpers import ROOT

import backtest


def test_no_two_classes_share_a_name():
    folders = [ROOT / top for top in ("backtest", "reports", "strategies")]
    files = {file.resolve() for folder in folders for file in folder.rglob("*.py")}
    nodes = (node for file in files for node in ast.walk(ast.parse(file.read_text("utf-8"))))
    names = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert len(names) > 100
    assert [name for name, count in names.items() if count > 1] == []


def test_every_public_method_has_a_docstring():
    for name in backtest.__all__:
        for member in ast.parse(inspect.getsource(getattr(backtest, name))).body[0].body:
            if isinstance(member, ast.FunctionDef) and not member.name.startswith("_"):
                assert ast.get_docstring(member), f"{name}.{member.name}"
