"""Made-up histories of index and tranche quotes, from a Gauss copula."""

from datetime import date
from itertools import pairwise

import numpy as np
import polars as pl

import backtest

STRIKES = (0, 3, 6, 9, 12, 22)
SKEW = np.array([0.30, 0.39, 0.45, 0.50, 0.62])


def weekdays(start, count):
    return np.busday_offset(start, np.arange(count)).astype(date).tolist()


def quotes(days, index, shifts, maturity, rate=0.03):
    """In bp, but for the equity upfront in percent over 500 bp. `shifts` move the whole skew."""
    slices = list(pairwise(STRIKES))
    rows = []
    for day, spread, shift in zip(days, index, shifts, strict=True):
        terms = {"maturity": (maturity - day).days / 365, "coupon": "500bp"}
        skew = {f"{k}%": float(each) for k, each in zip(STRIKES[1:], SKEW + shift, strict=True)}
        data = {
            "market": {"rate": rate},
            "pool": {"size": 125, "spread": f"{spread}bp"},
            "model": {"kind": "gaussian-copula", "correlation": skew},
            "tranche": [{"attach": f"{a}%", "detach": f"{d}%"} | terms for a, d in slices],
        }
        prices = backtest.price(backtest.Scenario(data))
        levels = [100 * prices["upfront"][0], *(1e4 * prices["par_spread"][1:5])]
        rows.append((day, float(spread), *levels))
    headers = ["0-3% upfront", *(f"{a}-{d}% spread" for a, d in slices[1:])]
    return pl.DataFrame(rows, ["Date", "Index", *headers], orient="row")


def wandering(days, maturity, seed):
    """The index wanders around 60 bp, and correlation rises with it."""
    generator = np.random.default_rng(seed)
    logs = np.zeros((len(days), 2))
    for day in range(1, len(days)):
        logs[day] = 0.99 * logs[day - 1] + [0.025, 0.002] * generator.standard_normal(2)
    return quotes(days, 60 * np.exp(logs[:, 0]), 0.08 * logs[:, 0] + logs[:, 1], maturity)
