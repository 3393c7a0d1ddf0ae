"""Hedge ratios under the copula: positions that match a tranche's delta, or its jump on default.

Each name moves on its own for a single-name hedge. For the index, or a tranche as a hedge, all move
together: hazards rise in proportion, or the next default is averaged over whose it may be.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from backtest.arrays import Array, Bools, Ints, quotient
from backtest.contracts.instruments import Cds
from backtest.pricing.copula.basket import Basket, Risks
from backtest.pricing.curves import Curves
from backtest.pricing.least_squares.hedge import Limits, hedge_broadly

Move = Literal["delta", "jump"]

_BUMP = 1e-6
_LEAST_HAZARD = 1e-9  # so that riskless names move too


class RiskyTranches(NamedTuple):
    """Some tranches of one basket, as `rows` of its risks."""

    basket: Basket
    risks: Risks
    rows: slice | Ints


class RolledIndex(NamedTuple):
    """An index of a later series than the tranches', which has curves of its own."""

    cds: Cds
    curves: Curves


Instrument = Cds | RolledIndex | RiskyTranches


class Matched(NamedTuple):
    """A protection buyer's gains on the move that each instrument answers to, and the hedge."""

    tranche: Array  # (tranches, instruments, states)
    instrument: Array  # (instruments, states)
    ratio: Array  # (tranches, instruments, states)
    damped: Bools  # (tranches, states)


@dataclass(frozen=True)
class _Gains:
    """What contracts gain when each name moves. A pool of equal names has one row for all."""

    move: Move
    together: bool
    market: Basket  # its curves value the CDS

    def _direction(self, basket: Basket) -> Array:
        hazard = basket.curves.hazard
        return hazard + _LEAST_HAZARD if self.together else np.ones_like(hazard)

    @property
    def _odds(self) -> Array | float:
        return self.market.curves.rate(self.market.now) + _LEAST_HAZARD if self.together else 1.0

    def of_tranches(self, tranches: RiskyTranches) -> Array:
        """Return the tranches' gains when each name moves: (tranches, names, states)."""
        basket, risks, rows = tranches
        if self.move == "jump":
            return risks.jump[rows] * self._odds
        return (risks.hazard[rows] * self._direction(basket)).sum(axis=2)

    def of_cds(self, maturity: float, coupon: Array | float) -> Array:
        """Return the gain of a unit CDS on each name when that name moves: (names, states)."""
        basket = self.market
        severity = 1 - basket.pool.recoveries

        def value(shift: Array | float) -> Array:
            curves = basket.curves.with_hazard(basket.curves.hazard + shift)
            return curves.legs(basket.conventions, maturity, basket.now, severity).upfront(coupon)

        if self.move == "jump":
            now = value(0.0)
            return (severity[: len(now), None] - now) * self._odds
        bump = _BUMP * self._direction(basket)
        return (value(bump) - value(-bump)) / (2 * _BUMP)

    def of_broad(self, instrument: Instrument) -> Array:
        """Return the gain of the index, or of one tranche, as each name moves: (names, states)."""
        if isinstance(instrument, RiskyTranches):
            return self.of_tranches(instrument)[0]
        if isinstance(instrument, RolledIndex):
            market = replace(self.market, curves=instrument.curves)
            return replace(self, market=market).of_broad(instrument.cds)
        by_name = self.of_cds(instrument.maturity, instrument.coupon)
        weights = self.market.pool.weights[:, None]
        return by_name * (weights[:1] if self.market.pool.is_uniform else weights)


def _summed(by_name: Array, counted: Bools) -> Array:
    """Return the sum over the names that are `counted` (names, states)."""
    count = counted.sum(axis=0) if by_name.shape[-2] == 1 else counted
    return (by_name * count).sum(axis=-2)


def _broad_gains(
    move: Move, hedged: RiskyTranches, instruments: Sequence[Instrument], counted: Bools
) -> tuple[Array, Array]:
    """Return the gains when the `counted` names (names, states) move together.

    The tranches' are (tranches, states), and the instruments' (instruments, states).
    """
    gains = _Gains(move, True, hedged.basket)
    of_instruments = [_summed(gains.of_broad(instrument), counted) for instrument in instruments]
    return _summed(gains.of_tranches(hedged), counted), np.array(of_instruments)


def index_ratio(move: Move, hedged: RiskyTranches, index: Cds) -> Array:
    """Return what `match` holds of the `index` when it is the only hedge: (tranches, states)."""
    return quotient(*_broad_gains(move, hedged, [index], hedged.basket.alive))


def match(
    move: Move,
    hedged: RiskyTranches,
    instruments: Sequence[Instrument],
    tradable: Bools,
    limits: Limits,
) -> Matched:
    """Single names cancel their own moves, and the other instruments that of all the other names.

    Where several of those could, the smallest position is taken. `tradable` is shaped as `ratio`.
    """
    basket = hedged.basket
    singles = {
        instrument_index: instrument
        for instrument_index, instrument in enumerate(instruments)
        if isinstance(instrument, Cds) and instrument.is_single_name
    }
    broad = [
        instrument_index
        for instrument_index in range(len(instruments))
        if instrument_index not in singles
    ]
    names = np.array([each.reference for each in singles.values()], dtype=np.int64)
    tranche = np.empty(tradable.shape)
    instrument = np.empty(tradable.shape[1:])
    ratio = np.empty(tradable.shape)
    damped = np.zeros(tradable.shape[::2], dtype=bool)

    if broad:
        others = basket.alive.copy()
        others[names] = False
        wanted, instrument[broad] = _broad_gains(
            move, hedged, [instruments[row] for row in broad], others
        )
        tranche[:, broad] = wanted[:, None]
        is_tranche = np.array(
            [isinstance(instruments[instrument_index], RiskyTranches) for instrument_index in broad]
        )
        if is_tranche.tolist() == [False]:
            ratio[:, broad] = quotient(tranche[:, broad], instrument[broad])
        else:
            # Only the ratios of the gains matter, and a solver takes tiny gains for rounding.
            scale = np.maximum(np.abs(instrument[broad]).max(axis=0), np.abs(wanted).max(axis=0))
            ratio[:, broad], damped = hedge_broadly(
                quotient(wanted, scale)[None],
                quotient(instrument[broad], scale)[None],
                tradable[:, broad],
                is_tranche,
                limits,
            )

    if singles:
        gains = _Gains(move, False, basket)
        single_columns = list(singles)
        coupons = np.zeros((basket.pool.size, 1))
        coupons[names, 0] = [each.coupon for each in singles.values()]
        maturity = singles[single_columns[0]].maturity
        instrument[single_columns] = (gains.of_cds(maturity, coupons) * basket.alive)[names]
        left = (gains.of_tranches(hedged) * basket.alive)[:, names]
        tranche[:, single_columns] = left
        for instrument_index in broad:
            through_broad = (gains.of_broad(instruments[instrument_index]) * basket.alive)[names]
            left = left - ratio[:, instrument_index, None] * through_broad
        ratio[:, single_columns] = quotient(left, instrument[single_columns])
    return Matched(tranche, instrument, ratio, damped)
