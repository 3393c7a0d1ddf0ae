"""What else might have happened: a history's last market, moved on by blocks of its own changes.

The factor is how far the market has moved since then: in the logarithm of the index's hazard, in
each quoted base correlation, and in the logarithm of each name's hazard. Nobody defaults.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array, quotient
from backtest.contracts.instruments import Contracts, Tranche
from backtest.contracts.schedule import SAME_TIME
from backtest.models.capabilities import CopulaInputs, CopulaMarks, Dated, Loadings, Portfolios
from backtest.models.history.on_date import MarketOnDate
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
from backtest.pricing.curves import Curves, pool_legs
from backtest.pricing.legs import Legs
from backtest.runtime.parallel import SolvedOnce

_SCALING_ROUNDS = 4  # each leaves a few hundredths of the last one's miss


class Resampling(NamedTuple):
    """The changes to draw from, and how."""

    changes: Array  # (factors, periods): the index, each of the `strikes`, then any names
    strikes: Array
    block: float  # the mean length of one, in periods
    step: float  # the years that a period takes
    steps: int  # up to the horizon


class ResampledWorld(World, CopulaMarks, Dated, Loadings, Portfolios):
    publishes_skews = True
    block = 50
    chunk = 250

    def __init__(self, market: MarketOnDate, resampling: Resampling) -> None:
        super().__init__(market.conventions, market.pool, np.zeros((len(resampling.changes), 1)))
        self._market = market
        self._resampling = resampling
        self._first_name = 1 + len(resampling.strikes)
        self._has_names = len(resampling.changes) > self._first_name
        self.copula = market.copula
        self._gaps = SolvedOnce[tuple[Tranche, ...], Array]()
        is_alike = market.pool.is_uniform and market.copula.loading is None
        self.exchangeable = is_alike and not self._has_names

    def trading_dates(self, per_year: float, events: Array, end: float) -> tuple[Array, Array]:
        """Its own dates, up to the first on or after `end`."""
        step = self._resampling.step
        dates = step * np.arange(math.ceil((end - SAME_TIME) / step) + 1, dtype=float)
        return dates, rebalancing_times(dates, per_year)

    def draw(self, block: Block, dates: Array) -> Draw:
        changes, _, length, step, steps = self._resampling
        rows = draw_rows(block.stream(0), changes.shape[1], length, (block.size, steps))
        factor = np.zeros((steps + 1, len(changes), block.size))
        np.cumsum(changes[:, rows].transpose(2, 0, 1), axis=0, out=factor[1:])
        none = np.zeros(0, np.int64)
        on_dates = factor[np.rint(dates / step).astype(np.int64)]
        return Draw(on_dates, none, np.zeros(0), none, factor[0, :, :0], np.ones(block.size))

    def coupons_for(self, par_spreads: Array) -> Array:
        return self._market.coupons_for(par_spreads)

    def _names(self, states: States, maturity: float) -> Curves:
        """Return the curves at which single names are marked.

        With no quotes of their own, they move as the index does.
        """
        curves = self._market.names(maturity)
        moves = states.factor[self._first_name :] if self._has_names else states.factor[:1]
        return curves.with_hazard(curves.hazard * np.exp(moves)[:, None])

    def _index_legs(self, states: States, maturity: float) -> Legs | None:
        """Return the index's legs per unit outstanding, or None if the history has no index."""
        index = self._market.index(maturity)
        if index is None:
            return None
        curve = index.with_hazard(index.hazard * np.exp(states.factor[0]))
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
        legs = self._name_legs(names, states, maturity)
        return pool_legs(legs, self.pool.weights[:, None]).par_spread[0]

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
        shifts = states.factor[1 + np.searchsorted(self._resampling.strikes, strikes)]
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
            index = self._index_legs(states, maturity)
            is_whole = (some.name_of_cds < 0) & (index is not None)
            if not is_whole.all():
                names = self._name_legs(self._names(states, maturity), states, maturity)
                by_cds = NameValues(some, self.pool, states.alive, [names]).cds_legs()
                legs[:, rows] = by_cds.protection, by_cds.annuity
            if index is not None:
                left = self.pool.weights.sum()
                legs[:, rows[is_whole]] = left * index.protection, left * index.annuity
        return Valuation(Legs(*legs))

    def _by_copula(self, tranches: Sequence[Tranche], states: States) -> Array:
        """Return the legs of tranches of one portfolio and maturity: (2 legs, tranches, states)."""
        legs = self.copula_market(states, tranches[0].maturity).legs(tranches)
        return np.array([legs.protection, legs.annuity])

    def _tranche_legs(self, tranches: tuple[Tranche, ...], states: States) -> Array:
        """What today's correlations leave of the history's marks runs off by maturity."""

        def todays_gap() -> Array:
            marks = self._market.legs(tranches)
            return np.array([marks.protection, marks.annuity]) - self._by_copula(
                tranches, self.today()
            )

        life_left = 1 - states.time / tranches[0].maturity
        return self._by_copula(tranches, states) + self._gaps.get(tranches, todays_gap) * life_left
