"""Groups whose defaults recover less."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import WORLDS, assert_unbiased, changed, kinds, setup, summary
from pytest import approx

import backtest
from backtest.contracts.instruments import Cds, Contracts
from backtest.contracts.pool import CreditStates

GROUPS = [
    {"riskiest": 3, "intensity": 0.03, "recovery": 0.25},
    {"riskiest": 6, "intensity": 0.03, "recovery": 0.0},
]
SLICES = [(0, 0.1), (0.1, 0.35), (0.35, 0.6), (0.6, 1)]
POOR = changed(
    WORLDS["common-shock"],
    model={"kind": "common-shock", "groups": GROUPS},
    market__rate=0.03,
    tranche=[{"attach": low, "detach": high, "maturity": 2} for low, high in SLICES],
)


def test_each_name_still_reprices_on_a_sloping_curve():
    rows = "".join(f"N{n},{500 + 40 * n},{620 + 50 * n}\n" for n in range(6))
    Path("names.csv").write_text("Name,1Y,2Y\n" + rows)
    data = POOR.to_dict() | {"pool": {"file": "names.csv", "unit": "bp"}}
    world = setup(data).world
    for tenor, first, step in ((1.0, 500, 40), (2.0, 620, 50)):
        spreads = 1e4 * world.name_spreads(world.today(), tenor)[:, 0]
        assert spreads == approx(first + step * np.arange(6), abs=1e-3)


def test_the_top_tranche_has_a_price_and_the_slices_sum_to_the_index():
    built = setup(POOR)
    contracts = Contracts(built.tranches, (Cds("index", 2.0),))
    legs = built.world.value(contracts, built.world.today()).legs
    widths = np.diff(SLICES)[:, 0]
    assert legs.par_spread[3, 0] > 0.02
    assert widths @ legs.protection[:4] == approx(legs.protection[4], rel=1e-3)
    assert widths @ legs.annuity[:4] == approx(legs.annuity[4], rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("moves", [{}, {"model.groups.volatility": 0.2}])
def test_paths_pay_what_the_marks_expect(moves):
    strategy = kinds("unhedged") + kinds("risk-minimizing", instruments="names")
    simulation = {"paths": 20_000, "rebalance": 1}
    assert_unbiased(summary(POOR, strategy=strategy, simulation=simulation, **moves))


def test_a_groups_shock_is_what_revaluing_gives():
    built = setup(POOR)
    world = built.world
    contracts = Contracts(built.tranches, (Cds("index", 2.0, 0.05), Cds(0, 2.0, 0.05)))
    today = world.today()
    found = world.value(contracts, today, shocks=True)
    for place, group in enumerate(GROUPS):
        alive = np.arange(6)[:, None] >= group["riskiest"]
        credit = CreditStates(world.pool, alive, (0.4 - group["recovery"]) * ~alive)
        after = world.value(contracts, replace(today, credit=credit)).legs.upfront(
            contracts.coupons
        )
        gain = after + contracts.exposure(credit)[0] - found.legs.upfront(contracts.coupons)
        assert found.shocks.gains(range(6))[6 + place] == approx(gain, abs=1e-9)


def test_calibration_finds_the_recovery():
    source = changed(POOR, model__groups=[GROUPS[1] | {"recovery": 0.15}])
    spreads = backtest.price(source)["par_spread"]
    quotes = [t | {"spread": s} for t, s in zip(POOR.to_dict()["tranche"], spreads, strict=False)]
    groups = [{"riskiest": 6, "recovery": "fit"}]
    model = {"kind": "common-shock", "calibrate": True, "groups": groups}
    fitted, _ = backtest.calibrate(changed(POOR, tranche=quotes, model=model))
    assert fitted.to_dict()["model"]["groups"][0]["recovery"] == approx(0.15, abs=0.01)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model.groups.1.recovery": 0.5}, r"groups\[1\].recovery: 50% is above the 40% that 1"),
        ({"model.groups.2.intensity": 0.045}, "the groups of 6 take"),
    ],
)
def test_an_impossible_recovery_is_refused_with_the_name(keys, message):
    with pytest.raises(backtest.InputError, match=message):
        backtest.price(changed(POOR, **keys))
