"""One index contract's quotes on each date of a history, as spreads, and each series' curve."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from backtest.arrays import Array, Bools
from backtest.contracts.instruments import Tranche
from backtest.errors import InputError
from backtest.market.cleaning import carried
from backtest.market.files.keys import QuotesKeys
from backtest.market.quote import Quote
from backtest.market.record import Pillar, SeriesDay
from backtest.market.timeline import HeldContracts, QuotedContract, Timeline
from backtest.market.versions import Unsettled
from backtest.notes import Note, Topic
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
        """Return the spread of each of the `upfronts`, or NaN where no hazard gives it."""
        if not coupon > 0:
            label = self._contract.label
            raise InputError(f"the price of the {label} needs its coupon; set model.quotes.coupon")
        conventions, pool = self._timeline.assumptions[row]
        now = np.full(len(upfronts), self.now(row))
        terms = (upfronts[None], np.full((1, len(upfronts)), coupon), np.array([pool.severity]))
        return np.asarray(quoted_spread(conventions, self.maturity(row), now, *terms)[0])


def _drop_impossible(
    contract: QuotedContract,
    quotes: pl.DataFrame,
    upfronts: Array,
    is_impossible: Bools,
    timeline: Timeline,
) -> None:
    """Report the upfronts that no hazard gives. If most are such, the file has been misread."""
    cleaner = timeline.cleaner
    row = int(is_impossible.argmax())
    source = quotes.filter(date=cleaner.days[row])["source"][0]
    day = cleaner.days[row]
    fault = f"no hazard gives the {contract.label} an upfront of {upfronts[row]:.2%} on {day}"
    if contract.is_held and 2 * is_impossible.sum() > np.count_nonzero(~np.isnan(upfronts)):
        raise InputError(f"{source}: {fault}; check pool.recovery, and the quote's coupon and unit")
    cleaner.report("impossible price", contract.label, is_impossible, "taken as missing")
    if contract.is_held:
        text = (
            f"Dropped {is_impossible.sum():,} quote(s) that cannot be right: in {source}, {fault}."
        )
        timeline.notes.append(Note(Topic.SUSPECT_QUOTE, text, source))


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
    if (is_impossible := is_upfront & np.isnan(spreads)).any():
        _drop_impossible(contract, quotes, upfronts, is_impossible, timeline)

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
    contract: QuotedContract,
    version: Unsettled | None,
    coupon: float | None,
    holder: HeldContracts,
    timeline: Timeline,
) -> pl.Series:
    """Return the index level that each of a tranche's quotes was struck at, as a spread.

    `coupon` is the index's. Like the index's own quote, a level loses any payment that is due.
    """
    quotes = contract.quotes
    levels = quotes["reference"].to_list()
    convert = _Converter(contract, holder, timeline)
    rows = timeline.rows(quotes["date"].to_list())
    for position, (row, is_price) in enumerate(
        zip(rows, quotes["reference_is_price"], strict=True)
    ):
        level = levels[position]
        if level is None or row is None or convert.now(row) >= convert.maturity(row):
            continue
        is_pending = version is not None and version.is_pending[row]
        if not (is_price or is_pending):
            continue
        running = coupon or (np.nan if is_price else float(standard_coupon(np.array(level))))
        upfront = level if is_price else convert.upfront(row, level, running)
        if version is not None and is_pending:
            upfront = version.of_survivors(_INDEX, np.full(len(timeline.times), upfront))[row]
        levels[position] = convert.spreads(row, np.array([upfront]), running).item()
    return pl.Series(levels, dtype=pl.Float64).fill_nan(None)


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
