"""Worlds that are fitted to a date of a made-up history."""

from dataclasses import replace
from datetime import date

import numpy as np
import pytest
import untidy
from pytest import approx
from untidy import NEW, OLD, SPRING, Contract, Default, Trade

import backtest
from backtest.contracts.instruments import Contracts, Tranche
from backtest.contracts.pool import CreditStates
from backtest.scenario.dated_worlds import world_on
from backtest.scenario.document import Document
from backtest.workflows.morning.opening import open_morning
from backtest.workflows.morning.sheet import Asked

pytestmark = pytest.mark.slow
EQUITY = (0.0, 0.03)


def history(holders=(OLD,), last=date.max):
    """Return a book in two series, a default that the `holders` bear, and a date after both."""
    market = untidy.draw(4, untidy.IG, defaults=0, quoted_share=1.0)
    days = market.days
    late = next(day for day in days if day > market.launches[NEW])
    blotter = (
        Trade(days[0], Contract(OLD, EQUITY), -2e6, 0.01, 0.4),
        Trade(days[0], Contract(OLD), 9e6, 0.01, -0.02),
        Trade(late, Contract(NEW, EQUITY), -1e6, 0.01, 0.4),
        Trade(late, Contract(SPRING), 3e6, 0.01, -0.02),
    )
    defaults = [Default("1", days[12], days[15], 0.4, holders)] if holders else []
    quoted = frozenset(quote for quote in market.quoted if quote[0] <= last)
    market = replace(market, defaults=defaults, blotter=blotter, quoted=quoted)
    file = untidy.write_csv(market)
    data = untidy.scenario(market, file, ["unhedged", "copula-delta"]).to_dict()
    return data, days[-3]


def fitted(data, day, **keys):
    morning = open_morning(Document(data), Asked(date=day))
    simulation = {"paths": 50, "horizon": 0.1}
    return world_on(morning.setup, morning.as_of, morning.book, keys, simulation), morning


@pytest.mark.parametrize("holders", [(), (OLD,)])
@pytest.mark.parametrize(
    ("keys", "within"),
    [
        ({"kind": "resampled-history"}, 1e-9),
        ({"kind": "gaussian-copula"}, 1e-6),
        ({"kind": "local-intensity", "factor_levels": [0.005]}, 0.0025),
        ({"kind": "common-shock"}, 0.0025),
    ],
)
def test_a_world_meets_the_marks_of_all_that_is_held(keys, within, holders):
    world, morning = fitted(*history(holders), **keys)
    marks = morning.world
    for contract in morning.held:
        alone = (
            Contracts((contract,)) if isinstance(contract, Tranche) else Contracts((), (contract,))
        )
        mark = marks.value(alone, marks.today()).legs.upfront(alone.coupons).item()
        row = world.misfit.filter(contract=world.marks.label(contract))
        assert row["market"].item() == approx(mark, abs=1e-12)
        assert row["model"].item() == approx(mark, abs=within)
        assert world.restated(contract).coupon == approx(0.01)
    assert len(morning.held) == 4


def test_a_world_that_misses_says_so():
    world, _ = fitted(*history(), kind="contagion", factor_levels=[0.005], fit_threshold=False)
    worst = max(world.misfit["gap"], key=abs)
    assert any(f"by {worst:+.2%} of its notional" in note.text for note in world.notes)


def test_an_older_series_moves_onto_the_survivors():
    world, morning = fitted(*history(), kind="gaussian-copula")
    old, new = sorted(
        (one for one in morning.held if isinstance(one, Tranche)), key=lambda one: one.maturity
    )
    pool = world.setup.world.pool
    assert pool.size == 124
    assert (world.restated(new).detach, world.units(new)) == approx((0.03, 1))
    assert world.units(old) == approx((0.03 - 0.0048) / 0.03)
    further = CreditStates.by_count(pool).loss[:8]
    lost = world.units(old) * world.restated(old).loss(further)
    assert lost == approx(np.minimum(0.0048 * np.arange(8), 0.0252) / 0.03)
    assert any("124 survivors" in note.text for note in world.notes)


def test_one_series_stays_seasoned():
    data, _ = history()
    world, _ = fitted(data, untidy.draw(4, untidy.IG).days[20], kind="gaussian-copula")
    assert world.setup.world.pool.past_loss == approx(0.0048)
    assert world.setup.tranches[0].detach == 0.03


def test_later_data_changes_nothing():
    data, day = history()
    whole = backtest.calibrate(backtest.Scenario(data), date=day, world="local-intensity")
    cut, _ = history(last=day)
    known = backtest.calibrate(backtest.Scenario(cut), world="local-intensity")
    assert whole[0].to_dict() == known[0].to_dict()
    assert whole[1].equals(known[1])


@pytest.mark.parametrize("kind", ["gaussian-copula", "common-shock", "script"])
def test_the_written_scenario_runs_without_the_files(kind, tmp_path):
    data, day = history()
    data["script"] = [{"time": 0.05, "defaults": 1}]
    scenario, misfit = backtest.calibrate(backtest.Scenario(data), date=day, world=kind)
    for file in tmp_path.glob("*.csv"):
        file.unlink()
    changes = {"simulation.horizon": 0.06} | ({} if kind == "script" else {"simulation.paths": 20})
    summary = backtest.run(scenario.set(changes)).summary.filter(tranche="desk")
    assert summary["strategy"].to_list() == ["unhedged", "copula-delta"]
    assert misfit.columns == ["contract", "market", "model", "gap"]


def test_a_run_on_history_leaves_the_script_to_forward():
    data, _ = history()
    data["script"] = [{"time": 0.05, "defaults": 1}]
    assert any(
        "`backtest forward`" in text for text in backtest.run(backtest.Scenario(data)).warnings
    )


def test_calibrating_a_history_needs_a_world():
    with pytest.raises(backtest.InputError, match="--world local-intensity"):
        backtest.calibrate(backtest.Scenario(history()[0]))
