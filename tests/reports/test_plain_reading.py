"""Each heading, caption and sentence means what a reader would take it to mean."""

import polars as pl
import pytest
from by_hand import results
from helpers import kinds, small
from pytest import approx

import backtest
from backtest.notes import Note, Topic
from backtest.reports import terminal
from backtest.reports.figures import run_figures
from backtest.reports.findings import verdict
from backtest.reports.pages import history_page, key_figures, page
from backtest.reports.tables import cells
from backtest.store.run import SavedRun

SPARSE = {"periods": 14, "period_days": 10.5, "longest_period_days": 175.0, "modelled_share": 0.96}
SPARSE |= {"worst": 0.0, "fallbacks": 0.0, "mean": 0.0}


def sparse_run(**more):
    columns = ("strategy", "kind", "daily_pnl_rms", "marked_pnl_rms", "drawdown")
    hedges = [
        ("none", "unhedged", 0.04, 0.0100, 0.02),
        ("done", "recorded", 0.05, 0.0150, 0.05),
        ("delta", "copula-delta", 0.03, 0.0099, 0.03),
    ]
    rows = [
        dict(zip(columns, hedge, strict=True)) | SPARSE | {"rmse": 0.1, "turnover": 1.0} | more
        for hedge in hedges
    ]
    evidence = {"tranche": "0-3%", "strategy": ["none", "done", "delta"], "periods": 14}
    evidence |= dict.fromkeys(("best_set", "hedge_slope", "hedge_slope_se", "daily_pnl_rms"))
    dates = pl.DataFrame({"tranche": "0-3%", "time": [0.0, 1.0], "is_quoted": [True, False]})
    return results(rows, paths=1, tables={"dates": dates, "evidence": pl.DataFrame(evidence)})


def test_one_path_says_who_ends_closest_to_zero_and_who_fell_least():
    rows = [
        {"strategy": "a", "rmse": 0.01, "drawdown": 0.2},
        {"strategy": "b", "kind": "copula-delta", "rmse": 0.03, "drawdown": 0.1},
        {"strategy": "c", "kind": "unhedged", "rmse": 0.04, "drawdown": 0.15},
    ]
    run = results(rows, paths=1)
    headline = "On this one path, a ends closest to zero; b has the least drawdown"
    assert verdict.headline(run) == headline
    assert "risk" not in " ".join(verdict.findings(run))
    distance, against, *_ = key_figures.panels(run)["0-3%"].figures
    assert distance.name == "Distance from zero"
    assert (against.value, against.remark) == ("25%", "as far from zero at the end")


def test_a_figure_over_long_periods_is_not_called_date_to_date():
    run = sparse_run()
    assert "RMS P&L between real quotes" in cells.grid(cells.comparison(run.summary)).headings
    assert key_figures.panels(run)["0-3%"].caption.startswith("RMS P&L between real quotes")
    assert "RMS P&L between real quotes" in str(
        history_page.evidence(run).exhibits[0].table.columns
    )
    assert cells.period_measure(sparse_run(modelled_share=1.0).summary) == "RMS P&L per period"
    marks = history_page._marks(run)
    assert "carried" not in f"{marks.text} {marks.table.columns} {verdict.findings(run)}"


def test_each_ratio_to_unhedged_stands_with_its_own_measure():
    _, against, daily, *_ = key_figures.panels(sparse_run())["0-3%"].figures
    assert (against.value, against.remark) == ("75%", "of its RMS P&L between real quotes is left")
    assert daily.remark.endswith("99% of unhedged's")


def test_few_periods_still_show_the_recorded_hedges_drawdown_in_proper_english():
    said = " ".join(verdict.findings(sparse_run()))
    assert "none had the least drawdown" in said
    assert "5.00% for done, which is 2.5 times that" in said
    assert "the 14 periods last 10.5 days at the median and 175 days at most;" in said
    said = " ".join(verdict.findings(sparse_run(periods=1, longest_period_days=1.0)))
    assert "1 period between real quotes is too few" in said
    assert "the one period lasts 1 day;" in said


def test_the_terminal_leaves_out_empty_evidence_and_says_why(capsys):
    table = {"tranche": ["long", "short"], "strategy": "a", "periods": [100, 14]}
    table |= {"daily_pnl_rms": 0.1, "best_set": [True, None], "noise_share": [0.5, None]}
    terminal._evidence(cells.with_noise_error(pl.DataFrame(table)))
    out = " ".join(capsys.readouterr().out.split())
    assert "50.0% ± 20.0%" in out and "reverses in the next period" in out
    assert "fewer than 30 periods: short" in out and out.count("short") == 1


@pytest.mark.slow
def test_a_desks_page_merges_like_warnings_and_says_whose_trades_cost(capsys):
    done = backtest.run("desk")
    run = SavedRun.open(done.folder)
    notes = [Note(Topic.MODELLED_MARK, f"{n}.", gist="Modelled", item=n) for n in "AB"]
    report = page.report(SavedRun(done.folder, run.manifest.with_notes(notes)))
    assert [note.text for note in report.warnings] == ["Modelled: A; B."]
    assert "cost includes its own trades" in report.sections[0].exhibits[0].text
    assert "book's own trades" in report.panels[0].figures[-2].remark
    terminal.comparison(run)
    assert "cost includes its own trades" in capsys.readouterr().out


@pytest.mark.slow
def test_the_still_tracking_error_ends_at_the_key_figure():
    keys = {"simulation.exact": True, "costs.index_half_spread": "10bp"}
    done = backtest.run(small(strategy=kinds("vod"), **keys))
    run = SavedRun.open(done.folder)
    own = run.summary.row(0, named=True)
    assert own["ranked_rmse"] != approx(own["rmse"])
    line = run_figures.tracking_error(run).axes[0].lines[0]
    assert line.get_ydata()[-1] == approx(100 * own["ranked_rmse"])
