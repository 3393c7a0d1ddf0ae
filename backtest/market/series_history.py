"""Putting a history's index and tranche quotes on its dates, series by series."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from backtest.arrays import Bools
from backtest.market.cleaning import carried
from backtest.market.data import identity_in
from backtest.market.files.keys import QuotesKeys
from backtest.market.index_history import index_pillars, reference_spreads, strip_index
from backtest.market.quote import Quote
from backtest.market.record import SeriesDay
from backtest.market.timeline import HeldContracts, QuotedContract, Timeline
from backtest.market.tranche_history import tranche_quotes
from backtest.market.versions import unsettled, warn_of_unlisted

_CONTRACT = ("series_key", "maturity", "attach", "detach")
_OLDEST_OPENING = 7.5 / 365  # in years
_IS_USABLE = (pl.col("kind") != "spread") | (pl.col("level") > 0)


def series_by_day(
    quotes: pl.DataFrame, keys: QuotesKeys, holder: HeldContracts, timeline: Timeline
) -> list[dict[int, SeriesDay]]:
    """Return each date's quotes by series, from the first date of the run on."""
    days: list[dict[int, SeriesDay]] = [{} for _ in timeline.times]
    versions = {}
    is_index = pl.col("attach").is_null()
    coupons = {}
    quotes = quotes.filter(pl.col("series_key").is_in(list(holder.defaults)))  # launched by the end
    for (series_key,), rows in quotes.group_by("series_key", maintain_order=True):
        own = holder.defaults[series_key]
        versions[series_key] = unsettled(own, holder.events, timeline)
        coupons[series_key] = rows.filter(is_index)["coupon"].drop_nulls().to_list()[:1]
        if series_key in holder.held_series:
            label = str(identity_in(rows.row(0, named=True) | {"attach": None}))
            warn_of_unlisted(own, timeline, label)
    for contract in _contracts(quotes.filter(is_index), holder, timeline):
        for row, pillar in index_pillars(
            contract, versions[contract.series_key], keys, holder, timeline
        ):
            series = days[row].setdefault(contract.series_key, SeriesDay())
            series.index = sorted([*series.index, pillar], key=lambda pillar: pillar.maturity)
    strip_index(days, timeline)

    tranches = _needed(quotes.filter(~is_index), holder)
    for contract in _contracts(tranches, holder, timeline):
        key = contract.series_key
        index_coupon = next(iter(coupons[key]), keys.coupon or holder.index_coupon)
        references = reference_spreads(contract, versions[key], index_coupon, holder, timeline)
        contract = contract._replace(quotes=contract.quotes.with_columns(reference=references))
        for row, quote in tranche_quotes(contract, versions[key], keys, holder, timeline):
            ladders = days[row].setdefault(key, SeriesDay()).ladders
            quote = _at_its_own_index(quote, days, key, row, timeline)
            ladders[contract.maturity] = [*ladders.get(contract.maturity, ()), quote]
    return days


def _at_its_own_index(
    quote: Quote, days: list[dict[int, SeriesDay]], series_key: int, row: int, timeline: Timeline
) -> Quote:
    """A quote from an earlier date was struck at that date's index, unless it says otherwise."""
    assert quote.date is not None
    (then,) = timeline.rows([quote.date])
    if then is None or then == row or quote.reference is not None:
        return quote
    index = days[then].get(series_key, SeriesDay()).index
    if not index:
        return quote
    nearest = min(index, key=lambda pillar: abs(pillar.maturity - quote.contract.maturity))
    todays = [pillar.maturity for pillar in days[row].get(series_key, SeriesDay()).index]
    is_comparable = nearest.maturity in (*todays, quote.contract.maturity)
    return replace(quote, reference=nearest.spread) if is_comparable else quote


def _current(quotes: pl.DataFrame, holder: HeldContracts, timeline: Timeline) -> dict[int, Bools]:
    """Return for each series the dates on which its last quotes stand.

    They stand until a later series is quoted on a date when it is not.
    """
    current = {}
    newer = np.full(len(timeline.times), False)
    times = timeline.times
    first = timeline.cleaner.first
    by_series = quotes.partition_by("series_key", as_dict=True)
    for (series_key,), rows in sorted(by_series.items(), reverse=True):
        is_quoted = ~np.isnan(timeline.column(rows, "series_key"))
        stands = carried(np.where(is_quoted, 1.0, np.where(newer, 0.0, np.nan))) == 1
        if series_key in holder.held_series:
            # It is entered at a recent quote of its own, rather than at another series'.
            age = times[first] - carried(np.where(is_quoted, times, np.nan))[first]
            stands[first] |= age < _OLDEST_OPENING
        current[series_key] = stands
        newer |= is_quoted
    return current


def _contracts(
    quotes: pl.DataFrame, holder: HeldContracts, timeline: Timeline
) -> Iterator[QuotedContract]:
    """Return each contract that is current on some date of the run."""
    current = _current(quotes, holder, timeline)
    for (series_key, maturity, *_), rows in quotes.group_by(_CONTRACT, maintain_order=True):
        end = None if maturity is None else timeline.conventions.time_of(maturity)
        is_current = current[series_key] & (timeline.times < (np.inf if end is None else end))
        if not is_current[timeline.cleaner.first :].any():
            continue
        alike = quotes.filter(series_key=series_key)
        is_any_quoted = ~np.isnan(timeline.column(alike.filter(_IS_USABLE), "series_key"))
        latest = carried(np.where(is_any_quoted, np.arange(len(is_current)), np.nan))
        label = str(identity_in(rows.row(0, named=True)))
        is_held = series_key in holder.held_series
        yield QuotedContract(series_key, end, label, rows, is_held, is_current, latest)


def _needed(quotes: pl.DataFrame, holder: HeldContracts) -> pl.DataFrame:
    """Keep, in each series, the maturities that come nearest to some tranche's."""
    if holder.reenters or quotes["maturity"].has_nulls():  # each window has its own
        return quotes
    gaps = [(pl.col("maturity") - day).abs() for day in holder.maturities]
    return quotes.filter(pl.any_horizontal(gap == gap.min().over("series_key") for gap in gaps))
