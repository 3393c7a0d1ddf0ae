"""A user's world: inferring its factor, its deltas, its fairness, and recoveries."""

from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import WORLDS, assert_unbiased, changed, crisis, kinds, setup, small
from pytest import approx

import backtest
from backtest.contracts.instruments import Contracts, Tranche
from backtest.contracts.pool import CreditStates
from backtest.engine.view.beliefs import FixedBelief

# Four independent names, each of which recovers 10% or 70% with even chances.
RANDOM_RECOVERY = """
import numpy as np
from scipy.stats import binom
import backtest

DEAD, LOW = np.tril_indices(5)

class Coin(backtest.CustomWorld):
    def __init__(self, paid=(0.1, 0.7)):
        self.paid = paid

    def draw(self, rng, dates, paths):
        times = rng.exponential(5, (4, paths))
        return backtest.WorldPaths(0, times, recoveries=rng.choice(self.paid, (4, paths)))

    def losses(self, state, times):
        fails = -np.expm1(-0.2 * (times - state.time))[:, None]
        chances = binom.pmf(DEAD[:, None], state.alive.sum(axis=0), fails)
        lost = (0.9 * LOW + 0.3 * (DEAD - LOW)) / 4
        return backtest.LossLaw(lost, DEAD / 4 - lost, chances * binom.pmf(LOW, DEAD, 0.5)[:, None])

    def shocks(self, state):
        rate = 0.1 * state.alive.sum(axis=0)
        return [backtest.Shock(rate, defaults=1, recovery=paid) for paid in (0.1, 0.7)]
"""

# The factor is a hazard that all names share. Only today's deltas are asked of it.
DIFFUSION = """
import numpy as np
from scipy.stats import binom
import backtest

class Diffusion(backtest.CustomWorld):
    start = (0.02,)

    def __init__(self, h, jumps):
        self.h, self.jumps = h, jumps

    def draw(self, rng, dates, paths):
        return backtest.WorldPaths(0.02, rng.exponential(50, (4, paths)))

    def losses(self, state, times):
        dead = np.arange(5)
        fails = -np.expm1(-state.factor[0] * (times - state.time))[:, None]
        chances = binom.pmf(dead[:, None], state.alive.sum(axis=0), fails)
        return backtest.LossLaw(0.15 * dead, 0.1 * dead, chances)

    def shocks(self, state):
        step = backtest.Shock(1e-4 / self.h**2, factor=state.factor + self.h)
        return [step, *(backtest.Shock(0, factor=state.factor + size) for size in self.jumps)]
"""


def own(text, name, options, **keys):
    Path("own.py").write_text(text)
    data = {
        "pool": {"size": 4},
        "model": {"kind": f"own.py:{name}", "options": options},
        "tranche": [{"attach": 0, "detach": 0.3, "maturity": 2}],
        "strategy": kinds("unhedged", "risk-minimizing"),
        "simulation": {"paths": 4000, "rebalance": "quarterly"},
    }
    return changed(data, **keys)


def disagrees(result):
    return any("paths and the marks disagree" in warning for warning in result.warnings)


def positions(scenario):
    return backtest.hedge(scenario)["ratio"].to_list()


@pytest.mark.slow
def test_a_hedger_with_the_worlds_options_infers_its_level():
    same = {"kind": "risk-minimizing", "name": "same", "model": {"options": {"stressed": 0.1}}}
    result = backtest.run(crisis(strategy=[*kinds("risk-minimizing"), same]))
    informed, believing = result.summary["rmse"]
    assert believing == approx(informed, rel=1e-9)
    assert not disagrees(result)


@pytest.mark.parametrize("h", [1e-5, 1e-7])
def test_jumps_that_cannot_happen_leave_the_spread_delta_alone(h):
    def delta(**options):
        return positions(own(DIFFUSION, "Diffusion", options, strategy=kinds("spread-delta")))

    assert delta(h=h, jumps=[0.05, 0.5]) == approx(delta(h=1e-6, jumps=[]), rel=1e-4)


@pytest.mark.slow
def test_gains_are_martingales_under_random_recovery():
    on_default = {"kind": "vod", "rebalance_on_default": True}
    strategies = [*kinds("unhedged", "risk-minimizing"), on_default]
    result = backtest.run(own(RANDOM_RECOVERY, "Coin", {}, strategy=strategies))
    assert_unbiased(result.summary)
    assert not disagrees(result)
    unhedged = result.summary.filter(strategy="unhedged").row(0, named=True)
    assert unhedged["predicted_rmse"] == approx(unhedged["rmse"], rel=0.05)
    one_default = result.paths.lazy().filter(defaults=1).collect()
    assert sorted(one_default["pool_loss"].unique()) == approx([0.3 / 4, 0.9 / 4])


@pytest.mark.slow
def test_paths_that_pay_other_recoveries_than_the_marks_are_warned_of():
    assert disagrees(backtest.run(own(RANDOM_RECOVERY, "Coin", {"paid": [0.3, 0.7]})))


@pytest.mark.slow
def test_a_tranche_that_no_path_reaches_is_no_disagreement():
    result = backtest.run(crisis(tranche=[{"attach": 0.4, "detach": 0.6, "maturity": 3}]))
    assert not disagrees(result)


def test_a_recovery_above_one_is_refused():
    with pytest.raises(backtest.InputError, match="in draw: a recovery is outside 0 to 1"):
        backtest.run(own(RANDOM_RECOVERY, "Coin", {"paid": [40]}))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("world", "model"),
    [
        ("contagion", {}),
        ("contagion", {"kind": "local-intensity"}),
        ("cir", {}),
        ("common-shock", {}),
        ("gaussian-copula", {"kind": "common-shock"}),
    ],
)
def test_a_hedger_may_assume_another_recovery(world, model):
    def errors(**recovery):
        strategy = {"kind": "vod", "model": model | recovery}
        keys = {"simulation__paths": 20, "simulation__rebalance": 1, "pool__recovery": 0.4}
        return backtest.run(changed(WORLDS[world], strategy=[strategy], **keys)).summary["rmse"]

    usual = errors().to_list()
    assert errors(recovery=0.4).to_list() == approx(usual, rel=1e-6)
    assert errors(recovery=0.4001).to_list() == approx(usual, rel=0.02, abs=1e-4)
    assert errors(recovery="10%").to_list() != approx(usual, rel=1e-3)


@pytest.mark.parametrize("kind", ["contagion", "cir", "common-shock"])
def test_past_defaults_keep_what_they_paid_whatever_a_hedger_assumes(kind):
    """One default at 40% leaves 0.1 of a name's notional, which any further default takes."""
    made = setup(WORLDS[kind], pool__recovery=0.4)
    world = made.world
    size = world.pool.size
    weights = world.pool.weights
    tranche = Tranche(0.0, 0.7 * weights[0], 1.0)
    states = replace(world.today(), credit=CreditStates.by_count(world.pool), pattern=np.array([1]))
    contracts = Contracts((tranche,))
    belief = FixedBelief(made.believed({}, "model", recovery=0.1))
    snapshot = SimpleNamespace(world=world, states=states, contracts=contracts)
    shocks = belief.read(snapshot, SimpleNamespace(maturity=1.0)).shocks
    on_default = shocks.tranche[0 if world.exchangeable else size - 1, 0, 0]
    assert 0 < on_default < 1 / 7


def test_an_assumed_recovery_is_checked():
    with pytest.raises(backtest.InputError, match=r"model\.recovery"):
        backtest.hedge(small(strategy=kinds("vod", model={"recovery": 1.5})))


@pytest.mark.slow
def test_simulate_gives_the_factor_and_the_names_spreads():
    scenario = crisis(simulation__rebalance=1)
    assert backtest.simulate(scenario).name_spreads is None
    market = backtest.simulate(scenario, name_spreads=True)
    in_crisis = -np.expm1(-0.15 * market.times)
    assert market.factor[:, 0].mean(axis=1) == approx(in_crisis, abs=4 * 0.5 / 2000**0.5)
    assert ((market.name_spreads[:-1] == 0).sum(axis=1) == market.defaults[:-1]).all()
    assert market.name_spreads[:, -1] == approx(market.index_spread)


def test_a_group_that_cannot_default_leaves_the_hedge_of_defaults_alone():
    def ratio(*more):
        data = {
            "pool": {"size": 125, "spread": "60bp"},
            "model": {
                "kind": "common-shock",
                "groups": [{"riskiest": 2, "intensity": 0.002}, *more],
            },
            "tranche": [{"attach": 0, "detach": 0.03, "maturity": 5}],
        }
        return positions(changed(data, strategy=kinds("vod")))

    assert ratio({"riskiest": 125, "intensity": 0.0}) == approx(ratio(), rel=1e-5)
