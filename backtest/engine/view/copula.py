"""The market's Gaussian copula, fitted to the quotes of the moment."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from backtest.arrays import Array, Bools
from backtest.contracts.instruments import Cds, Contracts
from backtest.engine.view.query import Query
from backtest.engine.view.snapshot import Snapshot
from backtest.errors import StrategyError
from backtest.models.capabilities import Recorded
from backtest.pricing.copula.basket import Basket, Correlations, Risks
from backtest.pricing.copula.hedges import Instrument, Move, RiskyTranches, RolledIndex, match
from backtest.pricing.copula.implied import gaps, implied_correlations

Correlation = Literal["base", "compound"] | float

_BUMP = 1e-4


@dataclass(frozen=True)
class Sensitivity:
    """What a protection buyer gains when one thing happens to each instrument's reference.

    `tranche` is (tranches, instruments, states) and `cds` (instruments, states). `ratio`, shaped as
    a position, is the protection that gains what the tranche does.
    """

    tranche: Array
    cds: Array
    ratio: Array


class _Calibrated(NamedTuple):
    """The copula of all the tranches of one maturity."""

    basket: Basket
    risks: Risks
    fitted: Bools  # (tranches, states)
    correlations: Correlations  # of the tranches, and then of any slices between them


def _basket(snapshot: Snapshot, maturity: float) -> Basket:
    world = snapshot.world
    curves = world.quoted_curves(snapshot.states, maturity)
    conventions, pool = world.assumptions(snapshot.states)
    return Basket.at(conventions, pool, curves, maturity, snapshot.states, world.copula)


def _calibrate(snapshot: Snapshot, maturity: float, correlation: Correlation) -> _Calibrated:
    basket = snapshot.once(("basket", maturity), lambda: _basket(snapshot, maturity))
    rows = snapshot.contracts.tranches_by_maturity[maturity]
    tranches = tuple(snapshot.contracts.tranches[row] for row in rows)
    if isinstance(correlation, str):
        upfronts = snapshot.upfronts[rows]
        fillers = gaps(tranches) if correlation == "base" else ()
        if fillers:
            quoted = snapshot.world.value(Contracts(fillers), snapshot.states).legs.protection
            upfronts = np.concatenate([upfronts, quoted])
        implied = implied_correlations(
            basket, tranches + fillers, upfronts, correlation == "compound"
        )
    else:
        implied = Correlations.flat(correlation, len(tranches), basket.states)
    return _Calibrated(
        basket, basket.risks(tranches, implied), implied.fitted[: len(tranches)], implied
    )


class CopulaView:
    """Risks with the correlations held fixed, from quotes and past defaults alone."""

    def __init__(self, query: Query, correlation: Correlation) -> None:
        self._query = query
        self._correlation = correlation
        mandate = query.mandate
        own = self._of_maturity(mandate.maturity)
        self._hedged = RiskyTranches(own.basket, own.risks, slice(None))
        self._unfitted = ~own.fitted
        count = len(own.fitted)
        self._ends = np.stack([own.correlations.attach[:count], own.correlations.detach[:count]])
        record = query.snapshot.world.can(Recorded)
        self._instruments: list[Instrument] = []
        for row, instrument in zip(mandate.instrument_rows, mandate.instruments, strict=True):
            if isinstance(instrument, Cds):
                curves = (
                    None
                    if record is None
                    else record.rolled_curves(instrument, query.snapshot.states)
                )
                self._instruments.append(
                    instrument if curves is None else RolledIndex(instrument, curves)
                )
                continue
            other = self._of_maturity(instrument.maturity)
            place = mandate.contracts.tranches_by_maturity[instrument.maturity].index(row)
            self._instruments.append(
                RiskyTranches(other.basket, other.risks, slice(place, place + 1))
            )
            self._unfitted = self._unfitted | ~other.fitted[place]

    def _of_maturity(self, maturity: float) -> _Calibrated:
        snapshot = self._query.snapshot
        key = ("copula", maturity, self._correlation)
        return snapshot.once(key, lambda: _calibrate(snapshot, maturity, self._correlation))

    @property
    def unfitted(self) -> Bools:
        """Where no correlation fits, and the nearest miss stands in: (tranches, states)."""
        return self._query.states.take(self._unfitted)

    @property
    def delta(self) -> Sensitivity:
        """To a parallel rise in a name's hazard; for the index, to all rising in proportion."""
        return self._match("delta")

    @property
    def jump(self) -> Sensitivity:
        """To a name's default; for the index, to the next, averaged over whose it may be."""
        return self._match("jump")

    @property
    def correlations(self) -> Array:
        """At each tranche's attachment and at its detachment: (2, tranches, states)."""
        return self._query.show(self._ends)

    @property
    def ratio_per_slope(self) -> Array:
        """What to add to the delta's ratio if those move with the index: (2, *its shape).

        It is per unit of correlation gained per unit of the index spread's logarithm.
        """
        tranches = self._query.mandate.tranches
        if any(isinstance(instrument, RiskyTranches) for instrument in self._instruments):
            raise StrategyError("a delta with a correlation slope hedges with CDS alone")
        basket, risks, rows = self._hedged
        coupons = np.array([[held.coupon] for held in tranches])
        ratios = []
        for end in range(2):
            bump = np.where(self._ends[end] < 0.5, _BUMP, -_BUMP)
            moved = self._ends.copy()
            moved[end] += bump
            legs = basket.legs(tranches, Correlations(moved[0], moved[1], ~self._unfitted))
            per_correlation = (legs.upfront(coupons) - risks.legs.upfront(coupons)) / bump
            hazard = per_correlation[:, None, None] * basket.index_elasticity(risks.hazard.shape[1])
            hedged = RiskyTranches(basket, replace(risks, hazard=hazard), rows)
            ratios.append(self._match("delta", hedged).ratio)
        return np.stack(ratios)

    def _match(self, move: Move, hedged: RiskyTranches | None = None) -> Sensitivity:
        query = self._query
        tradable = query.mandate.tradable(query.snapshot)
        matched = match(
            move, hedged or self._hedged, self._instruments, tradable, query.mandate.limits
        )
        query.note_fallback(matched.damped)
        take = query.states.take
        return Sensitivity(take(matched.tranche), take(matched.instrument), take(matched.ratio))
