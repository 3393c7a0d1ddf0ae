"""Tranches on a portfolio other than the index: their prices and risks, mapping included."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from backtest.arrays import Array, Bools, Ints, column
from backtest.contracts.instruments import Contracts, Tranche
from backtest.pricing.copula.basket import Basket, Correlations, Risks
from backtest.pricing.copula.mapping import Mapping
from backtest.pricing.copula.skews import Skews
from backtest.pricing.legs import Legs

_BUMP = 1e-5  # of a correlation
_MOST_CASES = 2000  # pairs of a state and a defaulting name that are valued together


def strikes_of(tranches: Sequence[Tranche]) -> tuple[Array, Ints]:
    """Return the distinct strikes, and which of them each tranche's two ends are.

    The shapes are (strikes, 1) and (2, tranches).
    """
    ends = np.array([[tranche.attach, tranche.detach] for tranche in tranches], dtype=float).T
    strikes, which = np.unique(ends, return_inverse=True)
    return strikes[:, None], which.reshape(ends.shape)


def with_defaults(basket: Basket, dies: Bools) -> Basket:
    """Return the basket after the live names that `dies` (names, states) marks have defaulted."""
    pool = basket.pool
    return replace(
        basket,
        alive=basket.alive & ~dies,
        loss=np.round(basket.loss + pool.losses @ dies, 13),
        recovered=np.round(basket.recovered + (pool.weights * pool.recoveries) @ dies, 13),
    )


def paid_on(before: Basket, after: Basket, tranches: Sequence[Tranche]) -> Array:
    """Return what a buyer of protection is paid for the defaults between: (tranches, states)."""
    lost = np.array([tranche.loss(after.loss) - tranche.loss(before.loss) for tranche in tranches])
    delay = Contracts(tuple(tranches)).settlement(before.conventions, before.now)
    return lost * delay / before.conventions.curve.discount(before.now)


def per_correlation(
    basket: Basket, tranches: Sequence[Tranche], correlations: Correlations
) -> Array:
    """Return the upfronts' derivatives in the correlation at each end: (2, tranches, states)."""
    coupons = column(tranche.coupon for tranche in tranches)
    ends = np.stack([correlations.attach, correlations.detach])
    slopes = np.empty(ends.shape)
    for end in range(2):
        up, down = ends.copy(), ends.copy()
        up[end] += _BUMP
        down[end] = np.maximum(down[end] - _BUMP, 0.0)
        high, low = (
            basket.legs(tranches, Correlations(moved[0], moved[1], correlations.fitted))
            for moved in (up, down)
        )
        slopes[end] = (high.upfront(coupons) - low.upfront(coupons)) / (up - down)[end]
    return slopes


def _in_states(basket: Basket, states: Ints) -> Basket:
    hazard = basket.curves.hazard
    return replace(
        basket,
        curves=basket.curves.with_hazard(hazard[:, :, states] if hazard.shape[2] > 1 else hazard),
        now=basket.now[states] if len(basket.now) > 1 else basket.now,
        alive=basket.alive[:, states],
        loss=basket.loss[states],
        recovered=basket.recovered[states],
    )


@dataclass(frozen=True, eq=False)
class Bespoke:
    """A portfolio and the index in the same states, and the index's skews there."""

    portfolio: str
    basket: Basket
    index: Basket
    skews: Skews

    def following(self, index: Basket) -> Self:
        """Return the bespoke in the market of `index`.

        That may have other curves, other recoveries and new defaults.
        """
        pool = index.pool.of(self.portfolio)
        basket = replace(self.basket, pool=pool, curves=index.curves, copula=index.copula)
        basket = with_defaults(basket, self.index.alive & ~index.alive)
        return replace(self, basket=basket, index=index)

    def mapping(self, strikes: Array) -> Mapping:
        return Mapping(self.basket, self.index, self.skews, strikes)

    def correlations(self, tranches: Sequence[Tranche]) -> Correlations:
        strikes, ends = strikes_of(tranches)
        if self.skews.is_flat:
            return Correlations.flat(self.skews.correlations[0], len(tranches), self.index.states)
        return _at_ends(self.mapping(strikes), ends)

    def legs(self, tranches: Sequence[Tranche]) -> Legs:
        return self.basket.legs(tranches, self.correlations(tranches))

    def upfronts(self, tranches: Sequence[Tranche]) -> Array:
        """Return the tranches' values at their coupons: (tranches, states)."""
        return self.legs(tranches).upfront(column(tranche.coupon for tranche in tranches))

    def risks(self, tranches: Sequence[Tranche], recovery: bool = False) -> Risks:
        """Return the risks, a row for each name, with the index's skew held.

        The mapping is solved again. The jumps alone hold the bespoke's own correlations; `jumps`
        has them in full.
        """
        if self.skews.is_flat or self.index.copula.mapping == "none":
            return self.basket.risks(tranches, self.correlations(tranches), recovery).by_name(
                self.index.alive
            )
        strikes, ends = strikes_of(tranches)
        mapping = self.mapping(strikes)
        correlations = _at_ends(mapping, ends)
        held = self.basket.risks(tranches, correlations, recovery).by_name(self.index.alive)
        moves = mapping.correlation_risks(recovery)[ends] * self.index.alive[:, None]
        through = np.einsum(
            "ets,etnrs->tnrs", per_correlation(self.basket, tranches, correlations), moves
        )
        return replace(
            held,
            hazard=held.hazard + through[:, :, : held.hazard.shape[2]],
            recovery=None if held.recovery is None else held.recovery + through[:, :, -1],
        )

    def jumps(self, tranches: Sequence[Tranche]) -> Array:
        """Return the gain if each name defaults now, by revaluing: (tranches, names, states)."""
        if self.skews.is_flat:
            return self.risks(tranches).jump
        index = self.index
        # Names that are alike in every way gain the same, so one stands for them all.
        traits = [index.pool.weights, self.basket.pool.weights, index.pool.recoveries]
        traits += [] if index.copula.loading is None else [index.copula.loading]
        hazards = np.broadcast_to(
            index.curves.hazard, (index.pool.size, *index.curves.hazard.shape[1:])
        )
        traits += [*hazards.reshape(index.pool.size, -1).T]
        _, kind = np.unique(np.transpose(traits), axis=0, return_inverse=True)
        name, state = np.nonzero(index.alive)
        _, first, case = np.unique(
            kind.ravel()[name] * index.states + state, return_index=True, return_inverse=True
        )
        batches = np.array_split(first, len(first) // _MOST_CASES + 1)
        after = np.hstack([self._after(tranches, name[some], state[some]) for some in batches])
        gains = np.zeros((len(tranches), *index.alive.shape))
        gains[:, name, state] = after[:, case] - self.upfronts(tranches)[:, state]
        return gains

    def _after(self, tranches: Sequence[Tranche], names: Ints, states: Ints) -> Array:
        """Return upfronts plus payments, after each of `names` defaults in its one of `states`."""
        if not len(names):
            return np.empty((len(tranches), 0))
        before = replace(
            self,
            basket=_in_states(self.basket, states),
            index=_in_states(self.index, states),
            skews=self.skews.take(states),
        )
        dies = np.arange(self.index.pool.size)[:, None] == names
        after = before.following(with_defaults(before.index, dies))
        return after.upfronts(tranches) + paid_on(before.basket, after.basket, tranches)


def _at_ends(mapping: Mapping, ends: Ints) -> Correlations:
    attach, detach = mapping.correlations[ends]
    return Correlations(attach, detach, np.ones(attach.shape, dtype=bool))
