"""Versions of an index. A name that defaults stays in the quoted version until its auction.

The pool here loses the name on the date of its event. So until the version changes, a quote is
turned into the one that the survivors alone would have, by taking out the payment that is due.
"""

from datetime import date
from typing import NamedTuple

import numpy as np
import polars as pl

from backtest.arrays import Array
from backtest.contracts.instruments import Tranche
from backtest.contracts.pool import CreditStates
from backtest.market.cleaning import carried
from backtest.market.timeline import CreditEvents, Timeline
from backtest.notes import Note, Topic


class Unsettled(NamedTuple):
    """This holds, for each date, the pool as it is and as the quoted version still has it."""

    actual: CreditStates  # with a pattern for each date
    quoted: CreditStates

    def of_survivors(self, contract: Tranche, upfronts: Array) -> Array:
        """Convert upfronts per unit outstanding in the version to the survivors': (dates,)."""
        before, after = (
            contract.outstanding(credit.loss, credit.recovered)
            for credit in (self.quoted, self.actual)
        )
        due = contract.loss(self.actual.loss) - contract.loss(self.quoted.loss)
        is_changed = self.is_pending & (after > 0)
        return np.divide(upfronts * before - due, after, out=upfronts.copy(), where=is_changed)

    @property
    def is_pending(self) -> np.ndarray:
        """Flag the dates on which the quoted version still has a defaulted name: (dates,)."""
        return self.actual.defaults > self.quoted.defaults


def unsettled(
    quotes: pl.DataFrame, events: CreditEvents, timeline: Timeline, label: str
) -> Unsettled | None:
    """Return one series' unsettled defaults, by its versions or else its factors.

    Return None if it has neither.
    """
    by_date = quotes.group_by("date").agg(pl.col("version").max(), pl.col("factor").min())
    if by_date["version"].count():
        version = np.fmax.accumulate(timeline.column(by_date, "version"))
    elif by_date["factor"].count():
        factor = np.fmin.accumulate(timeline.column(by_date, pl.col("factor").replace(0.0, None)))
        version = np.cumsum(np.diff(factor, prepend=np.nan) < -1e-6) + 0 * factor
    else:
        return None
    if np.isnan(version).all():
        return None
    first = int(np.isnan(version).argmin())
    changes = np.nan_to_num(carried(version) - version[first]).astype(np.int64)
    times = np.where(events.realised.weights > 0, events.times, np.inf)  # of the index's own names
    is_dead = times[:, None] <= timeline.times
    # Versions drop names in the order of their events. Those before the first quote are gone.
    rank = np.argsort(np.argsort(times, kind="stable"))[:, None]
    settled = is_dead[:, first].sum() + changes
    listed = is_dead.sum(axis=0)
    is_unlisted = np.diff(np.maximum.accumulate(np.maximum(settled - listed, 0)), prepend=0) > 0
    is_unlisted[: max(first, timeline.cleaner.first) + 1] = False
    _warn_of_unlisted(is_unlisted, timeline, label)
    is_out = is_dead & (rank < settled)
    pool = events.realised
    return Unsettled(CreditStates(pool, ~is_dead), CreditStates(pool, ~is_out))


def _warn_of_unlisted(flags: np.ndarray, timeline: Timeline, label: str) -> None:
    cleaner = timeline.cleaner
    cleaner.report("new version, no default", label, flags, "the jump in its quote counts as P&L")
    days: list[date] = [cleaner.days[row] for row in np.flatnonzero(flags)]
    if days:
        timeline.notes.append(
            Note(
                Topic.SUSPECT_QUOTE,
                f"The {label} has a new version on {', '.join(map(str, days))}, so a name has "
                "defaulted, but model.events lists none for it. Until it does, the default's "
                "payment is missing from the P&L, and the jump in the quote is in it.",
            )
        )
