"""Warnings are shown by their weight, whatever their words. All the data here is made up."""

import json
import shutil
from pathlib import Path

import pytest
from helpers import changed, kinds

import backtest
from backtest.cli import output
from backtest.notes import Note, Topic, bearing_on_answer
from backtest.store.manifest import SweepManifest, read_manifest

SAVED = Path(__file__).parent / "format-1"
REF = "has a reference far from the index"
LAYOUT = ("is not UTF-8", "which has no header")
UNUSED = "did not use the column(s) Dealer"


@pytest.fixture
def ref_at_twice_the_index(saved):
    """Save a history whose file also needs two notes on its layout, and has a spare column."""
    rows = [f"2024-05-{day},60,120,30%,Société,x" for day in (13, 14, 15)]
    text = "\n".join(["Date,Index,Ref,0-3 upfront,Dealer,", *rows])
    Path("quotes.csv").write_bytes(text.encode("cp1252"))
    data = {
        "pool": {"size": 100},
        "model": {"kind": "history", "quotes": {"file": "quotes.csv"}, "correlation": 0.3},
        "tranche": [{"attach": 0, "detach": 0.03, "coupon": 0.01, "maturity": 5}],
        "strategy": kinds("unhedged"),
    }
    return saved(changed(data))


def first_screen(page):
    """Return the warnings that a page shows without a click."""
    return Path(page).read_text("utf-8").split("<aside>")[1].split("</ul>")[0]


def with_manifest(folder, **keys):
    shutil.copytree(SAVED, folder)
    file = Path(folder, "run.json")
    file.write_text(json.dumps(json.loads(file.read_text()) | keys))
    return Path(folder)


@pytest.mark.slow
def test_a_ref_at_twice_the_index_is_among_the_first_and_layout_is_folded(
    cli, ref_at_twice_the_index
):
    status, _, err = cli("run", ref_at_twice_the_index, "--out", "out")
    assert status == 0
    lines = [line for line in err.splitlines() if line.startswith("warning:")]
    assert REF in "".join(lines[:2])
    assert [line for line in lines if any(words in line for words in LAYOUT)] == lines[-1:]
    assert all(words in lines[-1] for words in LAYOUT)
    assert UNUSED in "".join(lines[:-1])  # it may have been meant to count

    assert cli("report", "out", with_manifest("old"), "--out", "both").status == 0
    for page in ("out/report.html", "both/report.html"):
        assert REF in first_screen(page)
        before, detail = Path(page).read_text("utf-8").split("How the files were read")
        assert all(words in detail and words not in before for words in LAYOUT)
    fragment = cli("report", "out", "--format", "markdown").out
    assert REF in "".join(fragment.split("## Warnings\n\n")[1].splitlines()[:2])

    warnings = backtest.Results("out").warnings
    assert json.loads(Path("out/run.json").read_text())["warnings"] == warnings
    inspected = cli("inspect", "quotes.csv").err.splitlines()
    for sentences in (warnings, inspected):
        assert sum(any(words in each for words in LAYOUT) for each in sentences) == 2


def test_the_terminal_goes_by_topic_and_not_by_words(capsys):
    output.warn(
        [
            Note(Topic.FILE_LAYOUT, "Took a sheet."),
            Note(Topic.METHOD, "Scaled."),
            Note(Topic.FILE_LAYOUT, "Skipped a title."),
            Note(Topic.SUSPECT_QUOTE, "a.csv: odd."),
        ]
    )
    assert capsys.readouterr().err.splitlines() == [
        "warning: a.csv: odd.",
        "warning: Scaled.",
        "warning: Took a sheet. Skipped a title.",
    ]


def test_many_notes_on_one_topic_do_not_hide_another():
    doubts = [Note(Topic.DOUBT, f"Cell {number} is thin.") for number in range(20)]
    guess, quote = Note(Topic.ASSUMPTION, "Took bp."), Note(Topic.SUSPECT_QUOTE, "Odd.")
    assert bearing_on_answer([guess, *doubts, quote]) == [doubts[0], quote, *doubts[1:], guess]


def test_old_warnings_are_unsorted_unless_they_were_cautions():
    folder = with_manifest("old", warnings=["a.csv: odd.", "Thin."], cautions=["Thin."])
    manifest = read_manifest(folder)
    assert manifest.notes == (Note(Topic.UNSORTED, "a.csv: odd."), Note(Topic.DOUBT, "Thin."))
    again = json.loads(manifest.encoded())
    assert again["cautions"] == ["Thin."]
    assert set(again) >= set(json.loads((folder / "run.json").read_text()))


@pytest.mark.parametrize("kind", ["sweep", "risk"])
def test_the_other_folders_of_the_first_release_open(kind):
    saved = {"format_version": 1, "kind": kind, "title": "T", "versions": {}, "files": []}
    saved |= {"warnings": ["Thin."], "keys": ["market.rate"]}
    Path("run.json").write_text(json.dumps(saved))
    manifest = read_manifest(Path())
    assert manifest.warnings == ["Thin."]
    assert isinstance(manifest, SweepManifest) == (kind == "sweep")


def test_a_damaged_key_is_named():
    with pytest.raises(backtest.InputError, match="is damaged: paths"):
        backtest.Results(with_manifest("old", paths="many"))
