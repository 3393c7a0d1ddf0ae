import os
import re
import shutil
import subprocess
from html import escape, unescape
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from helpers import small
from matplotlib.text import Text
from pytest import approx

import backtest
from backtest.reports import cells, verdict
from backtest.store.run import SavedRun

HOSTILE = ["<script>document.title='run'</script>", "=1+1", "$x_$[bold]\x1b[31m"]
PROBE = """<iframe src="report.html" style="width: {}px" onload="
const page = this.contentDocument, root = page.documentElement;
const drawn = [...page.images].filter(each => each.naturalWidth > 0).length;
document.body.textContent = ['found', root.scrollWidth - root.clientWidth, page.scripts.length,
  page.images.length, drawn, page.querySelector('h1').textContent].join('|')"></iframe>"""


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    hedges = zip(("vod", "unhedged", "spread-delta"), HOSTILE, strict=True)
    strategies = [{"kind": kind, "name": name} for kind, name in hedges]
    scenario = small(title=HOSTILE[0], strategy=strategies, tranche__1__name="$a^$")
    scenario = scenario.set({"simulation.paths": 4000, "model.lambda0": 3})
    return backtest.run(scenario, tmp_path_factory.mktemp("run"))


def text_of(markup):
    return " ".join(unescape(re.sub("<[^>]*>", " ", markup)).split())


def test_the_tables_of_the_page_hold_the_saved_figures(results):
    page = text_of((results.folder / "report.html").read_text("utf-8"))
    first = results.summary.row(0, named=True)
    best = results.summary.filter(tranche=first["tranche"]).sort("rmse")["strategy"][0]
    pair = results.table("pairs").filter(tranche=first["tranche"], strategy=best).row(0, named=True)
    for name in ("downside_rms", "var_95", "worst", "mean_spread", "mean_default", "mean_carry"):
        assert f" {cells.percent(first[name])} " in page
    figures = (cells.percent(pair[name]) for name in ("rmse_difference", "low_95", "high_95"))
    assert " ".join(figures) in page
    compared = page.partition("Is the gap beyond noise?")[2].partition("Tails")[0]
    assert (
        len(re.findall(r"\.\d+%", compared)) == 3 * 2 * 2
    )  # each tranche's best against the two others
    assert "ES 95% VaR 99% ES 99% worst effective paths expected paths needed" in page


def test_the_figures_draw_the_saved_figures_in_percent(results):
    figures, tranche = results.figures(), results.summary["tranche"][0]
    first = results.summary.filter(strategy=HOSTILE[0])
    rows = results.summary.filter(tranche=tranche)
    dots, predicted = figures["comparison"].axes[0].lines[:2]
    assert dots.get_ydata() == approx(100 * first["rmse"].to_numpy())
    assert predicted.get_ydata() == approx(100 * first["predicted_rmse"].to_numpy())
    bar = figures["comparison"].axes[0].collections[0].get_segments()[0]
    assert bar[1, 1] - bar[0, 1] == approx(2 * 196.06 * first["rmse_se"][0], rel=1e-3)
    ends = [np.asarray(line.get_ydata())[-1] for line in figures["tracking_error"].axes[0].lines]
    assert ends == approx(100 * rows["rmse"].to_numpy())
    points = np.array([line.get_xydata()[0] for line in figures["cost_and_risk"].axes[0].lines])
    assert points == approx(rows.select("turnover", 100 * pl.col("rmse")).to_numpy())
    for cause, bars in zip(
        ("spread", "default"), figures["attribution"].axes[0].collections, strict=False
    ):
        lengths = [end[0] - start[0] for start, end in bars.get_segments()]
        assert lengths == approx(100 * rows[f"risk_{cause}"].to_numpy())
    by_count = results.table("by_defaults").filter(tranche=tranche, strategy=HOSTILE[1])
    drawn = figures["by_defaults"].axes[0].lines[1].get_xydata()[:3]
    assert drawn == approx(by_count.select("defaults", 100 * pl.col("rmse")).to_numpy()[:3])
    errors = 100 * results.paths.filter(tranche=tranche, strategy=HOSTILE[1])["error"].to_numpy()
    worst = SavedRun.open(results.folder).about["stories"][0]["path"]
    story = results.table("stories").filter(path=worst, tranche=tranche, strategy=HOSTILE[0])
    spread, defaults, position, gains = (
        axes.lines[0].get_ydata() for axes in figures["story"].axes
    )
    assert np.asarray(spread)[:4] == approx(1e4 * story["index_spread"][:4].to_numpy())
    assert list(defaults) == story["defaults"].to_list()
    assert list(position) == approx(story["position"][:-1].to_list())
    assert list(gains) == approx((100 * story["error"]).to_list())
    (low, _), (high, _) = figures["distributions"].axes[0].collections[-2].get_segments()[1]
    inside = ((low <= errors) & (errors <= high)).mean()
    assert (errors < low).mean() <= 0.05 >= (errors > high).mean()
    assert inside < 0.99


def test_the_page_opens_with_the_answer_and_needs_nothing_else(results):
    page = (results.folder / "report.html").read_text("utf-8")
    best = results.summary.filter(tranche="10-30%").sort("rmse").row(0, named=True)
    top = page[: page.index("<main>")]
    assert f"{100 * best['rmse']:.3g}" in top
    for finding in verdict.findings(SavedRun.open(results.folder)):  # held by test_verdict.py
        assert finding in text_of(top)
    assert {link[:5] for link in re.findall(r'(?:src|href)="([^"]*)', page)} == {"data:"}
    for name in results.figures():
        assert (results.folder / f"figures/{name}.pdf").read_bytes().startswith(b"%PDF")


def test_names_stay_text_in_the_page_the_csv_and_the_plots(results):
    page = (results.folder / "report.html").read_text("utf-8")
    assert "<script" not in page
    assert escape("<script>") in page
    assert pl.read_csv(results.folder / "summary.csv")["strategy"][1] == "'=1+1"
    assert results.summary["strategy"][:3].to_list() == HOSTILE
    texts = [t for figure in results.figures().values() for t in figure.findobj(Text)]
    dollars = [text for text in texts if "$" in text.get_text()]
    assert dollars
    assert not any(text.get_parse_math() for text in dollars)


def test_names_stay_text_in_the_terminal(results, cli):
    out = cli("hedge", results.folder / "resolved.toml").out
    assert "$x_$[bold]" in out
    assert "\x1b" not in out


@pytest.mark.parametrize("width", [390, 1366])
def test_the_page_in_a_browser(results, width):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        pytest.skip("Chromium is not installed")
    shutil.copy(results.folder / "report.html", ".")
    Path("probe.html").write_text(PROBE.format(width))
    flags = ["--headless", "--allow-file-access-from-files", "--dump-dom"]
    flags += ["--disable-background-networking", "--disable-gpu", "--user-data-dir=profile"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:  # or it will not start
        flags.append("--no-sandbox")
    words = [browser, *flags, Path("probe.html").resolve().as_uri()]
    shown = subprocess.run(words, capture_output=True, text=True, timeout=120, check=True).stdout
    overflow, scripts, images, drawn, headline = shown.split("found|")[1].split("|")
    assert (overflow, scripts) == ("0", "0")
    assert images == drawn == str(len(results.figures()))
    assert unescape(headline).startswith(verdict.headline(SavedRun.open(results.folder)))


def test_a_report_is_drawn_again_from_the_saved_tables_alone(results, cli):
    shutil.copytree(results.folder, "copy")
    shutil.rmtree("copy/figures")
    Path("copy/report.html").unlink()
    Path("copy/resolved.toml").unlink()
    assert cli("report", "copy").status == 0
    assert Path("copy/report.html").read_bytes() == (results.folder / "report.html").read_bytes()


def test_the_resolved_scenario_gives_the_same_run(results):
    assert backtest.run(results.folder / "resolved.toml").summary.equals(results.summary)


@pytest.mark.filterwarnings("error:Data has no positive")
def test_a_tranche_that_nothing_can_reach_is_drawn_without_complaint():
    scenario = small(model__lambda0=0, model__lambda1=0)
    assert backtest.run(scenario, "out").summary["rmse"].max() < 1e-12
    assert Path("out/figures/distributions.png").exists()


def test_a_story_without_defaults_has_no_panel_for_them():
    quiet = small(simulation__paths=2, model__lambda0=1e-9)
    titles = [axes.get_title("left") for axes in backtest.run(quiet).figures()["story"].axes]
    assert [each.split()[0] for each in titles] == ["Index", "Hedge,", "Hedged"]
    assert not any(each.endswith("…") for each in titles)
