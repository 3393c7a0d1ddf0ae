"""The common-shock model as a hedger's own: the names' quoted curves, split among groups.

A group's intensity is a multiple of its live members' mean hazard, and those multiples are fitted.
A name keeps what its groups leave of its hazard, if anything. The index is among the quotes, which
holds the pool's expected loss where some names are left nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from backtest.arrays import Array, quotient
from backtest.contracts.instruments import Contracts
from backtest.models.chain.misfit import QuoteErrors, riskless_annuities
from backtest.models.common_shock.intensities import Intensities, membership
from backtest.models.common_shock.world import CommonShockWorld
from backtest.models.marquardt import Linearised, minimise
from backtest.models.refitting.fitter import QuotedMarket, Refit
from backtest.models.shocks import Shocks
from backtest.models.single_names import Groups
from backtest.models.states import States
from backtest.pricing.curves import Curves
from backtest.runtime.parallel import map_across_cores

_BUMP = 1e-5
_FIRST_SHARE = 0.05
_PULL = 2e-3  # towards that share, which settles what the quotes leave open


@dataclass(frozen=True)
class CommonShockFitter:
    groups: Groups
    tells_names_apart = True

    def _model(
        self, quoted: QuotedMarket, curves: Curves, states: States, logs: Array
    ) -> tuple[CommonShockWorld, States]:
        """Return a model with intensities of its own in each state, and the states as it sees them.

        `logs` is (groups, states).
        """
        members = membership(self.groups, quoted.pool.size)
        total = np.broadcast_to(
            curves.hazard, (quoted.pool.size, curves.hazard.shape[1], len(states))
        )
        summed = np.einsum("gn,nps->gps", members, total * states.alive[:, None])
        mean = quotient(summed, np.einsum("gn,ns->gs", members, states.alive)[:, None])
        shared = np.exp(logs)[:, None] * mean
        own = np.maximum(total - np.einsum("gn,gps->nps", members, shared), 0.0)
        intensities = Intensities(curves.with_hazard(own), self.groups, curves.with_hazard(shared))
        model = CommonShockWorld(quoted.conventions, quoted.pool, intensities)
        return model, replace(states, factor=np.ones((1, len(states))))

    def _curves(self, quoted: QuotedMarket, states: States) -> Curves:
        """Return the names' curves. At another recovery, they keep hazard × (1 − recovery)."""
        curves = quoted.world.quoted_curves(states, quoted.tranches[0].maturity)
        if quoted.recovery is None:
            return curves
        scale = (1 - quoted.world.assumptions(states).pool.recoveries) / (1 - quoted.recovery)
        return curves.with_hazard(curves.hazard * scale[:, None, None])

    def fit(self, quoted: QuotedMarket) -> list[Refit]:
        curves = self._curves(quoted, quoted.states)
        hazard = np.broadcast_to(curves.hazard, (*curves.hazard.shape[:2], len(quoted.states)))

        def one(state: int) -> Refit:
            return self._search(quoted, curves.with_hazard(hazard[:, :, [state]]), state)

        return map_across_cores(one, range(len(quoted.states)))

    def _search(self, quoted: QuotedMarket, curves: Curves, state: int) -> Refit:
        prices = quoted.prices(state)
        if not prices:
            return Refit(None, 0.0)
        here = quoted.states.at(np.array([state]))
        contracts = Contracts(tuple(price.tranche for price in prices))
        errors = QuoteErrors(prices, riskless_annuities(quoted.conventions, contracts, here))

        def values(logs: Array) -> Array:
            """Return the values at the quotes' coupons: (trials, quotes).

            `logs` is (groups, trials).
            """
            trials = here.at(np.zeros(logs.shape[1], np.int64))
            model, states = self._model(quoted, curves, trials, logs)
            return model.value(contracts, states).legs.upfront(contracts.coupons).T

        def linearised(logs: Array) -> Linearised:
            bumps = _BUMP * np.eye(len(logs) + 1)[1:]
            residuals, _ = errors.residuals(values(logs[:, None] + bumps))
            return Linearised(residuals[0], lambda: (residuals[1:] - residuals[0]).T / _BUMP)

        first = np.full(len(self.groups), np.log(_FIRST_SHARE))
        logs = minimise(linearised, first, _PULL**2 * np.eye(len(first)), first)
        return Refit(logs, float(np.abs(errors.relative(values(logs[:, None]))).max()))

    def chains(self, quoted: QuotedMarket, fits: Sequence[Refit]) -> None:
        return None

    def shocks(self, quoted: QuotedMarket, contracts: Contracts, fits: Sequence[Refit]) -> Shocks:
        nothing = np.full(len(self.groups), -np.inf)
        logs = np.stack(
            [nothing if fit.parameters is None else fit.parameters for fit in fits], axis=1
        )
        model, states = self._model(
            quoted, self._curves(quoted, quoted.states), quoted.states, logs
        )
        shocks = model.value(contracts, states, shocks=True).shocks
        assert shocks is not None
        return shocks
