from pathlib import Path

import polars as pl
import pytest
from helpers import small, summary

import backtest


def test_each_cell_is_the_run_with_those_keys():
    grid = {"simulation.rebalance": ["yearly", 4], "costs.index_half_spread": ["0bp", "2bp"]}
    table = backtest.sweep(small(), grid)
    assert table[list(grid)].unique(maintain_order=True).rows() == [
        (1, 0),
        (1, 2e-4),
        (4, 0),
        (4, 2e-4),
    ]
    assert (
        table[4:8]
        .drop(list(grid))
        .equals(summary(small(simulation__rebalance=1, costs__index_half_spread="2bp")))
    )
    # On common random numbers the unhedged tranche meets the same paths in every cell.
    unhedged = table.filter(strategy="unhedged", tranche="0-10%")["rmse"]
    assert unhedged.max() - unhedged.min() < 1e-12


@pytest.mark.slow
def test_the_command_writes_a_table_and_figures_that_can_be_drawn_again(cli, saved):
    file = saved(small(sweep={"model.lambda1": [0, 0.2]}))
    assert cli("sweep", file, "--out", "out").status == 0
    assert pl.read_csv("out/sweep.csv")["model.lambda1"].unique().sort().to_list() == [0, 0.2]
    drawn = Path("out/figures/rmse.png").read_bytes()
    Path("out/figures/rmse.png").unlink()
    assert cli("report", "out").status == 0
    assert Path("out/figures/rmse.png").read_bytes() == drawn
    varied = cli("sweep", file, "--vary", "tranche.side=sell,buy", "--format", "csv").out
    assert pl.read_csv(varied.encode())["tranche.side"].n_unique() == 2


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({}, "nothing to sweep"),
        ({"model.lamda1": [1]}, "did you mean 'lambda1'"),
        ({"simulation.paths": [10, -1]}, "must be at least 1"),
        ({"simulation.seed": range(2001)}, "over the limit of 2,000"),
    ],
)
def test_a_bad_grid_is_refused_before_any_cell_runs(grid, message):
    with pytest.raises(backtest.InputError, match=message):
        backtest.sweep(small(), grid, "out")
    assert not Path("out").exists()
