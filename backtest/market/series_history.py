"""Putting a history's index and tranche quotes on its dates, series by series."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from backtest.market.cleaning import carried
from backtest.market.files.keys import QuotesKeys
from backtest.market.files.tranches import describe
from backtest.market.index_history import index_pillars, strip_index
from backtest.market.quote import Quote
from backtest.market.record import SeriesDay
from backtest.market.sense import check_sense
from backtest.market.timeline import Holder, QuotedContract, Timeline
from backtest.market.tranche_history import tranche_quotes
from backtest.market.versions import unsettled

_CONTRACT = ("launch", "maturity", "attach", "detach")
_IS_USABLE = (pl.col("kind") != "spread") | (pl.col("level") > 0)


def series_by_day(
    quotes: pl.DataFrame, keys: QuotesKeys, holder: Holder, timeline: Timeline
) -> list[dict[int, SeriesDay]]:
    """From the first date of the run on."""
    days: list[dict[int, SeriesDay]] = [{} for _ in timeline.times]
    versions = {}
    for (launch,), rows in quotes.group_by("launch", maintain_order=True):
        label = describe(rows.row(0, named=True) | {"attach": None})
        versions[launch] = unsettled(rows, holder.events, timeline, label)
    is_index = pl.col("attach").is_null()
    for contract in _contracts(quotes.filter(is_index), timeline):
        for row, pillar in index_pillars(
            contract, versions[contract.launch], keys, holder, timeline
        ):
            series = days[row].setdefault(contract.launch, SeriesDay())
            series.index = sorted([*series.index, pillar], key=lambda pillar: pillar.maturity)
    strip_index(days, timeline)

    for contract in _contracts(_needed(quotes.filter(~is_index), holder, timeline), timeline):
        for row, quote in tranche_quotes(
            contract, versions[contract.launch], keys, holder, timeline
        ):
            ladders = days[row].setdefault(contract.launch, SeriesDay()).ladders
            quote = _at_its_own_index(quote, days, contract.launch, row, timeline)
            ladders[contract.maturity] = [*ladders.get(contract.maturity, ()), quote]
    check_sense(days, holder, timeline)
    return days[timeline.cleaner.first :]


def _at_its_own_index(
    quote: Quote, days: list[dict[int, SeriesDay]], launch: int, row: int, timeline: Timeline
) -> Quote:
    """A quote from an earlier date was struck at that date's index, unless it says otherwise."""
    assert quote.date is not None
    (then,) = timeline.rows([quote.date])
    if then is None or then == row or quote.reference is not None:
        return quote
    index = days[then].get(launch, SeriesDay()).index
    if not index:
        return quote
    nearest = min(index, key=lambda pillar: abs(pillar.maturity - quote.contract.maturity))
    todays = [pillar.maturity for pillar in days[row].get(launch, SeriesDay()).index]
    is_comparable = nearest.maturity in (*todays, quote.contract.maturity)
    return replace(quote, reference=nearest.spread) if is_comparable else quote


def _contracts(quotes: pl.DataFrame, timeline: Timeline) -> Iterator[QuotedContract]:
    """A series is current until a later one is quoted on a date when it is not."""
    current = {}
    newest = np.full(len(timeline.times), False)
    for (launch,), rows in sorted(
        quotes.partition_by("launch", as_dict=True).items(), reverse=True
    ):
        is_quoted = ~np.isnan(timeline.column(rows, "launch"))
        current[launch] = carried(np.where(is_quoted, 1.0, np.where(newest, 0.0, np.nan))) == 1
        newest |= is_quoted
    for (launch, maturity, *_), rows in quotes.group_by(_CONTRACT, maintain_order=True):
        end = None if maturity is None else timeline.conventions.time_of(maturity)
        is_current = current[launch] & (timeline.times < (np.inf if end is None else end))
        if not is_current[timeline.cleaner.first :].any():
            continue
        alike = quotes.filter(launch=launch)
        is_any_quoted = ~np.isnan(timeline.column(alike.filter(_IS_USABLE), "launch"))
        latest = carried(np.where(is_any_quoted, np.arange(len(is_current)), np.nan))
        label = describe(rows.row(0, named=True))
        yield QuotedContract(launch, end, label, rows, is_current, latest)


def _needed(quotes: pl.DataFrame, holder: Holder, timeline: Timeline) -> pl.DataFrame:
    """In each series, the maturities that come nearest to some tranche's."""
    if holder.reenters or quotes["maturity"].has_nulls():  # each window has its own
        return quotes
    held = (timeline.conventions.date_of(tranche.maturity) for tranche in holder.tranches)
    gaps = [(pl.col("maturity") - day).abs() for day in held]
    return quotes.filter(pl.any_horizontal(gap == gap.min().over("launch") for gap in gaps))
