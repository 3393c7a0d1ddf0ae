"""Each date's own discount curve, and the money account that rolls from one date to the next."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import polars as pl

from backtest.contracts.rates import DiscountCurve
from backtest.contracts.schedule import Conventions
from backtest.errors import InputError
from backtest.market.cleaning import Cleaner
from backtest.market.data import MarketData


def zero_curve(rates: pl.DataFrame) -> DiscountCurve:
    """Return the discount curve of one date's rates, with time counted from that date."""
    rates = rates.sort("tenor")
    return DiscountCurve.from_zero_rates(rates["tenor"].to_list(), rates["level"].to_list())


def conventions_by_date(
    rates: MarketData | None, conventions: Conventions, cleaner: Cleaner
) -> list[Conventions]:
    """Return the conventions for each of the cleaner's dates, from the latest rates by then.

    Dates before the start take the first date's, as their quotes are only ever carried to it.
    """
    if rates is None:
        return [conventions] * len(cleaner.days)
    by_date = rates.quotes.partition_by("date", as_dict=True)
    dates = sorted(day for (day,) in by_date)
    days = cleaner.days[cleaner.first :]
    if not dates or dates[0] > days[0]:
        raise InputError(f"market.file has no rates by the first date, {days[0]}; see model.start")
    latest = np.searchsorted(pl.Series(dates).to_numpy(), pl.Series(days).to_numpy(), "right") - 1
    is_gap = np.array([(day,) not in by_date for day in cleaner.days])
    cleaner.report("gap", "rates", is_gap, "last zero rates carried forward")
    own = []
    for day, date_index in zip(days, latest.tolist(), strict=True):
        curve = zero_curve(by_date[dates[date_index],])
        now = conventions.time_of(day)
        starts = (0.0, *(now + start for start in curve.starts[1:]))
        own.append(replace(conventions, curve=replace(curve, starts=starts)))
    return own[:1] * cleaner.first + own


def money_account(curves: Sequence[DiscountCurve], times: Sequence[float]) -> DiscountCurve:
    """Cash earns what each date's curve offers until the next date. The last curve runs on."""
    if all(curve is curves[0] for curve in curves):
        return curves[0]
    forwards = [
        float(np.log(curve.discount(start) / curve.discount(end))) / (end - start)
        for curve, (start, end) in zip(curves, pairwise(times), strict=False)
    ]
    last = curves[-1]
    return DiscountCurve((*times, *last.starts[1:]), (*forwards, *last.forwards))
