"""Results in a notebook, in a paper, and beside a user's own figures."""

from pathlib import Path

import matplotlib
import pytest
from helpers import ROOT, python, small
from jupyter_client.manager import run_kernel

import backtest

CELL = """
import sys; sys.path.insert(0, {tests!r})
import backtest, helpers
from backtest.reports import progress
progress._QUIET_SECONDS = 0
backtest.run(helpers.small())
"""


@pytest.mark.slow
def test_a_notebook_shows_progress_and_then_the_summary_and_figure():
    shown = []

    def note(message):
        shown.append(message["content"].get("data", {}).get("text/html", ""))

    with run_kernel() as kernel:
        cell = CELL.format(tests=str(ROOT / "tests"))
        reply = kernel.execute_interactive(cell, output_hook=note, timeout=240)
    assert reply["content"]["status"] == "ok"
    *bars, result = filter(None, shown)
    assert "<progress value=" in bars[0]
    assert result.startswith("<h3>")
    assert "contagion world, 20 names, 400 paths" in result
    assert "data:image/png;base64,iVBOR" in result
    assert f"<td>{100 * backtest.run(small()).summary['rmse'][0]:.3g}% ±" in result


def test_tables_for_a_paper(cli, saved):
    file = saved(small(**{"tranche.1.name": "a_b|&"}))
    spread = 1e4 * backtest.price(file)["par_spread"][0]
    markdown = cli("price", file, "--format", "markdown").out.splitlines()
    assert markdown[1] == "|:--|--:|--:|--:|"
    assert markdown[2].startswith(rf"| a\_b\|& | {spread:,.2f} bp |")
    latex = cli("price", file, "--format", "latex").out.splitlines()
    assert (latex[0], latex[-1]) == (r"\begin{tabular}{lrrr}", r"\end{tabular}")
    assert latex[4].startswith(rf"a\_b\textbar{{}}\& & {spread:,.2f} bp & ")
    assert latex[4].endswith(r"\% & 500.00 bp \\")


def test_a_users_style_does_not_leak_in():
    results = backtest.run(small())
    plain = results._repr_html_()
    theirs = {"axes.facecolor": "black", "font.family": "serif", "savefig.bbox": "tight"}
    with matplotlib.rc_context(theirs):
        assert results._repr_html_() == plain


@pytest.mark.slow
def test_a_second_process_draws_the_same_figures(saved):
    file = saved(small())
    assert python("-m", "backtest", "run", file, "--out", "two").returncode == 0
    backtest.run(file, "one")
    one, two = (sorted(Path(each).glob("figures/*.png")) for each in ("one", "two"))
    assert len(one) > 5
    assert [each.read_bytes() for each in one] == [each.read_bytes() for each in two]
