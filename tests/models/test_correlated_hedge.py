"""The minimum-variance hedge, and its predicted error, when the names' factors are correlated."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import changed, kinds, setup, summary
from pytest import approx

import backtest
from backtest.contracts.instruments import Cds, Contracts
from backtest.contracts.pool import CreditStates

OWN = np.array([0.05, 0.04, 0.03, 0.02, 0.01])
GROUPS = {(1, 2): 0.01, (1, 2, 3, 4, 5): 0.003}
VOLATILITY = 0.3


def five(correlation, **keys):
    data = {
        "market": {"rate": 0.03, "premium": "continuous"},
        "pool": {"size": 5},
        "model": {
            "kind": "common-shock",
            "own_intensity": OWN.tolist(),
            "mean": OWN.tolist(),
            "reversion": 0.3,
            "volatility": VOLATILITY,
            "correlation": correlation,
            "groups": [{"names": list(names), "intensity": rate} for names, rate in GROUPS.items()],
        },
        "tranche": [{"attach": 0.0, "detach": 0.1}, {"attach": 0.1, "detach": 0.3}],
        "strategy": kinds("risk-minimizing", instruments="names"),
    }
    return changed(data, **keys)


def short_steps(correlation, count=20_000, years=1e-4):
    """Return revalued gains (contracts, moves), each scaled by the root of its rate."""
    built = setup(five(correlation))
    world = built.world
    spreads = world.name_spreads(world.today(), 5.0)[:, 0]
    cds = tuple(Cds(reference=n, maturity=5.0, coupon=float(s)) for n, s in enumerate(spreads))
    contracts = Contracts(tuple(built.tranches), cds)

    def worth(states):
        return world.value(contracts, states).legs.upfront(contracts.coupons)

    today = world.today()
    matrix = correlation + (1 - correlation) * np.eye(5)
    normals = np.random.default_rng(0).multivariate_normal(np.zeros(5), matrix, count).T
    factor = OWN[:, None] + VOLATILITY * np.sqrt(OWN[:, None] * years) * normals
    moved = replace(today.at(np.zeros(count, np.int64)), factor=factor)
    diffusion = (worth(moved) - worth(today)) / np.sqrt(years * count)

    events = {(name + 1,): rate for name, rate in enumerate(OWN)} | GROUPS
    alive = np.array([[name + 1 not in dead for dead in events] for name in range(5)])
    credit = CreditStates(world.pool, alive)
    after = today.at(np.zeros(len(events), np.int64))
    after = replace(after, credit=credit, pattern=np.arange(len(events)))
    jumps = worth(after) - worth(today) + contracts.exposure(credit)[0]
    return np.hstack([diffusion, jumps * np.sqrt(list(events.values()))])


def ratios(correlation):
    return backtest.hedge(five(correlation))["ratio"].to_numpy().reshape(2, 5)


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [0.6, -0.2])
def test_ratios_are_those_of_a_regression_on_short_steps(correlation):
    tranches, names = np.split(short_steps(correlation), [2])
    regressed = np.linalg.lstsq(names.T, tranches.T)[0].T
    held = ratios(correlation)
    independent = ratios(0.0)
    assert held == approx(regressed, abs=0.005)

    def left(position):
        return np.square(tranches - position @ names).sum(axis=1)

    assert (left(held) < left(independent)).all()


@pytest.mark.slow
def test_the_predicted_error_is_that_of_daily_paths():
    simulation = {"paths": 2000, "seed": 1, "rebalance": "daily", "horizon": 1}
    strategies = [*kinds("unhedged"), *kinds("risk-minimizing", instruments="names")]
    found = summary(five(0.6, simulation=simulation, strategy=strategies))
    assert found["predicted_rmse"].to_numpy() == approx(found["rmse"].to_numpy(), rel=0.1)
