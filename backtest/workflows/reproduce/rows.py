"""A published figure beside the computed one."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import polars as pl

from backtest.scenario.document import Document
from backtest.scenario.setup import Setup
from backtest.workflows.today.hedging import hedges
from backtest.workflows.today.quoting import prices


class Row(NamedTuple):
    table: str
    row: str
    column: str
    published: float
    computed: float
    difference: float
    reason: str


class Reason(NamedTuple):
    """A cause of difference, and the largest gap that it can explain."""

    text: str
    explains: float


NOT_KNOWN = Reason("not known", 0.0)


def compare(
    table: str,
    row: str,
    columns: Sequence[str],
    published: Sequence[float],
    computed: Iterable[float],
    within: float,
    reason: Reason | Sequence[Reason],
) -> Iterator[Row]:
    """A gap `within` rounding needs no reason, and one too large for its reason has none."""
    reasons = [reason] * len(columns) if isinstance(reason, Reason) else reason
    for column, theirs, ours, why in zip(columns, published, computed, reasons, strict=True):
        gap = float(ours) - theirs
        text = why.text if abs(gap) <= within + why.explains else NOT_KNOWN.text
        yield Row(table, row, column, theirs, float(ours), gap, text if abs(gap) > within else "")


def price_table(scenario: Document) -> pl.DataFrame:
    """Return the prices of the tranches alone, without the index's row."""
    return prices(Setup.of(scenario))[:-1]


def ratios(scenario: Document, strategy: str) -> pl.Series:
    return hedges(scenario, {})[0].filter(strategy=strategy)["ratio"]
