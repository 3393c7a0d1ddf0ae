"""This module gives each maturity of one index its daily close, its factor and its tenor."""

from datetime import date

import polars as pl

from backtest.market import families
from backtest.market.cleaning import confirmed
from backtest.market.dtcc.indices import Terms
from backtest.market.dtcc.reports import SOURCE

_CLOSING_HOUR = 17
_LAST_PRINTS = 5
_TENORS = (5.0, 7.0, 10.0)
_LEAST_FACTOR = 0.5


def closes(prints: pl.DataFrame, terms: Terms) -> pl.DataFrame:
    """Return the median of a weekday's last five prints before 17:00, but for legs of packages."""
    is_in_hours = (pl.col("hour") < _CLOSING_HOUR) & (pl.col("date").dt.weekday() < 6)
    day = ("date", "maturity")
    last = prints.filter(is_in_hours, ~pl.col("is_package")).group_by(day).tail(_LAST_PRINTS)
    quotes = last.group_by(day).agg(
        pl.col("level").median(),
        source=SOURCE.last(),
    )
    kind = pl.lit("price" if terms.is_priced else "spread")
    quotes = quotes.with_columns(kind=kind, coupon=terms.coupon).sort(day)
    return quotes.join_asof(_factors(prints), on="date", by="maturity", check_sortedness=False)


def _factors(prints: pl.DataFrame) -> pl.DataFrame:
    """Return each maturity's factor on each day that any print states one, in order of date."""
    factor = pl.col("factor")
    stated = prints.filter(factor.is_between(_LEAST_FACTOR, 1.0))
    # The usual misreport is a factor that is out of date, so a day has the lower of its two chief.
    by_day = stated.group_by("maturity", "date").agg(factor.round(3).quantile(0.4, "lower"))
    frames = [
        days.with_columns(factor=confirmed(days["factor"].to_numpy()))
        for days in by_day.sort("date").partition_by("maturity")
    ]
    return pl.concat([by_day.clear(), *frames]).sort("date")


def with_tenors(quotes: pl.DataFrame, family: str) -> pl.DataFrame:
    """The reports name no series. A maturity is taken as the five-year point of one, if it can be.

    Quotes of a maturity that no series can have are left out.
    """

    def tenor(day: date, maturity: date) -> float | None:
        newest = families.on_the_run(day, family)
        for years in _TENORS:
            series_key = families.series_key_of(maturity, years)
            if series_key <= newest and day < maturity == families.maturity_of(series_key, years):
                return years
        return None

    tenors = [tenor(*row) for row in quotes.select("date", "maturity").rows()]
    return quotes.with_columns(tenor=pl.Series(tenors, dtype=pl.Float64)).drop_nulls("tenor")
