import ast
import inspect
import json
import os
import shutil
from pathlib import Path

import polars as pl
import pytest
from helpers import ROOT, python, small

import backtest
from backtest.scenario.document import bundled

SUMMARY = "tranche strategy paths mean mean_se std rmse rmse_se predicted_rmse cost"


@pytest.mark.parametrize(
    ("command", "columns"),
    [
        ("price", "instrument par_spread upfront price"),
        ("hedge", "tranche strategy reference maturity ratio"),
    ],
)
def test_csv_and_json_stand_alone_and_unrounded(cli, saved, command, columns):
    file = saved(small())
    table = getattr(backtest, command)(file)
    assert table.columns[: len(columns.split())] == columns.split()
    assert json.loads(cli(command, file, "--format", "json").out) == table.to_dicts()
    text = cli(command, file, "--format", "csv").out
    assert pl.read_csv(text.encode(), schema=table.schema).equals(table)


@pytest.mark.slow
def test_run_writes_what_it_promises(cli, saved):
    status, out, err = cli("run", saved(small()), "--set", "simulation.paths=77")
    assert status == 0
    assert "77 paths" in out
    assert "report.html" in err
    folder = Path("results/scenario")
    assert pl.read_csv(folder / "summary.csv").columns[:10] == SUMMARY.split()
    assert len(pl.read_parquet(folder / "paths.parquet")) == 77 * 4
    assert len(pl.read_parquet(folder / "dates.parquet")) == 9 * 4
    resolved = (folder / "resolved.toml").read_text()
    assert "format_version = 1" in resolved
    assert "numba" in resolved


@pytest.mark.slow
def test_calibrate_writes_a_scenario_that_reprices_and_replaces_no_file(cli):
    status, out, _ = cli("calibrate", "itraxx", "--format", "csv")
    fit, again = pl.read_csv(out.encode()), backtest.price("itraxx-calibrated.toml")
    assert status == 0
    assert fit["relative_error"].abs().max() < 0.05
    assert [again["upfront"][0], *again["par_spread"][1:]] == pytest.approx(fit["model"].to_list())
    assert cli("calibrate", "itraxx", "--out", "itraxx-calibrated.toml").status == 2


@pytest.mark.slow
def test_calibrate_looks_for_its_side_files_before_it_fits(cli, saved):
    Path("itraxx-calibrated-losses.png").write_text("mine")
    status, _, err = cli("calibrate", saved(small()), "--out", "itraxx-calibrated.toml")
    assert status == 2  # this scenario has no quotes, which the fit would have said instead
    assert "itraxx-calibrated-losses.png exists" in err
    assert cli("calibrate", "itraxx").status == 0
    assert Path("itraxx-calibrated-2.toml").exists()
    assert Path("itraxx-calibrated-losses.png").read_text() == "mine"


@pytest.mark.slow
@pytest.mark.parametrize("name", bundled())
def test_each_bundled_scenario_is_listed_and_can_be_copied_out_and_hedged(cli, name):
    assert name in cli("examples").out
    assert cli("examples", name, "--out", "mine").status == 0
    assert backtest.hedge(f"mine/{name}.toml")["ratio"].abs().max() > 0.01
    Path(f"mine/{name}.toml").write_text("edited")
    assert cli("examples", name, "--out", "mine").status == 2


@pytest.mark.slow
def test_a_script_may_have_its_own_strategies_py(saved):
    Path("strategies.py").write_text(
        "import backtest\nclass Half(backtest.Strategy):\n    def target(self, market): return 0.5"
    )
    Path("script.py").write_text(
        "import backtest, strategies\n"
        "held = backtest.hedge('scenario.toml', strategies={'half': strategies.Half()})\n"
        "print(held['strategy'][:3].to_list(), held['ratio'][2])"
    )
    saved(small())
    assert python("script.py").stdout == "['unhedged', 'risk-minimizing', 'half'] 0.5\n"


@pytest.mark.slow
def test_kernels_are_cached_for_the_user_where_the_install_folder_cannot_be_written():
    """A file in the place of __pycache__ stops even the superuser."""
    shutil.copytree(
        ROOT / "backtest", "site/backtest", ignore=shutil.ignore_patterns("__pycache__")
    )
    Path("site/backtest/engine/step/__pycache__").touch()
    code = "import numpy; from backtest.engine.step.asking import _is_sane as f;"
    code += "f(numpy.ones((1, 1, 1))); print(len(f.stats.cache_hits))"
    variables = os.environ | {"XDG_CACHE_HOME": str(Path("cache").resolve())}
    variables.pop("NUMBA_CACHE_DIR", None)
    hits = [python("-c", code, cwd="site", env=variables).stdout for _ in range(2)]
    assert hits == ["0\n", "1\n"]


RELEASED = """BacktestWarning Coupon Default InputError Kind Market Maturity Rebalance Results
Scenario SpreadMove Start Strategy StrategyError Target calibrate hedge load price risk run sweep"""


def test_every_released_name_is_there_with_a_docstring_of_its_own():
    assert set(RELEASED.split()) <= set(backtest.__all__)
    for name in backtest.__all__:
        found = getattr(backtest, name)
        assert found.__name__ == name
        assert ast.get_docstring(ast.parse(inspect.getsource(found)).body[0]), name
    assert not hasattr(backtest, "nothing")


@pytest.mark.slow
def test_a_strategy_from_another_package_is_found_by_its_entry_point(saved):
    Path("their_hedges.py").write_text(
        "import backtest\nclass Fixed(backtest.Strategy):\n"
        "    def __init__(self, size): self.size = size\n"
        "    def target(self, market): return self.size"
    )
    (record := Path("their_hedges-1.0.dist-info")).mkdir()
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: their-hedges\nVersion: 1.0\n")
    (record / "entry_points.txt").write_text("[backtest.strategies]\nfixed = their_hedges:Fixed\n")
    file = saved(small(strategy=[{"kind": "fixed", "options": {"size": 1.25}}]))
    done = python("-m", "backtest", "hedge", file, "--format", "json")
    assert [(row["strategy"], row["ratio"]) for row in json.loads(done.stdout)] == [
        ("fixed", 1.25)
    ] * 2
