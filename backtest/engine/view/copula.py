"""The market's Gaussian copula, fitted to the quotes of the moment."""

from dataclasses import dataclass, replace

import numpy as np

from backtest.arrays import Array, Bools
from backtest.contracts.instruments import Cds, Tranche
from backtest.engine.view.copula_fit import CopulaFit, Correlation
from backtest.engine.view.query import Query
from backtest.errors import StrategyError
from backtest.models.capabilities import Recorded
from backtest.pricing.copula.basket import Risks
from backtest.pricing.copula.hedges import Instrument, Move, RiskyTranches, RolledIndex, match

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


class CopulaView:
    """Risks with the index's correlations held fixed, from quotes and past defaults alone.

    A bespoke's correlations are mapped from those, and move with the names of both portfolios.
    """

    def __init__(
        self,
        query: Query,
        correlation: Correlation,
        mapping: str | None = None,
        extrapolation: str | None = None,
    ) -> None:
        self._query = query
        self._correlation = correlation
        self._mapping = mapping
        self._extrapolation = extrapolation
        mandate = query.mandate
        self._fit = self._of_maturity(mandate.maturity)
        own = self._fit.correlations
        self._unfitted = ~own.fitted
        self._ends = np.stack([own.attach, own.detach])
        for row, instrument in zip(mandate.instrument_rows, mandate.instruments, strict=True):
            if isinstance(instrument, Tranche):
                fit, row_in_fit = self._fit_of(row)
                self._unfitted = self._unfitted | ~fit.correlations.fitted[row_in_fit]

    def _of_maturity(self, maturity: float) -> CopulaFit:
        snapshot = self._query.snapshot
        key = (maturity, self._correlation, self._mapping, self._extrapolation)
        return snapshot.once(("copula", *key), lambda: CopulaFit(snapshot, *key))

    def _fit_of(self, row: int) -> tuple[CopulaFit, int]:
        """Return the fit of the tranche in that row of the contracts, and its row in the fit."""
        contracts = self._query.mandate.contracts
        maturity = contracts.tranches[row].maturity
        return self._of_maturity(maturity), contracts.tranches_by_maturity[maturity].index(row)

    def _instruments(self, move: Move) -> list[Instrument]:
        mandate, snapshot = self._query.mandate, self._query.snapshot
        record = snapshot.world.can(Recorded)
        instruments: list[Instrument] = []
        for row, contract in zip(mandate.instrument_rows, mandate.instruments, strict=True):
            if isinstance(contract, Cds):
                curves = None if record is None else record.rolled_curves(contract, snapshot.states)
                instruments.append(contract if curves is None else RolledIndex(contract, curves))
            else:
                fit, row_in_fit = self._fit_of(row)
                risks = fit.risks(with_defaults=move == "jump")
                instruments.append(
                    RiskyTranches(fit.basket, risks, slice(row_in_fit, row_in_fit + 1))
                )
        return instruments

    @property
    def unfitted(self) -> Bools:
        """Flag where no correlation fits, and the nearest miss stands in: (tranches, states)."""
        return self._query.states.take(self._unfitted)

    @property
    def delta(self) -> Sensitivity:
        """Return the sensitivity to a parallel rise in a name's hazard.

        For the index, all hazards rise in proportion.
        """
        return self._match("delta")

    @property
    def jump(self) -> Sensitivity:
        """Return the sensitivity to a name's default.

        For the index, it is to the next default, averaged over whose it may be.
        """
        return self._match("jump")

    @property
    def correlations(self) -> Array:
        """Return the correlations at attachment and at detachment: (2, tranches, states)."""
        return self._query.show(self._ends)

    @property
    def ratio_per_slope(self) -> Array:
        """What to add to the delta's ratio if those move with the index: (2, *its shape).

        It is per unit of correlation gained per unit of the index spread's logarithm.
        """
        mandate = self._query.mandate
        if any(isinstance(instrument, Tranche) for instrument in mandate.instruments):
            raise StrategyError("a delta with a correlation slope hedges with CDS alone")
        risks = self._fit.risks()
        upfronts = risks.legs.upfront(np.array([[held.coupon] for held in mandate.tranches]))
        elasticity = self._fit.basket.index_elasticity(risks.hazard.shape[1])
        ratios = []
        for end in range(2):
            bump = np.where(self._ends[end] < 0.5, _BUMP, -_BUMP)
            moved = self._ends.copy()
            moved[end] += bump
            per_correlation = (self._fit.upfronts(moved) - upfronts) / bump
            hazard = per_correlation[:, None, None] * elasticity
            ratios.append(self._match("delta", replace(risks, hazard=hazard)).ratio)
        return np.stack(ratios)

    def _match(self, move: Move, risks: Risks | None = None) -> Sensitivity:
        query = self._query
        mandate = query.mandate
        risks = risks or self._fit.risks(with_defaults=move == "jump")
        instruments = self._instruments(move)
        tradable = mandate.tradable(query.snapshot)
        of_tranche, ratio = np.zeros((2, *tradable.shape))
        of_instrument = np.zeros(tradable.shape[1:])
        damped = np.zeros(tradable.shape[::2], dtype=bool)
        for tranches, hedges in mandate.groups:
            block = np.ix_(tranches, hedges)
            hedged = RiskyTranches(self._fit.basket, risks, tranches)
            own = [instruments[hedge_index] for hedge_index in hedges]
            matched = match(move, hedged, own, tradable[block], mandate.limits)
            of_tranche[block], of_instrument[hedges], ratio[block], damped[tranches] = matched
        query.note_fallback(damped)
        take = query.states.take
        return Sensitivity(take(of_tranche), take(of_instrument), take(ratio))
