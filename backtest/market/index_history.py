"""One index contract's quotes on each date of a history, as spreads, and each series' curve."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from backtest.arrays import Array
from backtest.contracts.instruments import Tranche
from backtest.errors import InputError
from backtest.market.cleaning import carried
from backtest.market.files.keys import QuotesKeys
from backtest.market.quote import Quote
from backtest.market.record import Pillar, SeriesDay
from backtest.market.timeline import HeldContracts, QuotedContract, Timeline
from backtest.market.versions import Unsettled
from backtest.pricing.curves import flat_curves, nearest_curves
from backtest.pricing.upfronts import quoted_spread, quoted_upfront, standard_coupon

_INDEX = Tranche(0.0, 1.0, np.inf)


class _Converter:
    """Convert between an index contract's upfronts and quoted spreads, on each date's own terms."""

    def __init__(self, contract: QuotedContract, holder: HeldContracts, timeline: Timeline) -> None:
        self._contract = contract
        self._horizon = holder.horizon
        self._timeline = timeline

    def now(self, row: int) -> float:
        """A quote from before the start is only ever carried to it."""
        return max(float(self._timeline.times[row]), 0.0)

    def maturity(self, row: int) -> float:
        """A quote of whatever is held is the last tranche's, while that lasts."""
        if self._contract.maturity is not None:
            return self._contract.maturity
        if self.now(row) < self._horizon:
            return self._horizon
        return self._timeline.conventions.maturity_after(self.now(row), 5, of_index=True)

    def upfront(self, row: int, spread: float, coupon: float) -> float:
        conventions, pool = self._timeline.assumptions[row]
        terms = (np.full(1, self.now(row)), np.full((1, 1), spread), np.full((1, 1), coupon))
        severity = np.array([pool.severity])
        return quoted_upfront(conventions, self.maturity(row), *terms, severity).item()

    def spreads(self, row: int, upfronts: Array, coupon: float) -> Array:
        """The first of the `upfronts` must have one."""
        label = self._contract.label
        if not coupon > 0:
            raise InputError(f"the price of the {label} needs its coupon; set model.quotes.coupon")
        conventions, pool = self._timeline.assumptions[row]
        now = np.full(len(upfronts), self.now(row))
        terms = (upfronts[None], np.full((1, len(upfronts)), coupon), np.array([pool.severity]))
        spreads = quoted_spread(conventions, self.maturity(row), now, *terms)[0]
        if np.isnan(spreads[0]):
            raise InputError(
                f"no hazard gives the {label} an upfront of {upfronts[0]:.2%} on "
                f"{self._timeline.cleaner.days[row]}; check the recovery, the coupon and the unit"
            )
        return spreads


def index_pillars(
    contract: QuotedContract,
    version: Unsettled | None,
    keys: QuotesKeys,
    holder: HeldContracts,
    timeline: Timeline,
) -> Iterator[tuple[int, Pillar]]:
    """A spread is preferred to an upfront or a price."""
    cleaner = timeline.cleaner
    convert = _Converter(contract, holder, timeline)
    quotes = contract.quotes.sort(pl.col("kind") != "spread", maintain_order=True)
    quotes = quotes.filter(pl.col("kind") != "base_correlation").unique("date", keep="first")
    level = timeline.column(quotes, "level")
    half = timeline.column(quotes, "half")
    stated = keys.coupon or holder.index_coupon or np.nan
    coupon = np.nan_to_num(carried(timeline.column(quotes, "coupon")), nan=stated)
    is_running = np.array([convert.now(row) < convert.maturity(row) for row in range(len(level))])
    is_upfront = (timeline.column(quotes, pl.col("kind") != "spread") == 1) & is_running

    upfronts = level.copy()
    if version is not None:
        is_pending = version.is_pending & ~np.isnan(level) & is_running
        for row in np.flatnonzero(is_pending & ~is_upfront & (level > 0)).tolist():
            coupon[row] = np.nan_to_num(coupon[row], nan=float(standard_coupon(level[row])))
            upfronts[row] = convert.upfront(row, level[row], coupon[row])
            if half[row] >= 0:
                ask = convert.upfront(row, level[row] + half[row], coupon[row])
                half[row] = ask - upfronts[row]
            is_upfront[row] = True
        upfronts = version.of_survivors(_INDEX, upfronts)
        treatment = "the payment that is due taken out of its quote"
        cleaner.report("default not yet settled", contract.label, is_pending, treatment)
    spreads = level.copy()
    for row in np.flatnonzero(is_upfront).tolist():
        sides = upfronts[row] + np.array([0.0, -half[row], half[row]])
        spreads[row], bid, ask = convert.spreads(row, sides, coupon[row])
        half[row] = (ask - bid) / 2

    is_fresh = spreads > 0
    is_used = is_fresh[np.nan_to_num(contract.series_quoted).astype(np.int64)]
    cleaned = cleaner.clean(contract.label, spreads, contract.is_current, is_used=is_used)
    own_row = timeline.column(quotes, pl.int_range(pl.len()))
    latest = carried(np.where(cleaned == spreads, own_row, np.nan))
    as_read = quotes.select("kind", "level", "half", "date", "source").rows()
    half = carried(half)
    rows = np.flatnonzero(contract.is_current & ~np.isnan(cleaned))
    if len(rows):  # a series keeps the coupon that it started with
        coupon = np.nan_to_num(coupon, nan=float(standard_coupon(cleaned[rows[0]])))
    tenor = quotes["tenor"][0] or 5.0
    for row in rows.tolist():
        convention, own_level, own_half, day, source = as_read[int(latest[row])]
        index = Tranche(0.0, 1.0, convert.maturity(row), float(coupon[row]))
        own_half = np.nan if own_half is None else own_half
        quote = Quote(index, convention, own_level, half_spread=own_half, date=day, source=source)
        is_par = keys.spreads == "par" and convention == "spread"
        yield row, Pillar(quote, tenor, float(cleaned[row]), is_par, float(half[row]))


def reference_spreads(
    contract: QuotedContract, keys: QuotesKeys, holder: HeldContracts, timeline: Timeline
) -> pl.Series:
    """The index level that each of a tranche's quotes was struck at, as a spread."""
    quotes = contract.quotes
    spreads = quotes["reference"].to_list()
    convert = _Converter(contract, holder, timeline)
    coupon = keys.coupon or holder.index_coupon or np.nan
    rows = timeline.rows(quotes["date"].to_list())
    for quote_index in quotes["reference_is_price"].fill_null(False).arg_true():
        row = rows[quote_index]
        if spreads[quote_index] is not None and row is not None and contract.is_current[row]:
            spreads[quote_index] = convert.spreads(
                row, np.array([spreads[quote_index]]), coupon
            ).item()
    return pl.Series(spreads, dtype=pl.Float64)


def strip_index(days: list[dict[int, SeriesDay]], timeline: Timeline) -> None:
    """Give each series its curve."""
    failed = np.zeros(len(days), dtype=bool)
    for row, day in list(enumerate(days))[timeline.cleaner.first :]:
        now = timeline.times[row : row + 1]
        conventions, pool = timeline.assumptions[row]
        severity = np.array([pool.severity])
        for series in day.values():
            spreads = np.array([[pillar.spread for pillar in series.index]])
            is_par = [pillar.is_par for pillar in series.index]
            coupons = np.where(
                is_par, np.nan, [[pillar.quote.contract.coupon for pillar in series.index]]
            )
            maturities = [pillar.maturity for pillar in series.index]
            series.curve, status = nearest_curves(
                conventions, severity, maturities, spreads, now.item(), coupons
            )
            failed[row] |= status.any()
            series.index = [
                pillar._replace(
                    own_curve=flat_curves(
                        conventions,
                        pillar.maturity,
                        now,
                        np.array([[pillar.spread]]),
                        severity,
                    )
                )
                if missed
                else pillar
                for pillar, missed in zip(series.index, status[0], strict=True)
            ]
    treatment = (
        "the nearest curve with no negative hazard; a quoted contract is marked to its quote"
    )
    timeline.cleaner.report("infeasible curve", "index", failed, treatment)
