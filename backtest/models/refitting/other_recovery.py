"""A believed chain whose recovery is not the one that past defaults paid."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from backtest.contracts.instruments import Contracts
from backtest.models.chain_world import ChainWorld
from backtest.models.exact.tabulated import ChainStates
from backtest.models.refitting.chains import AtLevel, LocalIntensityFitter
from backtest.models.refitting.fitter import QuotedMarket, Refit
from backtest.models.shocks import Shocks
from backtest.models.states import States
from backtest.models.world import World


class Solved(NamedTuple):
    shocks: Shocks
    chains: Callable[[], Sequence[ChainStates] | None]


def from_survivors(model: World, contracts: Contracts, states: States) -> Solved | None:
    """Solve a chain from each state, since its tables take past defaults at its own recovery.

    Return None where the `model` can value these `states` as they are.
    """
    if not isinstance(model, ChainWorld) or states.credit.extra_loss is None:
        return None
    solver = LocalIntensityFitter(model.chain.factor)
    no_quotes = np.empty((0, len(states)))
    market = QuotedMarket(model, states, (), no_quotes, no_quotes, ())
    fits = [Refit(AtLevel(model.chain, level), 0.0) for level in states.factor[0].tolist()]
    return Solved(solver.shocks(market, contracts, fits), partial(solver.chains, market, fits))
