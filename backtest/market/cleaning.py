"""Dated quotes, and the rules that make every date usable.

Each rule for a level looks only backwards, so no later level can change an earlier mark.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

import numpy as np
import polars as pl

from backtest.arrays import Array, Bools

_CONFIRMING_DAYS = (1, 3, 5)
_LONG_GAP = 5  # calendar days
LEFT_OUT = "left out of the curve"
CORRELATIONS_CARRIED = "last correlations carried forward"
HELD_BACK = "held back until confirmed"


class Finding(NamedTuple):
    """One row of the data-quality table."""

    fault: str
    series: str
    start: date
    end: date
    dates: int
    treatment: str


QUALITY = dict(
    zip(Finding._fields, (pl.String, pl.String, pl.Date, pl.Date, pl.Int64, pl.String), strict=True)
)


@dataclass(frozen=True)
class Rules:
    stale_after: int = 10  # unchanged quotes
    spike_ratio: float = 2.0  # to the day before, up or down
    hold_spikes: bool = False
    confirm_after: int = 1  # further quotes


def runs(flags: Bools) -> Iterator[tuple[int, int]]:
    """The first and last place of each run of true flags."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
    return ((start, stop - 1) for start, stop in edges.tolist())


def carried(values: Array) -> Array:
    """Each NaN replaced by the last number before it, if there is one."""
    latest = np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(len(values))))
    return values[latest]


def confirmed(factors: Array) -> Array:
    """Return a factor for each day that only ever falls, and only where the next days agree.

    A fall stands if most of the three days from it on show it, and most of the five. The next days
    tell when it happened, and not how the market moved.
    """
    standing = np.empty(len(factors))
    level = 1.0
    for day in range(len(factors)):
        spans = (np.sort(factors[day : day + count]) for count in _CONFIRMING_DAYS)
        level = min(level, max(coming[len(coming) // 2] for coming in spans))
        standing[day] = level
    return standing


class Cleaner:
    """Applies the rules to series on `days`, and lists what it finds from place `first` on."""

    def __init__(self, days: list[date], first: int, rules: Rules) -> None:
        self.days, self.first, self.rules = days, first, rules
        self.findings: list[Finding] = []
        steps = np.diff([day.toordinal() for day in days], prepend=days[0].toordinal())
        for row in np.flatnonzero(steps[first + 1 :] > _LONG_GAP) + first + 1:
            span = (days[row - 1], days[row], 0)
            self.findings.append(Finding("no dates", "all", *span, "taken as one step"))
        weekend = np.array([day.weekday() > 4 for day in days])
        self.report("weekend date", "all", weekend, "used as it is")

    def report(self, fault: str, series: str, flags: Bools, treatment: str) -> None:
        for start, end in runs(flags & (np.arange(len(flags)) >= self.first)):
            span = (self.days[start], self.days[end], end - start + 1)
            self.findings.append(Finding(fault, series, *span, treatment))

    def table(self) -> pl.DataFrame:
        """The findings, in order of their first dates."""
        findings = pl.DataFrame(self.findings, schema=QUALITY, orient="row")
        return findings.sort("start", maintain_order=True)

    def clean(
        self,
        series: str,
        values: Array,
        wanted: Bools,
        positive: bool = True,
        is_used: Bools | None = None,
        carrying: str = "last quote carried forward",
    ) -> Array:
        """`wanted` is where a quote should be there: while its name lives.

        Where one of a curve's tenors is stale beside fresher ones, it `is_used` no more.
        """
        values = values.copy()
        rules = self.rules
        if positive:
            self.report("not positive", series, wanted & (values <= 0), "taken as missing")
            values[values <= 0] = np.nan
        missing, filled = np.isnan(values), carried(values)
        before = np.append(np.nan, filled[:-1])
        if positive:
            spike = (values > rules.spike_ratio * before) | (values * rules.spike_ratio < before)
            if rules.hold_spikes:
                filled, spike = self._hold(values)
            treatment = HELD_BACK if rules.hold_spikes else "used as it is"
            self.report("spike", series, wanted & spike, treatment)
        gone = np.logical_and.accumulate((missing | ~wanted)[::-1])[::-1] & wanted[-1]
        absent = wanted & missing & ~np.isnan(filled)
        is_used = np.ones(len(values), dtype=bool) if is_used is None else is_used
        for fault, flags in (("gap", absent & ~gone), ("vanished", absent & gone)):
            self.report(fault, series, flags & is_used, carrying)
            self.report(fault, series, flags & ~is_used, LEFT_OUT)
        stale = np.zeros(len(values), dtype=bool)
        for start, end in runs(wanted & (values == before)):
            stale[start : end + 1] = end - start + 1 >= rules.stale_after
        self.report("stale", series, stale, "used as it is")
        return np.where(is_used, filled, np.nan)

    def _hold(self, values: Array) -> tuple[Array, Bools]:
        """Take a jump only once so many further quotes in a row are also far from the old level."""
        accepted = values.copy()
        held = np.zeros(len(values), dtype=bool)
        level = np.nan
        far_in_a_row = 0
        for row, value in enumerate(values.tolist()):
            if not np.isnan(value):
                is_far = max(value / level, level / value) > self.rules.spike_ratio
                held[row] = is_far and far_in_a_row < self.rules.confirm_after
                if held[row]:
                    far_in_a_row += 1
                else:
                    far_in_a_row = 0
                    level = value
            accepted[row] = level
        return accepted, held
