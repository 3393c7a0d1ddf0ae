"""The parts that sentences are made of: claims, names, figures, and what a figure is called."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from backtest.reports.findings.ranking import Row
from backtest.reports.tables.cells import figure, percent
from backtest.reports.tables.money import amount
from backtest.store.run import SavedRun

CLEARLY_LESS = 0.8  # as a share of the other's
LONG_WEEKEND = 4  # days


class Span(NamedTuple):
    """A figure in a sentence, which becomes a range where tranches share the sentence."""

    value: float
    style: Callable[[float], str] = percent


class Claim(NamedTuple):
    """A tranche that shares it with no other may say more, in `alone`."""

    topic: int  # the sentences go in this order
    shared: tuple[str, ...]  # the text before, between and after the `spans`
    spans: tuple[Span, ...] = ()
    alone: str = ""


def quoted(name: str) -> str:
    """Return a name, in quotation marks if it could be read as two."""
    return f'"{name}"' if "," in name or " and " in name else name


def joined(phrases: Sequence[str]) -> str:
    return phrases[0] if len(phrases) == 1 else f"{', '.join(phrases[:-1])} and {phrases[-1]}"


def and_list(names: Sequence[str]) -> str:
    return joined([quoted(name) for name in names])


def name_of(row: Row) -> str:
    return quoted(row["strategy"])


def has_notional(row: Row) -> bool:
    return bool(row.get("notional", 1) != 1)


def size(run: SavedRun, row: Row, column: str = "rmse") -> str:
    """Return one of the row's figures, in money if it has a notional."""
    if has_notional(row):
        return amount(row[column] * row["notional"], run.manifest.currency)
    return percent(row[column])


def size_in_full(run: SavedRun, row: Row, column: str = "rmse") -> str:
    """Return one of the row's figures with its unit, as the first in a sentence needs."""
    share = f"{percent(row[column])} of notional"
    return f"{size(run, row, column)} ({share})" if has_notional(row) else share


def times(ratio: float) -> str:
    return figure(ratio, 3 if ratio < 1.5 else 2)


def counted(count: float, noun: str) -> str:
    return f"{count:,g} {noun}" if count == 1 else f"{count:,g} {noun}s"


def most_of(share: float) -> str:
    """A share passes one where the other sources offset it."""
    return f"{share:.0%}" if share < 0.995 else "over 99%"


def ends(run: SavedRun, row: Row) -> str:
    """Return what the periods of one history run between."""
    return "modelled marks" if row["tranche"] in run.manifest.modelled else "real quotes"


def is_final_pnl(row: Row) -> bool:
    """Return whether the row is ranked only by how far from zero its one path ends."""
    return row["paths"] == 1 and row["daily_pnl_rms"] is None and row["exact_rmse"] is None


def measure(run: SavedRun, rows: list[Row]) -> str:
    """What the figure that ranks the strategies is called."""
    if rows[0]["daily_pnl_rms"] is not None:
        if is_sparse(run, rows[0]):
            periods = counted(rows[0]["periods"], "period")
            return f"an RMS P&L, over the {periods} between {ends(run, rows[0])},"
        is_daily = days_between_dates(run) < LONG_WEEKEND
        return "an RMS daily P&L" if is_daily else "an RMS date-to-date P&L"
    if is_final_pnl(rows[0]):
        return "an absolute P&L"
    return "an RMS error after costs" if run.summary["cost"].sum() > 0 else "an RMS error"


def is_sparse(run: SavedRun, row: Row) -> bool:
    """Return whether some of the row's dates had no real quote. An earlier release did not say."""
    if "is_quoted" not in run.dates.columns:
        return False
    return not run.dates.filter(tranche=row["tranche"])["is_quoted"].all()


def days_between_dates(run: SavedRun) -> float:
    """The mean, on history."""
    times = run.dates["time"].unique().sort().to_numpy()
    return float(365 * np.diff(times).mean())


def draws(run: SavedRun) -> str:
    return "windows" if run.manifest.recorded else "paths"
