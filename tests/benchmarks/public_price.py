"""The price that a user asks for: a 3-7% tranche on 125 unequal names."""

import numpy as np
from measure import best_time, line

import backtest


def public_price():
    hazards = np.exp(np.random.default_rng(0).normal(np.log(0.01), 0.8, 125))
    data = {
        "market": {"rate": 0.03},
        "pool": {"size": 125, "hazard": hazards.tolist()},
        "model": {"kind": "gaussian-copula", "correlation": {"3%": 0.3, "7%": 0.45}},
        "tranche": [{"attach": 0.03, "detach": 0.07, "coupon": 0.02}],
    }
    seconds = best_time(lambda: backtest.price(backtest.Scenario(data)), 10)
    line("backtest.price, with its compound correlations", 1e3 * seconds, "ms", most=15)
