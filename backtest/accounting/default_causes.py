"""Parting what a step's defaults gained: by their recoveries, and by whose names they were."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from backtest.accounting.ledger import Ledger
from backtest.arrays import Array, Bools
from backtest.contracts.pool import CreditStates, Pool
from backtest.models.states import States


class PathStep(NamedTuple):
    """One path from one date to the next."""

    ledger: Ledger
    start: States
    end: States
    gains: Array  # by the ledger's causes: (3, contracts)


def _worth(step: PathStep, pool: Pool, alive: Bools) -> Array:
    """Return each contract's worth at the step's end, with the losses paid to it: (contracts,)."""
    ledger, _, end, _ = step
    world = ledger.world
    contracts = ledger.contracts
    state = States(end.time, end.factor, CreditStates(pool, alive), np.zeros(1, np.int64))
    today = world.conventions.curve.discount(end.time)
    delay = contracts.settlement(world.conventions, end.time) / today
    value = world.value(contracts, state).legs.upfront(contracts.coupons)
    return (ledger.discount(end.time) * (value + delay * contracts.exposure(state.credit)[0]))[:, 0]


def _as_assumed(step: PathStep) -> Pool:
    """Return the pool with the recoveries paid before the step, and those assumed for the rest."""
    paid = step.end.credit.pool
    assumed = step.ledger.world.assumptions(step.start).pool
    recoveries = np.where(step.start.alive[:, 0], assumed.recoveries, paid.recoveries)
    return replace(paid, recoveries=recoveries)


def recovery_surprise(step: PathStep) -> Array:
    """What the step's defaults gained, over what they would have at the assumed recoveries."""
    paid = step.end.credit.pool
    assumed = _as_assumed(step)
    alive = step.end.alive
    if np.array_equal(assumed.recoveries[~alive[:, 0]], paid.recoveries[~alive[:, 0]]):
        return np.zeros(len(step.ledger.contracts))
    return _worth(step, paid, alive) - _worth(step, assumed, alive)


def outside_defaults(step: PathStep, of_all: Array) -> Array:
    """The part of the gain `of_all` its defaults that is due to names outside the index.

    Where both kinds come in one step, those are taken to come last.
    """
    has_died = step.start.alive & ~step.end.alive
    is_outside = step.end.credit.pool.weights[:, None] == 0
    if not (has_died & is_outside).any():
        return np.zeros_like(of_all)
    if not (has_died & ~is_outside).any():
        return of_all
    pool = _as_assumed(step)
    before = step.end.alive | (has_died & is_outside)
    return _worth(step, pool, step.end.alive) - _worth(step, pool, before)
