"""A run saved in format version 1 must open, whole, in every release."""

import json
import shutil
from pathlib import Path

import pytest
from pytest import approx

import backtest

SAVED = Path(__file__).parent / "format-1"
MORE = SAVED.with_name("format-1-more")  # with books, exact errors and a P&L explain


@pytest.fixture(autouse=True)
def copy(own_folder):
    shutil.copytree(SAVED, "old")


def test_every_table_opens_and_the_scenario_still_gives_it():
    old, new = backtest.Results("old"), backtest.run("old/resolved.toml")
    assert set(old.tables) == {path.stem for path in SAVED.glob("*.parquet")}
    for name in old.tables:
        assert old.table(name).schema.items() <= new.table(name).schema.items()
    assert new.paths["error"].to_list() == approx(old.paths["error"].to_list(), abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "figure"), [("exact", "cost_and_risk"), ("history", "waterfall")])
def test_runs_with_more_tables_open_repeat_and_draw_what_they_have(cli, name, figure):
    folder = shutil.copytree(MORE, Path("more")) / name
    old, new = backtest.Results(folder), backtest.run(folder / "resolved.toml")
    assert set(old.tables) == {path.stem for path in folder.glob("*.parquet")}
    for table in old.tables:
        assert old.table(table).schema.items() <= new.table(table).schema.items()
    assert new.paths["error"].to_list() == approx(old.paths["error"].to_list(), abs=1e-8)
    assert cli("report", folder).status == 0
    assert (folder / "figures" / f"{figure}.png").exists()
    assert cli("report", folder, "--format", "latex").status == 0


@pytest.mark.slow
def test_it_is_drawn_and_compared_with_another(cli):
    assert cli("report", "old").status == 0
    assert "the least risk, an RMS error" in Path("old/report.html").read_text("utf-8")
    shutil.copytree(SAVED, "other")
    assert cli("report", "old", "other", "--out", "both").status == 0
    assert "old against other" in Path("both/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("change", "message"),
    [({"format_version": 99}, "has format version 99"), ({"files": ["../x"]}, "is damaged")],
)
def test_a_later_format_or_a_damaged_manifest_is_refused(cli, change, message):
    manifest = Path("old/run.json")
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | change))
    status, _, err = cli("report", "old")
    assert status == 2
    assert message in err
