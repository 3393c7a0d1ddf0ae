"""Versions of an index. A name that defaults stays in the quoted version until its auction.

The pool here loses the name on the date of its event. So until the version changes, a quote is
turned into the one that the survivors alone would have, by taking out the payment that is due.
"""

from datetime import date
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array
from backtest.contracts.instruments import Tranche
from backtest.contracts.pool import CreditStates
from backtest.market.series_defaults import SeriesDefaults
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

    def per_unit_left(self, contract: Tranche, upfronts: Array) -> Array:
        """Return upfronts per unit that the version has outstanding, from ones per initial unit."""
        left = contract.outstanding(self.quoted.loss, self.quoted.recovered)
        return np.divide(upfronts, left, out=0 * upfronts, where=left > 0)

    @property
    def is_pending(self) -> np.ndarray:
        """Flag the dates on which the quoted version still has a defaulted name: (dates,)."""
        return self.actual.defaults > self.quoted.defaults


def unsettled(own: SeriesDefaults, events: CreditEvents, timeline: Timeline) -> Unsettled | None:
    """Return a series' pool on each date, or None if its quotes have no versions or factors."""
    if own.last_shown is None:
        return None
    pool = events.realised
    days = np.array(timeline.cleaner.days)
    is_dead = np.zeros((pool.size, len(days)), dtype=bool)
    is_out = is_dead.copy()
    for name in own.borne:
        is_dead[name] = events.times[name] <= timeline.times
        is_out[name] = is_dead[name] & (own.settled.get(name, date.max) <= days)
    return Unsettled(CreditStates(pool, ~is_dead), CreditStates(pool, ~is_out))


def warn_of_unlisted(own: SeriesDefaults, timeline: Timeline, label: str) -> None:
    """Report the new versions of a series, since the start, for which no default is listed."""
    cleaner = timeline.cleaner
    days = sorted({day for day in own.unlisted if day > cleaner.days[cleaner.first]})
    flags = np.array([day in days for day in cleaner.days])
    cleaner.report("new version, no default", label, flags, "the jump in its quote counts as P&L")
    if days:
        timeline.notes.append(
            Note(
                Topic.SUSPECT_QUOTE,
                f"The {label} has a new version on {', '.join(map(str, days))}, so a name has "
                "defaulted, but model.events lists none for it. Until it does, the default's "
                "payment is missing from the P&L, and the jump in the quote is in it.",
            )
        )
