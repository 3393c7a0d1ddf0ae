"""Putting a history's index and tranche quotes on its dates, contract by contract."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from backtest.arrays import Array, Bools
from backtest.contracts.instruments import Tranche
from backtest.errors import InputError
from backtest.market.cleaning import carried
from backtest.market.files.keys import QuotesKeys
from backtest.market.files.tranches import describe
from backtest.market.quote import Convention, Quote
from backtest.market.record import Pillar, SeriesDay
from backtest.market.timeline import Holder, Timeline
from backtest.pricing.curves import flat_curves, nearest_curves
from backtest.pricing.upfronts import quoted_spread, standard_coupon

_CONTRACT = ("launch", "maturity", "attach", "detach")
_TRANCHE_CONVENTIONS: tuple[Convention, ...] = ("upfront", "spread", "base_correlation")


class _Contract(NamedTuple):
    launch: int
    maturity: float | None
    label: str
    quotes: pl.DataFrame
    is_current: Bools  # (dates,): whether a quote should be there


def _contracts(quotes: pl.DataFrame, timeline: Timeline) -> Iterator[_Contract]:
    """A series is current until a later one is quoted on a date when it is not."""
    present = {
        launch: ~np.isnan(timeline.column(rows, pl.col("launch")))
        for (launch,), rows in quotes.group_by("launch")
    }
    current = {}
    for launch, own in present.items():
        later = np.any(
            [0 * own, *(flags for other, flags in present.items() if other > launch)], axis=0
        )
        current[launch] = carried(np.where(own, 1.0, np.where(later, 0.0, np.nan))) == 1
    for (launch, maturity, *_), rows in quotes.group_by(_CONTRACT, maintain_order=True):
        end = None if maturity is None else timeline.conventions.time_of(maturity)
        is_current = current[launch] & (timeline.times < (np.inf if end is None else end))
        if is_current[timeline.cleaner.first :].any():
            yield _Contract(launch, end, describe(rows.row(0, named=True)), rows, is_current)


def series_by_day(
    quotes: pl.DataFrame, keys: QuotesKeys, holder: Holder, timeline: Timeline
) -> list[dict[int, SeriesDay]]:
    """From the first date of the run on."""
    days: list[dict[int, SeriesDay]] = [{} for _ in timeline.times]
    is_index = pl.col("attach").is_null()
    for contract in _contracts(quotes.filter(is_index), timeline):
        for row, pillar in _index_quotes(contract, keys, holder, timeline):
            series = days[row].setdefault(contract.launch, SeriesDay())
            series.index = sorted([*series.index, pillar], key=lambda pillar: pillar.maturity)
    _strip_index(days, holder, timeline)

    for contract in _contracts(_needed(quotes.filter(~is_index), holder, timeline), timeline):
        for row, quote in _tranche_quotes(contract, keys, holder, timeline):
            ladders = days[row].setdefault(contract.launch, SeriesDay()).ladders
            ladder = ladders[contract.maturity] = [*ladders.get(contract.maturity, ()), quote]
            if len({quoted.reference for quoted in ladder} - {None}) > 1:
                raise InputError(
                    f"on {timeline.cleaner.days[row]} the tranches of one maturity stand at "
                    "different reference spreads, so no one set of correlations is implied"
                )
    return days[timeline.cleaner.first :]


def _index_quotes(
    contract: _Contract, keys: QuotesKeys, holder: Holder, timeline: Timeline
) -> Iterator[tuple[int, Pillar]]:
    """As spreads, on each date from the first. A spread is preferred to an upfront or a price."""
    conventions = timeline.conventions
    quotes = contract.quotes.sort(pl.col("kind") != "spread", maintain_order=True)
    quotes = quotes.filter(pl.col("kind") != "base_correlation").unique("date", keep="first")
    kinds = quotes["kind"].unique().to_list()
    kind = timeline.column(quotes, pl.col("kind").cast(pl.Enum(kinds)).to_physical())
    level = timeline.column(quotes, "level")
    half = timeline.column(quotes, "half")
    stated = keys.coupon or holder.index_coupon or np.nan
    coupon = np.nan_to_num(carried(timeline.column(quotes, "coupon")), nan=stated)

    def maturity_at(now: float) -> float:
        """A quote of whatever is held is the last tranche's, while that lasts."""
        if contract.maturity is not None:
            return contract.maturity
        return holder.horizon if now < holder.horizon else conventions.maturity_after(now, 5, True)

    spreads = level.copy()
    for row in np.flatnonzero(timeline.column(quotes, pl.col("kind") != "spread") == 1):
        now = max(float(timeline.times[row]), 0.0)
        if not coupon[row] > 0:
            raise InputError(
                f"the price of the {contract.label} needs its coupon; set model.quotes.coupon"
            )
        if now >= maturity_at(now):
            continue
        sides = level[row] + np.array([[0.0, -half[row], half[row]]])
        severity = np.array([holder.pool.severity])
        terms = (np.full(3, now), sides, np.full((1, 3), coupon[row]), severity)
        spreads[row], bid, ask = quoted_spread(conventions, maturity_at(now), *terms)[0]
        half[row] = (ask - bid) / 2
        if np.isnan(spreads[row]):
            raise InputError(
                f"no hazard gives the {contract.label} an upfront of {level[row]:.2%} on "
                f"{timeline.cleaner.days[row]}; check the recovery, the coupon and the unit"
            )

    spreads = timeline.cleaner.clean(contract.label, spreads, contract.is_current)
    kind, level, half = map(carried, (kind, level, half))
    latest = carried(timeline.column(quotes, pl.int_range(pl.len())))
    as_read = quotes.select("date", "source", "half").rows()
    rows = np.flatnonzero(contract.is_current & ~np.isnan(spreads))
    if len(rows):  # a series keeps the coupon that it started with
        coupon = np.nan_to_num(coupon, nan=float(standard_coupon(spreads[rows[0]])))
    for row in rows[rows >= timeline.cleaner.first].tolist():
        day, source, own_half = as_read[int(latest[row])]
        index = Tranche(0.0, 1.0, maturity_at(float(timeline.times[row])), float(coupon[row]))
        convention = kinds[int(kind[row])]
        quote = Quote(
            index, convention, float(level[row]), half_spread=own_half, date=day, source=source
        )
        is_par = keys.spreads == "par" and convention == "spread"
        tenor = quotes["tenor"][0] or 5.0
        yield row, Pillar(quote, tenor, float(spreads[row]), is_par, float(half[row]))


def _strip_index(days: list[dict[int, SeriesDay]], holder: Holder, timeline: Timeline) -> None:
    """Give each series its curve."""
    severity = np.array([holder.pool.severity])
    failed = np.zeros(len(days), dtype=bool)
    for row, day in enumerate(days):
        now = timeline.times[row : row + 1]
        for series in day.values():
            spreads = np.array([[pillar.spread for pillar in series.index]])
            is_par = [pillar.is_par for pillar in series.index]
            coupons = np.where(
                is_par, np.nan, [[pillar.quote.contract.coupon for pillar in series.index]]
            )
            maturities = [pillar.maturity for pillar in series.index]
            series.curve, status = nearest_curves(
                timeline.conventions, severity, maturities, spreads, now.item(), coupons
            )
            failed[row] |= status.any()
            series.index = [
                pillar._replace(
                    own_curve=flat_curves(
                        timeline.conventions,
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


def _needed(quotes: pl.DataFrame, holder: Holder, timeline: Timeline) -> pl.DataFrame:
    """In each series, the maturities that come nearest to some tranche's."""
    if holder.reenters or quotes["maturity"].has_nulls():  # each window has its own
        return quotes
    held = (timeline.conventions.date_of(tranche.maturity) for tranche in holder.tranches)
    gaps = [(pl.col("maturity") - day).abs() for day in held]
    return quotes.filter(pl.any_horizontal(gap == gap.min().over("launch") for gap in gaps))


def _tranche_quotes(
    contract: _Contract, keys: QuotesKeys, holder: Holder, timeline: Timeline
) -> Iterator[tuple[int, Quote]]:
    """An upfront whose coupon is known comes first, then a spread, then a base correlation."""
    quotes = contract.quotes.with_columns(is_price=pl.col("kind") == "price")
    quotes = quotes.sort("is_price", maintain_order=True).with_columns(
        pl.col("kind").replace("price", "upfront")
    )
    by_kind: dict[Convention, pl.DataFrame] = {
        kind: quotes.filter(kind=kind).unique("date", keep="first")
        for kind in _TRANCHE_CONVENTIONS
        if kind in quotes["kind"]
    }
    coupon = _coupon(contract, by_kind, keys, holder, timeline)
    present = np.array([~np.isnan(timeline.column(rows, "level")) for rows in by_kind.values()])
    chosen = carried(np.where(present.any(axis=0), present.argmax(axis=0), np.nan))
    for place, (kind, rows) in enumerate(by_kind.items()):
        label = f"{contract.label} {kind}"
        used = (chosen == place) & contract.is_current
        levels = timeline.cleaner.clean(
            label, timeline.column(rows, "level"), used, positive=kind == "spread"
        )
        if place:
            timeline.cleaner.report(
                "other quote", label, used, f"used for want of the {next(iter(by_kind))}"
            )
        half = carried(timeline.column(rows, "half"))
        latest = carried(timeline.column(rows, pl.int_range(pl.len())))
        as_read = rows.select("date", "source", "is_price", "reference").rows()
        attach, detach = rows.select("attach", "detach").row(0)
        for row in np.flatnonzero(used & ~np.isnan(levels)).tolist():
            day, source, is_price, reference = as_read[int(latest[row])]
            running = float(coupon[row]) if kind == "upfront" else 0.0
            quote = Quote(
                contract=Tranche(attach, detach, contract.maturity or math.inf, running),
                convention="price" if is_price else kind,
                level=float(levels[row]),
                reference=reference or None,
                half_spread=float(half[row]),
                date=day,
                source=source,
            )
            yield row, quote


def _coupon(
    contract: _Contract,
    by_kind: dict[Convention, pl.DataFrame],
    keys: QuotesKeys,
    holder: Holder,
    timeline: Timeline,
) -> Array:
    """The running coupon of a tranche's upfronts. Without one, they are taken out of `by_kind`."""
    if "upfront" not in by_kind:
        return np.zeros(len(timeline.times))
    upfronts = by_kind["upfront"]
    ends = upfronts.select("attach", "detach").row(0)
    stated = keys.upfront_coupon
    if stated is None and "spread" not in by_kind:
        stated = holder.coupons.get(ends)
    if stated is None and (usual := upfronts["usual_coupon"][0]) is not None:
        stated = usual
        timeline.notes.append(
            f"Took upfronts to go with {1e4 * usual:g} bp; see model.quotes.upfront_coupon."
        )
    coupon = carried(timeline.column(contract.quotes.drop_nulls("coupon"), "coupon"))
    coupon = np.nan_to_num(coupon, nan=np.nan if stated is None else stated)
    if np.isnan(coupon[~np.isnan(timeline.column(upfronts, "level"))]).any():
        label = f"{contract.label} upfront"
        if "spread" not in by_kind:
            raise InputError(
                f"the {label} needs its running coupon; set model.quotes.upfront_coupon"
            )
        del by_kind["upfront"]
        timeline.notes.append(f"Used the spread, not the {label}; see model.quotes.upfront_coupon.")
    return coupon
