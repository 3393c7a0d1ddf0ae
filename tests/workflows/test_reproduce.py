from pathlib import Path

import polars as pl
import pytest
from helpers import shared

from backtest.workflows.reproduce.papers import reproduce
from backtest.workflows.reproduce.rows import Reason, compare


@pytest.mark.slow
def test_every_table_is_near_the_published_one_or_says_why_not(cli):
    status, out, err = cli("reproduce", "--out", "out", "--format", "csv")
    table = pl.read_csv(out.encode()).with_columns(gap=pl.col("difference").abs())
    assert status == 0
    assert "Left out cousin" in err
    counts = table.group_by("paper", maintain_order=True).agg(pl.col("table").n_unique())
    assert counts.rows() == [("frey-backhaus", 3), ("kazemi", 6), ("copula", 2)]
    apart = table.filter(pl.col("gap") > 0.012, paper="frey-backhaus")
    assert set(apart.select("row", "column").rows()) <= {("risk-minimizing, medium", "0-3%")}
    assert table.filter(paper="kazemi")["gap"].max() < 0.02  # his Monte Carlo noise
    assert set(apart["reason"]) <= {"not known"}
    assert table.filter(pl.col("table").str.ends_with("correlation 0"))["gap"].max() <= 2e-4
    assert len(list(Path("out/figures").glob("kazemi-[12].p*"))) == 4


@pytest.mark.slow
def test_cousin_with_four_quotes_exact():
    table = reproduce("cousin", shared("market/cdx9-2007-12-17-names.csv"), [])
    four = table.filter(row="four quotes exact")[:4]
    assert set(table.filter(row="four quotes exact")["reason"]) <= {"", "not known"}
    assert (four["difference"] / four["published"]).abs().max() < 2e-4


def test_a_reason_is_given_only_for_a_gap_of_its_size():
    rows = compare("t", "r", "abc", [1, 1, 1], [1.05, 0.7, 1.7], 0.1, Reason("noise", 0.5))
    assert [row.reason for row in rows] == ["", "noise", "not known"]
