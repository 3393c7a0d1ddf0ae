"""This module says which series each maturity belongs to, given what is held and since when."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date

import polars as pl

from backtest.market import families
from backtest.market.files.names import USUAL_TENOR
from backtest.market.series import SeriesQuotes


@dataclass(frozen=True)
class Wanted:
    """These are the contracts that a scenario names, as far as is known before any quote is."""

    listed: tuple[date, ...] = ()  # the maturities of its tranches, where those are dates
    traded: Mapping[date, date] = field(default_factory=dict)  # each maturity's first trade
    tenors: frozenset[float] = frozenset()  # of its other tranches, hedges and trades
    first_trade: date | None = None
    has_tenor_trades: bool = False  # whether any is in whatever series was on the run

    @property
    def maturities(self) -> list[date]:
        return list(dict.fromkeys([*self.listed, *self.traded]))


def reports_of_use(quotes: pl.DataFrame, wanted: Wanted, start: date) -> pl.DataFrame:
    """Return those of the quotes from trade reports on which a mark can rest.

    The reports name no series. A maturity that is held is the five-year point of its own, and any
    prints from before that series' launch are another contract's. Only if it is traded before that
    launch, or if the launch has yet to come, is it a longer point of an older series.
    """
    family = quotes["family"][0]
    maturity = pl.col("maturity")
    is_usual = pl.col("tenor") == USUAL_TENOR
    for held in wanted.maturities:
        own = quotes.filter(maturity=held)
        launch = families.roll_date(families.series_key_of(held, USUAL_TENOR), family)
        longer = own.filter(~is_usual)["tenor"]
        if len(longer) == len(own) > 0 or (
            len(longer) and wanted.traded.get(held, launch) < launch
        ):
            tenor = pl.when(maturity == held).then(longer[-1]).otherwise("tenor")
            quotes = quotes.with_columns(tenor=tenor)
        else:
            quotes = quotes.filter((maturity != held) | is_usual)
    is_of_use = pl.col("tenor").is_in([USUAL_TENOR, *wanted.tenors])
    if min(wanted.tenors, default=USUAL_TENOR) >= USUAL_TENOR:
        oldest = families.on_the_run(start, family) - 2  # whose tranches may still be the newest
        is_of_use &= maturity >= families.maturity_of(oldest, USUAL_TENOR)
    kept = quotes.filter(is_of_use | maturity.is_in(wanted.maturities))
    return quotes if kept["attach"].null_count() == 0 else kept


def launches(quotes: pl.DataFrame) -> dict[int, date]:
    """Return the first date on which each series is quoted."""
    return dict(quotes.group_by("series_key").agg(pl.col("date").min()).rows())


def series_by_maturity(index: SeriesQuotes, wanted: Wanted, start: date) -> dict[date, int]:
    """Return the series of each maturity that is quoted.

    Two series may share a maturity. One that is held is then of a series that was quoted when it
    was entered, with tranches if one has them. Any other is of the newest. Where the quotes name
    no series, a contract that is held from before a launch is not taken to be of that series.
    """
    quotes = index.quotes
    if quotes.is_empty() or quotes["maturity"].has_nulls():
        return {}
    launched = launches(quotes)
    candidates = quotes.group_by("maturity", "series_key").agg(pl.col("attach").count() > 0)
    series = {}
    for (maturity,), rows in candidates.group_by("maturity"):
        entered = wanted.traded.get(maturity, start if maturity in wanted.listed else date.max)
        is_held = entered < date.max
        ranks = {
            key: (True, has_tranches and is_held, key)
            if launched[key] <= entered
            else (False, has_tranches, -key)
            for key, has_tranches in rows.select("series_key", "attach").rows()
        }
        key = max(ranks, key=ranks.__getitem__)
        if launched[key] <= entered or not index.is_on_the_run:
            series[maturity] = key
    return series
