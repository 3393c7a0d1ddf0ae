import os
import sys
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before numpy loads; the cores run tests

import hypothesis
import pytest
import tomli_w

from backtest.cli.main import main

pytest.register_assert_rewrite("helpers")
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("COLUMNS", raising=False)


@pytest.fixture
def cli(monkeypatch, capsys):
    """The `backtest` command, in this process."""

    def call(*words):
        monkeypatch.setattr(sys, "argv", ["backtest", *map(str, words)])
        with pytest.raises(SystemExit) as stopped:
            main()
        return Outcome(stopped.value.code, *capsys.readouterr())

    return call


@pytest.fixture
def saved(tmp_path):
    """Write a scenario to a file."""

    def save(scenario, name="scenario.toml"):
        (tmp_path / name).write_text(tomli_w.dumps(scenario.to_dict()), encoding="utf-8")
        return tmp_path / name

    return save
