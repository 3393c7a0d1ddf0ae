"""The contagion model as a hedger's own. It fits what `calibrate` fits, with the same weights."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from backtest.arrays import Array
from backtest.models.chain.adjoint import COARSE, ChainPricer
from backtest.models.chain.backward import ByLevel, Contagion, Factor
from backtest.models.chain.misfit import Misfit
from backtest.models.contagion import LOG_BOUNDS, PARAMETERS, weighted_errors
from backtest.models.marquardt import Linearised, minimise
from backtest.models.refitting.chains import AtLevel, ChainFitter
from backtest.models.refitting.fitter import Refit
from backtest.pricing.legs import Legs

_STARTS = ((0.1, 30.0), (0.5, 10.0), (2.0, 3.0))  # λ₁ and λ₂
_THRESHOLDS = (0.2, 1.0, 2.0)  # as multiples of the index's hazard
_NEAR_ENOUGH = 1e-3  # a miss as small as the error of the long time steps
_PULL = 1e-3  # towards the start, which settles what the quotes leave open
_STEP = 1e-6  # along the legs' exact derivatives, to find the errors'


@dataclass(frozen=True)
class ContagionFitter(ChainFitter):
    """Its threshold runs from the start, and all defaults since then count against it."""

    start: Contagion
    is_given: bool  # whether the start is the user's; the factor's level is then inferred with it
    fits_threshold: bool

    @property
    def levels(self) -> int:
        return len(self.start.factor.levels)

    def with_factor(self, factor: Factor) -> ChainFitter:
        return replace(self, start=replace(self.start, factor=factor))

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
                replace(chain, threshold_hazard=share * hazard)
                for chain in chains
                for share in _THRESHOLDS
            ]
        return chains

    def search(self, misfit: Misfit) -> Refit:
        """Return the fit from the best start. A level is kept if no neighbour's fit is better."""
        search = _ContagionSearch(misfit, PARAMETERS[: 4 if self.fits_threshold else 3])
        starts = self._starts(misfit.index_hazard)
        levels = list(range(self.levels)) if self.is_given else [self.start.factor.start]
        costs = np.array([search.costs(start, levels) for start in starts])
        best, level_index = divmod(int(costs.argmin()), len(levels))
        level = levels[level_index]
        cost, refit = search.fit(starts[best], level)
        for way in (1, -1):
            while refit.miss > _NEAR_ENOUGH and level + way in levels:
                neighbours_cost, neighbour = search.fit(starts[best], level + way)
                if neighbours_cost >= cost:
                    break
                cost = neighbours_cost
                refit = neighbour
                level += way
        return refit

    def refined(self, misfit: Misfit) -> Refit:
        """Return the fit that is nearest to the start, with the factor at its own start."""
        search = _ContagionSearch(misfit, PARAMETERS[: 4 if self.fits_threshold else 3])
        return search.fit(self.start, self.start.factor.start)[1]


class _ContagionSearch:
    """This solves `calibrate`'s problem from any state, with the chain's adjoint for derivatives.

    Each tranche is priced at coupons of zero and one, which gives its two legs.
    """

    def __init__(self, misfit: Misfit, parameters: Sequence[str]) -> None:
        self._misfit = misfit
        self._parameters = parameters
        self._quotes = [target.quote for target in misfit.prices]
        both = [replace(q.contract, coupon=coupon) for coupon in (0.0, 1.0) for q in self._quotes]
        self._pricer = ChainPricer(misfit.conventions, misfit.survivors, both, COARSE)
        self._shares = misfit.survivors.shares_dead
        self._times = self._pricer.times[:, :, None]

    def _values(self, chain: Contagion) -> Array:
        """Return the tranches' values now, at coupons of zero and one: (levels, 2 × quotes)."""
        local = chain.local(self._shares, self._times)
        return self._pricer.stages(ByLevel.of(chain), local).now[0]

    def _errors(self, values: Array) -> Array:
        return weighted_errors(self._quotes, _legs(values))

    def costs(self, chain: Contagion, levels: Sequence[int]) -> list[float]:
        values = self._values(chain)
        return [float(np.square(self._errors(values[level])).sum()) for level in levels]

    def fit(self, start: Contagion, level: int) -> tuple[float, Refit]:
        """Fit from `start` at one `level`. Return the sum of the squared errors, and the fit."""
        names = self._parameters
        low, high = LOG_BOUNDS[:, : len(names)]

        def chain_at(logs: Array) -> Contagion:
            values = np.exp(np.clip(logs, low, high)).tolist()
            return replace(start, **dict(zip(names, values, strict=True)))

        def linearised(logs: Array) -> Linearised:
            chain = chain_at(logs)
            by_level = ByLevel.of(chain)
            local = chain.local(self._shares, self._times)
            stages = self._pricer.stages(by_level, local)
            values = stages.now[0, level]
            errors = self._errors(values)

            def jacobian() -> Array:
                slopes = self._pricer.slopes(by_level, local, stages, level, np.ones_like(local))
                by_log = _local_slopes(chain, self._shares, self._times, local)[: len(names) - 1]
                by_rate = slopes.local.reshape(local.size, -1)
                of_values = np.vstack([slopes.base, by_log.reshape(len(by_log), -1) @ by_rate])
                bumped = values + _STEP * of_values[:, : len(values)]
                of_errors = (np.array([self._errors(row) for row in bumped]) - errors) / _STEP
                return of_errors.T * ((low < logs) & (logs < high))

            return Linearised(errors, jacobian)

        first = np.log([max(getattr(start, name), 1e-300) for name in names])
        first = np.clip(first, low + 1, high - 0.1)
        chain = chain_at(minimise(linearised, first, _PULL**2 * np.eye(len(names)), first))
        values = self._values(chain)[level]
        coupons = np.array([[target.tranche.coupon] for target in self._misfit.prices])
        misses = self._misfit.relative(_legs(values).upfront(coupons)[:, 0])
        refit = Refit(AtLevel(chain, level), float(np.abs(misses).max()))
        return float(np.square(self._errors(values)).sum()), refit


def _legs(values: Array) -> Legs:
    protection, at_unit_coupon = values.reshape(2, -1, 1)
    return Legs(protection, protection - at_unit_coupon)


def _local_slopes(chain: Contagion, shares: Array, times: Array, local: Array) -> Array:
    """Return the derivatives of `local` in the logarithms of λ₁, λ₂ and the threshold's hazard."""
    excess = chain.excess(shares, times)
    per_excess = (chain.lambda1 + chain.lambda2 * local) * (excess > 0)
    decay = chain.threshold_hazard * times
    return np.stack([local, per_excess * excess - local, -per_excess * decay * np.exp(-decay)])
