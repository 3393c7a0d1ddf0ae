"""Frey and Backhaus's three tables. Their ratios are CDS notional a name: ours × tranche width."""

from collections.abc import Iterator

import numpy as np

from backtest.scenario.loading import load
from backtest.workflows.reproduce.rows import Row, compare, price_table, ratios

_TRANCHES = ("0-3%", "3-6%", "6-9%", "9-12%", "12-22%")
_WIDTHS = np.array([0.03, 0.03, 0.03, 0.03, 0.1])
_ROUNDED = "the published parameters are rounded"
_UNSTATED = "the slides do not state the copula's conventions"

_DELTAS = {
    "low": (0.472, 0.143, 0.049, 0.031, 0.082),
    "medium": (0.473, 0.139, 0.046, 0.030, 0.081),
    "high": (0.509, 0.129, 0.038, 0.026, 0.078),
}
_THIRD_TABLE = {
    "none": {"risk-minimizing": (0.344, 0.138, 0.058), "vod": (0.344, 0.138, 0.058)},
    "low": {
        "risk-minimizing": (0.348, 0.138, 0.057),
        "vod": (0.345, 0.138, 0.058),
        "spread-delta": (0.472, 0.143, 0.049),
    },
    "medium": {
        "risk-minimizing": (0.414, 0.136, 0.050),
        "vod": (0.366, 0.134, 0.053),
        "spread-delta": (0.473, 0.139, 0.046),
    },
    "high": {
        "risk-minimizing": (0.483, 0.126, 0.039),
        "vod": (0.432, 0.123, 0.043),
        "spread-delta": (0.507, 0.129, 0.038),
    },
}


def _per_name(scenario: str, strategy: str) -> np.ndarray:
    return ratios(load(scenario), strategy).to_numpy() * _WIDTHS


def rows() -> Iterator[Row]:
    table = "1: spread deltas"
    computed = price_table(load("itraxx-copula"))["compound_correlation"]
    published = (0.1730, 0.0322, 0.0993, 0.1581, 0.2746)
    yield from compare(
        table, "tranche correlation", _TRANCHES, published, computed, 1e-3, _UNSTATED
    )
    published, copula = (0.61, 0.23, 0.06, 0.03, 0.07), _per_name("itraxx-copula", "copula-delta")
    yield from compare(table, "copula delta", _TRANCHES, published, copula, 5e-3, _UNSTATED)
    for name, published in _DELTAS.items():
        deltas = _per_name(f"contagion-{name}", "spread-delta")
        yield from compare(table, f"delta, {name}", _TRANCHES, published, deltas, 1e-3, _ROUNDED)

    table = "2: value on default"
    published, markov = (0.344, 0.138, 0.058, 0.039, 0.107), _per_name("contagion-none", "vod")
    yield from compare(table, "Markov model", _TRANCHES, published, markov, 1e-3, _ROUNDED)
    published, copula = (
        (1.002, 0.171, 0.023, 0.008, 0.010),
        _per_name("itraxx-copula", "copula-vod"),
    )
    yield from compare(table, "copula", _TRANCHES, published, copula, 1e-3, _UNSTATED)

    for name, strategies in _THIRD_TABLE.items():
        for strategy, three in strategies.items():
            reasons = [_ROUNDED] * 3
            if (name, strategy) == ("medium", "risk-minimizing"):
                reasons[0] = "far more than rounding explains; the cause is not known"
            found = _per_name(f"contagion-{name}", strategy)[:3]
            label = f"{strategy}, {name}"
            yield from compare(
                "3: risk-minimizing", label, _TRANCHES[:3], three, found, 1e-3, reasons
            )
