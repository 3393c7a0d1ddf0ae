"""`reproduce public`, on made-up reports."""

import io
from datetime import date
from pathlib import Path

import made_up_reports
import numpy as np
import polars as pl
import pytest
import untidy

from backtest.accounting.evidence import HedgeRecord, bounds_of_rms_ratio
from backtest.market.dtcc import reports
from backtest.reports.pages import study_page
from backtest.workflows.reproduce.public_design import choose_series

HEDGES = ["no hedge", "copula delta", "adjusted delta", "regression", "local intensity"]


@pytest.mark.slow
def test_the_study_of_made_up_reports(cli, monkeypatch):
    """CDX IG has enough periods to judge, Crossover has too few, and the others are absent."""
    long = untidy.draw(0, untidy.IG, defaults=0, quoted_share=2)
    long = long.until(long.days[33])
    short = untidy.draw(3, untidy.CROSSOVER, defaults=0, quoted_share=2)
    files = [
        untidy.write_reports(long, file="ig.csv"),
        untidy.write_reports(short.until(short.days[3]), file="crossover.csv"),
    ]
    read = []
    read_file = reports.read_file
    monkeypatch.setattr(reports, "read_file", lambda *what: read.append(what) or read_file(*what))
    status, out, err = cli("reproduce", "public", "--reports", *files, "--format", "csv")
    assert status == 0, err
    assert len(read) == len(set(read)) == 2 * 4
    assert "Left out CDX.NA.HY, iTraxx Europe, where" in err
    assert "inferred from its price" in err

    folder = Path("results/public")
    study = pl.read_csv(io.StringIO(out), try_parse_dates=True)
    assert study.equals(pl.read_csv(folder / "study.csv", try_parse_dates=True))
    assert study["strategy"].to_list() == HEDGES * 8
    assert set(study["maturity_date"]) == {untidy.OLD}
    assert study.filter(index=untidy.CROSSOVER.name)["best_set"].count() == 0

    equity = study.filter(index=untidy.IG.name, tranche="0-3%")
    bare, delta, *_ = equity.iter_rows(named=True)
    held = [untidy.Trade(long.days[0], untidy.Contract(untidy.OLD, (0, 0.03)), -1, 0.01, 0)]
    moves = np.diff([long.pnl(day, held) for day in long.days[:34]])
    assert bare["periods"] == len(moves)
    # The true P&L is at no interest, and the study's is at 4% for under a year.
    assert bare["daily_pnl_rms"] == pytest.approx(np.sqrt(np.mean(moves**2)), rel=0.04)
    residual = delta["residual_volatility"]
    assert residual == pytest.approx(delta["daily_pnl_rms"] / bare["daily_pnl_rms"])
    assert delta["residual_low"] < residual < delta["residual_high"] < 1
    assert not bare["best_set"]

    wide = pl.read_csv(folder / "residual_volatility.csv").filter(index=untidy.IG.name)
    assert wide["equity"].to_list() == equity["residual_volatility"].to_list()
    low, high = (100 * delta[end] for end in ("residual_low", "residual_high"))
    cell = f"{100 * residual:.0f} ({low:.0f} to {high:.0f})"
    assert f"copula delta & {cell}" in (folder / "report.tex").read_text("utf-8")
    page = (folder / "report.html").read_text("utf-8")
    for words in (cell, "CDX.NA.IG, December 2029", "inferred", "Hedge slopes", "fewer than 30"):
        assert words in page


def test_the_series_is_the_december_one_with_most_sorted_trades_since_its_launch():
    def trades(maturity, month, days, attachments=(0.0, 0.03, 0.07, 0.15)):
        return [
            {"maturity": maturity, "date": date(2025, month, day + late), "attach": attach}
            for late, attach in enumerate(attachments)
            for day in range(1, days + 1)
        ]

    rows = trades(untidy.OLD, 3, 2) + trades(untidy.SPRING, 4, 9)
    rows += trades(date(2028, 12, 20), 3, 9, (0.0, 0.03, 0.07))
    rows += trades(untidy.NEW, 3, 9) + trades(untidy.NEW, 10, 2) + trades(untidy.NEW, 10, 9, [None])
    assert choose_series(pl.DataFrame(rows), "CDX.NA.IG") == (untidy.OLD, date(2025, 3, 4), 8)
    rows += trades(untidy.NEW, 11, 1)
    assert choose_series(pl.DataFrame(rows), "CDX.NA.IG") == (untidy.NEW, date(2025, 10, 4), 12)


def test_the_interval_of_a_ratio_covers_the_truth():
    rng = np.random.default_rng(0)
    covered = 0
    for bare, hedged in rng.standard_normal((100, 2, 60)):
        low, high = bounds_of_rms_ratio(HedgeRecord(0.4 * hedged), HedgeRecord(bare))
        assert high - low < 0.8
        covered += low < 0.4 < high
    assert covered >= 90


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("public", "pass --reports FILES"),
        ("public --reports absent.csv", "absent.csv"),
        ("public --reports quotes.csv", "does not have the columns of DTCC's trade reports"),
        ("public --reports dtcc/*.zip", "all four standard tranches have traded"),
        ("public --reports dtcc/*.zip --names quotes.csv", "--names applies to cousin alone"),
        ("kazemi --reports dtcc/*.zip", "--reports applies to public alone"),
        ("kazemi copula", "takes one paper"),
    ],
)
def test_bad_input_names_its_cause(cli, words, cause):
    day = date(2025, 1, 6)
    index = made_up_reports.report(day, "17:00", spread=0.005)
    made_up_reports.write(day, [index, made_up_reports.tranche(day, "17:01", 0.28)])
    Path("quotes.csv").write_text("Date,Index\n2025-01-06,50\n", encoding="utf-8")
    status, _, err = cli("reproduce", *words.split())
    assert status == 2
    assert cause in err


def test_too_few_periods_are_said_to_judge_nothing():
    study = pl.DataFrame({"best_set": [None], "residual_volatility": [1.99]})
    assert "too few to judge any hedge" in study_page.findings(study)[0]
