"""The market's Gaussian copula, fitted to the quotes of the moment, and its risks."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from backtest.arrays import Array, Bools, Ints, pick, quotient
from backtest.contracts.instruments import Book, Cds
from backtest.engine.snapshot import Snapshot
from backtest.pricing.copula.basket import Basket, Correlations, Risks
from backtest.pricing.copula.implied import gaps, implied_correlations

Correlation = Literal["base", "compound"] | float

_BUMP = 1e-6


class Sensitivity(NamedTuple):
    """What a protection buyer gains when one thing happens to each instrument's reference."""

    tranche: Array  # (tranches, instruments, states)
    cds: Array  # (instruments, states)

    @property
    def ratio(self) -> Array:
        """The CDS notional that gains what the tranche does."""
        return quotient(self.tranche, self.cds)


def _basket(snapshot: Snapshot) -> Basket:
    world, states = snapshot.world, snapshot.states
    curves = world.quoted_curves(states, snapshot.maturity)
    return Basket.at(world.conventions, world.pool, curves, snapshot.maturity, states, world.copula)


def _fit(snapshot: Snapshot, basket: Basket, correlation: Correlation) -> tuple[Risks, Bools]:
    tranches, count = snapshot.book.tranches, len(snapshot.book.tranches)
    if not isinstance(correlation, str):
        found = Correlations.flat(correlation, count, basket.states)
        return basket.risks(tranches, found), found.fitted
    upfronts = snapshot.legs.upfront(snapshot.book.coupons)[:count]
    fillers = gaps(tranches) if correlation == "base" else ()
    if fillers:
        quoted = snapshot.world.value(Book(fillers), snapshot.states).legs.protection
        upfronts = np.concatenate([upfronts, quoted])
    found = implied_correlations(basket, tranches + fillers, upfronts, correlation == "compound")
    return basket.risks(tranches, found), found.fitted[:count]


@dataclass(frozen=True)
class CopulaView:
    """Risks with the correlations held fixed, from quotes and past defaults alone."""

    _basket: Basket
    _risks: Risks
    _fitted: Bools
    _instruments: tuple[Cds, ...]
    _states: Ints | None

    @classmethod
    def of(
        cls,
        snapshot: Snapshot,
        correlation: Correlation,
        instruments: tuple[Cds, ...],
        states: Ints | None,
    ) -> "CopulaView":
        basket = snapshot.once("basket", lambda: _basket(snapshot))
        fit = snapshot.once(("copula", correlation), lambda: _fit(snapshot, basket, correlation))
        return cls(basket, *fit, instruments, states)

    @property
    def unfitted(self) -> Bools:
        """Where no correlation fits, and the nearest miss stands in: (tranches, states)."""
        return pick(~self._fitted, self._states)

    @property
    def delta(self) -> Sensitivity:
        """To a parallel rise in a name's hazard; for the index, to all rising in proportion."""
        hazard = self._basket.curves.hazard
        direction = np.ones_like(hazard) if self._by_name else hazard + 1e-9
        rise = self._value(hazard + _BUMP * direction) - self._value(hazard - _BUMP * direction)
        return self._gather((self._risks.hazard * direction).sum(axis=2), rise / (2 * _BUMP))

    @property
    def jump(self) -> Sensitivity:
        """To a name's default; for the index, to the next, averaged over whose it may be."""
        basket = self._basket
        value = self._value(basket.curves.hazard)
        gain = (1 - basket.pool.recoveries[: len(value), None]) - value
        odds = 1.0 if self._by_name else basket.curves.rate(basket.now) + 1e-9
        return self._gather(self._risks.jump * odds, gain * odds)

    @property
    def _by_name(self) -> bool:
        return self._instruments[0].is_single_name

    def _value(self, hazard: Array) -> Array:
        """The value of the strategy's CDS on each name, at these hazards."""
        basket, first = self._basket, self._instruments[0]
        curves, severity = basket.curves.with_hazard(hazard), 1 - basket.pool.recoveries
        coupons = np.full((basket.pool.size if self._by_name else 1, 1), first.coupon)
        if self._by_name:
            coupons[self._names, 0] = [cds.coupon for cds in self._instruments]
        return curves.legs(basket.conventions, first.maturity, basket.now, severity).upfront(
            coupons
        )

    @property
    def _names(self) -> Ints:
        return np.array([cds.reference for cds in self._instruments], dtype=np.int64)

    def _gather(self, tranche: Array, cds: Array) -> Sensitivity:
        """From a row a name, or one for all, to a row an instrument."""
        alive, weights = self._basket.alive, self._basket.pool.weights[:, None]
        if self._by_name:
            tranche, cds = (tranche * alive)[:, self._names], (cds * alive)[self._names]
        else:
            count = alive.sum(axis=0) if tranche.shape[1] == 1 else alive
            tranche = (tranche * count).sum(axis=1, keepdims=True)
            cds = (cds * weights * alive).sum(axis=0, keepdims=True)
        return Sensitivity(pick(tranche, self._states), pick(cds, self._states))
