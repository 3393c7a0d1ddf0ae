"""The hedge of one tranche with one instrument that has the least cost + aversion × variance.

With a cost c per unit traded, let G(h) be what holding h over the next interval and acting best
after it comes to. G is convex, so the best policy holds wherever |G′| ≤ c, and otherwise trades to
the nearer edge of that band. The slope of the cost-to-go before trading is G′ clipped to ±c. It is
carried back from date to date on a grid of positions; the edges lie between its points.

A hedger who also trades on defaults makes the same decision at each. Between dates the cost-to-go
then solves the backward equation in which a default leads to the cost-to-go before that trade.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array, Ints, dense
from backtest.caching import cached_property
from backtest.compiled import kernel
from backtest.models.chain.backward import SECOND_STAGE, ByLevel
from backtest.models.exact.interval import Interval, check_size, solve_count
from backtest.models.exact.spells import ByTime, covariances_back
from backtest.models.exact.tabulated import Tabulated

_SHORT, _LONG = 8, 88  # points of the grid below and above zero
_REACH = 2.0  # of the grid, as a multiple of the position that matches one default
_FINEST = 2e-3  # as a share of that reach: the grid is even below this, and geometric above
_LONGEST = 1 / 24  # time step, in carrying the cost-to-go back
_NO_RISK = 1e-30
_SLOPE, _COST, _VARIANCE, _COST_SLOPE = range(4)


class Policy(NamedTuple):
    """This is the policy of a seller of protection.

    The two totals start from no position, in each first state.
    """

    band: Array  # (intervals, counts, levels, 2)
    cost: Array  # (counts, levels)
    variance: Array
    after_default: tuple[ByTime, ...]  # the band within each interval, if it trades on defaults

    def edges(self, interval: int, time: Array, count: Ints, level: Ints) -> Array:
        """Return the edges of the band in some states of one interval: (states, 2)."""
        if self.after_default:
            return self.after_default[interval].at(time, count, level)
        return self.band[interval, count, level]


class Planner:
    """The `model` has two layers: the tranche, and the instrument."""

    def __init__(self, model: Tabulated, dates: Array, on_default: bool) -> None:
        check_size(model.shape, dates, _SHORT + _LONG, "cost-optimal")
        self.dates = dates
        self._model = model
        self._on_default = on_default
        self._spans = list(pairwise(dates.tolist()))
        self._intervals = [Interval(model, *span, _LONGEST) for span in self._spans]
        tranche, instrument = model.layers
        reach = _REACH * max(instrument.width / tranche.width, 1.0)
        steps = np.linspace(0.0, np.arcsinh(1 / _FINEST), _LONG)
        short = np.linspace(-steps[-1], 0.0, _SHORT, endpoint=False)
        self._grid = reach * _FINEST * np.sinh(np.concatenate([short, steps]))

    @cached_property
    def _moments(self) -> list[Array]:
        """Return the covariance of the gains over each interval: (counts, levels, 2, 2)."""
        return [dense(Interval(self._model, *span).covariance()) for span in self._spans]

    @cached_property
    def _spell_moments(self) -> list[Array]:
        """Return, for each interval, the covariance of the gains until its end or a default.

        Each has one matrix from each stage: (steps, 2, counts, levels, 2, 2).
        """
        moments = []
        for (_, end), interval in zip(self._spans, self._intervals, strict=True):
            by_stage = list(covariances_back(self._model, np.append(end, interval.times)))
            moments.append(dense(np.reshape(by_stage, (-1, 2, *by_stage[0].shape))))
        return moments

    def scales(self, half_spread: float) -> tuple[float, float]:
        """Return the unhedged variance, and a scale for the aversion.

        At that aversion, the variance weighs as much as buying a hedge.
        """
        model = self._model
        moments = np.zeros((*model.shape, 4))
        for interval, moment in zip(self._intervals[::-1], self._moments[::-1], strict=True):
            interval.expect(moments)
            moments += moment.reshape(moments.shape)
        start = model.chain.factor.start
        alone, _, _, own = np.maximum(moments[0, start], _NO_RISK).tolist()
        cost = half_spread * model.annuity(1, self.dates[0])[0, start] * (alone / own) ** 0.5
        return (alone if alone > _NO_RISK else 0.0), float(cost) / alone

    def policy(self, aversion: float, half_spread: float, with_totals: bool = True) -> Policy:
        model = self._model
        grid = self._grid
        band = np.empty((len(self._intervals), *model.shape, 2))
        to_go = np.zeros((*model.shape, 4 if with_totals else 1, len(grid)))
        closing = half_spread * model.annuity(1, self.dates[-1])[:, :, None]
        to_go[:, :, _SLOPE] = closing * np.sign(grid)
        if with_totals:
            to_go[:, :, _COST] = closing * np.abs(grid)
            to_go[:, :, _COST_SLOPE] = to_go[:, :, _SLOPE]
        after_default: list[ByTime] = []
        for date in reversed(range(len(band))):
            if self._on_default:
                after_default.insert(0, self._through_defaults(to_go, date, aversion, half_spread))
                moments = self._spell_moments[date][-1, 1]
            else:
                self._intervals[date].expect(to_go.reshape(*model.shape, -1))
                moments = self._moments[date]
            cost = self._cost(half_spread, self.dates[date])
            _decide(to_go, moments, cost, aversion, grid, band[date])
        if not with_totals:
            return Policy(band, np.empty(0), np.empty(0), tuple(after_default))
        mean_cost = to_go[:, :, _COST, _SHORT].copy()
        variance = to_go[:, :, _VARIANCE, _SHORT].copy()
        return Policy(band, mean_cost, variance, tuple(after_default))

    def _cost(self, half_spread: float, time: float) -> Array:
        """Return the cost of trading a unit: (counts, levels)."""
        return half_spread * np.maximum(self._model.annuity(1, time), 0.0)

    def _through_defaults(
        self, to_go: Array, date: int, aversion: float, half_spread: float
    ) -> ByTime:
        """Carry `to_go` back over one interval, deciding at each default. Gives those bands."""
        interval = self._intervals[date]
        by_level = self._model.by_level
        bands = np.full((*interval.times.shape, *self._model.shape, 2), [-np.inf, np.inf])
        for step, length in enumerate(interval.stage_lengths.tolist()):
            early = to_go.copy()
            for stage, values in enumerate((early, to_go)):
                if stage == 1:
                    to_go += SECOND_STAGE * (early - to_go)
                decision = _Decision(
                    moments=self._spell_moments[date][step, stage],
                    cost=self._cost(half_spread, interval.times[step, stage]),
                    aversion=float(aversion),
                    grid=self._grid,
                    band=bands[step, stage],
                )
                defaults = length * interval.default_rates[step, stage]
                _solve_with_decisions(values, defaults, length, by_level, decision)
        return ByTime(interval.times.ravel()[::-1], bands.reshape(-1, *bands.shape[2:])[::-1])


class _Decision(NamedTuple):
    """What `_decide` takes, at one time."""

    moments: Array
    cost: Array
    aversion: float
    grid: Array
    band: Array


@kernel
def _solve_with_decisions(
    to_go: Array, defaults: Array, length: float, by_level: ByLevel, decision: _Decision
) -> None:
    """Solve one implicit stage, from the top count down. `defaults` is length × rate."""
    moments, cost, aversion, grid, band = decision
    counts, levels = defaults.shape
    inverse = np.empty(levels)
    before_trade = to_go[-1:].copy()  # with one more default
    for count in range(counts - 2, -1, -1):
        after_default = before_trade.reshape(levels, -1)
        solve_count(
            to_go[count].reshape(levels, -1),
            after_default,
            defaults[count],
            length,
            by_level,
            inverse,
        )
        own = slice(count, count + 1)
        before_trade = to_go[own].copy()
        _decide(before_trade, moments[own], cost[own], aversion, grid, band[own])


@kernel
def _crossing(slope: Array, level: float, curvature: float, grid: Array) -> float:
    """Return where the rising `slope` reaches `level`.

    Beyond the grid it rises at the `curvature`.
    """
    if slope[0] >= level:
        return grid[0] - (slope[0] - level) / curvature
    for point in range(1, len(grid)):
        if slope[point] >= level:
            share = (level - slope[point - 1]) / (slope[point] - slope[point - 1])
            return grid[point - 1] + share * (grid[point] - grid[point - 1])
    return grid[-1] + (level - slope[-1]) / curvature


@kernel
def _along_tangents(
    values: tuple[float, float], slopes: tuple[float, float], width: float, offset: float
) -> float:
    """Return the value at `offset` into a cell, along the tangents at the cell's ends.

    It follows the tangent at the lower end until that meets the other.
    """
    meeting = (values[1] - values[0] - slopes[1] * width) / (slopes[0] - slopes[1])
    if offset <= (meeting if 0 <= meeting <= width else width / 2):
        return values[0] + slopes[0] * offset
    return values[1] + slopes[1] * (offset - width)


@kernel
def _to_go_at(to_go: Array, aversion: float, grid: Array, position: float) -> tuple[float, float]:
    """Return the cost and the variance, between the points of the grid or beyond its ends.

    Both have a kink near an edge, where the next date's band begins. A chord would cut across that,
    as if the position crept at every date, so they follow their tangents.
    """
    above = min(max(int(np.searchsorted(grid, position)), 1), len(grid) - 1)
    low = to_go[:, above - 1]
    high = to_go[:, above]
    width = grid[above] - grid[above - 1]
    offset = position - grid[above - 1]
    of_cost = (low[_COST_SLOPE], high[_COST_SLOPE])
    of_variance = ((low[_SLOPE] - of_cost[0]) / aversion, (high[_SLOPE] - of_cost[1]) / aversion)
    return (
        _along_tangents((low[_COST], high[_COST]), of_cost, width, offset),
        _along_tangents((low[_VARIANCE], high[_VARIANCE]), of_variance, width, offset),
    )


@kernel
def _decide(
    to_go: Array, moments: Array, cost: Array, aversion: float, grid: Array, band: Array
) -> None:
    """Fill the `band`. Turn `to_go`, expected at the next date, into that before this trade."""
    with_totals = to_go.shape[2] > 1
    slope = np.empty(len(grid))
    for count in range(len(band)):
        for level in range(band.shape[1]):
            alone = moments[count, level, 0, 0]
            shared = moments[count, level, 0, 1]
            own = moments[count, level, 1, 1]
            price = cost[count, level]
            later_slope = to_go[count, level, _SLOPE]
            for point in range(len(grid)):
                slope[point] = later_slope[point] + 2 * aversion * (own * grid[point] - shared)
            low, high = -np.inf, np.inf
            if own > _NO_RISK:
                low = _crossing(slope, -price, 2 * aversion * own, grid)
                high = _crossing(slope, price, 2 * aversion * own, grid)
            band[count, level, 0] = low
            band[count, level, 1] = high
            at_low = at_high = (0.0, 0.0)
            if with_totals:
                at_low = _to_go_at(to_go[count, level], aversion, grid, low)
                at_high = _to_go_at(to_go[count, level], aversion, grid, high)
            for point in range(len(grid)):
                later_slope[point] = min(max(slope[point], -price), price)
            if not with_totals:
                continue
            costs = to_go[count, level, _COST]
            variances = to_go[count, level, _VARIANCE]
            cost_slopes = to_go[count, level, _COST_SLOPE]
            for point, before in enumerate(grid):
                held = min(max(before, low), high)
                later = (costs[point], variances[point])
                later = at_low if before < low else at_high if before > high else later
                if held != before:
                    cost_slopes[point] = price if before > held else -price
                costs[point] = later[0] + price * abs(held - before)
                variances[point] = later[1] + alone - 2 * held * shared + held * held * own
