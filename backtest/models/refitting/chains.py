"""The local-intensity and contagion models as a hedger's own. Both take the survivors as equal."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array
from backtest.compiled import map_across_cores
from backtest.contracts.instruments import Cds, Contracts, Tranche
from backtest.contracts.schedule import SAME_TIME, Conventions
from backtest.models.contagion.adjoint import COARSE, ChainPricer, Survivors
from backtest.models.contagion.calibration import LOG_BOUNDS, PARAMETERS
from backtest.models.contagion.chain import ByLevel, Chain, Contagion, Factor
from backtest.models.contagion.misfit import Misfit, Price
from backtest.models.contagion.world import factor_moves
from backtest.models.exact.tabulated import Placed, Tabulated, as_layer
from backtest.models.local_intensity.fit import fit
from backtest.models.marquardt import Linearised, minimise
from backtest.models.refitting.fitter import Refit, Screen
from backtest.models.shocks import Kind, Pattern, Shocks

_BUMP = 1e-4
_STARTS = ((0.1, 30.0), (0.5, 10.0), (2.0, 3.0))  # λ₁ and λ₂
_THRESHOLDS = (0.2, 1.0, 2.0)  # as multiples of the index's hazard
_NEAR_ENOUGH = 1e-3  # a miss as small as the error of the long time steps
_PULL = 1e-3  # towards the start, which settles what the quotes leave open


class AtLevel(NamedTuple):
    chain: Chain
    level: int


class ChainFitter(ABC):
    """With one level there are no spread moves, and a spread shock is a rise that never happens."""

    tells_names_apart = False

    @property
    @abstractmethod
    def levels(self) -> int: ...

    @abstractmethod
    def search(self, misfit: Misfit) -> Refit: ...

    def fit(self, screen: Screen) -> list[Refit]:
        def one(state: int) -> Refit:
            prices = screen.prices(state)
            if not prices:
                return Refit(None, 0.0)
            survivors = Survivors.of(screen.world.pool, screen.states, state)
            return _fitted(self, screen.world.conventions, survivors, prices)

        return map_across_cores(one, range(len(screen.states)))

    def chains(self, screen: Screen, fits: Sequence[Refit]) -> list[Placed]:
        found = []
        for state, (model, _) in enumerate(fits):
            if model is not None:
                survivors = Survivors.of(screen.world.pool, screen.states, state)
                conventions = screen.world.conventions
                tabulate = partial(Tabulated.of_survivors, model.chain, conventions, survivors)
                found.append(Placed(tabulate, True, *np.array([[state], [0], [model.level]])))
        return found

    def shocks(self, screen: Screen, contracts: Contracts, fits: Sequence[Refit]) -> Shocks:
        kinds = 2 if self.levels == 1 else 3
        rate = np.zeros((kinds, len(fits)))
        gains = np.zeros((kinds, len(contracts), len(fits)))

        def one(state: int) -> None:
            if fits[state].parameters is None:
                return
            survivors = Survivors.of(screen.world.pool, screen.states, state)
            for maturity, (rows, layers) in _by_maturity(contracts).items():
                if survivors.alive and survivors.time < maturity - SAME_TIME:
                    found = _shocks(
                        screen.world.conventions, survivors, layers, fits[state].parameters
                    )
                    rate[:, state], gains[:, rows, state] = found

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
    fitter: ChainFitter, conventions: Conventions, survivors: Survivors, prices: tuple[Price, ...]
) -> Refit:
    """Chunks and hedgers that meet the same state share its fit."""
    return fitter.search(Misfit(conventions, survivors, prices, COARSE))


@lru_cache(maxsize=64)
def _pattern(kinds: int, cds: int) -> Pattern:
    entries = [(shock, each, shock * cds + each) for shock in range(kinds) for each in range(cds)]
    return Pattern.of(list(Kind)[:kinds], entries)


@lru_cache(maxsize=64)
def _by_maturity(contracts: Contracts) -> dict[float, tuple[list[int], list[Tranche]]]:
    """The rows of all but single names, and those contracts as slices of the pool."""
    found: dict[float, tuple[list[int], list[Tranche]]] = {}
    for row, each in enumerate(contracts.all):
        if not (isinstance(each, Cds) and each.is_single_name):
            rows, layers = found.setdefault(each.maturity, ([], []))
            rows.append(row)
            layers.append(as_layer(each))
    return found


def _shocks(
    conventions: Conventions, survivors: Survivors, layers: Sequence[Tranche], model: AtLevel
) -> tuple[list[float], list[Array]]:
    """Each shock's rate, and its gains on the `layers`."""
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

    def search(self, misfit: Misfit) -> Refit:
        surface, errors = fit(misfit, self.factor, evens_out=False)
        return Refit(AtLevel(surface, self.factor.start), float(np.abs(errors).max()))


@dataclass(frozen=True)
class ContagionFitter(ChainFitter):
    """Its threshold runs from the start, and all defaults since then count against it."""

    start: Contagion
    is_given: bool  # whether the start is the user's; the factor's level is then inferred with it
    fits_threshold: bool

    @property
    def levels(self) -> int:
        return len(self.start.factor.levels)

    def _starts(self, hazard: float) -> list[Contagion]:
        start = self.start
        chains = [start]
        if not self.is_given:
            lambda0 = 0.8 * hazard / (start.factor.levels[start.factor.start] or 1.0)
            chains = [
                replace(start, lambda0=lambda0, lambda1=one, lambda2=two) for one, two in _STARTS
            ]
        if self.fits_threshold and not start.threshold_hazard:
            return [
                replace(each, threshold_hazard=share * hazard)
                for each in chains
                for share in _THRESHOLDS
            ]
        return chains

    def search(self, misfit: Misfit) -> Refit:
        """From the best start. A level is kept if no neighbour's fit is better."""
        starts = self._starts(misfit.index_hazard)
        residuals = [misfit.residuals(_values(misfit, each))[0] for each in starts]
        costs = np.square(residuals).sum(axis=2)
        levels = list(range(self.levels)) if self.is_given else [self.start.factor.start]
        best, place = divmod(int(costs[:, levels].argmin()), len(levels))
        level = levels[place]
        found = self._fit_at(misfit, starts[best], level)
        for way in (1, -1):
            while found.miss > _NEAR_ENOUGH and level + way in levels:
                neighbour = self._fit_at(misfit, starts[best], level + way)
                if neighbour.miss >= found.miss:
                    break
                found = neighbour
                level += way
        return found

    def _fit_at(self, misfit: Misfit, start: Contagion, level: int) -> Refit:
        pricer = misfit.pricer
        shares = misfit.survivors.shares_dead
        times = pricer.times[:, :, None]
        names = PARAMETERS[: 4 if self.fits_threshold else 3]
        low, high = LOG_BOUNDS[:, : len(names)]

        def chain_at(logs: Array) -> Contagion:
            values = np.exp(np.clip(logs, low, high)).tolist()
            return replace(start, **dict(zip(names, values, strict=True)))

        def linearised(logs: Array) -> Linearised:
            chain = chain_at(logs)
            by_level = ByLevel.of(chain)
            local = chain.local(shares, times)
            stages = pricer.stages(by_level, local)
            residuals, per_value = misfit.residuals(stages.now[0, level])

            def jacobian() -> Array:
                slopes = pricer.slopes(by_level, local, stages, level, np.ones_like(local))
                by_log = _local_slopes(chain, shares, times, local)[: len(names) - 1]
                by_rate = slopes.local.reshape(local.size, -1)
                of_values = np.vstack([slopes.base, by_log.reshape(len(by_log), -1) @ by_rate])
                of_values = of_values[:, : len(residuals)]
                return (of_values * per_value).T * ((low < logs) & (logs < high))

            return Linearised(residuals, jacobian)

        first = np.log([max(getattr(start, name), 1e-300) for name in names])
        first = np.clip(first, low + 1, high - 0.1)
        chain = chain_at(minimise(linearised, first, _PULL**2 * np.eye(len(names)), first))
        errors = misfit.relative(_values(misfit, chain)[level])
        return Refit(AtLevel(chain, level), float(np.abs(errors).max()))


def _values(misfit: Misfit, chain: Chain) -> Array:
    """(levels, quotes)."""
    local = chain.local(misfit.survivors.shares_dead, misfit.pricer.times[:, :, None])
    return misfit.pricer.stages(ByLevel.of(chain), local).now[0]


def _local_slopes(chain: Contagion, shares: Array, times: Array, local: Array) -> Array:
    """The derivatives of `local` in the logarithms of λ₁, λ₂ and the threshold's hazard."""
    excess = chain.excess(shares, times)
    per_excess = (chain.lambda1 + chain.lambda2 * local) * (excess > 0)
    decay = chain.threshold_hazard * times
    return np.stack([local, per_excess * excess - local, -per_excess * decay * np.exp(-decay)])
