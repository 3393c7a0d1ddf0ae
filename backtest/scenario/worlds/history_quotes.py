"""Putting a history's index and tranche quotes on its dates, contract by contract."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from backtest.arrays import Array, Bools
from backtest.contracts.schedule import Conventions
from backtest.errors import InputError
from backtest.models.history.cleaning import Cleaner, carried
from backtest.models.history.quotes import Quote
from backtest.models.history.record import IndexQuote, SeriesDay, TrancheQuotes
from backtest.pricing.curves import flat_curves, nearest_curves
from backtest.pricing.upfronts import quoted_spread, standard_coupon
from backtest.scenario.model_schema import HistoryKeys
from backtest.scenario.worlds.common import Context
from backtest.tables.tranches import describe

_CONTRACT = ("launch", "maturity", "attach", "detach")


@dataclass(frozen=True, eq=False)
class Dated:
    """All the dates up to the end, those before the start included."""

    conventions: Conventions
    cleaner: Cleaner

    @cached_property
    def times(self) -> Array:
        return np.array([self.conventions.time_of(day) for day in self.cleaner.days])

    @cached_property
    def _row_of(self) -> dict[date, int]:
        return {day: row for row, day in enumerate(self.cleaner.days)}

    def aligned(self, dates: Sequence[date], values: Array) -> Array:
        """From a row for each of `dates` to a row for each of all, with NaN between."""
        rows = np.array([self._row_of.get(day, -1) for day in dates], dtype=np.int64)
        out = np.full((len(self.times), *values.shape[1:]), np.nan)
        out[rows[rows >= 0]] = values[rows >= 0]
        return out

    def column(self, quotes: pl.DataFrame, values: str | pl.Expr) -> Array:
        found = quotes.select(values).to_series().cast(pl.Float64).to_numpy()
        return self.aligned(quotes["date"].to_list(), found)


class _Contract(NamedTuple):
    launch: int
    maturity: float | None
    label: str
    quotes: pl.DataFrame
    is_current: Bools  # (dates,): whether a quote should be there


def _contracts(quotes: pl.DataFrame, dated: Dated) -> Iterator[_Contract]:
    """A series is current until a later one is quoted on a date when it is not."""
    present = {
        launch: ~np.isnan(dated.column(rows, pl.col("launch")))
        for (launch,), rows in quotes.group_by("launch")
    }
    current = {}
    for launch, own in present.items():
        later = np.any(
            [0 * own, *(flags for other, flags in present.items() if other > launch)], axis=0
        )
        current[launch] = carried(np.where(own, 1.0, np.where(later, 0.0, np.nan))) == 1
    for (launch, maturity, *_), rows in quotes.group_by(_CONTRACT, maintain_order=True):
        end = None if maturity is None else dated.conventions.time_of(maturity)
        is_current = current[launch] & (dated.times < (np.inf if end is None else end))
        if is_current[dated.cleaner.first :].any():
            yield _Contract(launch, end, describe(rows.row(0, named=True)), rows, is_current)


def series_by_day(
    quotes: pl.DataFrame, model: HistoryKeys, context: Context, dated: Dated
) -> list[dict[int, SeriesDay]]:
    """From the first date of the run on."""
    days: list[dict[int, SeriesDay]] = [{} for _ in dated.times]
    is_index = pl.col("attach").is_null()
    for contract in _contracts(quotes.filter(is_index), dated):
        for row, quote in _index_quotes(contract, model, context, dated):
            series = days[row].setdefault(contract.launch, SeriesDay())
            series.index = sorted([*series.index, quote], key=lambda each: each.maturity)
    _strip_index(days, model, context, dated)

    for contract in _contracts(_needed(quotes.filter(~is_index), model, context), dated):
        for row, tranche, reference in _tranche_quotes(contract, model, context, dated):
            ladders = days[row].setdefault(contract.launch, SeriesDay()).ladders
            so_far = ladders.get(contract.maturity, TrancheQuotes((), reference))
            if len({so_far.reference, reference} - {None}) > 1:
                raise InputError(
                    f"on {dated.cleaner.days[row]} the tranches of one maturity stand at different "
                    "reference spreads, so no one set of correlations is implied"
                )
            ladders[contract.maturity] = TrancheQuotes(
                [*so_far.quotes, tranche], so_far.reference or reference
            )
    return days[dated.cleaner.first :]


def _index_quotes(
    contract: _Contract, model: HistoryKeys, context: Context, dated: Dated
) -> Iterator[tuple[int, IndexQuote]]:
    """As spreads, on each date from the first. A spread is preferred to an upfront or a price."""
    assert model.quotes is not None
    conventions = dated.conventions
    quotes = contract.quotes.sort(pl.col("kind") != "spread", maintain_order=True)
    quotes = quotes.filter(pl.col("kind") != "base_correlation").unique("date", keep="first")
    kinds = quotes["kind"].unique().to_list()
    kind = dated.column(quotes, pl.col("kind").cast(pl.Enum(kinds)).to_physical())
    level = dated.column(quotes, "level")
    half = dated.column(quotes, "half")
    stated = model.quotes.coupon or model.cds_coupon or np.nan
    coupon = np.nan_to_num(carried(dated.column(quotes, "coupon")), nan=stated)

    def maturity_at(now: float) -> float:
        """A quote of whatever is held is the last tranche's, while that lasts."""
        if contract.maturity is not None:
            return contract.maturity
        return (
            context.horizon if now < context.horizon else conventions.maturity_after(now, 5, True)
        )

    spreads = level.copy()
    for row in np.flatnonzero(dated.column(quotes, pl.col("kind") != "spread") == 1):
        now = max(float(dated.times[row]), 0.0)
        if not coupon[row] > 0:
            raise InputError(
                f"the price of the {contract.label} needs its coupon; set model.quotes.coupon"
            )
        if now >= maturity_at(now):
            continue
        sides = level[row] + np.array([[0.0, -half[row], half[row]]])
        severity = np.array([context.names.pool.severity])
        terms = (np.full(3, now), sides, np.full((1, 3), coupon[row]), severity)
        spreads[row], bid, ask = quoted_spread(conventions, maturity_at(now), *terms)[0]
        half[row] = (ask - bid) / 2
        if np.isnan(spreads[row]):
            raise InputError(
                f"no hazard gives the {contract.label} an upfront of {level[row]:.2%} on "
                f"{dated.cleaner.days[row]}; check the recovery, the coupon and the unit"
            )

    spreads = dated.cleaner.clean(contract.label, spreads, contract.is_current)
    kind, level, half = map(carried, (kind, level, half))
    rows = np.flatnonzero(contract.is_current & ~np.isnan(spreads))
    if len(rows):  # a series keeps the coupon that it started with
        coupon = np.nan_to_num(coupon, nan=float(standard_coupon(spreads[rows[0]])))
    for row in rows[rows >= dated.cleaner.first].tolist():
        maturity = maturity_at(float(dated.times[row]))
        yield (
            row,
            IndexQuote(
                maturity=maturity,
                tenor=quotes["tenor"][0] or 5.0,
                spread=float(spreads[row]),
                half_spread=float(half[row]),
                kind=kinds[int(kind[row])],
                level=float(level[row]),
                coupon=float(coupon[row]),
                is_par=model.quotes.spreads == "par" and kinds[int(kind[row])] == "spread",
                own_curve=None,
            ),
        )


def _strip_index(
    days: list[dict[int, SeriesDay]], model: HistoryKeys, context: Context, dated: Dated
) -> None:
    """Give each series its curve."""
    assert model.quotes is not None
    severity = np.array([context.names.pool.severity])
    failed = np.zeros(len(days), dtype=bool)
    for row, day in enumerate(days):
        now = dated.times[row : row + 1]
        for series in day.values():
            spreads = np.array([[each.spread for each in series.index]])
            is_par = [each.is_par for each in series.index]
            coupons = np.where(is_par, np.nan, [[each.coupon for each in series.index]])
            maturities = [each.maturity for each in series.index]
            series.curve, status = nearest_curves(
                dated.conventions, severity, maturities, spreads, now.item(), coupons
            )
            failed[row] |= status.any()
            series.index = [
                each._replace(
                    own_curve=flat_curves(
                        dated.conventions, each.maturity, now, np.array([[each.spread]]), severity
                    )
                )
                if missed
                else each
                for each, missed in zip(series.index, status[0], strict=True)
            ]
    treatment = (
        "the nearest curve with no negative hazard; a quoted contract is marked to its quote"
    )
    dated.cleaner.report("infeasible curve", "index", failed, treatment)


def _needed(quotes: pl.DataFrame, model: HistoryKeys, context: Context) -> pl.DataFrame:
    """In each series, the maturities that come nearest to some tranche's."""
    if model.window is not None or quotes["maturity"].has_nulls():  # each window has its own
        return quotes
    held = (context.conventions.date_of(each.maturity) for each in context.tranches)
    gaps = [(pl.col("maturity") - day).abs() for day in held]
    return quotes.filter(pl.any_horizontal(gap == gap.min().over("launch") for gap in gaps))


def _tranche_quotes(
    contract: _Contract, model: HistoryKeys, context: Context, dated: Dated
) -> Iterator[tuple[int, Quote, float | None]]:
    """An upfront whose coupon is known comes first, then a spread, then a base correlation."""
    quotes = contract.quotes.with_columns(is_price=pl.col("kind") == "price")
    quotes = quotes.sort("is_price", maintain_order=True).with_columns(
        pl.col("kind").replace("price", "upfront")
    )
    by_kind: dict[Any, pl.DataFrame] = {
        kind: quotes.filter(kind=kind).unique("date", keep="first")
        for kind in ("upfront", "spread", "base_correlation")
        if kind in quotes["kind"]
    }
    coupon = _coupon(contract, by_kind, model, context, dated)
    present = np.array([~np.isnan(dated.column(rows, "level")) for rows in by_kind.values()])
    chosen = carried(np.where(present.any(axis=0), present.argmax(axis=0), np.nan))
    for place, (kind, rows) in enumerate(by_kind.items()):
        label = f"{contract.label} {kind}"
        used = (chosen == place) & contract.is_current
        levels = dated.cleaner.clean(
            label, dated.column(rows, "level"), used, positive=kind == "spread"
        )
        if place:
            dated.cleaner.report(
                "other quote", label, used, f"used for want of the {next(iter(by_kind))}"
            )
        half = carried(dated.column(rows, "half"))
        is_price = carried(dated.column(rows, "is_price"))
        reference = carried(dated.column(rows, pl.col("reference").fill_null(0.0)))
        ends = rows.select("attach", "detach").row(0)
        for row in np.flatnonzero(used & ~np.isnan(levels)).tolist():
            running = float(coupon[row]) if kind == "upfront" else 0.0
            quote = Quote(
                ends[0],
                ends[1],
                kind,
                float(levels[row]),
                running,
                float(half[row]),
                is_price[row] == 1,
            )
            yield row, quote, float(reference[row]) or None


def _coupon(
    contract: _Contract,
    by_kind: dict[Any, pl.DataFrame],
    model: HistoryKeys,
    context: Context,
    dated: Dated,
) -> Array:
    """The running coupon of a tranche's upfronts. Without one, they are taken out of `by_kind`."""
    assert model.quotes is not None
    if "upfront" not in by_kind:
        return np.zeros(len(dated.times))
    upfronts = by_kind["upfront"]
    ends = upfronts.select("attach", "detach").row(0)
    stated = model.quotes.upfront_coupon
    if stated is None and "spread" not in by_kind:
        stated = next(
            (t.coupon for t in context.spec.tranche if (t.attach, t.detach) == ends), None
        )
    if stated is None and (usual := upfronts["usual_coupon"][0]) is not None:
        stated = usual
        context.notes.append(
            f"Took upfronts to go with {1e4 * usual:g} bp; see model.quotes.upfront_coupon."
        )
    coupon = carried(dated.column(contract.quotes.drop_nulls("coupon"), "coupon"))
    coupon = np.nan_to_num(coupon, nan=np.nan if stated is None else stated)
    if np.isnan(coupon[~np.isnan(dated.column(upfronts, "level"))]).any():
        label = f"{contract.label} upfront"
        if "spread" not in by_kind:
            raise InputError(
                f"the {label} needs its running coupon; set model.quotes.upfront_coupon"
            )
        del by_kind["upfront"]
        context.notes.append(f"Used the spread, not the {label}; see model.quotes.upfront_coupon.")
    return coupon
