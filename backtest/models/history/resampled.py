"""What else might have happened: a history's last market, moved on by blocks of its own changes.

The factor is how far the market has moved since then: in the logarithm of the index's hazard, in
each quoted base correlation, and in the logarithm of each name's hazard. The index and the
correlations may have such rows for each maturity. Names default independently, given the path.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array, Ints, quotient
from backtest.contracts.instruments import Contracts, Tranche
from backtest.contracts.schedule import SAME_TIME
from backtest.errors import InputError
from backtest.models.capabilities import CopulaInputs, CopulaMarks, Dated, Loadings, Portfolios
from backtest.models.history.on_date import MarketOnDate
from backtest.models.history.volatility import path_volatilities
from backtest.models.history.world import rebalancing_times
from backtest.models.paths import Block, Draw
from backtest.models.resampling import draw_rows
from backtest.models.single_names import NameValues
from backtest.models.states import States, Valuation
from backtest.models.world import World
from backtest.pricing.copula.basket import Basket
from backtest.pricing.copula.correlations import CorrelationSource
from backtest.pricing.copula.search import HIGHEST
from backtest.pricing.copula.skew import Surface
from backtest.pricing.copula.skews import Skews
from backtest.pricing.curves import TODAY, Curves, pool_legs
from backtest.pricing.legs import Legs
from backtest.runtime.parallel import SolvedOnce

_SCALING_ROUNDS = 4  # each leaves a few hundredths of the last one's miss
_CHUNK_OF_ONE_CURVE = 1250  # such states are so cheap that Python's overhead needs more paths
_WILDEST = 50.0  # of the change in the logarithm of the index's hazard


class MaturityRows(NamedTuple):
    """These rows of the factor move one maturity: the index's `first`, then each strike's."""

    maturity: float
    first: int
    strikes: Array

    def nearest(self, strikes: Array) -> Ints:
        """Return which of its own strikes is nearest to each of these."""
        return np.abs(self.strikes - strikes[:, None]).argmin(axis=1)


class Resampling(NamedTuple):
    """The changes to draw from, and how."""

    changes: Array  # (factors, periods): the rows of each of the `maturities`, then any names'
    maturities: Sequence[MaturityRows]  # the longest first; any other moves as the nearest does
    block: float  # the mean length of one, in periods
    step: float  # the years that a period takes
    steps: int  # up to the horizon
    volatility: float | None = None  # today's, of the first row, if changes are in units of theirs
    draws_defaults: bool = False


class ResampledWorld(World, CopulaMarks, Dated, Loadings, Portfolios):
    publishes_skews = True
    block = 50
    chunk = 250

    def __init__(self, market: MarketOnDate, resampling: Resampling) -> None:
        super().__init__(market.conventions, market.pool, np.zeros((len(resampling.changes), 1)))
        self._market = market
        self._resampling = resampling
        self._first_name = sum(1 + len(rows.strikes) for rows in resampling.maturities)
        self._has_names = len(resampling.changes) > self._first_name
        if not self._has_names and (resampling.draws_defaults or resampling.volatility):
            self.chunk = _CHUNK_OF_ONE_CURVE
        self.copula = market.copula
        self._gaps = SolvedOnce[tuple[Tranche, ...], Array]()
        is_alike = market.pool.is_uniform and market.copula.loading is None
        self.exchangeable = is_alike and not (self._has_names or market.pool.replaced)
        if resampling.draws_defaults:  # it then matters whose portfolios hold a name
            self.exchangeable &= market.pool.are_all_uniform

    def trading_dates(self, per_year: float, events: Array, end: float) -> tuple[Array, Array]:
        """Its own dates, up to the first on or after `end`."""
        step = self._resampling.step
        dates = step * np.arange(math.ceil((end - SAME_TIME) / step) + 1, dtype=float)
        return dates, rebalancing_times(dates, per_year)

    def draw(self, block: Block, dates: Array) -> Draw:
        factor = self._factor(block)
        on_dates = factor[np.rint(dates / self._resampling.step).astype(np.int64)]
        if self._resampling.draws_defaults:
            return Draw(on_dates, *self._defaults(block, factor), np.ones(block.size))
        none = np.zeros(0, np.int64)
        return Draw(on_dates, none, np.zeros(0), none, factor[0, :, :0], np.ones(block.size))

    def _factor(self, block: Block) -> Array:
        """Return the factor today and after each step: (steps + 1, factors, paths)."""
        changes, _, length, _, steps, volatility, _ = self._resampling
        rows = draw_rows(block.stream(0), changes.shape[1], length, (block.size, steps))
        moves = changes[:, rows].transpose(2, 0, 1)
        if volatility is not None:
            moves = moves * path_volatilities(volatility, moves[:, 0])[:, None]
        factor = np.zeros((steps + 1, len(changes), block.size))
        np.cumsum(moves, axis=0, out=factor[1:])
        if volatility is not None and not np.abs(factor[:, 0]).max() < _WILDEST:
            raise InputError(
                "model.scale_volatility: a path's volatility grows without bound, as the history "
                "has moves far beyond their day's volatility; shorten simulation.horizon, or "
                "start after any long spell of unchanged quotes"
            )
        return factor

    def _defaults(self, block: Block, factor: Array) -> tuple[Ints, Array, Ints, Array]:
        """Return each default's path, time, name and factor, in order of path and then time.

        Through a step, a name keeps the intensity of the factor at its start.
        """
        step = self._resampling.step
        clocks = block.stream(1).standard_exponential((self.pool.size, block.size))
        clocks *= block.sampling.risk_premium
        when = np.full(clocks.shape, np.inf)  # in steps
        for number, exposure in enumerate(self._exposures(factor)):
            np.divide(clocks, exposure, out=clocks, where=(dies := clocks < exposure))
            when[dies] = number + clocks[dies]
            clocks = np.where(dies, np.inf, clocks - exposure)
        name, path = np.nonzero(np.isfinite(when))
        order = np.lexsort((when[name, path], path))
        name, path = name[order], path[order]
        steps = when[name, path]
        return path, steps * step, name, factor[steps.astype(np.int64), :, path].T

    def _exposures(self, factor: Array) -> Iterator[Array]:
        """Yield the names' integrated intensities over each step: (names or 1, paths).

        Names that the copula scales to the index lose, together, at the index's rate.
        """
        maturity = self._resampling.maturities[0].maturity
        times = self._resampling.step * np.arange(len(factor), dtype=float)[:, None]
        of_names = np.diff(self._market.names(maturity).cumulative(TODAY, times), axis=0)
        index = self._market.index(maturity)
        of_index = None
        if index is not None and self._has_names and self._market.scales_names:
            of_index = np.diff(index.cumulative(TODAY, times), axis=0) * self.pool.losses.sum()
        for number, start in enumerate(factor[:-1]):
            exposure = of_names[number] * np.exp(self._name_moves(start, maturity))
            if of_index is not None:
                losses = np.einsum("n,np->p", self.pool.losses, exposure)
                exposure *= quotient(of_index[number] * np.exp(start[0]), losses)
            yield exposure

    def _rows(self, maturity: float) -> MaturityRows:
        return min(self._resampling.maturities, key=lambda rows: abs(rows.maturity - maturity))

    def _name_moves(self, factor: Array, maturity: float) -> Array:
        if self._has_names:
            return factor[self._first_name :]
        return factor[self._rows(maturity).first, None]

    def coupons_for(self, par_spreads: Array) -> Array:
        return self._market.coupons_for(par_spreads)

    def _names(self, states: States, maturity: float) -> Curves:
        """Return the curves at which single names are marked.

        With no quotes of their own, they move as the index does.
        """
        curves = self._market.names(maturity)
        moves = self._name_moves(states.factor, maturity)
        return curves.with_hazard(curves.hazard * np.exp(moves)[:, None])

    def _index_legs(
        self, states: States, maturity: float, multiple: Array | float = 1.0
    ) -> Legs | None:
        """Return the index's legs per unit outstanding, or None if the history has no index.

        Its hazard is that of the factor, times a `multiple`.
        """
        index = self._market.index(maturity)
        if index is None:
            return None
        move = states.factor[self._rows(maturity).first]
        curve = index.with_hazard(index.hazard * np.exp(move) * multiple)
        return curve.legs(self.conventions, maturity, states.time, np.array([self.pool.severity]))

    def _name_legs(self, curves: Curves, states: States, maturity: float) -> Legs:
        return curves.legs(self.conventions, maturity, states.time, 1 - self.pool.recoveries)

    def _scale(self, names: Curves, states: States, maturity: float) -> Array:
        """What the copula multiplies the names' hazards by, to meet the index: (states,)."""
        scale = np.full(len(states), self._market.scale(maturity))
        index = self._index_legs(states, maturity)
        if index is None or not (self._has_names and self._market.scales_names):
            return scale
        wanted = index.par_spread[0] * self._todays_basis(maturity)
        for _ in range(_SCALING_ROUNDS):
            spread = self._mean_spread(names.with_hazard(names.hazard * scale), states, maturity)
            scale = scale * np.where(spread > 0, quotient(wanted, spread), 1.0)
        return scale

    def _mean_spread(self, names: Curves, states: States, maturity: float) -> Array:
        """Return the spread of all the names that a maturity's series has today: (states,)."""
        legs = self._name_legs(names, states, maturity)
        return pool_legs(legs, self._weights(self.today(), maturity)).par_spread[0]

    def _weights(self, states: States, maturity: float) -> Array:
        """Return the weights of the survivors in a maturity's series: (names, states)."""
        return self.pool.weights[:, None] * states.borne_by(maturity).alive

    def _survivors_share(self, states: States, maturity: float) -> Array | float:
        """Return the survivors' spread over that of all today's names: (states,).

        The index tightens by this much when a wide name leaves it.
        """
        if not (self._has_names and states.defaults.any()):
            return 1.0
        names = self.quoted_curves(states, maturity)
        legs = self._name_legs(names, states, maturity)
        left = pool_legs(legs, self._weights(states, maturity)).par_spread[0]
        share = quotient(left, self._mean_spread(names, states, maturity))
        return np.where(states.defaults > 0, share, 1.0)

    def _todays_basis(self, maturity: float) -> float:
        """The scaled names' spread over the index's, which is one at the index's own maturity."""
        today = self.today()
        names = self._names(today, maturity)
        scaled = names.with_hazard(names.hazard * self._market.scale(maturity))
        index = self._index_legs(today, maturity)
        assert index is not None
        return (self._mean_spread(scaled, today, maturity) / index.par_spread).item()

    def quoted_curves(self, states: States, maturity: float) -> Curves:
        names = self._names(states, maturity)
        return names.with_hazard(names.hazard * self._scale(names, states, maturity))

    def todays_surface(self, maturity: float) -> Surface:
        return Surface({maturity: self._market.skew(maturity)}, is_refitted=True)

    def correlation_source(
        self, states: States, index: Basket, quoted: Sequence[Tranche] = ()
    ) -> CorrelationSource:
        skew = self._market.skew(index.maturity)
        strikes = np.array(skew.strikes)
        rows = self._rows(index.maturity)
        shifts = states.factor[rows.first + 1 + rows.nearest(strikes)]
        moved = np.array(skew.correlations)[:, None] + shifts
        return Skews.through(strikes, np.clip(moved, 0.0, HIGHEST))

    def copula_inputs(self, state: States, maturity: float, since: float) -> CopulaInputs:
        names = self._names(state, maturity)
        scale = self._scale(names, state, maturity).item()
        return CopulaInputs(names, scale)

    def value(self, contracts: Contracts, states: States, shocks: bool = False) -> Valuation:
        legs = np.zeros((2, len(contracts), len(states)))
        for (_, maturity), rows in contracts.ladders.items():
            if states.time.min() < maturity - SAME_TIME:
                tranches = tuple(contracts.tranches[row] for row in rows)
                legs[:, rows] = self._tranche_legs(tranches, states)
        for (maturity, _), cds_rows, some in contracts.cds_by_entry:
            rows = len(contracts.tranches) + cds_rows
            index = self._index_legs(states, maturity, self._survivors_share(states, maturity))
            is_whole = (some.name_of_cds < 0) & (index is not None)
            if not is_whole.all():
                names = self._name_legs(self._names(states, maturity), states, maturity)
                by_cds = NameValues(some, self.pool, states.alive, [names]).cds_legs()
                legs[:, rows] = by_cds.protection, by_cds.annuity
            if index is not None:
                left = self._outstanding(states, maturity)
                legs[:, rows[is_whole]] = left * index.protection, left * index.annuity
        return Valuation(Legs(*legs))

    def _outstanding(self, states: States, maturity: float) -> Array:
        """Return the share of a maturity's index that defaults have left: (states,)."""
        weights = self.pool.weights
        is_dead = ~states.credit.borne_by(maturity).alive
        return (weights.sum() - np.einsum("n,np->p", weights, is_dead))[states.pattern]

    def _by_copula(self, tranches: Sequence[Tranche], states: States) -> Array:
        """Return the legs of tranches of one portfolio and maturity: (2 legs, tranches, states)."""
        legs = self.copula_market(states, tranches[0].maturity).legs(tranches)
        return np.array([legs.protection, legs.annuity])

    def _tranche_legs(self, tranches: tuple[Tranche, ...], states: States) -> Array:
        """What today's correlations leave of the marks runs off with life and notional."""

        def todays_gap() -> Array:
            marks = self._market.legs(tranches)
            return np.array([marks.protection, marks.annuity]) - self._by_copula(
                tranches, self.today()
            )

        life_left = 1 - states.time / tranches[0].maturity
        gap = self._gaps.get(tranches, todays_gap) * life_left
        if states.defaults.any():
            today = self.today()
            left = [quotient(states.outstanding(one), today.outstanding(one)) for one in tranches]
            gap = gap * np.array(left)
        return self._by_copula(tranches, states) + gap
