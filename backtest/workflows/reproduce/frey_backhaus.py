"""Frey and Backhaus's three tables. Their ratios are CDS notional a name: ours × tranche width."""

from collections.abc import Iterator, Sequence
from decimal import Decimal
from functools import cache

import numpy as np

from backtest.arrays import Array
from backtest.scenario.document import Document, read
from backtest.workflows.reproduce.rows import Reason, Row, compare, price_table
from backtest.workflows.today.hedging import hedges

_TRANCHES = ("0-3%", "3-6%", "6-9%", "9-12%", "12-22%")
_WIDTHS = np.array([0.03, 0.03, 0.03, 0.03, 0.1])
_ROUNDED = "the published parameters are rounded"
# Quarterly premium and a rate of a few percent move these figures by up to this much.
_UNSTATED = Reason("the slides do not state the copula's conventions", 0.005)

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


def _per_name(scenario: Document) -> dict[str, Array]:
    """Each strategy's ratios, by tranche."""
    table = hedges(scenario, {})[0]
    groups = table.group_by("strategy", maintain_order=True)
    return {str(strategy): rows["ratio"].to_numpy() * _WIDTHS for (strategy,), rows in groups}


@cache
def _with_rounding(name: str) -> tuple[dict[str, Array], dict[str, Array]]:
    """The ratios, and how far half a unit in each parameter's last digit can move them."""
    scenario = read(f"contagion-{name}")
    ratios = _per_name(scenario)
    reach = {strategy: np.zeros(len(_WIDTHS)) for strategy in ratios}
    for key in ("lambda0", "lambda1", "lambda2"):
        value = scenario.to_dict()["model"][key]
        half_unit = 0.5 * 10.0 ** int(Decimal(str(value)).as_tuple().exponent)
        for strategy, moved in _per_name(scenario.set({f"model.{key}": value + half_unit})).items():
            reach[strategy] += np.abs(moved - ratios[strategy])
    return ratios, reach


def _contagion(
    table: str, row: str, name: str, strategy: str, published: Sequence[float]
) -> Iterator[Row]:
    ratios, reach = _with_rounding(name)
    count = len(published)
    reasons = [Reason(_ROUNDED, size) for size in reach[strategy][:count]]
    return compare(
        table, row, _TRANCHES[:count], published, ratios[strategy][:count], 1e-3, reasons
    )


def rows() -> Iterator[Row]:
    table = "1: spread deltas"
    copula = _per_name(read("itraxx-copula"))
    computed = price_table(read("itraxx-copula"))["compound_correlation"]
    published = (0.1730, 0.0322, 0.0993, 0.1581, 0.2746)
    yield from compare(
        table, "tranche correlation", _TRANCHES, published, computed, 1e-3, _UNSTATED
    )
    published = (0.61, 0.23, 0.06, 0.03, 0.07)
    deltas = copula["copula-delta"]
    yield from compare(table, "copula delta", _TRANCHES, published, deltas, 5e-3, _UNSTATED)
    for name, published in _DELTAS.items():
        yield from _contagion(table, f"delta, {name}", name, "spread-delta", published)

    table = "2: value on default"
    yield from _contagion(table, "Markov model", "none", "vod", (0.344, 0.138, 0.058, 0.039, 0.107))
    published = (1.002, 0.171, 0.023, 0.008, 0.010)
    yield from compare(table, "copula", _TRANCHES, published, copula["copula-vod"], 1e-3, _UNSTATED)

    for name, strategies in _THIRD_TABLE.items():
        for strategy, three in strategies.items():
            yield from _contagion(
                "3: risk-minimizing", f"{strategy}, {name}", name, strategy, three
            )
