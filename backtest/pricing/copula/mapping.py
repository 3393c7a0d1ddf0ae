"""Mapping a bespoke strike to the index strike whose base correlation it takes.

The two are equivalent where a measure of the two portfolios' losses at maturity agrees, both taken
at the index strike's correlation (Lehman Brothers, QCR Quarterly 2007-Q1). After defaults, losses
are those still to come, and a strike is its distance above the past ones.

Strikes, correlations and measures are all (strikes, states).
"""

from dataclasses import dataclass

import numpy as np

from backtest.arrays import Array, Bools, Ints, quotient
from backtest.caching import cached_property
from backtest.pricing.copula.basket import Basket
from backtest.pricing.copula.implied import most_loss
from backtest.pricing.copula.skews import Skews

_WHOLE = (np.ones((1, 1)), np.zeros((1, 1)))  # a strike that no loss passes, and any correlation
_AGREES = 1e-13  # of two measures
_STRIKE_TOLERANCE = 1e-12
_BUMP = 1e-7  # of a strike


@dataclass(frozen=True, eq=False)
class _Measure:
    """What a mapping holds equal, on one of the two portfolios. It rises with the strike."""

    basket: Basket

    @cached_property
    def expected(self) -> Array:
        """Return the portfolio's expected loss: (1, states)."""
        return self.basket.base_losses(*_WHOLE)

    @cached_property
    def most(self) -> Array:
        """Return the strike that its losses cannot pass: (states,)."""
        return self.basket.loss + most_loss(self.basket)

    @property
    def left(self) -> Array:
        return 1 - self.basket.loss - self.basket.recovered

    @cached_property
    def _step(self) -> float:
        """Return the loss on one average default."""
        return float(self.basket.pool.alone.losses.mean())

    def at(self, strikes: Array, correlations: Array, wanted: Bools | bool = True) -> Array:
        """Return the measure at the `strikes`.

        It means nothing where it is not `wanted`, and takes no time there.
        """
        basket = self.basket
        if basket.copula.mapping == "atm":
            return quotient(strikes - basket.loss, self.expected)
        below = basket.base_losses(strikes * wanted, correlations)
        if basket.copula.mapping == "tlp":
            return quotient(below, self.expected)
        # A tranche one default thick loses the chance of passing its strike, smoothed.
        above = basket.base_losses((strikes + self._step) * wanted, correlations)
        return 1 - (above - below) / self._step

    def risks(self, strikes: Array, correlations: Array, recovery: bool) -> Array:
        """Return the measure's risks, laid out as in `Basket.base_loss_risks`.

        The entry for a default means nothing.
        """
        basket = self.basket
        if basket.copula.mapping == "probability":
            return self._probability_risks(strikes, correlations, recovery)
        measure = self.at(strikes, correlations)[:, None, None]
        risks = -measure * basket.base_loss_risks(*_WHOLE, recovery)
        if basket.copula.mapping == "tlp":
            risks += basket.base_loss_risks(strikes, correlations, recovery)
        return quotient(risks, self.expected)

    def _probability_risks(self, strikes: Array, correlations: Array, recovery: bool) -> Array:
        basket = self.basket
        top = strikes + self._step
        risks = basket.base_loss_risks(strikes, correlations, recovery)
        risks = (risks - basket.base_loss_risks(top, correlations, recovery)) / self._step
        if recovery:  # which also changes the step
            ends = [basket.base_losses(top + bump, correlations) for bump in (_BUMP, -_BUMP)]
            passes_top = (ends[0] - ends[1]) / (2 * _BUMP)
            per_step = (1 - self.at(strikes, correlations) - passes_top) / self._step
            step_per_recovery = -basket.pool.weights / basket.pool.alone.size
            risks[:, :, -1] += per_step[:, None] * step_per_recovery[:, None]
        return risks


class Mapping:
    """This maps some `strikes` of the `bespoke` onto the `index`, by the rule of their copula."""

    def __init__(self, bespoke: Basket, index: Basket, skews: Skews, strikes: Array) -> None:
        self._bespoke = _Measure(bespoke)
        self._index = _Measure(index)
        self._skews = skews
        self._strikes = np.broadcast_to(strikes, (len(strikes), index.states))
        self.equivalent, self._is_root = self._solve()
        self.correlations = skews.at(self.equivalent)

    def _gap(self, equivalent: Array, wanted: Bools | bool = True) -> Array:
        """Return the bespoke's measure less the index's.

        It is above zero while `equivalent` is too low.
        """
        correlations = self._skews.at(equivalent)
        of_bespoke = self._bespoke.at(self._strikes, correlations, wanted)
        return of_bespoke - self._index.at(equivalent, correlations, wanted)

    def _solve(self) -> tuple[Array, Bools]:
        """Return the index strikes, and which of them make the measures agree.

        A strike that is spent or out of reach has no measure, and keeps its share of what is left.
        """
        bespoke, index = self._bespoke, self._index
        room = np.maximum(self._strikes - bespoke.basket.loss, 0.0)
        same_share = index.basket.loss + room * quotient(index.left, bespoke.left)
        if index.basket.copula.mapping == "none":
            return same_share, np.zeros(room.shape, dtype=bool)
        is_mapped = (room > 0) & (self._strikes < bespoke.most - 1e-12)
        is_mapped &= (bespoke.expected > 0) & (index.expected > 0)
        at_the_money = index.basket.loss + room * quotient(index.expected, bespoke.expected)
        guess = np.where(is_mapped, np.minimum(at_the_money, 1.0), same_share)
        if index.basket.copula.mapping == "atm":
            return guess, is_mapped
        gap = self._gap(guess, is_mapped)
        is_open = is_mapped & (np.abs(gap) > _AGREES)
        limit = np.where(gap > 0, np.maximum(index.most, guess), index.basket.loss)
        # No index strike is as unlikely to hold as a bespoke one that is all but sure to be passed.
        has_root = is_open & (self._gap(limit, is_open) * gap < 0)
        equivalent = np.where(is_open, limit, guess)
        equivalent[has_root] = self._roots(guess, limit, np.flatnonzero(has_root))
        return equivalent, is_mapped & (has_root | ~is_open)

    def _roots(self, one_end: Array, other_end: Array, entries: Ints) -> Array:
        """Return the index strikes that close the gap, at these `entries` of the flat arrays."""
        if not len(entries):
            return np.empty(0)
        from scipy.optimize.elementwise import find_root  # slow to import

        def gap(trials: Array, unsettled: Ints) -> Array:
            equivalent = np.zeros(one_end.shape)
            equivalent.flat[unsettled] = trials
            wanted = np.zeros(one_end.shape, dtype=bool)
            wanted.flat[unsettled] = True
            return self._gap(equivalent, wanted).ravel()[unsettled]

        ends = np.sort([one_end.ravel()[entries], other_end.ravel()[entries]], axis=0)
        tolerances = {"xatol": _STRIKE_TOLERANCE, "fatol": _AGREES}
        roots: Array = find_root(gap, tuple(ends), args=(entries,), tolerances=tolerances).x
        return roots

    def correlation_risks(self, recovery: bool) -> Array:
        """Return the correlations' derivatives in each name's hazards, and perhaps its recovery.

        Found by differentiating the measures' agreement: (strikes, names, risks, states).
        """
        up, down = self.equivalent + _BUMP, self.equivalent - _BUMP
        rise = self._skews.at(up) - self._skews.at(down)
        per_gap = -quotient(rise, (self._gap(up) - self._gap(down)) * self._is_root)
        of_bespoke = self._bespoke.risks(self._strikes, self.correlations, recovery)
        of_index = self._index.risks(self.equivalent, self.correlations, recovery)
        return per_gap[:, None, None] * (of_bespoke - of_index)
