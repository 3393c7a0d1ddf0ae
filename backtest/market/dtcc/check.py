"""This module checks the sorting of tranche trades by something that it does not use.

The four tranches, weighted by their widths, must add up to the index.
"""

import numpy as np
import polars as pl

from backtest.contracts.calendar import DAYS_PER_YEAR
from backtest.market.dtcc import bands
from backtest.market.dtcc.indices import Terms
from backtest.market.dtcc.tranche_trades import accrued_days

_OLDEST = "7d"  # of the trades that are added up


def excess_rates(prints: pl.DataFrame, terms: Terms) -> pl.DataFrame:
    """Return by how much each month's interest rate is above the rough one: `month` and `excess`.

    The payments of prints that are quoted as spreads show it. A price needs no rate.
    """
    prints = prints.filter(pl.col("payment") > 0, pl.col("notional") > 0, factor=1.0)
    prints = prints.clear() if terms.is_priced else prints
    days = prints.select("date", "maturity").unique()
    accrued = [terms.coupon * accrued_days(*row) / 360 for row in days.rows()]
    prints = prints.join(
        days.with_columns(accrued=pl.Series(accrued, dtype=pl.Float64)), days.columns
    )
    years = (prints["maturity"] - prints["date"]).dt.total_days() / DAYS_PER_YEAR
    rough = pl.Series(terms.upfront(prints["spread"].to_numpy(), years.to_numpy()))
    paid = pl.col("accrued") + rough.sign() * pl.col("payment") / pl.col("notional")
    excess = pl.when(rough.abs() > terms.coupon).then(-2 * (paid / rough).log() / years)
    by_print = prints.select(month=pl.col("date").dt.month_start(), excess=excess.fill_nan(None))
    return by_print.group_by("month").agg(pl.col("excess").median())


def gaps(trades: pl.DataFrame, rates: pl.DataFrame, terms: Terms) -> pl.DataFrame:
    """Return the tranches less the index, on each day that all four have lately traded.

    `trades` are those of one maturity. Each is moved to the day's index as the rough model would
    move it, which only matters by a few days' change. `rates` are the `excess_rates`.
    """
    trades = trades.drop_nulls("attach").with_columns(month=pl.col("date").dt.month_start())
    trades = trades.join(rates, "month", "left")
    rediscounted = (-trades["excess"].fill_null(0.0) * trades["years"] / 2).exp()
    market = (trades[name].to_numpy() for name in ("index_spread", "years", "factor"))
    model = bands.model_upfronts(terms, *market)
    band = np.searchsorted(terms.strikes, trades["attach"].to_numpy())
    widths = np.diff(terms.strikes)
    off_model = trades["upfront"] - model[np.arange(len(trades)), band]
    by_trade = pl.DataFrame(
        {
            "date": trades["date"],
            "band": band,
            "off_model": off_model * widths[band],
            "gap": model @ widths - trades["index_upfront"] * rediscounted * trades["factor"],
        }
    )
    days = by_trade.group_by("date").agg(pl.col("gap").median()).sort("date")
    for one in range(bands.BANDS):
        own = by_trade.filter(band=one).group_by("date").agg(pl.col("off_model").median())
        days = days.join_asof(own.sort("date"), on="date", tolerance=_OLDEST)
        days = days.select("date", gap=pl.col("gap") + pl.col("off_model"))
    return days.drop_nulls()
