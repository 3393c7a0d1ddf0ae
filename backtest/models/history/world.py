"""Recorded markets as a world. The factor is the number of the date whose quotes apply."""

import copy
import math
from bisect import bisect_left
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial, reduce
from typing import Self

import numpy as np

from backtest.arrays import Array, Bools
from backtest.caching import Memo
from backtest.contracts.instruments import Cds, Contracts, Tranche
from backtest.contracts.schedule import SAME_TIME
from backtest.errors import InputError
from backtest.market.quote import Quote
from backtest.market.record import Ladder
from backtest.market.timeline import Assumptions
from backtest.models.capabilities import (
    CopulaInputs,
    CopulaMarks,
    Loadings,
    Pillars,
    Portfolios,
    Recorded,
)
from backtest.models.history.following import ContractMarks
from backtest.models.history.moved import MarketMove, MovedMarks
from backtest.models.history.moves import DailyMoves
from backtest.models.history.replay import Replay
from backtest.models.paths import Block, Draw
from backtest.models.single_names import NameValues
from backtest.models.states import States, Valuation
from backtest.models.world import Value, World
from backtest.pricing.copula.basket import Basket
from backtest.pricing.copula.correlations import CorrelationSource, SideBySide
from backtest.pricing.copula.skew import Skew, Surface
from backtest.pricing.curves import Curves
from backtest.pricing.legs import Legs
from backtest.pricing.upfronts import standard_coupon

_DAILY = 252
_USUAL_LIFE = 5.0
_FEWEST_MOVES = 20  # that give a volatility
_MOST_KEPT = 12_000  # valuations, of which a date has five to ten for each maturity


def rebalancing_times(dates: Array, per_year: float) -> Array:
    """Return when rebalancing is due, in a world with `dates` of its own.

    Daily means on each of those.
    """
    if per_year >= _DAILY:
        return dates
    periods = math.ceil((dates[-1] - dates[0]) * per_year)
    return dates[0] + np.arange(periods + 1) / per_year


class HistoryWorld(World, CopulaMarks, Recorded, Loadings, Portfolios):
    block = chunk = 1

    def __init__(self, replay: Replay, cds_coupon: float | None) -> None:
        pool = replay.record.days[0].assumptions.pool
        super().__init__(replay.record.conventions, pool, np.zeros((1, 1), dtype=np.int32))
        self.replay = replay
        self.record = replay.record
        self.copula = replay.copula
        self.realised = replay.record.realised
        self.has_index_rolls = any(day.series for day in self.record.days)
        self._times = replay.record.times
        self._all_times: list[float] = replay.record.times.tolist()
        self._first = 0
        self._entered: Mapping[float, float] = {}
        self._cds_coupon = cds_coupon
        self._followers: dict[tuple[int, float], ContractMarks] = {}
        self._moves: dict[tuple[float, float], DailyMoves] = {}
        self._market_moves: tuple[MarketMove, ...] = ()
        self._moved: dict[ContractMarks, ContractMarks] = {}
        self._kept = Memo(_MOST_KEPT)  # all copies of this world share it

    def window(self, first: int, last: int) -> Self:
        """Return the same market, entered on one of its dates and left on another."""
        world = self.on(self.record.times[first])
        world._first = first
        world._times = self.record.times[first : last + 1]
        world._followers = {}
        return world

    def on(self, time: float) -> Self:
        """Return the world with a later day as its today, and the same contracts followed to it."""
        world = copy.copy(self)
        world.start = np.full((1, 1), self._row(time), dtype=np.int32)
        world.pool = self.record.days[self._row(time)].assumptions.pool
        return world

    def between(self, start: float, end: float) -> Self:
        """Return the world from one of its times to another, with the same contracts followed."""
        world = self.on(start)
        world._times = self.record.times[self._row(start) : self._row(end) + 1]
        return world

    def entering(self, times: Mapping[float, float]) -> Self:
        """Return the world with some maturities' contracts followed from later `times`.

        Those contracts are in their own series.
        """
        world = copy.copy(self)
        world._entered = times
        return world

    def moved(self, multiple: float = 1.0, skew: Callable[[Skew], Skew] | None = None) -> Self:
        """Return the world with today's hazards times a `multiple`, and any change of `skew`."""
        world = copy.copy(self)
        world._market_moves += (MarketMove(int(self.start[0, 0]), multiple, skew),)
        world._moved = {}
        return world

    def _row(self, time: float) -> int:
        return bisect_left(self._all_times, time - SAME_TIME)

    def launch_time(self, maturity: float) -> float:
        """Return when the series of a maturity is first quoted, or zero if it is by the start."""
        record = self.record
        return float(record.times[record.launch_row(record.series_of(maturity))])

    def follower(self, maturity: float, since: float = 0.0) -> ContractMarks:
        """Return the marks of the contracts that are entered at the start, or `since` then."""
        first = max(self._first, self._row(max(since, self._entered.get(maturity, 0.0))))
        marks = self._from(first, maturity)
        if not self._market_moves:
            return marks
        if marks not in self._moved:
            self._moved[marks] = reduce(MovedMarks, self._market_moves, marks)
        return self._moved[marks]

    def _from(self, first: int, maturity: float) -> ContractMarks:
        if (first, maturity) not in self._followers:
            earlier = None if first == self._first else self._from(self._first, maturity)
            self._followers[first, maturity] = ContractMarks(self.replay, first, maturity, earlier)
        return self._followers[first, maturity]

    def states_on(self, time: float) -> States:
        return self.on(time).today()

    def today(self) -> States:
        return self.replay.on(int(self.start[0, 0]))

    def assumptions(self, states: States) -> Assumptions:
        return self.record.days[int(states.factor[0].min())].assumptions

    def quoted_on(self, tranche: Tranche, times: Array) -> Bools:
        """Flag the `times` at which the tranche has a quote of that very date.

        If it never has one, its neighbours' stand in.
        """
        rows = np.searchsorted(self.record.times, times + SAME_TIME) - 1
        follower = self.follower(tranche.maturity)
        strikes = None if tranche.portfolio else (tranche.attach, tranche.detach)
        by_row = {row: follower.is_quoted(strikes, row) for row in dict.fromkeys(rows.tolist())}
        flags = np.array([by_row[row] for row in rows.tolist()], dtype=bool)
        # At its maturity, a tranche's value needs no quote.
        return flags | (times >= tranche.maturity - SAME_TIME)

    def is_ever_quoted(self, tranche: Tranche) -> bool:
        quoted = self.follower(tranche.maturity).own_strikes
        return not tranche.portfolio and (tranche.attach, tranche.detach) in quoted

    def trading_dates(self, per_year: float, events: Array, end: float) -> tuple[Array, Array]:
        """Its own dates, up to the first on or after `end`."""
        dates = self._times[: np.searchsorted(self._times, end - SAME_TIME) + 1]
        return dates, rebalancing_times(dates, per_year)

    def rolls(self) -> Array:
        newest = [max(day.series, default=-math.inf) for day in self.record.days]
        so_far = np.maximum.accumulate(newest)
        return self.record.times[1:][(so_far[1:] > so_far[:-1]) & np.isfinite(so_far[:-1])]

    def moves(self, maturity: float, life: float) -> DailyMoves:
        """Return the daily moves from the start of the record, whatever window this is."""
        if (maturity, life) not in self._moves:
            follower = self._from(0, maturity)
            self._moves[maturity, life] = DailyMoves(self.replay, follower, life, self.rolls())
        return self._moves[maturity, life]

    def trailing_volatility(self, states: States, maturity: float) -> float | None:
        moves = self.moves(maturity, _USUAL_LIFE)
        return moves.index_volatility(int(states.factor[0].min()), _FEWEST_MOVES)

    def todays_surface(self, maturity: float) -> Surface:
        skew = self.follower(maturity).marked(int(self.start[0, 0])).marking.skew
        return Surface({maturity: skew}, is_refitted=True)

    def correlation_source(
        self, states: States, index: Basket, quoted: Sequence[Tranche] = ()
    ) -> CorrelationSource:
        marked = map(self.follower(index.maturity).marked, states.factor[0].tolist())
        return SideBySide([day.marking.skew for day in marked])

    def todays_pillars(self, maturity: float) -> Pillars:
        row = int(self.start[0, 0])
        index = self.follower(maturity).index(row)
        if self.record.days[row].names is not None or index is None:
            tenors = self.record.name_tenors
            now = float(self.record.times[row])
            return Pillars(
                tenors, tuple(self.conventions.maturity_after(now, tenor) for tenor in tenors)
            )
        quotes = self.record.days[row].series[index.series].index
        quotes = quotes if len(index.curve.steps) else [index.pillar]
        return Pillars(
            tuple(quote.tenor for quote in quotes), tuple(quote.maturity for quote in quotes)
        )

    def draw(self, block: Block, dates: Array) -> Draw:
        def rows(times: Array) -> np.ndarray:
            latest = np.searchsorted(self.record.times, times + SAME_TIME) - 1
            return np.maximum(latest, 0).astype(np.int32)

        name = np.argsort(self.record.default_times, kind="stable")
        name = name[np.isfinite(self.record.default_times[name])]
        time = self.record.default_times[name]
        return Draw(rows(dates)[:, None, None], 0 * name, time, name, rows(time)[None], np.ones(1))

    def coupons_for(self, par_spreads: Array) -> Array:
        """The standard ones, unless the scenario names one."""
        if self._cds_coupon is None:
            return standard_coupon(par_spreads)
        return np.full(par_spreads.shape, self._cds_coupon)

    def quoted_curves(self, states: States, maturity: float) -> Curves:
        return self._curves(self.follower(maturity), states)

    def copula_inputs(self, state: States, maturity: float, since: float) -> CopulaInputs:
        row = int(state.factor[0, 0])
        follower = self.follower(maturity, since)
        return CopulaInputs(follower.names(row), follower.scale(row))

    def rolled_curves(self, cds: Cds, states: States) -> Curves | None:
        if cds.is_single_name or cds.since == 0:
            return None
        return self._curves(self.follower(cds.maturity, cds.since), states)

    def _curves(self, follower: ContractMarks, states: States) -> Curves:
        return Curves.side_by_side([follower.basket_curves(int(row)) for row in states.factor[0]])

    def once(
        self, states: States, maturity: float, key: Hashable, compute: Callable[[], Value]
    ) -> Value:
        """Keep it for all the passes that come to this date."""
        if len(states) > 1:
            return compute()
        return self._once(self.follower(maturity), states, key, compute)

    def _once(
        self, follower: ContractMarks, state: States, key: Hashable, compute: Callable[[], Value]
    ) -> Value:
        """Key it by all that marks rest on, which includes the recoveries that defaults paid."""
        if state.credit.extra_loss is not None:
            return compute()
        when = (state.time.item(), state.factor.item())
        defaults = (state.alive.tobytes(), state.credit.pool)
        return self._kept.get((follower, when, defaults, key), compute)

    def value(self, contracts: Contracts, states: States, shocks: bool = False) -> Valuation:
        singly = [states] if len(states) == 1 else map(states.at, np.arange(len(states))[:, None])
        legs = [
            np.concatenate(
                [self._tranche_legs(contracts, state), self._cds_legs(contracts, state)], axis=1
            )
            for state in singly
        ]
        return Valuation(Legs(*np.concatenate(legs, axis=-1)))

    def _tranche_legs(self, contracts: Contracts, state: States) -> Array:
        """Return the tranches' protection legs and annuities: (2, tranches, 1)."""
        legs = np.zeros((2, len(contracts.tranches), 1))
        for (_, maturity), rows in contracts.ladders.items():
            if state.time[0] < maturity - SAME_TIME:
                tranches = tuple(contracts.tranches[row] for row in rows)
                price = partial(self._ladder_legs, tranches, state)
                legs[:, rows] = self.once(state, maturity, tranches, price)
        return legs

    def _ladder_legs(self, tranches: tuple[Tranche, ...], state: States) -> Array:
        """Return the same for tranches of one portfolio and maturity."""
        maturity = tranches[0].maturity
        priced = self.copula_market(state, maturity).legs(tranches)
        legs = np.array([priced.protection, priced.annuity])
        if not tranches[0].portfolio:
            marking = self.follower(maturity).marked(int(state.factor[0, 0])).marking
            legs[0] += marking.residual(tranches) * (priced.annuity > 0)
        return legs

    def _cds_legs(self, contracts: Contracts, state: States) -> Array:
        """Return the protection leg and annuity of each CDS: (2, cds, 1)."""
        legs = np.zeros((2, len(contracts.cds), 1))
        for (maturity, since), cds_rows, some in contracts.cds_by_entry:
            follower = self.follower(maturity, since)
            price = partial(self._followed_legs, follower, some, state)
            legs[:, cds_rows] = self._once(follower, state, some.cds, price)
        return legs

    def _followed_legs(self, follower: ContractMarks, contracts: Contracts, state: States) -> Array:
        """Return the same for CDS of one maturity that were entered together."""
        row = int(state.factor[0, 0])
        pool = self.assumptions(state).pool
        legs = np.zeros((2, len(contracts.cds), 1))
        is_whole = contracts.name_of_cds < 0
        index = follower.index(row) if is_whole.any() else None
        if index is None or not is_whole.all():
            legs[:] = self._by_cds(contracts, state, follower.names(row), 1 - pool.recoveries)
        if index is not None:
            borne = state.borne_by(contracts.cds[0].maturity)
            of_index = self._by_cds(contracts, borne, index.curve, np.array([pool.severity]))
            legs[:, is_whole] = of_index[:, is_whole]
        return legs

    def _by_cds(
        self, contracts: Contracts, state: States, curves: Curves, severity: Array
    ) -> Array:
        conventions = self.assumptions(state).conventions
        by_name = curves.legs(conventions, contracts.cds[0].maturity, state.time, severity)
        by_cds = NameValues(contracts, self.pool, state.alive, [by_name]).cds_legs()
        return np.stack([by_cds.protection, by_cds.annuity])

    def _ladder(self, maturity: float, row: int) -> Ladder:
        """The quotes that marks rest on, be those of their own series and maturity or not."""
        source = self.follower(maturity).marked(row).source
        if source is None or source[0] not in self.record.days[row].series:
            return ()
        return self.record.days[row].series[source[0]].ladders.get(source[1], ())

    def tranche_quote(self, tranche: Tranche, row: int) -> Quote | None:
        strikes = (tranche.attach, tranche.detach)
        ladder = () if tranche.portfolio else self._ladder(tranche.maturity, row)
        return next((quote for quote in ladder if quote.strikes == strikes), None)

    def quoted_tranches(self, states: States, maturity: float) -> dict[Tranche, float | None]:
        return {
            Tranche(*quote.strikes, maturity): quote.contract.coupon if quote.is_upfront else None
            for quote in self._ladder(maturity, int(states.factor[0].min()))
        }

    def index_upfront_coupon(self, index: Cds, states: States) -> float | None:
        """A quoted spread stands for an upfront, as a price does."""
        indexed = self.follower(index.maturity, index.since).index(int(states.factor[0].min()))
        return (
            None
            if indexed is None or indexed.pillar.is_par
            else indexed.pillar.quote.contract.coupon
        )

    def quoted_cost(self, contract: Cds | Tranche, states: States, annuity: Array) -> Array:
        cost = np.zeros(len(states))
        for column in np.flatnonzero(annuity > 0):
            row = int(states.factor[0, column])
            half_spread = math.nan
            per_half_spread = annuity[column]
            if isinstance(contract, Tranche):
                what = contract.label
                if (
                    quote := self.tranche_quote(contract, row)
                ) and quote.convention != "base_correlation":
                    half_spread = quote.half_spread
                    if quote.is_upfront:
                        per_half_spread = states.outstanding(contract)[column]
            elif isinstance(contract.reference, int):
                what = self.pool.names[contract.reference]
                if (by_tenor := self.record.days[row].name_half_spreads) is not None:
                    life = contract.maturity - self.record.times[row]
                    nearest = np.abs(np.array(self.record.name_tenors) - life).argsort()
                    quoted = (half for half in by_tenor[contract.reference, nearest] if half >= 0)
                    half_spread = next(quoted, math.nan)
            else:
                what = "the index"
                if index := self.follower(contract.maturity, contract.since).index(row):
                    half_spread = index.pillar.half_spread
            if math.isnan(half_spread):
                day = self.conventions.date_of(self.record.times[row])
                raise InputError(
                    f'costs: "quoted" needs a bid and an ask, and by {day} {what} has none'
                )
            cost[column] = half_spread * per_half_spread
        return cost
