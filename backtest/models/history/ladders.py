"""The correlations of one series' tranches, from date to date.

A tranche with no quote on a date keeps its correlations, and not its price. It then moves with the
index as its hedge does.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from backtest.arrays import Array
from backtest.contracts.pool import Pool
from backtest.market.quote import Quote
from backtest.market.record import Ladder, SeriesDay
from backtest.models.history.marking import SkewFit, fit
from backtest.models.history.replay import Replay
from backtest.pricing.copula.basket import Basket
from backtest.pricing.copula.skew import Skew
from backtest.pricing.curves import Curves, index_scale


@dataclass(eq=False)
class LadderMarks:
    """Mark the tranches of one series and maturity, as a holder of `held_curves` sees them."""

    replay: Replay
    series: int
    end: float | None  # their maturity, if the quotes say
    maturity: float
    held_curves: Callable[[int], Curves]  # the pool's names on each date, as the copula takes them
    is_index_copied: Callable[[int], bool]  # whether those rest on no quote of this maturity
    is_held: bool  # any other series has lost none of its names
    first: int
    borrowed: Callable[[int], Skew | None] | None  # stands in until a tranche from 0% is quoted

    def __post_init__(self) -> None:
        self._fallback: Skew | None = None
        if self.replay.correlation is not None:
            self._fallback = Skew((1.0,), (self.replay.correlation,))
        self._markings: list[SkewFit | None] = []
        self._last: tuple[int, Ladder, SkewFit] | None = None  # the latest with a fresh quote

    def quotes(self, row: int) -> Ladder:
        """Empty if they imply no correlation."""
        ladder = self._own(row).ladders.get(self.end, ())
        if not ladder or self.replay.implies(ladder):
            return ladder
        if self._fallback is None and self.borrowed is not None:
            self._fallback = self.borrowed(row)
        return () if self._fallback is None else ladder

    def on(self, row: int) -> SkewFit | None:
        """None where the series is not current."""
        while len(self._markings) <= row - self.first:
            self._markings.append(self._next(self.first + len(self._markings)))
        return self._markings[row - self.first]

    def standing(self, row: int) -> SkewFit:
        """The quotes of the date before, unchanged but for the move in the index since."""
        marking = self.on(row - 1)
        assert marking is not None
        quotes = self.quotes(row - 1)
        if not all(self.replay.is_fresh(quote, row - 1) for quote in quotes):
            return self._aged(marking, row - 1, row)
        basket = replace(self._basket(row), curves=self.held_curves(row - 1))
        return self._fit(basket, row - 1, quotes)

    def _own(self, row: int) -> SeriesDay:
        return self.replay.record.days[row].series.get(self.series, SeriesDay())

    def _next(self, row: int) -> SkewFit | None:
        quotes = self.quotes(row)
        if not quotes or self.replay.record.times[row] >= self.maturity:
            return None
        basket = self._basket(row)
        todays = list(quotes)
        if self._last is not None:
            then, fitted, marking = self._last
            marking = self._aged(marking, then, row)
            seen = {(quote.strikes, quote.date) for quote in fitted}
            is_stale = [(quote.strikes, quote.date) in seen for quote in quotes]
            if all(is_stale):
                return marking
            for quote_index in np.flatnonzero(is_stale).tolist():
                todays[quote_index] = _remarked(quotes[quote_index], marking, basket)
        marking = self._fit(basket, row, todays)
        self._last = (row, quotes, marking)
        return marking

    def _aged(self, marking: SkewFit, then: int, row: int) -> SkewFit:
        lives = self.maturity - self.replay.record.times[[then, row]]
        return marking.aged(float(lives[1] / lives[0]))

    def _basket(self, row: int) -> Basket:
        replay = self.replay
        conventions, pool = replay.record.days[row].assumptions
        states = replay.on(row)
        curve = self._own(row).curve
        if self.is_held or curve is None:
            curves = self.held_curves(row)
            return Basket.at(conventions, pool, curves, self.maturity, states, replay.copula)
        fresh = Pool.equal(pool.alone.size, 1 - pool.severity)
        copula = replace(replay.copula, loading=None)
        intact = Basket.today(conventions, fresh, curve, self.maturity, copula)
        return replace(intact, now=states.time)

    def _fit(self, basket: Basket, row: int, quotes: Sequence[Quote]) -> SkewFit:
        by_reference: dict[float | None, Basket] = {None: basket}
        by_reference |= {
            reference: replace(basket, curves=self._at_reference(basket, row, reference))
            for reference in {quote.reference for quote in quotes}
            if reference is not None
        }
        baskets = [by_reference[quote.reference] for quote in quotes]
        return fit(baskets, quotes, self._fallback)

    def _at_reference(self, basket: Basket, row: int, reference: float) -> Curves:
        """The basket's curves, moved from the index's close to the spread that a quote stood at."""
        severity = 1 - basket.pool.recoveries
        weights: Array = basket.pool.weights * basket.alive[:, 0]
        now = float(basket.now[0])
        wanted = reference
        index = self._own(row).index
        if index and not (self.is_held and self.is_index_copied(row)):
            legs = basket.curves.legs(basket.conventions, basket.maturity, basket.now, severity)
            par = (weights * legs.protection[:, 0]).sum() / (weights * legs.annuity[:, 0]).sum()
            nearest = min(index, key=lambda pillar: abs(pillar.maturity - basket.maturity))
            wanted *= par / nearest.spread
        scale = index_scale(
            basket.conventions, basket.curves, severity, weights, basket.maturity, wanted, now
        )
        return basket.curves.with_hazard(basket.curves.hazard * scale)


def _remarked(quote: Quote, marking: SkewFit, basket: Basket) -> Quote:
    """An old quote as an upfront on today's basket, at the correlations that it had."""
    if quote.convention == "base_correlation":
        return quote
    tranche = replace(quote.contract, maturity=basket.maturity, coupon=quote.as_upfront[1])
    left = tranche.outstanding(basket.loss, basket.recovered).item()
    upfront = marking.upfronts(basket, [tranche]).item()
    return Quote(tranche, "upfront", upfront / left if left else 0.0)
