"""The market's Gaussian copula, fitted to the quotes of the moment."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from backtest.arrays import Array, Bools
from backtest.contracts.instruments import Cds, Contracts
from backtest.engine.view.query import Query
from backtest.engine.view.snapshot import Snapshot
from backtest.pricing.copula.basket import Basket, Correlations, Risks
from backtest.pricing.copula.hedges import Instrument, Move, RiskyTranches, RolledIndex, match
from backtest.pricing.copula.implied import gaps, implied_correlations

Correlation = Literal["base", "compound"] | float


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


def _basket(snapshot: Snapshot, maturity: float) -> Basket:
    world = snapshot.world
    curves = world.quoted_curves(snapshot.states, maturity)
    return Basket.at(world.conventions, world.pool, curves, maturity, snapshot.states, world.copula)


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
        found = implied_correlations(
            basket, tranches + fillers, upfronts, correlation == "compound"
        )
    else:
        found = Correlations.flat(correlation, len(tranches), basket.states)
    return _Calibrated(basket, basket.risks(tranches, found), found.fitted[: len(tranches)])


class CopulaView:
    """Risks with the correlations held fixed, from quotes and past defaults alone."""

    def __init__(self, query: Query, correlation: Correlation) -> None:
        self._query = query
        self._correlation = correlation
        mandate = query.mandate
        own = self._of_maturity(mandate.maturity)
        self._hedged = RiskyTranches(own.basket, own.risks, slice(None))
        self._unfitted = ~own.fitted
        self._instruments: list[Instrument] = []
        for row, each in zip(mandate.instrument_rows, mandate.instruments, strict=True):
            if isinstance(each, Cds):
                curves = query.snapshot.world.rolled_curves(each, query.snapshot.states)
                self._instruments.append(each if curves is None else RolledIndex(each, curves))
                continue
            other = self._of_maturity(each.maturity)
            place = mandate.contracts.tranches_by_maturity[each.maturity].index(row)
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

    def _match(self, move: Move) -> Sensitivity:
        query = self._query
        tradable = query.mandate.tradable(query.snapshot)
        found = match(move, self._hedged, self._instruments, tradable, query.mandate.limits)
        query.note_fallback(found.damped)
        take = query.states.take
        return Sensitivity(take(found.tranche), take(found.instrument), take(found.ratio))
