"""The table `realism` sets the way that each world moves beside the way that the history has.

Rolls are no moves. Nor are days with a default, whose jump has a column of its own.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from backtest.accounting import daily_moves
from backtest.accounting.daily_moves import Estimate, estimated
from backtest.arrays import Array
from backtest.contracts.instruments import Cds, Contracts, Tranche
from backtest.contracts.pool import CreditStates
from backtest.inputs.values import listed
from backtest.models.history.world import HistoryWorld
from backtest.models.paths import Block, Paths, Sampling
from backtest.models.states import States
from backtest.models.world import World
from backtest.scenario.as_of import AsOf
from backtest.scenario.dated_worlds import DatedWorld
from backtest.scenario.model_schema import ResampledKeys

HISTORY = "history"
"""This is the `world` of the history's own row."""

_PATHS = 200
_DAILY = 252
_LONGEST = 0.25  # years of each path
_FEWEST_DAYS_A_YEAR = 200  # of a history that counts as daily
_INDEX_LIFE = 5.0

Figures = dict[str, Estimate]


class _Slope(NamedTuple):
    """A tranche's slope is taken on the index of its own maturity."""

    tranche: Tranche
    hedge: Cds

    def upfronts(self, world: World, states: States) -> Array:
        """Return the marks of the tranche and of the index: (2, states)."""
        contracts = Contracts((self.tranche,), (self.hedge,))
        return world.value(contracts, states).legs.upfront(contracts.coupons)


def realism_table(
    as_of: AsOf, tranches: Sequence[Tranche], worlds: Sequence[DatedWorld]
) -> pl.DataFrame:
    """Return a row for the history up to the date, and one for each of the `worlds`.

    The `tranches` are the history's. The whole index, whose slope is one, is left out of them.
    """
    history = as_of.world.must(HistoryWorld)
    slopes = {}
    for tranche in tranches:
        if tranche.width < 1 or tranche.portfolio:
            since = history.launch_time(tranche.maturity)
            index = Cds("index", tranche.maturity, since=since)
            index = replace(index, coupon=history.cds_coupons([index]).item())
            column = f"slope_{tranche.label}"
            if column in slopes:
                column += f" {history.conventions.date_of(tranche.maturity)}"
            slopes[column] = _Slope(tranche, index)
    maturity = max(tranche.maturity for tranche in tranches)
    rows = [_of_history(history, maturity, slopes)]
    rows += [_of_world(world, maturity, slopes) for world in worlds]
    types = {"world": pl.String, "days": pl.Int64, "why_empty": pl.String}
    return pl.DataFrame(rows, {column: types.get(column, pl.Float64) for column in rows[0]})


def _row(name: str, moves: Array, figures: Figures) -> dict[str, Any]:
    row: dict[str, Any] = {"world": name, "days": int((~np.isnan(moves)).sum())}
    empty: dict[str, list[str]] = {}
    for column, figure in figures.items():
        row |= {column: figure.value, f"{column}_se": figure.standard_error}
        if figure.why_empty is not None:
            empty.setdefault(figure.why_empty, []).append(column)
    reasons = (f"{listed(columns)}: {reason}" for reason, columns in empty.items())
    return row | {"why_empty": "; ".join(reasons) or None}


def _of_moves(moves: Array, years: Array) -> Figures:
    """Return the figures of the index's `moves`, which took so many `years`: each is (days,)."""
    by_day = {
        "still_days": estimated(daily_moves.still_share, moves),
        "excess_kurtosis": estimated(daily_moves.excess_kurtosis, moves),
        "clustering": estimated(daily_moves.clustering, moves),
    }
    taken = years[~np.isnan(moves)]
    if len(taken) >= daily_moves.FEWEST_MOVES and taken.mean() > 1 / _FEWEST_DAYS_A_YEAR:
        by_day = dict.fromkeys(by_day, Estimate(why_empty="its dates are not daily"))
    return {"volatility": estimated(daily_moves.volatility, moves, years)} | by_day


def _of_history(
    history: HistoryWorld, maturity: float, slopes: Mapping[str, _Slope]
) -> dict[str, Any]:
    times = history.record.times[: int(history.start[0, 0]) + 1]
    defaults = np.array([history.replay.on(row).defaults.item() for row in range(len(times))])
    daily = history.moves(maturity, _INDEX_LIFE)
    rows = np.flatnonzero(daily.counts[: len(times)])
    moves = np.array([daily.of_known_index(row) for row in rows.tolist()])
    has_default = defaults[rows] > defaults[rows - 1]
    jumps = moves[has_default]
    moves[has_default] = np.nan
    figures = _of_moves(moves, times[rows] - times[rows - 1])
    figures["default_multiple"] = _multiple_seen(jumps, moves)
    for column, slope in slopes.items():
        figures[column] = _slope_seen(history, slope, times, defaults)
    return _row(HISTORY, moves, figures)


def _multiple_seen(jumps: Array, moves: Array) -> Estimate:
    """Return the index's multiple on the days of defaults, on which it made these `jumps`."""
    if not len(jumps):
        return Estimate(why_empty="no name has defaulted")
    ordinary = moves[~np.isnan(moves)]
    if len(ordinary) < daily_moves.FEWEST_MOVES:
        return Estimate(why_empty="there are too few other days to compare")
    multiple = float(np.exp(jumps.mean()))
    # A few defaults may agree by chance, and the index has its ordinary move on those days too.
    scatter = max(ordinary.std(), jumps.std(ddof=1) if len(jumps) > 1 else 0.0)
    return Estimate(multiple, multiple * float(scatter / np.sqrt(len(jumps))))


def _slope_seen(history: HistoryWorld, slope: _Slope, times: Array, defaults: Array) -> Estimate:
    """Return the slope between a tranche's own quotes, as modelled marks are no evidence."""
    if not history.is_ever_quoted(slope.tranche):
        return Estimate(why_empty="the tranche has no quotes of its own")
    rows = np.flatnonzero(history.quoted_on(slope.tranche, times))
    marks = [slope.upfronts(history, history.replay.on(row))[:, 0] for row in rows.tolist()]
    changes, index_changes = np.diff(np.reshape(marks, (-1, 2)), axis=0).T
    changes[np.diff(defaults[rows]) > 0] = np.nan
    return estimated(daily_moves.slope, changes, index_changes)


def _of_world(dated: DatedWorld, maturity: float, slopes: Mapping[str, _Slope]) -> dict[str, Any]:
    if dated.setup.spec.script:
        columns = [*_of_moves(np.zeros(0), np.zeros(0)), "default_multiple", *slopes]
        reason = Estimate(why_empty="a script is one chosen path")
        return _row(dated.name, np.zeros(0), dict.fromkeys(columns, reason))
    world = dated.setup.world
    maturity = dated.restated(Cds("index", maturity)).maturity
    paths = _daily_paths(dated, maturity)
    by_date = [
        States(
            paths.dates[date : date + 1], paths.factor[date], paths.credit, paths.pattern_at(time)
        )
        for date, time in enumerate(paths.dates.tolist())
    ]
    distinct = [states.distinct() for states in by_date]
    has_default = np.diff([states.defaults for states in by_date], axis=0) > 0

    def changes(levels: Sequence[Array]) -> Array:
        """Return the changes in `levels` (dates, paths), path after path, with NaN between."""
        steps = np.where(has_default, np.nan, np.diff(levels, axis=0))
        return np.vstack([steps, np.full(len(paths), np.nan)]).T.ravel()

    spreads = np.array(
        [of_path.take(world.index_spread(some, maturity)) for some, of_path in distinct]
    )
    moves = changes(list(np.log(np.where(spreads > 0, spreads, np.nan))))
    figures = _of_moves(moves, np.tile(np.diff(paths.dates, append=np.nan), len(paths)))
    # Where the factor stands still, marks change with time alone, which has no shape and no slope.
    is_still = bool((paths.factor == paths.factor[:1]).all())
    unmoved = Estimate(why_empty="its spreads move only with time and defaults")
    if is_still:
        figures |= dict.fromkeys(("excess_kurtosis", "clustering"), unmoved)
    model = dated.setup.spec.model
    if isinstance(model, ResampledKeys) and not model.draw_defaults:
        figures["default_multiple"] = Estimate(why_empty="it draws no defaults")
    else:
        figures["default_multiple"] = _default_multiple(world, maturity)
    if is_still:
        return _row(dated.name, moves, figures | dict.fromkeys(slopes, unmoved))
    for column, slope in slopes.items():
        tranche = dated.restated(slope.tranche)
        index = dated.restated(slope.hedge)
        assert isinstance(tranche, Tranche)
        assert isinstance(index, Cds)
        restated = _Slope(tranche, index)
        marks = np.array(
            [of_path.take(restated.upfronts(world, some)) for some, of_path in distinct]
        )
        marks *= np.array([[dated.units(slope.tranche)], [dated.units(slope.hedge)]])
        figures[column] = estimated(daily_moves.slope, *map(changes, marks.transpose(1, 0, 2)))
    return _row(dated.name, moves, figures)


def _daily_paths(dated: DatedWorld, maturity: float) -> Paths:
    """Draw a few hundred paths with equal weights, up to the horizon or for three months."""
    world = dated.setup.world
    simulation = dated.setup.spec.simulation
    end = min(simulation.horizon or maturity, _LONGEST)
    dates, _ = world.trading_dates(_DAILY, np.zeros(0), end)
    if len(dates) > 2 and dates[-1] - dates[-2] < 0.99 * dates[1]:
        dates = dates[:-1]  # what is left of the horizon is less than a day
    sampling = Sampling(simulation.seed, simulation.risk_premium)
    blocks = range(max(_PATHS // world.block, 1))
    draws = [world.draw(Block(sampling, block, world.block, maturity), dates) for block in blocks]
    numbers = np.arange(len(blocks) * world.block)
    paths = Paths.join(draws, dates, numbers, world.realised, world.exchangeable)
    return paths.only(numbers[:_PATHS])


def _default_multiple(world: World, maturity: float) -> Estimate:
    """Return what one default today multiplies the index's spread by, which is exact.

    Where names differ, it is the mean over them, each weighted by its own spread.
    """
    today = world.today()
    names = np.zeros(1, np.int64) if world.exchangeable else world.pool.members
    alive = np.arange(world.pool.size)[:, None] != names
    factor = np.repeat(today.factor, len(names), axis=1)
    after = States(today.time, factor, CreditStates(world.realised, alive), np.arange(len(names)))
    multiples = world.index_spread(after, maturity) / world.index_spread(today, maturity)
    weights = world.name_spreads(today, maturity)[names, 0]
    return Estimate(float(np.average(multiples, weights=weights)))
