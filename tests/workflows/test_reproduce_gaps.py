"""Why Kazemi's table 6 differs from ours, and Cousin's figures."""

from pathlib import Path

import numpy as np
import pytest
from helpers import shared
from pytest import approx

from backtest.workflows.reproduce import cousin, kazemi


def euler_default_correlation(floor, volatility=0.34, step=0.01, paths=80_000):
    """Return the estimate and its standard error by Euler steps that stop at a `floor`.

    His floor is zero. With none, the scheme is full truncation, which has far less bias.
    Given the intensities the defaults are independent, so their chances stand for them.
    """
    rng = np.random.default_rng(0)
    root = np.linalg.cholesky([[1, 0.8], [0.8, 1]])
    rate = np.full((2, paths), 0.03)
    level = rate.copy()
    hazard = np.zeros_like(rate)
    for _ in range(round(10 / step)):
        noise = volatility * np.sqrt(rate * step) * (root @ rng.standard_normal(rate.shape))
        level = np.maximum(level + 0.25 * (0.03 - rate) * step + noise, floor)
        later = np.maximum(level, 0.0)
        hazard += step * (rate + later) / 2
        rate = later
    survival = np.exp(-hazard).reshape(2, 40, -1)
    mean = survival.mean(axis=(0, 2))
    by_batch = (survival.prod(axis=0).mean(axis=1) - mean**2) / (mean * (1 - mean))
    return by_batch.mean(), by_batch.std(ddof=1) / 40**0.5


@pytest.mark.slow
def test_kazemis_euler_steps_explain_his_correlation_at_the_highest_volatility():
    euler, error = euler_default_correlation(floor=0.0)
    unbiased, its_error = euler_default_correlation(floor=-np.inf)
    row = next(row for row in kazemi.rows() if (row.row, row.column) == ("volatility", "0.34"))
    assert abs(euler - row.published) < 4 * error < abs(euler - row.computed)
    assert abs(unbiased - row.computed) < 4 * its_error
    assert "Euler" in row.reason


@pytest.mark.slow
def test_cousins_figures_are_drawn(cli):
    names = shared("market/cdx9-2007-12-17-names.csv")
    assert cli("reproduce", "cousin", "--names", str(names), "--out", "out")[0] == 0
    drawn = {path.stem for path in Path("out/figures").glob("*.png")}
    assert drawn == {"cousin-losses", "cousin-hedges"}
    data = cousin.figure_data(names)
    assert data["losses"]["probability"].sum() == approx(1)
    assert len(data["hedges"]) == 5 * (3 + 6 + 19 + 61)
