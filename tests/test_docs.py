"""The manual's files, commands and programs, run page by page on fewer paths."""

import re
import shlex
from pathlib import Path

import made_up_reports
import pytest
from helpers import ROOT

import backtest

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)(?: (file|append)=(\S+))?\n(.*?)^```", re.MULTILINE | re.DOTALL)


def blocks(page):
    found = BLOCK.findall(page.read_text("utf-8"))
    return [each for each in found if each[1] or each[0] in ("sh", "python")]


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.stem)
def test_examples(page, cli, monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    made_up_reports.six_weeks()  # in the place of those that a reader would download
    for language, action, name, text in blocks(page):
        if action:
            with Path(name).open("a", encoding="utf-8") as file:
                file.write(text)
        elif language == "python":
            exec(text, {})
        else:
            for line in text.splitlines():
                program, command, *rest = shlex.split(line, comments=True)
                if command in ("run", "sweep"):
                    is_random = backtest.load(rest[0]).to_dict()["model"]["kind"] != "history"
                    rest += ["--set", "simulation.paths=50"] * is_random
                    rest += ["--no-report"] * (command == "run")  # tests/reports draws
                outcome = cli(command, *rest)
                assert (program, outcome.status) == ("backtest", 0), outcome.err


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links(page):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.is_file()
        assert not anchor or f"# {anchor.replace('-', ' ')}\n" in target.read_text(
            "utf-8"
        ).lower().translate(str.maketrans("-", " ", "'?&`[]"))
