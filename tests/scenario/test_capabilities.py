"""A kind of world says, before any is built, what its worlds can do."""

import inspect
import subprocess
import sys

import pytest

from backtest.models import capabilities
from backtest.scenario.public import document_of
from backtest.scenario.setup import Setup

CAPABILITIES = [
    each
    for _, each in inspect.getmembers(capabilities, inspect.isclass)
    if each.__module__ == capabilities.__name__ and not issubclass(each, tuple)
]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["contagion-low", "itraxx-2025", "common-shock", "cir", "copula-desk", "history"]
)
def test_a_kind_declares_what_its_world_can_do(name):
    setup = Setup.of(document_of(name))
    declared = {each for each in CAPABILITIES if setup.spec.world.can(each)}
    assert declared
    assert declared == {each for each in CAPABILITIES if setup.world.can(each)}


def test_kinds_are_asked_without_numpy():
    code = "import sys, backtest.scenario.world_kinds; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
