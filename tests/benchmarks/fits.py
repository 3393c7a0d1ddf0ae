"""Fits of the local intensity, and hedgers that refit."""

import tempfile
from datetime import date
from functools import partial
from pathlib import Path

import made_up
from measure import best_time, line, once, settings
from quote_sets import SETS

import backtest


def fits():
    for name, scenario in SETS.items():
        most = 3 if "CDX" in name else 0.3
        line(f"calibrate: {name}", best_time(partial(backtest.calibrate, scenario)), "s", most)


def refits():
    """Whole commands, so that no fit is remembered from a run before."""
    days = made_up.weekdays("2024-03-21", 1251)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "quotes.csv")
        made_up.wandering(days, date(2034, 6, 20), seed=1).write_csv(file)
        hedger = '[{kind="risk-minimizing", model={kind="local-intensity"}}]'
        keys = settings(model__quotes__file=file, tranche__maturity="2034-06-20", strategy=hedger)
        line("1,250 daily refits", once("run", "history-tranches", *keys).seconds, "s", most=30)
    keys = settings(simulation__paths=2000, simulation__rebalance="monthly", strategy=hedger)
    usage = once("run", "contagion-high", *keys)
    line("a refitting hedger, 2,000 monthly contagion paths", usage.seconds, "s", most=60)
    line("its peak memory", usage.gigabytes, "GB", most=1)
