"""Test whether a hedge had the right size on one history, and its ratios explain the P&L."""

import math
from typing import NamedTuple

import numpy as np
import polars as pl

from backtest.accounting.statistics import NEGLIGIBLE
from backtest.arrays import Array

ATTRIBUTION_PERIODS = 250


class Slope(NamedTuple):
    value: float
    standard_error: float


def hedge_slope(of_tranche: Array, of_hedge: Array) -> Slope | None:
    """The regression of the tranche's P&L on its hedge's losses. None if the hedge had none.

    The standard error is Newey and West's, with their usual number of lags.
    """
    count = len(of_hedge)
    losses = of_hedge.mean() - of_hedge
    if np.abs(losses).max() < NEGLIGIBLE:
        return None
    slope = losses @ of_tranche / (losses @ losses)
    scores = losses * (of_tranche - of_tranche.mean() - slope * losses)
    lags = math.floor(4 * (count / 100) ** (2 / 9))
    variance = scores @ scores
    for lag in range(1, lags + 1):
        variance += 2 * (1 - lag / (lags + 1)) * (scores[lag:] @ scores[:-lag])
    error = math.sqrt(max(variance, 0.0) * count / (count - 2)) / (losses @ losses)
    return Slope(float(slope), float(error))


def noise_share(pnl: Array) -> float | None:
    """Return the share of the P&L's mean square that reverses in the next period.

    An error in one quote enters two periods with opposite signs, so this is -2 times the lag-1
    correlation (Roll, 1984), kept within 0 and 1. It is None if the P&L never moved.
    """
    moves = pnl - pnl.mean()
    if np.abs(moves).max() < NEGLIGIBLE:
        return None
    return float(np.clip(-2 * (moves[1:] @ moves[:-1]) / (moves @ moves), 0.0, 1.0))


class Attribution(NamedTuple):
    """The P&L attribution test of the Basel market-risk standard, MAR32."""

    spearman: float
    ks: float

    @property
    def zone(self) -> str:
        if self.spearman > 0.80 and self.ks < 0.09:
            return "green"
        return "red" if self.spearman < 0.70 or self.ks > 0.12 else "amber"


def attribution(actual: Array, predicted: Array) -> Attribution | None:
    """Compare actual and predicted P&L over the last 250 periods; None if either never moved."""
    actual, predicted = actual[-ATTRIBUTION_PERIODS:], predicted[-ATTRIBUTION_PERIODS:]
    if min(np.ptp(actual), np.ptp(predicted)) < NEGLIGIBLE:
        return None
    spearman = pl.select(pl.corr(pl.Series(actual), pl.Series(predicted), method="spearman")).item()
    both = np.append(actual, predicted)
    below = [np.searchsorted(np.sort(pnl), both, side="right") for pnl in (actual, predicted)]
    return Attribution(spearman, float(np.abs(below[0] - below[1]).max() / len(actual)))
