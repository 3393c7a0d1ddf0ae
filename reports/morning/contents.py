"""What a morning sheet holds, and the sentences that open it."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import polars as pl

from backtest.notes import Note
from backtest.reports.morning import columns
from backtest.reports.tables import money

TITLES = {
    "positions": "Positions",
    "risk": "Risk",
    "risk_without": "Risk without the added trades",
    "pnl": "P&L",
    "trades": "Ticket",
    "limits": "Limits",
    "ladder": "Ladder",
    "strikes": "Correlation by strike",
}
"""The title of each table, in the order in which they are read."""


class Alert(NamedTuple):
    """A sentence for the top of the sheet, and whether it calls for attention."""

    text: str
    is_urgent: bool


@dataclass(frozen=True)
class Contents:
    """A morning sheet's tables, and what they answer for."""

    title: str
    date: datetime.date
    book: str
    strategy: str | None
    currency: str | None
    tables: Mapping[str, pl.DataFrame]
    notes: Sequence[Note] = ()
    index_level: str | None = None  # the live level, as it was given
    added: str | None = None  # the name of the file of trades to try

    @property
    def headline(self) -> str:
        return f"{self.book} on {self.date}"

    @property
    def setting(self) -> str:
        caption = money.caption(self.currency)
        return (
            f"Amounts are undiscounted gains {caption}. A positive notional is protection bought."
        )

    @property
    def names(self) -> list[str]:
        """Return the names of the tables, in the order in which they are read."""
        return [name for name in dict.fromkeys([*TITLES, *self.tables]) if name in self.tables]

    def title_of(self, name: str) -> str:
        """Return a table's title, which for the ticket says whose it is."""
        if name == "trades" and self.strategy is not None:
            return f"Ticket for {self.strategy}"
        if name == "risk" and self.added is not None:
            return "Risk with the added trades"
        return TITLES.get(name, columns.heading(name).capitalize())

    def why_empty(self, name: str) -> str:
        """Return what is said in the place of a table with no rows."""
        if name == "trades" and self.strategy is None:
            return "The scenario has no strategy that trades."
        reasons = {
            "trades": "There is nothing to trade.",
            "limits": "The scenario has no [limits].",
            "strikes": "No tranche is held.",
        }
        return reasons.get(name, "Nothing is held.")

    def alerts(self) -> list[Alert]:
        """Return how stale the oldest mark is, each breached limit, and what is only supposed."""
        alerts = [*_staleness(self.tables["positions"]), *_breaches(self.tables["limits"])]
        if self.index_level is not None:
            text = f"The index of the longest tranche is at the live level {self.index_level}."
            alerts.append(Alert(text, False))
        if self.added is not None:
            text = (
                f"The risks include the trades of {self.added}, as do the limits and the ticket. "
                "The positions and the P&L do not."
            )
            alerts.append(Alert(text, False))
        return alerts


def _staleness(positions: pl.DataFrame) -> list[Alert]:
    if positions.is_empty():
        return [Alert("Nothing is held on this date.", False)]
    alerts = []
    if never := positions.filter(pl.col("age_days").is_null())["contract"].to_list():
        alerts.append(Alert(f"Never quoted, and so modelled: {', '.join(never)}.", True))
    stale = positions.filter(pl.col("age_days") > 0)
    if len(stale):
        oldest = stale.sort("age_days", descending=True, maintain_order=True).row(0, named=True)
        days = "1 day" if oldest["age_days"] == 1 else f"{oldest['age_days']:,} days"
        sentence = (
            f"The oldest mark is {days} old: {oldest['contract']}, last quoted on "
            f"{oldest['last_quoted']} and now {oldest['mark_source']}."
        )
        alerts.append(Alert(sentence, True))
    return alerts or [Alert("No mark is stale: every contract was quoted on this date.", False)]


def _breaches(limits: pl.DataFrame) -> list[Alert]:
    alerts = []
    for row in limits.iter_rows(named=True):
        name, allowed, now, after = (
            columns.text(column, row) for column in ("limit", "allowed", "now", "after_trades")
        )
        if abs(row["now"] or 0) > row["allowed"]:
            then = f", and {after} after the ticket" if after else ""
            sentence = f"The {name} limit of {allowed} is breached: {now} now{then}."
        elif abs(row["after_trades"] or 0) > row["allowed"]:
            sentence = f"The ticket would breach the {name} limit of {allowed}, at {after}."
        else:
            continue
        alerts.append(Alert(sentence, True))
    return alerts


def causes(pnl: pl.DataFrame) -> pl.DataFrame:
    """Return the table `pnl` without the parts that would read 0 in every period."""
    rows = pnl.rows(named=True)
    parts = (column.name for column in pnl if column.dtype.is_float() and column.name != "pnl")
    return pnl.drop(part for part in parts if all(columns.text(part, row) == "0" for row in rows))
