"""The morning sheet's screen, page and workbook, on made-up tables."""

import datetime
import io
import re
from dataclasses import replace

import openpyxl
import polars as pl
import pytest

from backtest.reports.morning import page, screen, workbook
from backtest.reports.morning.contents import Contents

TODAY = datetime.date(2025, 4, 8)
MATURITY = datetime.date(2029, 12, 20)
NAMES = ["=1+1", "<b>3-7%</b>", "7-15%", "15-100%", "0-3% Jun30", "3-7% Jun30", "#N/A", "index"]


@pytest.fixture
def contents():
    ages = [0, 3, 41, 0, 0, 7, 0, 0]
    terms = {"contract": NAMES, "series": 43, "maturity_date": MATURITY}
    positions = pl.DataFrame(terms).with_columns(
        notional=-125_000_000.0,
        mark=0.31234567,
        level=pl.Series([0.31234567] * 7 + [0.0061]),
        quoted_as=pl.Series(["upfront"] * 7 + ["spread"]),
        value=-12_345_678.9,
        mark_source=pl.Series(["modelled" if age else "quoted" for age in ages]),
        last_quoted=pl.Series([TODAY - datetime.timedelta(age) for age in ages]),
        age_days=pl.Series(ages),
    )
    risks = dict.fromkeys(("cs01", "gamma", "jump_to_default", "correlation_01", "theta"), 5300.4)
    total = pl.DataFrame({"contract": "total"} | risks)
    ladder = [
        (None, factor, shift, 1000 * factor + 10_000 * shift)
        for factor in (2.0, 0.5)
        for shift in (0.05, -0.05)
    ]
    tables = {
        "positions": positions,
        "risk": pl.concat([pl.DataFrame(terms | risks), total], how="diagonal"),
        "ladder": pl.DataFrame(
            [*ladder, ("crash", 2.0, 0.05, -77_000.0)],
            schema=["stress", "spread_factor", "correlation_shift", "pnl"],
            orient="row",
        ),
        "pnl": pl.DataFrame(
            {"period": ["day", "month", "year", "all"], "pnl": 1_890_000.0, "funding": 900.0}
        ).with_columns(correlation=-326_363.4257, dispersion=0.171),
        "trades": positions.tail(2).select(
            *terms, "level", "quoted_as", side=pl.lit("buy"), notional=5e6, cost=600.0
        ),
        "limits": pl.DataFrame(
            {
                "limit": ["cs01", "jump_to_default", "correlation_01"],
                "allowed": [5000.0, 9000.0, 9000.0],
                "now": [-5300.4, 5300.4, 5300.4],
                "after_trades": [120.0, -9500.0, 5300.4],
                "is_breached": [True, True, False],
            }
        ),
    }
    return Contents("Made up", TODAY, "=desk", "delta", "USD", tables)


def test_eight_contracts_fit_one_screen(contents, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "100")
    screen.show(contents)
    text = capsys.readouterr().out
    lines = text.splitlines()
    assert len(lines) <= 47
    assert max(map(len, lines)) <= 100
    assert all(part in text for part in ("41 days old", "61.00bp", "31.235%", "1,890,000"))
    assert lines[lines.index("P&L") + 2].split() == ["day", "1,890,000", "900", "-326,363"]


def test_a_narrow_screen_loses_no_figure(contents, capsys, monkeypatch):
    printed = []
    for width in (200, 50):
        monkeypatch.setenv("COLUMNS", str(width))
        screen.show(contents, "positions")
        printed.append(capsys.readouterr().out)
    assert set(printed[0].split()) == set(printed[1].split())
    assert max(map(len, printed[1].splitlines())) <= 50


def test_the_page_opens_with_the_oldest_mark_and_each_breach(contents):
    html = page.render(contents).decode()
    top = html[html.index("<header>") : html.index("</header>")]
    assert "41 days old: 7-15%, last quoted on 2025-02-26" in top
    assert "CS01 limit of 5,000 is breached: -5,300 now, and 120 after" in top
    assert "would breach the jump to default limit of 9,000, at -9,500" in top
    assert "correlation 01 limit" not in top
    assert "<b>3-7%" not in html
    assert not re.search("<script|https?:", html)


def test_a_mark_that_was_never_quoted_is_not_called_fresh(contents):
    positions = contents.tables["positions"].with_columns(age_days=pl.Series([0] * 7 + [None]))
    alerts = replace(contents, tables=contents.tables | {"positions": positions}).alerts()
    assert "index" in alerts[0].text
    assert not any("No mark is stale" in alert.text for alert in alerts)


def test_the_ladder_is_a_grid_and_the_stresses_stand_apart(contents):
    html = page.render(contents).decode()
    section = html.split('<section id="ladder">')[1].split("</section>")[0]
    rows = [re.findall(r">([^<>]+)</t[dh]>", row) for row in section.split("<tr")[1:]]
    assert rows[:3] == [
        ["correlation", "spreads ×0.5", "spreads ×2"],
        ["-5%", "0", "1,500"],
        ["+5%", "1,000", "2,500"],
    ]
    assert rows[-1] == ["crash", "-77,000"]


def test_the_workbook_keeps_numbers_dates_and_text_as_they_are(contents):
    book = openpyxl.load_workbook(io.BytesIO(workbook.render(contents)))
    assert set(book.sheetnames) == {*contents.tables, "about"}
    sheet = book["positions"]
    cells = {column[0].value: column[1:] for column in sheet.columns}
    assert [(cell.value, cell.data_type) for cell in cells["contract"]] == [(n, "s") for n in NAMES]
    assert (cells["value"][0].value, cells["value"][0].number_format) == (-12_345_678.9, "#,##0")
    assert (cells["mark"][0].value, cells["mark"][0].number_format) == (0.31234567, "0.000%")
    assert cells["maturity_date"][0].value.date() == MATURITY
    assert sheet.column_dimensions[cells["notional"][0].column_letter].width > len("-125,000,000")
    assert not any(cell.data_type == "f" for each in book for row in each.rows for cell in row)
