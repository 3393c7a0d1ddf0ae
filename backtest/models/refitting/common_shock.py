"""The common-shock model as a hedger's own: the names' quoted curves, split among groups.

A group's intensity is a multiple of its live members' mean hazard, and those multiples are fitted.
A name keeps what its groups leave of its hazard, if anything. The index is among the quotes, which
holds the pool's expected loss where some names are left nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from backtest.arrays import Array, quotient
from backtest.compiled import map_across_cores
from backtest.contracts.instruments import Contracts
from backtest.models.common_shock.intensities import Intensities, membership
from backtest.models.common_shock.world import CommonShockWorld
from backtest.models.contagion.misfit import NOTHING
from backtest.models.marquardt import Linearised, minimise
from backtest.models.refitting.fitter import Refit, Screen
from backtest.models.shocks import Shocks
from backtest.models.single_names import Groups
from backtest.models.states import States
from backtest.pricing.curves import Curves

_BUMP = 1e-5
_FIRST_SHARE = 0.05
_PULL = 2e-3  # towards that share, which settles what the quotes leave open


@dataclass(frozen=True)
class CommonShockFitter:
    groups: Groups
    tells_names_apart = True

    def _model(
        self, screen: Screen, curves: Curves, states: States, logs: Array
    ) -> tuple[CommonShockWorld, States]:
        """With intensities of its own in each state. `logs` is (groups, states)."""
        world = screen.world
        members = membership(self.groups, world.pool.size)
        total = np.broadcast_to(
            curves.hazard, (world.pool.size, curves.hazard.shape[1], len(states))
        )
        summed = np.einsum("gn,nps->gps", members, total * states.alive[:, None])
        mean = quotient(summed, np.einsum("gn,ns->gs", members, states.alive)[:, None])
        shared = np.exp(logs)[:, None] * mean
        own = np.maximum(total - np.einsum("gn,gps->nps", members, shared), 0.0)
        intensities = Intensities(curves.with_hazard(own), self.groups, curves.with_hazard(shared))
        model = CommonShockWorld(world.conventions, world.pool, intensities)
        return model, replace(states, factor=np.ones((1, len(states))))

    def _curves(self, screen: Screen, states: States) -> Curves:
        return screen.world.quoted_curves(states, screen.tranches[0].maturity)

    def fit(self, screen: Screen) -> list[Refit]:
        curves = self._curves(screen, screen.states)
        hazard = np.broadcast_to(curves.hazard, (*curves.hazard.shape[:2], len(screen.states)))

        def one(state: int) -> Refit:
            return self._search(screen, curves.with_hazard(hazard[:, :, [state]]), state)

        return map_across_cores(one, range(len(screen.states)))

    def _search(self, screen: Screen, curves: Curves, state: int) -> Refit:
        live = np.flatnonzero(screen.annuity[:, state] > 0)
        if not len(live):
            return Refit(None, 0.0)
        contracts = Contracts(tuple(screen.tranches[row] for row in live))
        annuity = screen.annuity[live, state, None]
        market = np.maximum(screen.protection[live, state, None], 0.0) + NOTHING

        def ratios(logs: Array) -> Array:
            """Of the model's spreads to the market's: (quotes, trials), from (groups, trials)."""
            model, states = self._model(
                screen, curves, screen.states.at(np.full(logs.shape[1], state)), logs
            )
            spreads = model.value(contracts, states).legs.par_spread
            return (np.maximum(spreads, 0.0) * annuity + NOTHING) / market

        def linearised(logs: Array) -> Linearised:
            bumps = _BUMP * np.eye(len(logs) + 1)[1:]
            found = np.log(ratios(logs[:, None] + bumps))
            return Linearised(found[:, 0], lambda: (found[:, 1:] - found[:, :1]) / _BUMP)

        first = np.full(len(self.groups), np.log(_FIRST_SHARE))
        logs = minimise(linearised, first, _PULL**2 * np.eye(len(first)), first)
        return Refit(logs, float(np.abs(ratios(logs[:, None]) - 1).max()))

    def chains(self, screen: Screen, fits: Sequence[Refit]) -> None:
        return None

    def shocks(self, screen: Screen, contracts: Contracts, fits: Sequence[Refit]) -> Shocks:
        nothing = np.full(len(self.groups), -np.inf)
        logs = np.stack(
            [nothing if each.parameters is None else each.parameters for each in fits], axis=1
        )
        model, states = self._model(
            screen, self._curves(screen, screen.states), screen.states, logs
        )
        shocks = model.value(contracts, states, shocks=True).shocks
        assert shocks is not None
        return shocks
