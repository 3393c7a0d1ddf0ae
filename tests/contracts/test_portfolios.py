"""A portfolio within a larger pool is worth what it would be as a pool of its own."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from helpers import setup
from pytest import approx

from backtest.contracts.instruments import Cds, Contracts, Tranche
from backtest.contracts.pool import CreditStates, Portfolio
from backtest.models.states import States

HAZARDS = [0.09, 0.08, 0.07, 0.06, 0.05, 0.04]
MEMBERS = [1, 2, 5]
MODELS = [
    {"kind": "gaussian-copula", "correlation": 0.3},
    {"kind": "common-shock", "groups": [{"names": ["2", "3"], "intensity": 0.02}]},
]


def world(model, members, **pool):
    names = [str(place + 1) for place in members]
    pool |= {"names": names, "hazard": [HAZARDS[place] for place in members]}
    return setup({"pool": pool, "model": model, "tranche": [{"attach": 0, "detach": 1}]}).world


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model["kind"])
def test_legs_and_losses_after_defaults_inside_and_outside_it(model):
    whole = copy.copy(world(model, range(6)))
    weights = np.array([0, 0.25, 0.5, 0, 0, 0.25])
    whole.pool = replace(whole.pool, portfolios={"own": Portfolio(weights)})
    alone = world(model, MEMBERS, notional=[1, 2, 1])
    alive = np.array([[1, 1, 1, 1, 1, 1], [0, 1, 1, 1, 1, 1], [1, 0, 1, 0, 1, 1]], bool).T
    results = []
    for valued, living, name in ((whole, alive, "own"), (alone, alive[MEMBERS], "")):
        tranche = Tranche(0.1, 0.4, 3.0, portfolio=name)
        contracts = Contracts((tranche,), (Cds("index", 3.0, portfolio=name),))
        credit = CreditStates(valued.pool, np.ascontiguousarray(living))
        states = States(np.array([0.5]), np.ones((1, 3)), credit, np.arange(3))
        legs = valued.value(contracts, states).legs
        results.append(np.array([legs.protection, legs.annuity, *contracts.exposure(credit)]))
    assert results[0] == approx(results[1], abs=1e-9)
    assert results[0][2, 0] == approx([0, 0, 0.05 / 0.3])
