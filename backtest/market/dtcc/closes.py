"""Index prints, and each day's close by maturity."""

from datetime import date

import polars as pl

from backtest.market import families

NEW_YORK = "America/New_York"
_LONDON = "Europe/London"
_CLOSING_HOUR = 17
_LAST_PRINTS = 5
_TENORS = (5.0, 7.0, 10.0)
_DECIMAL = "3"  # the notation of a spread that is a rate; the others are amounts, or blank
_QUOTED_IN_PRICE = (families.HY, families.EM)


def local_time() -> pl.Expr:
    """Return each trade's time in the city where its index closes."""
    in_city = {
        city: pl.col("executed").dt.convert_time_zone(city).dt.replace_time_zone(None)
        for city in (_LONDON, NEW_YORK)
    }
    is_european = pl.col("family").str.starts_with(families.ITRAXX)
    return pl.when(is_european).then(in_city[_LONDON]).otherwise(in_city[NEW_YORK])


def index_prints(trades: pl.DataFrame) -> pl.DataFrame:
    """Return the index trades with a `date`, a `kind` and a `level`.

    A price is reported as if it were so many bp.
    """
    is_price = pl.col("family").is_in(_QUOTED_IN_PRICE)
    decimal = pl.when(notation=_DECIMAL).then("spread")
    prints = trades.filter(~pl.col("is_tranche"), pl.col("family").is_not_null(), decimal > 0)
    return prints.with_columns(
        date=local_time().dt.date(),
        kind=pl.when(is_price).then(pl.lit("price")).otherwise(pl.lit("spread")),
        level=pl.when(is_price).then(1 - 100 * decimal).otherwise(decimal),
    )


def closes(prints: pl.DataFrame) -> pl.DataFrame:
    """The median of a weekday's last five prints before 17:00, leaving out the legs of packages."""
    is_in_hours = (local_time().dt.hour() < _CLOSING_HOUR) & (pl.col("date").dt.weekday() < 6)
    day = ("family", "date", "maturity", "kind")
    last = prints.filter(is_in_hours, ~pl.col("is_package")).group_by(day).tail(_LAST_PRINTS)
    return last.group_by(day).agg(
        pl.col("level").median(),
        pl.col("coupon", "factor").filter(pl.col("coupon") > 0).quantile(0.5, "higher"),
        pl.col("source").last(),
    )


def with_tenors(quotes: pl.DataFrame) -> pl.DataFrame:
    """The reports name no series. A maturity is taken as the five-year point of one, if it can be.

    Quotes of a maturity that no series can have are left out.
    """

    def tenor(family: str, day: date, maturity: date) -> float | None:
        newest = families.on_the_run(day, family)
        for years in _TENORS:
            series_key = families.series_key_of(maturity, years)
            if series_key <= newest and day < maturity == families.maturity_of(series_key, years):
                return years
        return None

    tenors = [tenor(*row) for row in quotes.select("family", "date", "maturity").rows()]
    return quotes.with_columns(tenor=pl.Series(tenors, dtype=pl.Float64)).drop_nulls("tenor")
