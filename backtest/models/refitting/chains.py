"""A chain on the default count as a hedger's own model. It takes the survivors as equal."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array
from backtest.contracts.instruments import Cds, Contracts, Tranche
from backtest.contracts.schedule import SAME_TIME, Conventions
from backtest.models.chain.adjoint import COARSE, ChainPricer, Survivors
from backtest.models.chain.backward import ByLevel, Chain, Factor
from backtest.models.chain.misfit import FitTarget, Misfit
from backtest.models.chain_world import factor_moves
from backtest.models.exact.tabulated import ChainStates, Tabulated, as_layer
from backtest.models.local_intensity.fit import fit
from backtest.models.refitting.fitter import QuotedMarket, Refit
from backtest.models.shocks import Kind, Pattern, Shocks
from backtest.runtime.parallel import map_across_cores

_BUMP = 1e-4


class AtLevel(NamedTuple):
    chain: Chain
    level: int


class ChainFitter(ABC):
    """A fitter of this kind fits a chain on the default count to the quotes.

    With one level there are no spread moves, and a spread shock is a rise that never happens.
    """

    tells_names_apart = False

    @property
    @abstractmethod
    def levels(self) -> int: ...

    @abstractmethod
    def with_factor(self, factor: Factor) -> "ChainFitter": ...

    @abstractmethod
    def search(self, misfit: Misfit) -> Refit: ...

    def fit(self, quoted: QuotedMarket) -> list[Refit]:
        def one(state: int) -> Refit:
            prices = quoted.prices(state)
            if not prices:
                return Refit(None, 0.0)
            survivors = Survivors.of(quoted.pool, quoted.states, state)
            return _fitted(self, quoted.conventions, survivors, prices)

        return map_across_cores(one, range(len(quoted.states)))

    def chains(self, quoted: QuotedMarket, fits: Sequence[Refit]) -> list[ChainStates]:
        chains = []
        for state, (model, *_) in enumerate(fits):
            if model is not None:
                survivors = Survivors.of(quoted.pool, quoted.states, state)
                conventions = quoted.conventions
                tabulate = partial(Tabulated.of_survivors, model.chain, conventions, survivors)
                chains.append(ChainStates(tabulate, True, *np.array([[state], [0], [model.level]])))
        return chains

    def shocks(self, quoted: QuotedMarket, contracts: Contracts, fits: Sequence[Refit]) -> Shocks:
        kinds = 2 if self.levels == 1 else 3
        rate = np.zeros((kinds, len(fits)))
        gains = np.zeros((kinds, len(contracts), len(fits)))

        def one(state: int) -> None:
            if fits[state].parameters is None:
                return
            survivors = Survivors.of(quoted.pool, quoted.states, state)
            for maturity, (rows, layers) in _by_maturity(contracts).items():
                if survivors.alive and survivors.time < maturity - SAME_TIME:
                    by_shock = _shocks(
                        quoted.conventions, survivors, layers, fits[state].parameters
                    )
                    rate[:, state], gains[:, rows, state] = by_shock

        map_across_cores(one, range(len(fits)))
        count = len(contracts.tranches)
        on_cds = np.ascontiguousarray(gains[:, count:]).reshape(-1, len(fits))
        return Shocks(
            rate,
            np.ascontiguousarray(gains[:, :count]),
            on_cds,
            _pattern(kinds, len(contracts.cds)),
        )


@lru_cache(maxsize=20_000)
def _fitted(
    fitter: ChainFitter,
    conventions: Conventions,
    survivors: Survivors,
    prices: tuple[FitTarget, ...],
) -> Refit:
    """Return the fit to these prices. Chunks and hedgers that meet the same state share it."""
    return fitter.search(Misfit(conventions, survivors, prices, COARSE))


@lru_cache(maxsize=64)
def _pattern(kinds: int, cds: int) -> Pattern:
    entries = [
        (shock, contract, shock * cds + contract)
        for shock in range(kinds)
        for contract in range(cds)
    ]
    return Pattern.of(list(Kind)[:kinds], entries)


@lru_cache(maxsize=64)
def _by_maturity(contracts: Contracts) -> dict[float, tuple[list[int], list[Tranche]]]:
    """Return the rows of all but single names, and those contracts as slices of the pool."""
    by_maturity: dict[float, tuple[list[int], list[Tranche]]] = {}
    for row, contract in enumerate(contracts.all):
        if not (isinstance(contract, Cds) and contract.is_single_name):
            rows, layers = by_maturity.setdefault(contract.maturity, ([], []))
            rows.append(row)
            layers.append(as_layer(contract))
    return by_maturity


def _shocks(
    conventions: Conventions, survivors: Survivors, layers: Sequence[Tranche], model: AtLevel
) -> tuple[list[float], list[Array]]:
    """Return each shock's rate, and its gains on the `layers`."""
    chain, level = model
    pricer = ChainPricer(conventions, survivors, layers, COARSE)
    by_level = ByLevel.of(chain)
    shares = survivors.shares_dead
    local = chain.local(shares, pricer.times[:, :, None])
    values = pricer.stages(by_level, local).now
    now = np.array([survivors.time])
    delay = Contracts(tuple(layers)).settlement(conventions, now)[
        :, 0
    ] / conventions.curve.discount(now)
    own_rate = (
        by_level.base_rates[level] + by_level.scales[level] * chain.local(shares[:1], now).item()
    )
    rates = [survivors.alive * float(own_rate)]
    gains = [values[1, level] - values[0, level] + pricer.payment[0] * delay]
    for moved, jump_rate in factor_moves(chain.factor, np.array([level])):
        rates.append(jump_rate.item())
        gains.append(values[0, moved.item()] - values[0, level])
    if len(gains) == 1:
        # What a factor would scale: the base rate if there is one, and else the whole intensity.
        scales = by_level.scales * (1 if by_level.base_rates.any() else 1 + _BUMP)
        risen = ByLevel(by_level.base_rates * (1 + _BUMP), scales, 0.0)
        rates.append(0.0)
        gains.append((pricer.stages(risen, local).now[0, 0] - values[0, 0]) / _BUMP)
    return rates, gains


@dataclass(frozen=True)
class LocalIntensityFitter(ChainFitter):
    """The factor is at its start at each fit."""

    factor: Factor

    @property
    def levels(self) -> int:
        return len(self.factor.levels)

    def with_factor(self, factor: Factor) -> ChainFitter:
        return LocalIntensityFitter(factor)

    def search(self, misfit: Misfit) -> Refit:
        surface, errors = fit(misfit, self.factor, evens_out=False)
        return Refit(AtLevel(surface, self.factor.start), float(np.abs(errors).max()))
