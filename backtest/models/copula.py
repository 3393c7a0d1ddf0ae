"""Copulas as worlds: default times from the copula, marks by market practice.

Survivors keep their curves whatever happens, although in a copula each default, and each day
without one, is news about them. So these marks are not martingales. The factor is one multiple of
all hazards, which only a script moves. For a script that needs them, it is a multiple for each name
and then a shift in correlation.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from backtest.arrays import Array
from backtest.contracts.instruments import Contracts, Tranche
from backtest.contracts.pool import Pool
from backtest.contracts.schedule import Conventions
from backtest.errors import InputError
from backtest.models.capabilities import (
    CopulaInputs,
    CopulaMarks,
    CorrelationShifts,
    Loadings,
    Portfolios,
)
from backtest.models.paths import Block, Draw, constant_factor
from backtest.models.single_names import NameValues
from backtest.models.states import States, Valuation
from backtest.models.steerable import Steerable
from backtest.pricing.copula.basket import Basket, Copula
from backtest.pricing.copula.correlations import CorrelationSource, Shifted, SurfaceReading
from backtest.pricing.copula.sampling import Dependence
from backtest.pricing.copula.skew import Surface
from backtest.pricing.curves import Curves
from backtest.pricing.estimates import deaths
from backtest.pricing.legs import Legs


class CopulaWorld(Steerable, CopulaMarks, CorrelationShifts, Loadings, Portfolios):
    def __init__(
        self,
        conventions: Conventions,
        pool: Pool,
        curves: Curves,
        copula: Copula,
        surface: Surface,
        dependence: Dependence,
        by_name: bool = False,
    ) -> None:
        start = np.append(np.ones(pool.size), 0.0)[:, None] if by_name else np.ones((1, 1))
        super().__init__(conventions, pool, start)
        self._by_name = by_name
        self.curves, self.copula = curves, copula
        self.surface, self.dependence = surface, dependence
        self.exchangeable = len(curves.hazard) == 1 and not by_name
        self.block, self.chunk = (1000, 20_000) if self.exchangeable else (100, 500)

    def draw(self, block: Block, dates: Array) -> Draw:
        levels = self.dependence.draw(block.stream(0), block.size) * block.sampling.risk_premium
        path, time, name = deaths(self.curves.time_to_reach(levels), block.horizon)
        factor, then = constant_factor(self.start, len(dates), block.size, len(path))
        return Draw(factor, path, time, name, then, np.ones(block.size))

    def quoted_curves(self, states: States, maturity: float) -> Curves:
        if self._by_name:
            return self.curves.with_hazard(self.curves.hazard * states.factor[:-1, None])
        multiple = states.factor[0] if np.ptp(states.factor) else states.factor[0, :1]
        return self.curves.with_hazard(self.curves.hazard * multiple)

    def first_guess(self, states: States, maturity: float, spreads: Array) -> Array:
        return states.factor.copy() if self._by_name else np.ones((1, len(states)))

    def with_correlation_shift(self, states: States, shift: float) -> States:
        factor = states.factor.copy()
        factor[-1] += shift
        curves = (skew.correlations for skew in self.surface.skews.values())
        levels = np.concatenate([*curves, list(self.surface.compound.values())]) + factor[-1, 0]
        for level in levels[(levels < 0) | (levels >= 1)][:1]:
            raise InputError(f"correlation_shift takes a correlation to {level:.3g}")
        return replace(states, factor=factor)

    def correlation_source(
        self, states: States, index: Basket, quoted: Sequence[Tranche] = ()
    ) -> CorrelationSource:
        reading = SurfaceReading(self.surface, index)
        return Shifted(reading, states.factor[-1]) if self._by_name else reading

    def copula_inputs(self, state: States, maturity: float, since: float) -> CopulaInputs:
        curves = self.quoted_curves(state, maturity)
        return CopulaInputs(curves, 1.0)

    def todays_surface(self, maturity: float) -> Surface:
        return self.surface

    def value(self, contracts: Contracts, states: States, shocks: bool = False) -> Valuation:
        legs = np.empty((2, len(contracts.tranches), len(states)))
        for (_, maturity), rows in contracts.ladders.items():
            tranches = [contracts.tranches[row] for row in rows]
            priced = self.copula_market(states, maturity).legs(tranches)
            legs[:, rows] = priced.protection, priced.annuity
        curves, severity = self.quoted_curves(states, 0.0), 1 - self.pool.recoveries
        by_name = [
            curves.legs(self.conventions, maturity, states.time, severity)
            for maturity in contracts.cds_maturities[0]
        ]
        cds = NameValues(contracts, self.pool, states.alive, by_name).cds_legs()
        return Valuation(Legs.stack(Legs(*legs), cds))
