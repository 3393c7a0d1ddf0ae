"""Exact errors, and the cost-optimal policy."""

from functools import partial

from measure import best_times, line, once, settings

import backtest


def exact():
    sampled = backtest.load("contagion-high", {"simulation.paths": 100})
    runs = (
        partial(backtest.run, each) for each in (sampled, sampled.set({"simulation.exact": True}))
    )
    without, with_them = best_times(list(runs), repeats=2)
    line("the exact errors of twenty hedges add", with_them - without, "s", most=3)
    keys = settings(simulation__paths=100, simulation__exact="true")
    line("their peak memory", once("run", "contagion-high", *keys).gigabytes, "GB", most=1)
    keys = settings(
        tranche="[{attach=0, detach=0.03, coupon=0.05}]",
        strategy='[{kind="cost-optimal", risk_aversion=1}]',
        costs__index_half_spread="0.5bp",
    )
    usage = once("hedge", "contagion-high", *keys)
    line("one cost-optimal policy: whole command", usage.seconds, "s", most=10)
    line("its peak memory", usage.gigabytes, "GB", most=1)
