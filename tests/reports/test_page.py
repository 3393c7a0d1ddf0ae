import hashlib
import re
import shutil
import subprocess
import tomllib
from html import escape, unescape
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from helpers import small
from markdown_it import MarkdownIt
from matplotlib.text import Text
from pytest import approx

import backtest
from backtest.reports.findings import verdict
from backtest.reports.tables import cells
from backtest.store.run import SavedRun

HOSTILE = ["<script>document.title='run'</script>", "=1+1", "$x_$[bold]\x1b[31m"]


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    hedges = zip(("vod", "unhedged", "spread-delta"), HOSTILE, strict=True)
    strategies = [{"kind": kind, "name": name} for kind, name in hedges]
    scenario = small(title=HOSTILE[0], strategy=strategies, tranche__1__name="$a^$")
    scenario = scenario.set({"simulation.paths": 4000, "model.lambda0": 3})
    return backtest.run(scenario, tmp_path_factory.mktemp("run"))


def text_of(markup):
    return " ".join(unescape(re.sub("<[^>]*>", " ", markup)).split())


@pytest.mark.slow
def test_the_tables_of_the_page_hold_the_saved_figures(results):
    page = text_of((results.folder / "report.html").read_text("utf-8"))
    first = results.summary.row(0, named=True)
    best = results.summary.filter(tranche=first["tranche"]).sort("rmse")["strategy"][0]
    pair = results.table("pairs").filter(tranche=first["tranche"], strategy=best).row(0, named=True)
    for name in ("downside_rms", "var_95", "worst", "mean_spread", "mean_default", "mean_carry"):
        assert f" {cells.percent(first[name])} " in page
    figures = (cells.percent(pair[name]) for name in ("rmse_difference", "low_95", "high_95"))
    assert " ".join(figures) in page
    compared = page.partition("Is the gap beyond noise?")[2].partition("The worst path")[0]
    assert (
        len(re.findall(r"\.\d+%", compared)) == 3 * 2 * 2
    )  # each tranche's best against the two others
    assert "ES 95% VaR 99% ES 99% worst" in page
    assert "effective paths expected paths needed" in page


@pytest.mark.slow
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
    worst = SavedRun.open(results.folder).manifest.stories[0].path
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
    assert {link[:5] for link in re.findall(r' (?:src|href)="([^"]*)', page)} == {"data:", "#sect"}
    for name in results.figures():
        assert (results.folder / f"figures/{name}.pdf").read_bytes().startswith(b"%PDF")


def test_names_stay_text_in_the_page_the_csv_and_the_plots(results):
    page = (results.folder / "report.html").read_text("utf-8")
    assert HOSTILE[0] not in page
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


@pytest.mark.slow
def test_a_report_is_drawn_again_from_the_saved_tables_alone(results, cli):
    shutil.copytree(results.folder, "copy")
    shutil.rmtree("copy/figures")
    Path("copy/report.html").unlink()
    Path("copy/resolved.toml").unlink()
    assert cli("report", "copy").status == 0
    assert Path("copy/report.html").read_bytes() == (results.folder / "report.html").read_bytes()


def test_the_resolved_scenario_gives_the_same_run(results):
    assert backtest.run(results.folder / "resolved.toml").summary.equals(results.summary)


@pytest.mark.slow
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


def test_a_strategy_keeps_its_colour_whatever_runs_beside_it():
    def colours(*strategies):
        results = backtest.run(small(strategy=list(strategies), simulation__paths=20))
        labels = results.summary["strategy"].unique(maintain_order=True)
        lines = results.figures()["tracking_error"].axes[0].lines
        return dict(zip(labels, (line.get_color() for line in lines), strict=True))

    mine, vod = {"kind": "vod", "name": "mine"}, {"kind": "vod"}
    one, other = colours(vod, mine), colours(mine, {"kind": "spread-delta"}, vod)
    assert one.items() < other.items()
    assert len(set(other.values())) == 3


@pytest.mark.slow
def test_provenance_names_each_input_and_whatever_came_from_python(cli):
    class Half(backtest.Strategy):
        def target(self, market):
            return 0.5

    Path("names.csv").write_text("Name,5Y\nA,200\nB,100\n")
    scenario = small(
        pool={"file": "names.csv"}, model={"kind": "gaussian-copula", "correlation": 0.2}
    )
    backtest.run(scenario.set({"strategy": None}), "out", strategies={"half\nof it": Half()})
    page = text_of(Path("out/report.html").read_text("utf-8"))
    assert f"../names.csv {hashlib.sha256(Path('names.csv').read_bytes()).hexdigest()}" in page
    assert "Its seed was 1." in page
    assert "backtest run resolved.toml --out ../again" in page
    saved = Path("out/resolved.toml").read_text("utf-8")
    for text in (page, saved):
        assert "the strategy 'half\\nof it'" in text and "Half" in text
        assert "alone cannot repeat" in text
    assert tomllib.loads(saved)["pool"] == {"file": "../names.csv"}


@pytest.mark.slow
def test_the_latex_fragment_compiles_whatever_the_names(cli):
    names = ["\\input{x} 50% & #1_~^", "*Δ 日本 é ð", "[a] -- b"]
    hedges = [{"kind": "vod", "name": name} for name in names]
    backtest.run(small(title=names[0], strategy=hedges, tranche__1__name=names[1]), "out")
    outcome = cli("report", "out", "--format", "latex")
    assert outcome.out == Path("out/report.tex").read_text("utf-8")
    if shutil.which("pdflatex") is None:
        pytest.skip("LaTeX is not installed")
    preamble = r"\documentclass{article}\usepackage{graphicx}"
    Path("out/paper.tex").write_text(preamble + r"\begin{document}\input{report}\end{document}")
    words = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
    log = subprocess.run(words, cwd="out", capture_output=True, text=True, errors="replace")
    assert log.returncode == 0, log.stdout[-2000:]
    assert "comparison.pdf" in log.stdout.replace("\n", "")
    assert cells.percent(backtest.Results("out").summary["rmse"][0])[:-1] in outcome.out


@pytest.mark.slow
def test_names_stay_text_in_markdown(cli):
    names = ["<b>x</b> &amp; ~~y~~", "[a](http://b) | `c` *d*", "1. $e$ # f"]
    hedges = [{"kind": "vod", "name": name} for name in names]
    backtest.run(small(title=names[2], strategy=hedges, simulation__paths=20), "out")
    reader = MarkdownIt("commonmark").enable(["table", "strikethrough"])
    for words in (("report", "out"), ("hedge", "out/resolved.toml")):
        markup = reader.render(cli(*words, "--format", "markdown").out)
        assert not re.search("<(b|s|a|code|em|ol)\\b", markup)
        assert all(name in text_of(markup) for name in names)
