"""Building the history world from dated files."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from typing import Self

import polars as pl

from backtest.errors import InputError
from backtest.market.cleaning import Cleaner, Rules
from backtest.market.data import MarketData
from backtest.market.history import MarketFiles, assemble, identified, timeline_of
from backtest.market.holding import Wanted
from backtest.market.reading import read_index
from backtest.market.record import Record
from backtest.market.timeline import Assumptions, HeldContracts, Timeline
from backtest.models.history.marks import check_marks
from backtest.models.history.replay import Replay
from backtest.models.history.world import HistoryWorld
from backtest.notes import Note, Topic
from backtest.scenario.blotter_terms import QuotedTerms, all_rows, check_one_series_a_maturity
from backtest.scenario.document import Document
from backtest.scenario.model_schema import HistoryKeys
from backtest.scenario.names import last_used
from backtest.scenario.wanted import wanted_by
from backtest.scenario.worlds.common import (
    CalibratedWorld,
    Context,
    conventions_of,
    open_rates,
    terms,
)
from backtest.scenario.worlds.copula import copula_of
from backtest.scenario.worlds.history_defaults import defaults_of
from backtest.scenario.worlds.history_names import at_start, open_files
from backtest.scenario.worlds.history_series import from_launch, held_series
from backtest.scenario.worlds.history_tranches import with_traded_tranches
from backtest.scenario.worlds.windows import maturity_on, rolling_windows


@dataclass(frozen=True, eq=False)
class DatedContext(Context):
    record: Record
    timeline: Timeline
    span: tuple[date, date]
    index_coupon: float | None  # as the scenario's keys or the trade reports have it
    held: HeldContracts
    terms: QuotedTerms
    scenario: Document  # with the tranches of its blotters, if it lists none
    all_quotes: MarketData | None = None  # the index's, on every date, if they were all read

    def completed(self, scenario: Document) -> Document:
        """Return the scenario with whatever its files have added to it."""
        return self.scenario


def _open_quotes(
    scenario: Document, model: HistoryKeys, notes: list[Note], known_by: date | None
) -> MarketData | None:
    keys = model.quotes
    if keys is None:
        return None
    data = read_index(scenario.paths(keys.file), keys, notes, known_by)
    if known_by is not None and data.dates and data.dates[0] <= known_by < data.dates[-1]:
        is_known = (pl.col("date") <= known_by).fill_null(True)
        dates = tuple(day for day in data.dates if day <= known_by)
        data = replace(data, quotes=data.quotes.filter(is_known), dates=dates)
    if not data.quotes["attach"].has_nulls():
        for key in keys.given("spreads", "coupon"):
            raise InputError(f"model.quotes.{key} does not apply: the index is not quoted")
    return data


@dataclass(frozen=True, eq=False)
class HistorySource:
    """This holds a scenario's dated files, read once. A history may start on any of their dates."""

    scenario: Document
    model: HistoryKeys
    files: MarketFiles
    name_files: dict[str, MarketData]  # by the key of each table that has one
    wanted: Wanted
    dates: list[date]  # of all the files, whatever the scenario's start and end
    terms: QuotedTerms

    @classmethod
    def open(
        cls,
        scenario: Document,
        notes: list[Note],
        known_by: date | None = None,
        quotes: MarketData | None = None,
    ) -> Self:
        """Read the files of names, quotes and rates.

        The index's quotes and the trades that come after the day `known_by` are not seen.
        A caller that has already read the index's `quotes` may pass them.
        """
        model = scenario.spec.model
        assert isinstance(model, HistoryKeys)
        name_files = open_files(scenario, notes)
        files = MarketFiles(
            names=name_files.get("pool"),
            name_keys=scenario.spec.pool,
            index=quotes or _open_quotes(scenario, model, notes, known_by),
            index_keys=model.quotes,
            rates=open_rates(scenario, notes),
        )
        if files.names is None and not files.has_index:
            raise InputError(
                "history needs dated spreads: a pool.file, or an index in model.quotes"
            )
        quoting = [file for file in name_files.values() if file.tenors]
        dates = {*files.dates, *(day for file in quoting for day in file.dates)}
        if not dates:
            raise InputError("no file has dates; add a Date column, or set model.quotes.date")
        days = sorted(dates)
        quoted = QuotedTerms()
        if rows := all_rows(scenario.spec, scenario.folder):
            rows = [row for row in rows if row.day <= (known_by or date.max)] or rows
            period = [day for day in days if day >= (model.start or date.min)] or days
            index = identified(files, period, wanted_by(scenario.spec, rows), [])
            quoted = QuotedTerms.of(index, rows, scenario.spec)
            rows = list(map(quoted.dated, rows))
            check_one_series_a_maturity(rows)
            if not scenario.spec.tranche:
                scenario = with_traded_tranches(scenario, rows, index, quoted, days, notes)
                model = scenario.spec.model
                assert isinstance(model, HistoryKeys)
        if not scenario.spec.tranche:
            raise InputError("tranche: is missing, and no trade is in a tranche such as 0-3%")
        wanted = wanted_by(scenario.spec, rows)
        return cls(scenario, model, files, name_files, wanted, days, quoted)

    def period(self, notes: list[Note], before_launch: bool = False) -> list[date]:
        """Return the dates from `model.start` to `model.end`.

        Those before the held series were launched are left out, unless they are asked for.
        """
        start = self.model.start
        end = self.model.end
        days = [day for day in self.dates if (start or date.min) <= day <= (end or date.max)]
        if not days:
            span = f"the data runs from {self.dates[0]} to {self.dates[-1]}"
            raise InputError(f"model.start to model.end holds no date; {span}")
        for key, asked, taken in (("start", start, days[0]), ("end", end, days[-1])):
            if asked not in (None, taken):
                text = f"There are no quotes on model.{key}, {asked}; took {taken}."
                notes.append(Note(Topic.ASSUMPTION, text))
        if before_launch:
            return days
        index = identified(self.files, days, self.wanted, [])
        return from_launch(self.scenario.spec, index, self.wanted, days, notes)

    def context(
        self, days: Sequence[date], maturities: Sequence[float | date], notes: list[Note]
    ) -> DatedContext:
        """Return the market on these `days`, with the tranches entered on the first of them.

        Each of the scenario's tranches has one of the `maturities`, which is a date or a tenor.
        """
        spec = self.scenario.spec
        model = self.model
        cleaner = self._cleaner(days)
        stated = tuple(maturity for maturity in maturities if isinstance(maturity, date))
        wanted = replace(self.wanted, listed=stated)
        index = identified(self.files, days, wanted, notes)
        conventions = conventions_of(spec.market)
        conventions = replace(conventions, origin=days[0], late_rolls=index.late_rolls)
        conventions = replace(conventions, has_yearly_tranches=index.has_yearly_tranches)
        names, quoted, events = at_start(spec, self.name_files, model.events, cleaner, notes)
        files = replace(self.files, names=quoted)
        tranches = tuple(
            terms(keys, maturity_on(conventions, maturity, 0.0, model.quotes is not None, row))
            for row, (keys, maturity) in enumerate(zip(spec.tranche, maturities, strict=True))
        )
        ends = [*(conventions.date_of(tranche.maturity) for tranche in tranches), *wanted.traded]
        series = held_series(spec, index, replace(wanted, listed=tuple(ends)), days)
        may_infer = files.has_reports and quoted is None
        credit, by_series = defaults_of(events, names.pool, conventions, series, may_infer, notes)
        names = replace(names, pool=replace(names.pool, spared=credit.realised.spared))
        held = HeldContracts(
            tranches=tranches,
            events=credit,
            maturities=ends,
            series=series.by_maturity,
            held_series=series.keys,
            defaults=by_series,
            coupons={
                (keys.attach, keys.detach): keys.coupon
                for keys in reversed(spec.tranche)
                if keys.portfolio is None
            },
            index_coupon=model.cds_coupon,
            last_maturity=last_used(spec, max(tranche.maturity for tranche in tranches)),
            reenters=model.window is not None,
        )
        timeline = timeline_of(files, Assumptions(conventions, names.pool), cleaner, notes)
        return DatedContext(
            spec=spec,
            conventions=timeline.conventions,
            names=names,
            tranches=tranches,
            notes=notes,
            folder=self.scenario.folder,
            record=assemble(files, index, held, timeline),
            timeline=timeline,
            span=(self.dates[0], self.dates[-1]),
            index_coupon=self._index_coupon(),
            held=held,
            terms=self.terms,
            scenario=self.scenario,
        )

    def _index_coupon(self) -> float | None:
        if self.files.index is not None and self.files.has_reports and self.files.names is None:
            return float(self.files.index.quotes["coupon"][0])
        return None if self.model.quotes is None else self.model.quotes.coupon

    def _cleaner(self, days: Sequence[date]) -> Cleaner:
        """Return a cleaner of these `days`, which also sees the quotes from before them."""
        model = self.model
        holds_spikes = model.spikes == "hold"
        rules = Rules(model.stale_after, model.spike_ratio, holds_spikes, model.confirm_after)
        so_far = self.dates[: self.dates.index(days[-1]) + 1]
        return Cleaner(so_far, so_far.index(days[0]), rules)


def context(scenario: Document, quotes: MarketData | None = None) -> DatedContext:
    """Return the scenario's market from its start to its end."""
    notes = list(scenario.notes)
    source = HistorySource.open(scenario, notes, quotes=quotes)
    maturities = [keys.maturity for keys in source.scenario.spec.tranche]
    dated = source.context(source.period(notes), maturities, notes)
    return replace(dated, all_quotes=source.files.index)


def world_of(model: HistoryKeys, context: DatedContext) -> HistoryWorld:
    """Return the world that replays the context's record."""
    replay = Replay(
        record=context.record,
        copula=copula_of(context.names, model),
        correlation=model.correlation,
        scales_names=model.scale_to_index,
    )
    coupon = context.index_coupon if model.cds_coupon is None else model.cds_coupon
    return HistoryWorld(replay, coupon)


def build(model: HistoryKeys, context: DatedContext) -> CalibratedWorld:
    cleaner = context.timeline.cleaner
    for assumptions in context.timeline.assumptions:  # each date's recoveries must allow the floor
        copula_of(replace(context.names, pool=assumptions.pool), model)
    world = world_of(model, context)
    check_marks(world, context.tranches, context.timeline, context.spec.simulation.horizon)
    quality = cleaner.table()
    if len(quality):
        counts = quality["fault"].value_counts().sort("fault").iter_rows()
        faults = ", ".join(f"{fault} ({count})" for fault, count in counts)
        context.notes.append(
            Note(
                Topic.SUSPECT_QUOTE,
                f"The data has faults, each listed in a run's table 'quality': {faults}.",
            )
        )
    return CalibratedWorld(
        world,
        tables={"quality": quality},
        windows=None if model.window is None else partial(rolling_windows, world, model, context),
        days=cleaner.days[cleaner.first :],
        span=context.span,
    )
