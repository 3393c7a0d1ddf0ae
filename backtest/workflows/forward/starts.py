"""The past dates from which forecasts are checked, each opened with only what was known on it."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Self

import polars as pl

from backtest.contracts.calendar import DAYS_PER_YEAR
from backtest.errors import InputError
from backtest.models.history.world import HistoryWorld
from backtest.notes import Note
from backtest.scenario.blotter_terms import all_rows
from backtest.scenario.document import Document
from backtest.scenario.model_schema import HistoryKeys
from backtest.scenario.setup import Setup
from backtest.scenario.wanted import wanted_by
from backtest.scenario.worlds import history
from backtest.scenario.worlds.common import CalibratedWorld, struck
from backtest.scenario.worlds.windows import maturity_on
from backtest.workflows.morning.opening import (
    Morning,
    asked_date,
    morning_of,
    open_morning,
    source_until,
)
from backtest.workflows.morning.sheet import Asked

FEWEST_BEHIND = 60
"""The first start has so many dates behind it, for the worlds to learn from."""

_HOLIDAY = timedelta(days=3)


def spans(days: Sequence[date], horizon: float) -> list[tuple[date, date]]:
    """Return each start with its end, which is the date nearest to a `horizon` of years later.

    Each end is the next start. A span is left out if a gap in the dates spoils its length.
    """
    length = timedelta(days=round(horizon * DAYS_PER_YEAR))
    found = []
    row = FEWEST_BEHIND
    while row < len(days) - 1 and days[row] + length <= days[-1]:
        due = days[row] + length
        after = max(bisect_left(days, due), row + 1)
        end = min(after, max(after - 1, row + 1), key=lambda near: abs(days[near] - due))
        if abs(days[end] - due) <= max(_HOLIDAY, length / 4):
            found.append((days[row], days[end]))
        row = end
    return found


@dataclass(frozen=True, eq=False)
class WholeHistory:
    """This is a history up to the last outcome. Forecasts see it only as it is cut at a start."""

    scenario: Document
    source: history.HistorySource
    setup: Setup
    has_trades: bool

    @classmethod
    def open(cls, scenario: Document, notes: list[Note]) -> Self:
        """Read the scenario's files, up to the date of its `[forward]`."""
        spec = scenario.spec
        has_trades = bool(all_rows(spec, scenario.folder))
        windows = spec.model.given("window", "window_step")
        scenario = scenario.set({f"model.{key}": None for key in windows})
        whole = scenario
        if not has_trades and not all(isinstance(keys.maturity, date) for keys in spec.tranche):
            # As in rolling windows, the curves must then reach contracts that are entered later.
            whole = scenario.set({"model.window": spec.forward.horizon})
        source = source_until(whole, asked_date(spec.forward.date), notes)
        maturities = [keys.maturity for keys in source.scenario.spec.tranche]
        context = source.context(source.period(notes), maturities, notes)
        built = history.build(source.model, context)
        built.world.quoted_tenors = context.names.tenors
        return cls(scenario, source, Setup(source.scenario, context, built), has_trades)

    def morning(self, start: date, book: str | None) -> Morning:
        """Return the book on a start, in a history that ends there."""
        asked = Asked(date=start, book=book)
        if self.has_trades:  # what is listed, and how it is read, may turn on the trades so far
            return open_morning(self.scenario, asked)
        source = self._source_until(start)
        days = [day for day in self.setup.built.days if day <= start]
        maturities = [keys.maturity for keys in source.scenario.spec.tranche]
        context = source.context(days, maturities, [])
        world = history.world_of(source.model, context).entering(self._entered(start))
        world.quoted_tenors = context.names.tenors
        tables = {"quality": context.timeline.cleaner.table()}
        built = CalibratedWorld(world, tables=tables, days=days, span=context.span)
        return morning_of(source, Setup(source.scenario, context, built), asked, [])

    def between(self, start: date, end: date) -> HistoryWorld:
        """Return the market from a start to its end, marked as it is in the start's `morning`."""
        world = self.setup.desk.world.must(HistoryWorld)
        if entered := self._entered(start):
            world = world.entering(entered)
        return world.between(world.conventions.time_of(start), world.conventions.time_of(end))

    def _renewed(self, start: date) -> dict[int, float]:
        """Return the maturity of each tranche that is entered anew on a start, by its row."""
        world = self.setup.world.must(HistoryWorld)
        time = world.conventions.time_of(start)
        return {
            row: maturity_on(world.conventions, keys.maturity, time, world.has_index_rolls, row)
            for row, keys in enumerate(self.scenario.spec.tranche)
            if not (self.has_trades or isinstance(keys.maturity, date))
        }

    def _entered(self, start: date) -> dict[float, float]:
        time = self.setup.world.conventions.time_of(start)
        return dict.fromkeys(self._renewed(start).values(), time)

    def _scenario_on(self, start: date) -> Document:
        """Return the scenario up to a start, with its tenors as the contracts of that date."""
        renewed = self._renewed(start)
        tables = self.scenario.to_dict()["tranche"]
        world = self.between(start, start)
        listed = self.setup.context.tranches
        for row, maturity in renewed.items():
            bare = [replace(listed[row], maturity=maturity)]
            (tranche,) = struck([self.scenario.spec.tranche[row]], bare, world.opening_legs(bare))
            tables[row] |= {"maturity": world.conventions.date_of(maturity), "name": tranche.label}
            if not tranche.funded:
                tables[row]["coupon"] = tranche.coupon
        return self.scenario.set({"tranche": tables, "model.end": start})

    def _source_until(self, start: date) -> history.HistorySource:
        """Return the files as they were known on a start."""
        scenario = self._scenario_on(start)
        files = self.source.files
        if files.has_reports:  # later reports correct earlier ones, and tell their misprints
            return source_until(scenario, start, [])
        if (index := files.index) is not None:
            known = index.quotes.filter((pl.col("date") <= start).fill_null(True))
            dates = tuple(day for day in index.dates if day <= start)
            files = replace(files, index=replace(index, quotes=known, dates=dates))
        model = scenario.spec.model
        assert isinstance(model, HistoryKeys)
        return replace(
            self.source,
            scenario=scenario,
            model=model,
            files=files,
            wanted=wanted_by(scenario.spec, []),
            dates=[day for day in self.source.dates if day <= start],
        )

    def spans(self) -> list[tuple[date, date]]:
        """Return each start with its end."""
        days = self.setup.built.days
        if found := spans(days, self.scenario.spec.forward.horizon):
            return found
        raise InputError(
            f"--check needs {FEWEST_BEHIND} dates to learn from and then a whole horizon, and the "
            f"history has {len(days)} dates, from {days[0]} to {days[-1]}"
        )
