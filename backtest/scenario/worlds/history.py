"""Building the history world from dated files."""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from backtest.arrays import Array, Bools
from backtest.contracts.pool import Pool
from backtest.contracts.schedule import Conventions
from backtest.errors import InputError
from backtest.models.history.record import Cleaner, Finding, Rules, carried
from backtest.models.history.world import Day, HistoryWorld, Record
from backtest.pricing.curves import Curves, index_scale, nearest_curves
from backtest.scenario.document import Document
from backtest.scenario.model_schema import HistoryKeys
from backtest.scenario.names import Names, filed_names, listed_names, open_names, places
from backtest.scenario.worlds.common import Built, Context, conventions_of, terms
from backtest.scenario.worlds.copula import copula_of
from backtest.scenario.worlds.history_quotes import Dated, check_marks, daily_quotes
from backtest.scenario.worlds.history_windows import maturity_on, rolling_windows
from backtest.tables.names import NameFile
from backtest.tables.table import Table
from backtest.tables.tranches import TrancheFile, read_tranches

_QUALITY = dict(
    zip(Finding._fields, (pl.String, pl.String, pl.Date, pl.Date, pl.Int64, pl.String), strict=True)
)


@dataclass(frozen=True, eq=False)
class DatedContext(Context):
    record: Record
    dated: Dated


def dated_context(scenario: Document) -> DatedContext:
    spec = scenario.spec
    model = spec.model
    assert isinstance(model, HistoryKeys)
    conventions = conventions_of(spec.market)
    notes: list[str] = []
    file = None if spec.pool.file is None else open_names(scenario, notes)
    quotes = TrancheFile([], {}, {})
    if model.quotes is not None:
        table = Table(scenario.path(model.quotes.file), model.quotes, "model.quotes", notes)
        quotes = read_tranches(table, model.quotes)
    if file is None and not quotes.index:
        raise InputError("history needs dated spreads: a pool.file, or an index in model.quotes")
    if file is not None and file.dates is None:
        raise InputError(f"{spec.pool.file} has no column of dates, which a history needs")
    days = sorted({*(file.dates or () if file else ()), *quotes.dates})
    span = f"the data runs from {days[0]} to {days[-1]}"
    first = bisect_left(days, model.start or days[0])
    days = days[: bisect_right(days, model.end or days[-1])]
    if len(days) - first < 2:
        raise InputError(f"model.start to model.end holds fewer than two dates; {span}")
    for key, asked, found in (("start", model.start, days[first]), ("end", model.end, days[-1])):
        if asked not in (None, found):
            notes.append(f"There are no quotes on model.{key}, {asked}; took {found}.")
    conventions = replace(conventions, origin=days[first])
    rules = Rules(model.stale_after, model.spike_ratio, model.spikes == "hold", model.confirm_after)
    dated = Dated(conventions, Cleaner(days, first, rules))

    names, kept = (
        (listed_names(spec.pool), None) if file is None else _pool(scenario, file, dated, notes)
    )
    default_times, realised = _events(model, names.pool, conventions)
    alive = default_times > dated.times[:, None] + 1e-9
    market = _Stripper(dated, names.pool, alive[first:])
    index = market.index(quotes) if quotes.index else None
    if file is not None and kept is not None:
        curves, tenors = market.names(file, kept, alive), file.tenors
    else:
        assert index is not None
        severity = names.pool.severity / (1 - names.pool.recoveries)[:, None, None]
        curves, tenors = (
            [c.with_hazard(c.hazard * severity) for c in index],
            tuple(sorted(quotes.index)),
        )
    tranches = tuple(
        terms(each, maturity_on(conventions, each.maturity, 0.0, f"tranche[{place}].maturity"))
        for place, each in enumerate(spec.tranche, 1)
    )
    baskets = curves
    if index is not None and file is not None and model.scale_to_index:
        baskets = market.scaled(curves, index, min(quotes.index, key=lambda tenor: abs(tenor - 5)))
    context = Context(
        spec, conventions, replace(names, curves=baskets[0], tenors=tenors), tranches, notes
    )
    by_day = [
        Day(curves[row], baskets[row], None if index is None else index[row], quoted)
        for row, quoted in enumerate(daily_quotes(quotes, model, context, dated))
    ]
    record = Record(dated.times[first:], by_day, default_times, realised)
    return DatedContext(spec, conventions, context.names, tranches, notes, record, dated)


def build(model: HistoryKeys, context: DatedContext) -> Built:
    dated = context.dated
    notes = context.notes
    copula = copula_of(context.names, model.recovery_floor)
    world = HistoryWorld(
        context.conventions,
        context.names.pool,
        context.record,
        copula,
        model.correlation,
        model.cds_coupon,
    )
    check_marks(world, context, dated)
    quality = pl.DataFrame(dated.cleaner.findings, schema=_QUALITY, orient="row")
    if len(quality):
        counts = quality["fault"].value_counts().sort("fault").iter_rows()
        found = ", ".join(f"{fault} ({count})" for fault, count in counts)
        notes.append(f"The data has faults, each listed in the table 'quality': {found}.")
    return Built(
        world,
        tables={"quality": quality.sort("start", maintain_order=True)},
        windows=None if model.window is None else partial(rolling_windows, world, model, context),
        days=dated.cleaner.days[dated.cleaner.first :],
    )


def _pool(
    scenario: Document, file: NameFile, dated: Dated, notes: list[str]
) -> tuple[Names, Bools]:
    """The names quoted by the first date, with their recoveries and notionals of then."""
    assert file.dates is not None
    known = bisect_right(file.dates, dated.cleaner.days[dated.cleaner.first])
    kept = (file.spreads[:known] > 0).sum(axis=(0, 2)) > 0
    traits = {
        trait: np.array([carried(np.append(np.nan, each[:known]))[-1] for each in values.T])
        for trait, values in file.traits.items()
    }
    start = np.arange(len(dated.times)) == dated.cleaner.first
    for name in np.array(file.names)[~kept]:
        dated.cleaner.report("not yet quoted", str(name), start, "left out of the pool")
    return filed_names(scenario.spec.pool, file, traits, kept, notes), kept


def _events(model: HistoryKeys, pool: Pool, conventions: Conventions) -> tuple[Array, Pool]:
    times, recoveries = np.full(pool.size, np.inf), pool.recoveries.copy()
    named = places(pool, [event.name for event in model.events], "model.events")
    for place, event in zip(named, model.events, strict=True):
        times[place], recoveries[place] = conventions.time_of(event.date), event.recovery
    if (times <= 0).all():
        raise InputError("model.events: every name has defaulted by the start")
    return times, replace(pool, recoveries=recoveries)


@dataclass(frozen=True)
class _Stripper:
    """Turns spreads into one set of curves a date, from the first date on."""

    dated: Dated
    pool: Pool
    alive: Bools  # (dates, names)

    def _curves(
        self, labels: list[str], severity: Array, tenors: tuple[float, ...], spreads: Array
    ) -> list[Curves]:
        cleaner, curves = self.dated.cleaner, []
        failed = np.zeros(spreads.shape[:2], dtype=bool)
        for row in range(cleaner.first, len(spreads)):
            time = float(self.dated.times[row])
            found, status = nearest_curves(
                self.dated.conventions, severity, tenors, spreads[row], time
            )
            curves.append(found)
            failed[row] = status.any(axis=1)
        for label, flags in zip(labels, failed.T, strict=True):
            cleaner.report(
                "infeasible curve", label, flags, "the nearest curve with no negative hazard"
            )
        return curves

    def names(self, file: NameFile, kept: Bools, alive: Bools) -> list[Curves]:
        assert file.dates is not None
        spreads = self.dated.aligned(file.dates, file.spreads[:, kept])
        for name, label in enumerate(self.pool.names):
            for pillar, tenor in enumerate(file.tenors):
                series = label if len(file.tenors) == 1 else f"{label} {tenor:g}y"
                values = spreads[:, name, pillar]
                values[:] = self.dated.cleaner.clean(series, values, alive[:, name])
        return self._curves(list(self.pool.names), 1 - self.pool.recoveries, file.tenors, spreads)

    def index(self, quotes: TrancheFile) -> list[Curves]:
        tenors = tuple(sorted(quotes.index))
        series = [self.dated.series(f"index {t:g}y", quotes.dates, quotes.index[t]) for t in tenors]
        spreads = np.stack(series, axis=1)[:, None]
        if np.isnan(spreads[self.dated.cleaner.first]).all():
            raise InputError("model.quotes has no index spread by the first date; see model.start")
        return self._curves(["index"], np.array([self.pool.severity]), tenors, spreads)

    def scaled(self, names: list[Curves], index: list[Curves], tenor: float) -> list[Curves]:
        conventions, pool, scaled = self.dated.conventions, self.pool, []
        times = self.dated.times[self.dated.cleaner.first :].tolist()
        for curves, quoted, alive, now in zip(names, index, self.alive, times, strict=True):
            maturity = conventions.maturity_after(now, tenor)
            legs = quoted.legs(conventions, maturity, np.array([now]), np.array([pool.severity]))
            market = (
                1 - pool.recoveries,
                pool.weights * alive,
                maturity,
                legs.par_spread.item(),
                now,
            )
            scale = index_scale(conventions, curves, *market) if alive.any() else 1.0
            scaled.append(curves.with_hazard(curves.hazard * scale))
        return scaled
