"""The terminal gives the answer once, and a comparison opens with what differs."""

import pytest
from helpers import ROOT, changed, kinds

import backtest
from backtest.cli import output
from backtest.notes import Note, Topic
from backtest.reports import terminal
from backtest.reports.pages import comparison
from backtest.scenario.document import bundled, read
from backtest.scenario.setup import Setup
from backtest.store.run import SavedRun

SCENARIO = {
    "pool": {"file": str(ROOT / "scenarios/made-up-history.csv"), "unit": "bp", "tenor": 5},
    "model": {"kind": "history", "correlation": 0.3, "end": "2024-04-05"},
    "tranche": [{"attach": 0, "detach": 0.03, "maturity": 5, "notional": 10_000_000}],
    "strategy": kinds("copula-delta"),
}


def saved(folder, **keys):
    backtest.run(changed(SCENARIO, **keys), out=folder)
    return SavedRun.open(folder)


def test_counts_of_modelled_marks_share_a_line(capsys):
    notes = [Note(Topic.MODELLED_MARK, f"{n}.", gist="Modelled", item=f"{n} on 3") for n in "AB"]
    output.warn([*notes, Note(Topic.MODELLED_MARK, "Alone.", gist="Other", item="C")])
    assert capsys.readouterr().err == "warning: Modelled: A on 3; B on 3.\nwarning: Alone.\n"


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in bundled() if read(name).files])
def test_a_bundled_example_has_no_warning_about_its_files(name):
    setup = Setup.of(read(name))
    assert setup.desk.tranches
    topics = (Topic.FILE_LAYOUT, Topic.SUSPECT_QUOTE, Topic.ASSUMPTION, Topic.BOOKING)
    assert [note for note in setup.notes if note.source or note.topic in topics] == []


@pytest.mark.slow
def test_money_is_printed_once_and_a_comparison_opens_with_the_setting(tmp_path, capsys):
    runs = [saved(tmp_path / "a"), saved(tmp_path / "deep/b", model__correlation=0.5)]
    terminal.comparison(runs[0])
    summary = capsys.readouterr().out.split("Evidence")[0]
    assert sum(line.startswith("0-3%") for line in summary.splitlines()) == 1
    settings, effect, *_ = comparison.report(runs, comparison.table(runs)).findings
    assert settings == "The runs differ in one setting: model.correlation is 0.3 in a and 0.5 in b."
    was, now = (round(1e7 * run.summary["mean"][0]) for run in runs)
    assert f"its P&L goes from {was:,} to {now:,}" in effect
