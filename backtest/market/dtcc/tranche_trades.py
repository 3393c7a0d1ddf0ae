"""CDX IG tranche trades: their upfronts from their payments, and their strikes from their prices.

A report has neither strikes nor a direction, and its payment is |clean upfront − accrued coupon|.
A trade is given to a standard tranche only if just one pair of a sign and a tranche is plausible.
The bands below were inferred from the reports of 2024 to 2026, which have no labels to check them.
"""

import math
from collections import Counter
from datetime import date, datetime, timedelta
from typing import NamedTuple

import polars as pl

from backtest.contracts import calendar
from backtest.market import families
from backtest.market.dtcc.closes import NEW_YORK

_COUPON = 0.01
_TICK = 5e-5  # prices are whole multiples of half a hundredth of a point
_EQUITY = (0.0, 0.03)
_LEAST_EQUITY = 0.08
_EQUITY_BAND = (30.0, 65.0)  # its upfront over the index spread: 0.3 to 0.65 points per bp
_BANDS = {  # the equivalent running spread over the index's
    (0.03, 0.07): (3.2, 4.7),
    (0.07, 0.15): (0.7, 1.6),
    (0.15, 1.0): (0.15, 0.45),
}
_FEWEST_YEARS = 3.0  # to maturity, below which those bands overlap
_DISCOUNT_RATE = 0.04  # for the annuity behind an equivalent spread, which needs no more care
_MISPRINT = 1.5  # an index print this many times off its day's median is no level
_OLDEST_PRINT = timedelta(days=30)


class Assigned(NamedTuple):
    """`trades` has a row for each that was given strikes. The rest are counted by their reasons."""

    trades: pl.DataFrame
    left_out: Counter[str]


class _IndexTape:
    """The index's spread at any moment of a day on which it traded."""

    def __init__(self, prints: pl.DataFrame) -> None:
        ratio = pl.col("level") / pl.col("level").median().over("date", "maturity")
        self._prints = prints.filter(ratio.is_between(1 / _MISPRINT, _MISPRINT))
        self._by_day = self._prints.partition_by("date", as_dict=True)
        self._by_maturity = self._prints.partition_by("maturity", as_dict=True)

    def at(self, moment: datetime, day: date, maturity: date) -> float | None:
        """The maturity's nearest print by that day, moved as the busiest maturity has since."""
        today = self._by_day.get((day,))
        own = self._by_maturity.get((maturity,))
        if today is None or own is None:
            return None
        own = own.filter(pl.col("date").is_between(day - _OLDEST_PRINT, day))
        if own.is_empty():
            return None
        printed, printed_on, level = (
            _nearest(own, moment).select("executed", "date", "level").row(0)
        )
        busiest = today["maturity"].mode().max()
        then = self._by_day[printed_on,].filter(maturity=busiest)
        if busiest == maturity or then.is_empty():
            return float(level) if printed_on == day else None
        now = _nearest(today.filter(maturity=busiest), moment)["level"].item()
        return float(level * now / _nearest(then, printed)["level"].item())


def _nearest(prints: pl.DataFrame, moment: datetime) -> pl.DataFrame:
    return prints[int((prints["executed"] - moment).abs().arg_min() or 0)]


def clean_upfronts(payment: float, notional: float, day: date, maturity: date) -> list[float]:
    """What the protection buyer may have paid. Only a round price remains, if just one is."""
    days_accrued = (day - calendar.coupon_dates(day, maturity)[0]).days + 1
    accrued = _COUPON * days_accrued / 360
    upfronts = sorted({accrued + payment / notional, accrued - payment / notional})
    slack = 1 / notional + 1e-9  # payments are rounded to a unit of currency at worst
    is_round = [abs(upfront - _TICK * round(upfront / _TICK)) < slack for upfront in upfronts]
    return [upfronts[is_round.index(True)]] if sum(is_round) == 1 else upfronts


def _candidates(upfront: float, index: float, years: float) -> list[tuple[float, float]]:
    if upfront > _LEAST_EQUITY and _EQUITY_BAND[0] <= upfront / index <= _EQUITY_BAND[1]:
        return [_EQUITY]
    annuity = -math.expm1(-_DISCOUNT_RATE * years) / _DISCOUNT_RATE
    multiple = (_COUPON + upfront / annuity) / index
    bands = _BANDS.items() if years >= _FEWEST_YEARS else ()
    return [strikes for strikes, (low, high) in bands if low <= multiple <= high]


def assign(trades: pl.DataFrame, prints: pl.DataFrame) -> Assigned:
    """Each assigned trade has its `date`, strikes, upfront as `level`, and index `reference`."""
    tape = _IndexTape(prints.filter(family=families.IG))
    day_in_new_york = pl.col("executed").dt.convert_time_zone(NEW_YORK).dt.date()
    tranches = trades.filter("is_tranche", family=families.IG).with_columns(date=day_in_new_york)
    rows = []
    left_out: Counter[str] = Counter()
    for trade in tranches.iter_rows(named=True):
        day = trade["date"]
        maturity = trade["maturity"]
        if not (trade["payment"] and trade["notional"] and trade["coupon"] in (_COUPON, None)):
            left_out["with no payment at the standard coupon"] += 1
            continue
        if (index := tape.at(trade["executed"], day, maturity)) is None or day >= maturity:
            left_out["with no index of their maturity to compare"] += 1
            continue
        years = (maturity - day).days / calendar.DAYS_PER_YEAR
        candidates = [
            (*strikes, upfront)
            for upfront in clean_upfronts(trade["payment"], trade["notional"], day, maturity)
            for strikes in _candidates(upfront, index, years)
        ]
        if len(candidates) == 1:
            rows.append((day, maturity, *candidates[0], index, trade["source"]))
        else:
            left_out["that fit several prices" if candidates else "that fit no tranche"] += 1
    numbers = dict.fromkeys(("attach", "detach", "level", "reference"), pl.Float64)
    schema = {"date": pl.Date, "maturity": pl.Date, **numbers, "source": pl.String}
    return Assigned(pl.DataFrame(rows, schema, orient="row"), left_out)


def daily_quotes(assigned: pl.DataFrame) -> pl.DataFrame:
    """The median of each day's trades in a tranche, against the median of the index at those."""
    quotes = assigned.group_by("date", "maturity", "attach", "detach").agg(
        pl.col("level", "reference").median(), pl.col("source").last()
    )
    return quotes.with_columns(
        family=pl.lit(families.IG), kind=pl.lit("upfront"), coupon=_COUPON, is_inferred=True
    )
