"""Putting a history's tranche quotes on its dates, and saying how far its marks rest on them."""

from dataclasses import dataclass
from datetime import date
from functools import cached_property

import numpy as np

from backtest.arrays import Array
from backtest.contracts.instruments import Contracts
from backtest.contracts.schedule import SAME_TIME, Conventions
from backtest.errors import InputError
from backtest.models.history.quotes import Quote
from backtest.models.history.record import Cleaner, carried
from backtest.models.history.world import HistoryWorld
from backtest.scenario.model_schema import HistoryKeys
from backtest.scenario.worlds.common import Context
from backtest.tables.tranches import Series, TrancheFile

ByTenor = dict[float | None, list[Quote]]


@dataclass(frozen=True, eq=False)
class Dated:
    """All the dates up to the end, those before the start included."""

    conventions: Conventions
    cleaner: Cleaner

    @cached_property
    def times(self) -> Array:
        return np.array([self.conventions.time_of(day) for day in self.cleaner.days])

    def aligned(self, dates: list[date], values: Array) -> Array:
        """From a row for each of a file's `dates` to a row for each of all."""
        rows = {day: row for row, day in enumerate(dates)}
        padded = np.concatenate([values, np.full((1, *values.shape[1:]), np.nan)])
        return padded[[rows.get(day, -1) for day in self.cleaner.days]]

    def series(self, label: str, dates: list[date], values: Array) -> Array:
        always = np.ones(len(self.times), dtype=bool)
        return self.cleaner.clean(label, self.aligned(dates, values), always)


def daily_quotes(
    file: TrancheFile, model: HistoryKeys, context: Context, dated: Dated
) -> list[ByTenor]:
    """An upfront whose coupon is known comes first, then a spread, then a base correlation."""
    first, days = dated.cleaner.first, [ByTenor() for _ in dated.times]
    raw = {key: dated.aligned(file.dates, values) for key, values in file.series.items()}
    needed = _tenors_needed(file, context, dated)
    for tenor, attach, detach in dict.fromkeys(key[:3] for key in raw if key.tenor in needed):
        kinds = {key.kind: raw[key] for key in raw if key[:3] == (tenor, attach, detach)}
        coupon = _coupon(kinds, Series(tenor, attach, detach, "upfront"), model, context)
        options = [kind for kind in ("upfront", "spread", "base_correlation") if kind in kinds]
        present = np.array([~np.isnan(kinds[kind]) for kind in options])
        chosen = carried(np.where(present.any(axis=0), present.argmax(axis=0), np.nan))
        for place, kind in enumerate(options):
            label, used = str(Series(tenor, attach, detach, kind)), chosen == place
            levels = dated.cleaner.clean(label, kinds[kind], used, positive=kind == "spread")
            if place:
                dated.cleaner.report(
                    "other quote", label, used, f"used for want of the {options[0]}"
                )
            for row in np.flatnonzero(used & ~np.isnan(levels)):
                running = float(coupon[row]) if kind == "upfront" else 0.0
                quote = Quote(attach, detach, kind, float(levels[row]), running)
                days[row].setdefault(tenor, []).append(quote)
    return days[first:]


def _tenors_needed(file: TrancheFile, context: Context, dated: Dated) -> set[float | None]:
    """Those that come nearest to some tranche's remaining life on some date."""
    tenors = np.array(sorted({key.tenor for key in file.series if key.tenor is not None}))
    if len(tenors) < 2 or context.spec.model.given("window"):  # each window has its own maturity
        return {key.tenor for key in file.series}
    times = dated.times[dated.cleaner.first :].tolist()
    ends = np.array([[context.conventions.maturity_after(now, t) for t in tenors] for now in times])
    gaps = np.abs(ends[:, :, None] - [tranche.maturity for tranche in context.tranches])
    return set(tenors[gaps.argmin(axis=1)].ravel().tolist())


def _coupon(kinds: dict[str, Array], series: Series, model: HistoryKeys, context: Context) -> Array:
    """The running coupon of a tranche's upfronts. Upfronts without one are taken out of `kinds`."""
    assert model.quotes is not None
    stated, size = model.quotes.upfront_coupon, len(next(iter(kinds.values())))
    if stated is None and "spread" not in kinds:
        same = (t for t in context.spec.tranche if (t.attach, t.detach) == series[1:3])
        stated = next((each.coupon for each in same), None)
    coupon = carried(kinds.get("coupon", np.full(size, np.nan)))
    coupon = np.where(np.isnan(coupon), np.nan if stated is None else stated, coupon)
    if "upfront" in kinds and np.isnan(coupon[~np.isnan(kinds["upfront"])]).any():
        if "spread" not in kinds:
            raise InputError(
                f"the {series} needs its running coupon; set model.quotes.upfront_coupon"
            )
        del kinds["upfront"]
        context.notes.append(f"Used the spread, not the {series}; see model.quotes.upfront_coupon.")
    return coupon


def check_marks(world: HistoryWorld, context: Context, dated: Dated) -> None:
    notes, cleaner, days = context.notes, dated.cleaner, world.record.days
    if not any(day.tranches for day in days):
        if world.correlation is None:
            raise InputError("history with no tranche quotes needs model.correlation for its marks")
        notes.append(
            "There are no tranche quotes: tranches are marked by the Gaussian copula at "
            f"correlation {world.correlation:g}. These marks are modelled, not observed, which "
            "flatters the copula hedge."
        )
        return
    for maturity, rows in Contracts(context.tranches).tranches_by_maturity.items():
        flags: dict[tuple[str, str, str], list[int]] = {}
        for row in np.flatnonzero(world.record.times < maturity - SAME_TIME).tolist():
            tenor, end = world.quoted_maturity(row, maturity)
            quotes = days[row].tranches.get(tenor, ())
            if world.correlation is None and not any(
                quote.attach == 0 or quote.kind == "base_correlation" for quote in quotes
            ):
                raise InputError(
                    f"on {cleaner.days[cleaner.first + row]} no tranche from 0% has been quoted, "
                    "so no correlation is implied; set model.correlation, or a later model.start"
                )
            found = [
                ("no correlation fits", label, "marked to its quote; risks at the nearest miss")
                for label in world.marking(row, maturity).unfitted
            ]
            for tranche in (context.tranches[each] for each in rows):
                ends = (tranche.attach, tranche.detach)
                if abs(end - maturity) > SAME_TIME:
                    found.append(
                        ("other maturity", tranche.label, "marked at that one's correlations")
                    )
                elif not any(quote[:2] == ends for quote in quotes):
                    found.append(("not quoted", tranche.label, "marked by the copula"))
            for finding in found:
                flags.setdefault(finding, []).append(cleaner.first + row)
        for (fault, series, treatment), where in flags.items():
            cleaner.report(fault, series, np.isin(np.arange(len(cleaner.days)), where), treatment)
            if fault != "no correlation fits":
                notes.append(
                    f"On {len(where)} date(s) {series} has no quote of its own. Its marks there "
                    "are modelled, which flatters the copula hedge."
                )
