"""Scenario files as people save them give the clean file's result."""

from pathlib import Path

import pytest

import backtest

CLEAN = """title = "Société"
[pool]
file = 'data/names.csv'
index_spread = "36bp"
[model]
kind = "gaussian-copula"
correlation = "30%"
[[tranche]]
attach = "0%"
detach = 0.3
side = "sell"
[[strategy]]
kind = "copula-delta"
instruments = "names"
"""

FORMS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "case": CLEAN.replace("gaussian-c", "Gaussian_C").replace("copula-d", "COPULA-D").encode(),
    "units": CLEAN.replace("36bp", "36 BPS")
    .replace('"30%"', "0.3")
    .replace("= 0.3\ns", '= "30 %"\ns')
    .encode(),
    "windows path": CLEAN.replace("/", "\\").encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_saved_forms(form):
    Path("in/data").mkdir(parents=True)
    Path("in/data/names.csv").write_text("Name,5Y\nA,50\nB,25\n")
    Path("in/clean.toml").write_bytes(CLEAN.encode())
    Path("in/saved.toml").write_bytes(FORMS[form])
    assert backtest.hedge("in/saved.toml").equals(backtest.hedge("in/clean.toml"))
    assert backtest.load("in/saved.toml").to_dict()["title"] == "Société"
