from pathlib import Path

import polars as pl
from helpers import shared

from backtest.workflows.reproduce.papers import reproduce


def test_every_table_is_near_the_published_one_or_says_why_not(cli):
    status, out, err = cli("reproduce", "--out", "out", "--format", "csv")
    table = pl.read_csv(out.encode()).with_columns(gap=pl.col("difference").abs())
    assert status == 0
    assert "Left out cousin" in err
    counts = table.group_by("paper", maintain_order=True).agg(pl.col("table").n_unique())
    assert counts.rows() == [("frey-backhaus", 3), ("kazemi", 6), ("copula", 2)]
    apart = table.filter(pl.col("gap") > 0.012, paper="frey-backhaus")
    assert apart.select("row", "column").rows() == [("risk-minimizing, medium", "0-3%")]
    assert table.filter(paper="kazemi")["gap"].max() < 0.02  # his Monte Carlo noise
    assert "not known" in apart["reason"][0]
    assert table.filter(pl.col("table").str.ends_with("correlation 0"))["gap"].max() <= 2e-4
    assert len(list(Path("out/figures").glob("kazemi-[12].p*"))) == 4


def test_cousin_with_four_quotes_exact():
    table = reproduce("cousin", shared("market/cdx9-2007-12-17-names.csv"), [])
    four = table.filter(row="four quotes exact")[:4]
    assert (four["difference"] / four["published"]).abs().max() < 2e-4
