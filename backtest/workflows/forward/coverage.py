"""The table `coverage` says how often, and by how much, past forecasts were wrong."""

from typing import Any

import numpy as np
import polars as pl

from backtest.accounting.bootstrap import Bootstrap
from backtest.arrays import Array

LEVEL = 0.9
"""This is the share of a forecast that lies between its `low` and its `high`."""

FEWEST_PATHS = 100
"""A forecast needs so many paths to have a 99% value at risk."""

_SIGNIFICANCE = 0.05
_FEWEST_STARTS = 10  # that give the ratio of two root mean squares an interval
_ROUNDING = 1e-7  # of the book's notional

_COLUMNS = {
    **dict.fromkeys(("world", "strategy"), pl.String),
    "level": pl.Float64,
    **dict.fromkeys(("starts", "breaches"), pl.Int64),
    **dict.fromkeys(("expected", "outside", "outside_low", "outside_high", "p_value"), pl.Float64),
    **dict.fromkeys(("var_95_breaches", "var_99_breaches"), pl.Int64),
    **dict.fromkeys(("rms_ratio", "rms_ratio_low", "rms_ratio_high"), pl.Float64),
    **dict.fromkeys(("best_was_best", "best_was_best_low", "best_was_best_high"), pl.Float64),
    "why_empty": pl.String,
}


def outcome(forecast: Array, realised: float, notional: float) -> dict[str, Any]:
    """Return a row of `outcomes`, in money, from P&L per unit of the book.

    `forecast` is (paths,). Its quantiles are those that one more path would pass at the stated
    rate, however few the paths are.
    """
    levels = [(1 - LEVEL) / 2, (1 + LEVEL) / 2, 0.05, 0.01]
    low, high, worst_5, worst_1 = np.quantile(forecast, levels, method="weibull").tolist()
    return {
        "notional": notional,
        "realised": notional * realised,
        "mean": notional * float(forecast.mean()),
        "rms": notional * float(np.sqrt(np.mean(forecast**2))),
        "low": notional * low,
        "high": notional * high,
        "var_95": -notional * worst_5,
        "var_99": -notional * worst_1,
        "is_outside": not low - _ROUNDING <= realised <= high + _ROUNDING,
    }


def coverage_table(outcomes: pl.DataFrame) -> pl.DataFrame:
    """Return a row for each world and strategy of the `outcomes`."""
    rows = []
    for (world,), of_world in outcomes.group_by("world", maintain_order=True):
        best, no_best = _best_was_best(of_world)
        for (strategy,), own in of_world.group_by("strategy", maintain_order=True):
            figures, no_figures = _of_hedge(own)
            why_empty = "; ".join(filter(None, (no_figures, no_best))) or None
            cells = {"world": world, "strategy": strategy, "level": LEVEL, "starts": len(own)}
            rows.append(cells | figures | best | {"why_empty": why_empty})
    return pl.DataFrame(rows, _COLUMNS)


def _share(name: str, count: int, starts: int) -> dict[str, float]:
    """Return a share with its exact 95% interval, which is Clopper and Pearson's."""
    from scipy.stats import binomtest  # slow to import

    low, high = binomtest(count, starts).proportion_ci(1 - _SIGNIFICANCE)
    return {name: count / starts, f"{name}_low": float(low), f"{name}_high": float(high)}


def _of_hedge(own: pl.DataFrame) -> tuple[dict[str, Any], str | None]:
    """Return one hedge's figures, and the reason for any that are missing."""
    from scipy.stats import binom  # slow to import

    realised, rms, notional = own.select("realised", "rms", "notional").to_numpy().T
    rounding = _ROUNDING * notional
    if (np.maximum(np.abs(realised), rms) <= rounding).all():
        return {}, "the hedge left no P&L, forecast or realised"
    starts = len(own)
    breaches = int(own["is_outside"].sum())
    tails = binom.cdf(breaches, starts, 1 - LEVEL), binom.sf(breaches - 1, starts, 1 - LEVEL)
    figures: dict[str, Any] = {"breaches": breaches, "expected": round((1 - LEVEL) * starts, 9)}
    figures |= _share("outside", breaches, starts)
    figures["p_value"] = min(2 * float(min(tails)), 1.0)  # which agrees with the interval
    for column in ("var_95", "var_99"):
        figures[f"{column}_breaches"] = int((-realised > own[column].to_numpy() + rounding).sum())
    if (rms > rounding).sum() < _FEWEST_STARTS:
        return figures, f"rms_ratio needs {_FEWEST_STARTS} starts with a forecast of some risk"
    resamples = Bootstrap(starts, length=1.0)
    squares = np.maximum(resamples.means(realised**2), 0.0)
    ratios = np.sqrt(squares / np.maximum(resamples.means(rms**2), rounding.min() ** 2))
    low, high = np.quantile(ratios, [_SIGNIFICANCE / 2, 1 - _SIGNIFICANCE / 2]).tolist()
    ratio = float(np.sqrt(realised @ realised / (rms @ rms)))
    return figures | {"rms_ratio": ratio, "rms_ratio_low": low, "rms_ratio_high": high}, None


def _best_was_best(of_world: pl.DataFrame) -> tuple[dict[str, float], str | None]:
    """Return how often the hedge with the least forecast RMS then had the P&L nearest to zero."""
    if of_world["strategy"].n_unique() < 2:
        return {}, "best_was_best needs two strategies"
    size = pl.col("realised").abs()
    was_best = (
        size.get(pl.col("rms").arg_min()) <= size.min() + _ROUNDING * pl.col("notional").max()
    )
    by_start = of_world.group_by("date").agg(was_best=was_best)
    return _share("best_was_best", int(by_start["was_best"].sum()), len(by_start)), None
