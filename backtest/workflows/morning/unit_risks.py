"""The risks of protection bought on one unit of each contract's initial notional."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array, Bools, quotient
from backtest.contracts.calendar import DAYS_PER_YEAR
from backtest.contracts.instruments import Cds, Contracts, Tranche
from backtest.models.history.world import HistoryWorld
from backtest.models.states import States
from backtest.pricing.copula.bespoke import per_correlation
from backtest.pricing.copula.cds_sensitivities import CdsSensitivities
from backtest.pricing.copula.sensitivities import Sensitivities
from backtest.scenario.as_of import AsOf
from backtest.scenario.setup import Setup
from backtest.workflows.morning.index_level import index_spread
from backtest.workflows.today.holdings import HedgedBook
from backtest.workflows.today.risks import sensitivities

_BP = 1e-4
_POINT = 0.01
_BUMP = 2e-3  # as a share of every hazard


class UnitRisk(NamedTuple):
    """These are one contract's gains, with correlations held unless it is they that move."""

    cs01: float  # per basis point of its own index's quoted spread
    gamma: float  # the change in that, per basis point
    correlation_01: float  # per point of every base correlation
    theta: float  # over a day in which curves and correlations stand still, with its coupon
    jumps: Array  # (names,): if each defaults now
    is_exposed: Bools  # (names,): the live names that it is written on
    by_strike: dict[float, float]  # per point of the base correlation at each strike


def as_contracts(contracts: Iterable[Cds | Tranche]) -> Contracts:
    """Return the contracts as one batch, which lists the tranches first."""
    given = list(contracts)
    tranches = tuple(contract for contract in given if isinstance(contract, Tranche))
    return Contracts(tranches, tuple(contract for contract in given if isinstance(contract, Cds)))


def upfronts(world: HistoryWorld, contracts: Contracts, states: States | None = None) -> Array:
    """Return the clean values per unit of initial notional, by default today's: (contracts,)."""
    if not len(contracts):
        return np.zeros(0)
    states = world.today() if states is None else states
    return world.value(contracts, states).legs.upfront(contracts.coupons)[:, 0]


class UnitRisks:
    """This class works out each contract's risks once, in the market of one date."""

    def __init__(self, setup: Setup, as_of: AsOf, world: HistoryWorld) -> None:
        self._setup = setup
        self._as_of = replace(as_of, world=world)
        self._world = world
        self._known: dict[Cds | Tranche, UnitRisk] = {}

    def of(self, contracts: Sequence[Cds | Tranche]) -> list[UnitRisk]:
        """Return the risks of these contracts, in their order."""
        if new := [contract for contract in contracts if contract not in self._known]:
            for own, bumps in self.bumps(new):
                self._known.update(zip(own.all, self._risks(own, bumps), strict=True))
        return [self._known[contract] for contract in contracts]

    def bumps(self, wanted: Sequence[Cds | Tranche]) -> Iterator[tuple[Contracts, Sensitivities]]:
        """Yield the contracts that share a market, each time with what bumps it."""
        contracts = as_contracts(wanted)
        if not len(contracts):
            return
        # CDS borrow a tranche's market, so they bring the whole pool as one if there is no other.
        tranches = contracts.tranches or (Tranche(0.0, 1.0, contracts.cds[0].maturity),)
        day = replace(self._as_of, tranches=tranches, books=())
        book = HedgedBook(
            "", dict.fromkeys(range(len(tranches)), 1.0), dict.fromkeys(contracts.cds, 1.0)
        )
        for bumps in sensitivities(self._setup, day, [book]):
            if isinstance(bumps, CdsSensitivities):
                yield Contracts(cds=bumps.cds), bumps
            elif contracts.tranches:
                yield Contracts(bumps.tranches), bumps

    def _risks(self, contracts: Contracts, bumps: Sensitivities) -> Iterator[UnitRisk]:
        worlds = (self._world.moved(1 - _BUMP), self._world, self._world.moved(1 + _BUMP))
        values = np.array([upfronts(world, contracts) for world in worlds])
        spreads = np.array([[index_spread(world, contracts.all[0])] for world in worlds]) / _BP
        slopes = quotient(np.diff(values, axis=0), np.diff(spreads, axis=0))
        cs01 = quotient(values[2] - values[0], spreads[2] - spreads[0])
        gamma = quotient(2 * (slopes[1] - slopes[0]), spreads[2] - spreads[0])
        correlation = _POINT * bumps.by_index().correlation
        theta = self._theta(contracts, values[1])
        jumps = bumps.by_name().jump
        by_strike = _by_strike(bumps) if contracts.tranches else [{} for _ in contracts.cds]
        for row, contract in enumerate(contracts.all):
            basket = bumps.market.basket_of(contract.portfolio)
            is_in = basket.pool.weights > 0
            if isinstance(contract, Cds) and contract.is_single_name:
                is_in = np.arange(basket.pool.size) == contract.reference
            yield UnitRisk(
                cs01=float(cs01[row]),
                gamma=float(gamma[row]),
                correlation_01=float(correlation[row]),
                theta=float(theta[row]),
                jumps=jumps[row],
                is_exposed=is_in & basket.alive[:, 0],
                by_strike=by_strike[row],
            )

    def _theta(self, contracts: Contracts, values: Array) -> Array:
        """Return a day's change in clean value, less its coupon: (contracts,)."""
        world = self._world
        today = world.today()
        tomorrow = replace(today, time=today.time + 1 / DAYS_PER_YEAR)
        accrual = world.conventions.schedule(contracts.all[0].maturity).day_count / DAYS_PER_YEAR
        coupons = accrual * contracts.coupons * contracts.exposure(today.credit)[1]
        return upfronts(world, contracts, tomorrow) - values - coupons[:, 0]


def _by_strike(bumps: Sensitivities) -> list[dict[float, float]]:
    """Return each tranche's risk at its own strikes, or a bespoke's at the index's."""
    if bumps.is_mapped:
        knots = bumps.market.skew.as_skews.knots[:, 0].tolist()
        return [dict(zip(knots, own, strict=True)) for own in (_POINT * bumps.by_strike()).tolist()]
    slopes = _POINT * per_correlation(bumps.basket, bumps.tranches, bumps.correlations)[:, :, 0]
    return [
        {
            round(strike, 12): slope
            for strike, slope in zip((tranche.attach, tranche.detach), own, strict=True)
            if 0 < strike < 1
        }
        for tranche, own in zip(bumps.tranches, slopes.T.tolist(), strict=True)
    ]
