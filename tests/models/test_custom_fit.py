"""A user's model, fitted to quotes. The models are the manual's own, and all quotes are made up."""

import re
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import backtest
from backtest.errors import InputError
from backtest.scenario.document import read
from backtest.scenario.setup import Setup
from backtest.strategies.risk_minimizing import RiskMinimizing

MANUAL = (Path(__file__).parents[2] / "docs" / "extending.md").read_text()
FILES = dict(re.findall(r"```python file=(\S+)\n(.*?)```", MANUAL, re.DOTALL))
BOUNDS = re.findall(r"```text\n(parameters = .*)\n", MANUAL)[0]
CRISIS = {"calm": 0.015, "stressed": 0.12, "crisis_rate": 0.1}
HAWKES = {"intensity": 0.4, "floor": 0.3, "decay": 1.5, "jump": 0.8}
STRIKES = [(0, 5), (5, 10), (10, 20), (20, 30)]


def written(folder, kind, model, rest="", bounds=BOUNDS, spreads=None, pool=""):
    """Write the manual's models and a scenario on 25 names, and return the scenario's path."""
    crisis = FILES["crisis.py"].replace("    start =", f"    {bounds}\n    start =")
    (folder / "crisis.py").write_text(crisis)
    (folder / "hawkes.py").write_text(FILES["hawkes.py"])
    text = f'[pool]\nsize = 25\n{pool}\n[model]\nkind = "{kind}"\n{model}\n'
    for row, (attach, detach) in enumerate(STRIKES):
        text += f'[[tranche]]\nattach = "{attach}%"\ndetach = "{detach}%"\nmaturity = 3\n'
        if spreads is not None:
            text += f'spread = "{1e4 * spreads[row]:.10f}bp"\n'
    (folder / "s.toml").write_text(text + rest)
    return folder / "s.toml"


def options(values):
    return "options = { " + ", ".join(f"{key} = {value}" for key, value in values.items()) + " }"


def setup_of(path):
    return Setup.of(read(path))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "truth"), [("crisis.py:Crisis", CRISIS), ("hawkes.py:Hawkes", HAWKES)]
)
def test_known_parameters_are_recovered_from_their_own_quotes(tmp_path, kind, truth):
    known = setup_of(written(tmp_path, kind, options(truth)))
    spreads = [tranche.coupon for tranche in known.tranches]
    index = known.world.index_spread(known.world.today(), 3.0).item()
    pool = f'spread = {{ 3 = "{1e4 * index:.10f}bp" }}'
    fitted = setup_of(written(tmp_path, kind, "calibrate = true", spreads=spreads, pool=pool))
    assert fitted.fitted_model["options"] == approx(truth, rel=1e-2)
    assert fitted.fit["instrument"][-1] == "index"
    assert fitted.fit["relative_error"].abs().max() < 1e-4


HELD = {"informed": [], "refitting": []}


class Watched(RiskMinimizing):
    """This notes each tranche's least and greatest position over the paths, on each date."""

    def __init__(self, name):
        self.seen_as = name

    def target(self, market):
        positions = super().target(market)
        by_tranche = positions.reshape(len(STRIKES), -1)
        HELD[self.seen_as].append(np.quantile(by_tranche, [0, 1], axis=1))
        return positions


def hedgers(kind, refit, paths):
    return f"""
[[strategy]]
kind = "informed"
[[strategy]]
kind = "refitting"
model = {{ kind = "{kind}" }}
refit = "{refit}"
[simulation]
paths = {paths}
rebalance = "quarterly"
horizon = 2
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "truth", "refit", "paths"),
    [("crisis.py:Crisis", CRISIS, "always", 12), ("hawkes.py:Hawkes", HAWKES, "never", 6)],
)
def test_in_its_own_world_a_refitting_hedger_holds_the_informed_positions(
    tmp_path, kind, truth, refit, paths
):
    HELD.update(informed=[], refitting=[])
    strategies = {name: Watched(name) for name in HELD}
    path = written(tmp_path, kind, options(truth), hedgers(kind, refit, paths))
    result = backtest.run(path, strategies=strategies)
    informed, refitting = (np.concatenate(seen, axis=None) for seen in HELD.values())
    assert len(np.unique(informed.round(6))) > 30
    assert refitting == approx(informed, rel=0.02, abs=2e-4)
    errors = [result.table("paths").filter(strategy=name)["error"].to_numpy() for name in HELD]
    assert errors[1] == approx(errors[0], abs=1e-3)
    assert result.table("refits")["failed"].max() == 0


@pytest.mark.parametrize(
    ("bounds", "model", "complaint"),
    [
        ("", "", "must list the keywords that may change"),
        ('parameters = {"clam": (0, 1)}', "", "'clam', which is no keyword"),
        ('parameters = {"calm": (1, 0)}', "", "two finite numbers, the lower first"),
        (BOUNDS, "options = { calm = 0.5 }", "calm starts at 0.5, .* from 0.001 to 0.05"),
    ],
)
def test_bad_parameters_are_named(tmp_path, bounds, model, complaint):
    path = written(tmp_path, "crisis.py:Crisis", f"calibrate = true\n{model}", bounds=bounds)
    with pytest.raises(InputError, match=complaint):
        setup_of(path)


def test_a_saved_scenario_still_finds_a_hedgers_model(tmp_path):
    kind = "crisis.py:Crisis"
    saved = setup_of(written(tmp_path, kind, "", hedgers(kind, "never", 2))).resolved(
        tmp_path / "a"
    )
    assert saved["strategy"][1]["model"]["kind"] == f"../{kind}"


@pytest.mark.slow
def test_a_book_runs_forward_in_a_fitted_model(tmp_path):
    written(tmp_path, "hawkes.py:Hawkes", "")
    scenario = backtest.load("history-tranches").set({"strategy": [{"kind": "unhedged"}]})
    frame = backtest.forward(
        scenario, worlds=f"{tmp_path}/hawkes.py:Hawkes", paths=50, horizon="1W"
    )
    assert set(frame["world"]) == {"Hawkes"}
    assert (frame["rmse"] > 0).all()


@pytest.mark.slow
def test_the_hawkes_paths_follow_its_law_of_losses(tmp_path):
    rest = '[[strategy]]\nkind = "unhedged"\n[simulation]\npaths = 1000\nrebalance = 1\n'
    summary = backtest.run(written(tmp_path, "hawkes.py:Hawkes", options(HAWKES), rest)).summary
    assert (summary["mean"].abs() < 4 * summary["mean_se"]).all()


@pytest.mark.slow
def test_it_hedges_unequal_names_through_a_default_beside_a_single_name_hedge(tmp_path):
    written(tmp_path, "crisis.py:Crisis", "")
    own = {"kind": "vod", "model": {"kind": f"{tmp_path}/crisis.py:Crisis"}, "refit": "never"}
    period = {"model.start": "2024-10-10", "model.end": "2024-10-22"}

    def errors(*strategies):
        scenario = backtest.load("history").set({"strategy": list(strategies)} | period)
        paths = backtest.run(scenario).table("paths")
        return dict(paths.filter(tranche="0-7%").select("strategy", "error").iter_rows())

    alone = errors({"kind": "unhedged"}, own)
    beside = errors({"kind": "copula-delta", "instruments": "names"}, own)
    assert beside["vod"] == approx(alone["vod"], abs=1e-9)
    assert abs(alone["vod"]) < abs(alone["unhedged"])
