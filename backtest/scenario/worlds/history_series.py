"""This module says which series a history holds, and so on which date it can start."""

from collections.abc import Collection, Mapping, Sequence
from datetime import date
from typing import NamedTuple

import polars as pl

from backtest.errors import InputError
from backtest.inputs.values import listed
from backtest.market.holding import Wanted, launches, series_by_maturity
from backtest.market.series import SeriesQuotes
from backtest.notes import Note, Topic
from backtest.scenario.model_schema import HistoryKeys
from backtest.scenario.schema import Spec, TrancheKeys


class HeldSeries(NamedTuple):
    """This says what is held of an index's quotes, which end with the run."""

    quotes: pl.DataFrame
    by_maturity: Mapping[date, int]
    keys: Collection[int]  # of the series that are held, or that a hedge may roll into

    def label(self, series: int) -> str:
        """Return words for a series, by its first maturity."""
        maturities = self.quotes.filter(series_key=series)["maturity"]
        return f"the series that matures on {maturities.sort()[0]}"


def held_series(
    spec: Spec, index: SeriesQuotes, wanted: Wanted, days: Sequence[date]
) -> HeldSeries:
    """Return the series of the `wanted` maturities, and any that may be entered later."""
    assert isinstance(spec.model, HistoryKeys)
    if index.quotes.is_empty():
        return HeldSeries(index.quotes, {}, ())
    quotes = index.quotes.filter(pl.col("date") <= days[-1])
    by_maturity = series_by_maturity(index._replace(quotes=quotes), wanted, days[0])
    launched = launches(quotes)
    newest = max((key for key in launched if launched[key] <= days[0]), default=0)
    usual = newest if index.held_series is None else index.held_series
    keys = {by_maturity.get(maturity, usual) for maturity in wanted.maturities}
    if spec.model.window or wanted.has_tenor_trades or any(one.roll for one in spec.strategy):
        keys |= {key for key in launched if key >= newest}
    return HeldSeries(quotes, by_maturity, keys)


def from_launch(
    spec: Spec, index: SeriesQuotes, wanted: Wanted, days: list[date], notes: list[Note]
) -> list[date]:
    """Leave out any first dates on which the series that are held have yet to be launched.

    Fixed holdings start once all their tranches have been quoted. A book of trades, of which
    nothing is there at first, starts with its first trade.
    """
    assert isinstance(spec.model, HistoryKeys)
    series = series_by_maturity(index, wanted, days[0])
    if not series or spec.model.window is not None:
        return days
    launched = launches(index.quotes)
    newest = max((key for key in launched if launched[key] <= days[0]), default=None)
    late = [
        keys
        for keys in spec.tranche
        if isinstance(keys.maturity, date)
        and newest is not None
        and series.get(keys.maturity, newest) > newest
    ]
    is_from_trades = index.quotes["is_inferred"].any()
    equity = index.quotes.filter(pl.col("date") <= days[0], attach=0.0)
    has_no_opening = equity.is_empty() and not spec.model.given("start", "correlation")
    if is_from_trades and has_no_opening and wanted.first_trade is None:
        late = [keys for keys in spec.tranche if keys.maturity in series]
    if not late:
        return days
    if wanted.first_trade is None:
        start = max(_first_quoted(index.quotes, keys, series) for keys in late)
        reason = f"by when {listed([keys.label for keys in late])} had been launched and quoted"
    elif len(late) == len(spec.tranche) and spec.model.start is None:
        start = max(day for day in days if day <= max(wanted.first_trade, days[0]))
        reason = "the date of the first trade"
    else:
        return days
    if start > days[-1]:
        raise InputError(f"model.end: {late[0].label} is not quoted until {start}")
    if start > days[0]:
        notes.append(Note(Topic.BOOKING, f"The run starts on {start}, {reason}."))
    return [day for day in days if day >= start]


def _first_quoted(quotes: pl.DataFrame, keys: TrancheKeys, series: Mapping[date, int]) -> date:
    """Return the first date of a tranche's own quotes, or failing those of its series'."""
    assert isinstance(keys.maturity, date)
    of_series = quotes.filter(series_key=series[keys.maturity])
    own = of_series.filter(maturity=keys.maturity, attach=keys.attach, detach=keys.detach)
    first: date = (own if len(own) else of_series)["date"].sort()[0]
    return first
