"""A published figure beside the computed one."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import polars as pl

from backtest.scenario.loading import Scenario
from backtest.scenario.setup import Setup
from backtest.workflows.quoting import hedges, prices


class Row(NamedTuple):
    table: str
    row: str
    column: str
    published: float
    computed: float
    difference: float
    reason: str


def compare(
    table: str,
    row: str,
    columns: Sequence[str],
    published: Sequence[float],
    computed: Iterable[float],
    within: float,
    reason: str | Sequence[str],
) -> Iterator[Row]:
    """The reason is given only where the two are further apart than `within`."""
    reasons = [reason] * len(columns) if isinstance(reason, str) else reason
    for column, theirs, ours, why in zip(columns, published, computed, reasons, strict=True):
        gap = float(ours) - theirs
        yield Row(table, row, column, theirs, float(ours), gap, why if abs(gap) > within else "")


def price_table(scenario: Scenario) -> pl.DataFrame:
    """Of the tranches alone."""
    return prices(Setup.of(scenario))[:-1]


def ratios(scenario: Scenario, strategy: str) -> pl.Series:
    return hedges(scenario, {})[0].filter(strategy=strategy)["ratio"]
