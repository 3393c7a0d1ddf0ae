"""This module says which defaults each series bears, and when each left its quoted version.

A series never holds a name that defaulted before its launch. Its versions or its factors show the
rest: each new version settles one default, and a default that others settle and it never does was
not its own.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
import polars as pl

from backtest.contracts.pool import Pool
from backtest.market import families
from backtest.market.cleaning import confirmed

_LONGEST_WAIT = timedelta(days=45)  # from a credit event to its auction
_SLACK = timedelta(days=10)  # by which two accounts of one auction's date may differ


class Default(NamedTuple):
    name: int  # its row in the pool
    date: date


@dataclass
class SeriesDefaults:
    """These are one series' defaults, by the rows of their names."""

    borne: dict[int, date]  # each one's date
    settled: dict[int, date] = field(default_factory=dict)  # when each left the quoted version
    unlisted: list[date] = field(default_factory=list)  # new versions that no default explains
    earlier: int = 0  # defaults that its first factor shows, beyond those that are known
    first_shown: date | None = None  # the first date with a version or a factor, if any
    last_shown: date | None = None


class _NewVersion(NamedTuple):
    day: date
    series: int
    since: date  # the date before it on which the series was quoted


def _counts(quotes: pl.DataFrame, pool: Pool) -> tuple[list[date], np.ndarray, bool]:
    """Return a series' dates, its count of settled defaults on each, and whether that is whole.

    Versions only count from the first date on, which is the whole count if that has version 1.
    """
    stated = pl.col("factor").replace(0.0, None)
    by_date = quotes.group_by("date").agg(pl.col("version").max(), stated.min()).sort("date")
    if by_date["version"].count():
        by_date = by_date.drop_nulls("version")
        versions = by_date["version"].cum_max().to_numpy()
        return by_date["date"].to_list(), versions - versions[0], bool(versions[0] == 1)
    by_date = by_date.drop_nulls("factor")
    gone = 1 - confirmed(by_date["factor"].to_numpy()) - pool.past_loss - pool.past_recovered
    counts = np.floor(gone / pool.alone.weights.mean() + 0.501).astype(np.int64)
    return by_date["date"].to_list(), np.maximum(counts, 0), True


def _opened(
    quotes: pl.DataFrame, series: int, borne: Sequence[Default], pool: Pool
) -> tuple[SeriesDefaults, list[_NewVersion]]:
    """Return a series as it is on its first date, and each later version of it."""
    own = SeriesDefaults(dict(borne))
    days, counts, is_whole = _counts(quotes, pool)
    if not days:
        return own, []
    own.first_shown = days[0]
    own.last_shown = days[-1]
    before = [default for default in borne if default.date <= days[0]]
    if is_whole:
        # A recent default that the first factor does not show has its auction to come, if it is
        # this series' at all.
        while len(before) > counts[0] and days[0] - before[-1].date < _LONGEST_WAIT:
            before.pop()
        own.earlier = max(int(counts[0]) - len(before), 0)
        counts = np.maximum(counts, len(before))
    own.settled = {default.name: date.min for default in before}
    rows = np.repeat(np.arange(1, len(days)), np.diff(counts)).tolist()
    return own, [_NewVersion(days[row], series, days[row - 1]) for row in rows]


def series_defaults(
    quotes: pl.DataFrame,
    defaults: Sequence[Default],
    pool: Pool,
    held: Collection[int],
    start: date,
) -> dict[int, SeriesDefaults]:
    """Return each series' defaults. `held` has the keys of the series that are held."""
    defaults = sorted(defaults, key=lambda default: default.date)
    launched = _launch_dates(quotes)
    # A default from before all the held series were launched was listed to season them.
    oldest = min((launched[key] for key in held if key in launched), default=start)
    by_series = {}
    versions: list[_NewVersion] = []
    for (key,), rows in quotes.group_by("series_key"):
        borne = [
            default
            for default in defaults
            if default.date >= launched[key] or (launched[key] <= start and default.date < oldest)
        ]
        by_series[key], later = _opened(rows, key, borne, pool)
        versions += later
    auctions = _settle(by_series, sorted(versions))
    for own in by_series.values():
        for name, auction in auctions.items():
            if name not in own.settled and (own.last_shown or date.min) >= auction:
                own.borne.pop(name, None)
    return by_series


def _launch_dates(quotes: pl.DataFrame) -> dict[int, date]:
    """Return when each series was launched. Quotes of whatever is held have always been there."""
    if "half_year" not in quotes.columns:
        return dict.fromkeys(quotes["series_key"].unique(), date.min)
    family = quotes["family"][0]
    firsts = quotes.group_by("series_key").agg(pl.col("half_year").max(), pl.col("date").min())
    return {
        key: min(families.roll_date(half_year, family), first)
        for key, half_year, first in firsts.rows()
    }


def _settle(
    by_series: Mapping[int, SeriesDefaults], versions: Sequence[_NewVersion]
) -> dict[int, date]:
    """Give each new version the first default that it can be for. Return each auction's date."""
    auctions: dict[int, date] = {}
    for version in versions:
        own = by_series[version.series]
        waiting = [
            name
            for name, day in own.borne.items()
            if name not in own.settled and day <= version.day + _SLACK
        ]
        recent = [
            name for name in waiting if auctions.get(name, date.max) >= version.since - _SLACK
        ]
        # Failing those, it is late for an auction, and least late for the last.
        if names := recent or sorted(waiting, key=auctions.__getitem__, reverse=True):
            own.settled[names[0]] = version.day
            auctions.setdefault(names[0], version.day)
        else:
            # A series that seldom trades shows the fall late, so another's date is the better.
            sooner = (other.day for other in versions if version.since < other.day <= version.day)
            own.unlisted.append(min(sooner))
    return auctions
