"""The command `morning` and its function, on the bundled example."""

import json
from pathlib import Path

import openpyxl
import polars as pl
import pytest

import backtest

TABLES = {"positions", "risk", "strikes", "ladder", "pnl", "trades", "limits"}


@pytest.mark.slow
def test_the_example_fits_a_screen_and_writes_its_page_and_workbook(cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "100")
    status, out, err = cli("morning", "desk", "--set", "limits.correlation_01=1")
    assert status == 0
    assert len(out.splitlines()) <= 45
    assert "Ticket for copula-delta" in out
    assert "morning.html" in err
    folder = Path("results/desk-morning")
    for text in (out, (folder / "morning.html").read_text("utf-8")):
        assert "correlation 01 limit of 1 is breached" in text
    assert set(openpyxl.load_workbook(folder / "morning.xlsx").sheetnames) >= TABLES


@pytest.mark.slow
def test_csv_and_json_are_the_functions_tables_unrounded(cli):
    tables = backtest.morning("desk", "2024-06-12", index_level="61bp", out="saved")
    assert set(tables) >= TABLES
    assert Path("saved/morning.xlsx").exists()
    asked = ("morning", "desk", "--date", "2024-06-12", "--index-level", "61bp")
    text = cli(*asked, "--table", "risk", "--format", "csv").out
    assert pl.read_csv(text.encode(), schema=tables["risk"].schema).equals(tables["risk"])
    rows = json.loads(cli(*asked, "--format", "json").out)
    assert [row["value"] for row in rows] == tables["positions"]["value"].to_list()


def test_the_risk_without_added_trades_needs_some(cli):
    status, out, err = cli("morning", "desk", "--table", "risk_without")
    assert (status, out) == (2, "")
    assert "needs --add" in err
