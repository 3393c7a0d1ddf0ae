"""This module gives tranche trades their upfronts from their payments, and then their strikes.

A report has neither strikes nor a direction, and its payment is |clean upfront − accrued coupon|.
Upfronts here are per unit of initial notional, as the payments are.
"""

from collections import Counter
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
import polars as pl

from backtest.arrays import Array
from backtest.contracts import calendar
from backtest.market.dtcc import bands
from backtest.market.dtcc.indices import Terms
from backtest.market.dtcc.reports import SOURCE
from backtest.market.dtcc.tape import IndexTape

_TICK = 5e-5  # prices are often whole multiples of half a hundredth of a point
_ODDS_OF_A_ROUND_PRICE = 50.0  # that its sign is the true one, if the other sign's is not round
_SIGNS = np.array([1.0, -1.0])


class SortedTrades(NamedTuple):
    """`trades` has a row for each trade that has a price and an index to compare it with.

    Its `attach`, `detach` and `upfront` are null where it was left out. `left_out` counts all that
    were, by their reasons.
    """

    trades: pl.DataFrame
    left_out: Counter[str]


def accrued_days(day: date, maturity: date) -> int:
    """Return the days of coupon up to the step-in date, which is the day after the trade."""
    step_in = day + timedelta(days=1)
    return (step_in - calendar.coupon_dates(step_in, maturity)[0]).days


def _readings(trades: pl.DataFrame, upfronts: Array, terms: Terms) -> bands.Readings:
    """Weigh each way to read each trade. `upfronts` is (trades, signs, bands)."""
    years = trades["years"].to_numpy()
    premium = terms.coupon * years[:, None]
    factor = trades["factor"].to_numpy()
    model = bands.model_upfronts(terms, trades["index_spread"].to_numpy(), years, factor)
    scores, slopes = bands.score(upfronts, premium[:, None])
    slack = 1 / trades["notional"].to_numpy()[:, None, None] + 1e-9  # payments are rounded
    is_round = np.abs(upfronts - _TICK * np.rint(upfronts / _TICK)) < slack
    odds = np.where(is_round, _ODDS_OF_A_ROUND_PRICE, 1.0)
    chance = 2 * odds / odds.sum(axis=1, keepdims=True) * slopes / bands.BANDS
    payment = (trades["payment"] / trades["notional"]).to_numpy()
    return bands.Readings(
        distance=scores - bands.score(model, premium)[0][:, None],
        log_chance=np.log(chance),
        log_stray=np.log(0.25 / (payment + terms.coupon)),  # about even in its logarithm
    )


def _sorted(trades: pl.DataFrame, terms: Terms) -> pl.DataFrame:
    """Add a `reading`, strikes and an `upfront` to the trades of one maturity."""
    maturity = trades["maturity"][0]
    accrued = np.array([accrued_days(day, maturity) for day in trades["date"]]) * terms.coupon / 360
    paid = (trades["payment"] / trades["notional"]).to_numpy()
    left = bands.outstanding(terms, trades["factor"].to_numpy())
    upfronts = (accrued[:, None] * left)[:, None] + (_SIGNS * paid[:, None])[:, :, None]
    days = trades["date"].to_physical().to_numpy()
    spreads = trades["index_spread"].to_numpy()
    reading = bands.follow(days, spreads, _readings(trades, upfronts, terms))
    is_sorted = (reading != bands.UNSURE) & (reading != bands.STRAY)
    sign, band = np.divmod(np.where(is_sorted, reading, 0), bands.BANDS)
    strikes = np.array(terms.strikes)
    found = {
        "attach": strikes[band],
        "detach": strikes[band + 1],
        "upfront": upfronts[np.arange(len(trades)), sign, band],
        "outstanding": left[np.arange(len(trades)), band],
    }
    return trades.with_columns(
        *(pl.when(pl.Series(is_sorted)).then(pl.Series(found[name])).alias(name) for name in found),
        reading=reading,
        accrued=accrued,
        if_paid=accrued + paid,
        if_received=accrued - paid,
    )


def sort_trades(
    trades: pl.DataFrame, prints: pl.DataFrame, closes: pl.DataFrame, terms: Terms
) -> SortedTrades:
    """Give one index's tranche trades their strikes. `closes` has each maturity's factors."""
    left_out: Counter[str] = Counter()

    def kept(rows: pl.DataFrame, is_kept: pl.Expr, reason: str) -> pl.DataFrame:
        rest = rows.filter(is_kept)
        left_out.update({reason: len(rows) - len(rest)})
        return rest

    day = pl.col("executed").dt.convert_time_zone(terms.city).dt.date()
    rows = trades.filter("is_tranche").with_columns(date=day).drop("factor")
    is_priced = (pl.col("payment") > 0) & (pl.col("notional") > 0)
    is_priced &= pl.col("coupon").fill_null(terms.coupon) == terms.coupon
    rows = kept(rows, is_priced, "with no payment at the standard coupon")
    tape = IndexTape(prints)
    moments = rows.select(
        pl.col("executed").dt.epoch("s"), day.to_physical().alias("day"), "maturity"
    )
    rows = rows.with_columns(
        index_spread=pl.Series([tape.spread(*row) for row in moments.rows()], dtype=pl.Float64),
        years=(pl.col("maturity") - pl.col("date")).dt.total_days() / calendar.DAYS_PER_YEAR,
    )
    has_index = pl.col("index_spread").is_not_null() & (pl.col("years") > 0)
    rows = kept(rows, has_index, "with no index of their maturity to compare")
    if rows.is_empty():
        return SortedTrades(pl.DataFrame(), +left_out)
    factors = closes.select("date", "maturity", "factor").drop_nulls().sort("date")
    rows = rows.join_asof(factors, on="date", by="maturity", check_sortedness=False)
    rows = rows.with_columns(pl.col("factor").fill_null(1.0))
    rows = pl.concat(_sorted(some, terms) for some in rows.partition_by("maturity"))
    kept(rows, pl.col("reading") != bands.STRAY, "that fit no standard tranche")
    kept(rows, pl.col("reading") != bands.UNSURE, "that could be read in several ways")
    spread = rows["index_spread"].to_numpy()
    rows = rows.with_columns(index_upfront=terms.upfront(spread, rows["years"].to_numpy()))
    return SortedTrades(rows, +left_out)


def daily_quotes(trades: pl.DataFrame, terms: Terms) -> pl.DataFrame:
    """Return the median of each day's trades in a tranche, against that of the index at those."""
    days = trades.drop_nulls("attach").group_by("date", "maturity", "attach", "detach")
    quotes = days.agg(
        level=pl.col("upfront").median(),
        reference=pl.col("index_upfront" if terms.is_priced else "index_spread").median(),
        accrued=pl.col("accrued").first(),
        outstanding=pl.col("outstanding").first(),
        source=SOURCE.last(),
    )
    return quotes.with_columns(
        kind=pl.lit("upfront"),
        coupon=terms.coupon,
        reference_is_price=terms.is_priced,
        is_inferred=True,
    )
