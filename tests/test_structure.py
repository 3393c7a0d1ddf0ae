"""What keeps the code open to a newcomer."""

import ast
import inspect
from collections import Counter

import numpy as np
from helpers import ROOT, assert_unbiased, kinds, row
from pytest import approx

import backtest
from backtest.abilities import Abilities
from backtest.inputs.values import installed
from backtest.models.paths import Draw, constant_factor
from backtest.models.shocks import Kind, Pattern, Shocks
from backtest.models.states import Valuation
from backtest.models.world import World
from backtest.pricing.curves import Curves
from backtest.pricing.estimates import deaths
from backtest.pricing.legs import Legs
from backtest.scenario.model_schema import ModelKeys
from backtest.scenario.world_kinds import WORLDS, WorldKind
from backtest.scenario.worlds.common import Built


class OneName(World):
    """A single name with a constant hazard, on which every contract is a multiple of its CDS."""

    def __init__(self, conventions, pool, hazard):
        super().__init__(conventions, pool, np.ones((1, 1)))
        self.curve = Curves.flat(np.array([hazard]))

    def draw(self, block, dates):
        times = self.curve.time_to_reach(block.stream(0).standard_exponential((1, block.size)))
        path, time, name = deaths(times, block.horizon)
        factor, then = constant_factor(self.start, len(dates), block.size, len(path))
        return Draw(factor, path, time, name, then, np.ones(block.size))

    def value(self, contracts, states, shocks=False):
        alive = states.alive[0]
        loss = contracts.exposure(type(states.credit).by_count(self.pool))[0][:, 1:] * alive
        unit = Legs.stack(
            *(
                self.curve.legs(self.conventions, c.maturity, states.time, np.ones(1))
                for c in contracts.all
            )
        )
        legs = Legs(loss * unit.protection, alive * unit.annuity)
        gains = loss - legs.upfront(contracts.coupons)
        count = len(contracts.tranches)
        pattern = Pattern.of(
            [Kind.DEFAULT], [(0, each, each) for each in range(len(contracts.cds))]
        )
        rate = self.curve.hazard[0] * alive
        return Valuation(legs, Shocks(rate, gains[None, :count], gains[count:], pattern))


class OneNameKeys(ModelKeys):
    hazard: float


def test_one_registry_entry_adds_a_world_in_which_every_strategy_runs(monkeypatch):
    def build(model, context):
        return Built(OneName(context.conventions, context.names.pool, model.hazard))

    monkeypatch.setitem(
        WORLDS, "one-name", WorldKind(OneNameKeys, build, Abilities(has_shocks=True))
    )
    scenario = backtest.Scenario(
        {
            "pool": {"size": 1},
            "model": {"kind": "one-name", "hazard": 0.3},
            "simulation": {"paths": 500, "rebalance": 4},
            "tranche": [{"attach": 0, "detach": 0.8, "maturity": 2}],
            "strategy": kinds(
                *(each for each in installed("backtest.strategies") if "optimal" not in each)
            ),
        }
    )
    found = backtest.run(scenario, "out").summary
    assert_unbiased(found.filter(found["rmse"] > 1e-6))
    assert row(found, "0-80%", "vod")["rmse"] < 1e-9 < row(found, "0-80%", "unhedged")["rmse"]
    assert backtest.hedge(scenario).filter(strategy="risk-minimizing")["ratio"][0] == approx(1.25)
    assert backtest.risk(scenario)["tranches"]["hedge_notional"][0] == approx(1.25, rel=1e-4)


def test_no_two_classes_share_a_name():
    folders = [ROOT / top for top in ("backtest", "reports", "strategies")]
    files = {file.resolve() for folder in folders for file in folder.rglob("*.py")}
    nodes = (node for file in files for node in ast.walk(ast.parse(file.read_text("utf-8"))))
    names = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert len(names) > 100
    assert [name for name, count in names.items() if count > 1] == []


def test_every_public_method_has_a_docstring():
    for name in backtest.__all__:
        for member in ast.parse(inspect.getsource(getattr(backtest, name))).body[0].body:
            if isinstance(member, ast.FunctionDef) and not member.name.startswith("_"):
                assert ast.get_docstring(member), f"{name}.{member.name}"
