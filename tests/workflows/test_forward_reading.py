"""What a user of `forward` writes and reads. All data is made up."""

import polars as pl
import pytest
from helpers import changed
from pytest import approx

import backtest
from backtest.cli import output
from backtest.notes import Note, Topic
from backtest.reports.tables import forward_checks, forward_tables
from backtest.store.folder import Destination
from backtest.strategies.risk_minimizing import RiskMinimizing
from backtest.workflows.forward.asked import ForwardAsked
from backtest.workflows.forward.publishing import manifest_of
from backtest.workflows.forward.running import run_forward

COPULAS = [{"kind": "gaussian-copula", "name": name} for name in ("one", "other")]
EARLY = "2024-04-30"


@pytest.fixture(scope="module")
def forecast():
    scenario = changed("desk", script=[{"time": "3D", "defaults": 1}])
    asked = ForwardAsked(EARLY, "1W", ["script", *COPULAS], paths=500)
    return run_forward(scenario._document, asked)


@pytest.mark.slow
def test_a_script_counts_in_days(forecast):
    assert forecast.worlds[0].setup.spec.script[0].time == approx(3 / 365)
    assert set(forecast.tables["paths"].filter(world="script")["defaults"]) == {1}


@pytest.mark.slow
def test_a_script_beyond_the_horizon_names_the_key_to_change():
    scenario = changed("desk", script=[{"time": "2W", "defaults": 1}])
    with pytest.raises(backtest.InputError, match=r"after 14 days.*longer forward\.horizon"):
        backtest.forward(scenario, EARLY, horizon="1W", worlds=["script"])


@pytest.mark.slow
def test_a_var_on_an_atom_shows_no_noise(forecast, tmp_path):
    manifest = manifest_of(forecast, Destination(tmp_path, False))
    shown = forward_tables.in_money(forecast.tables["forward"].filter(world="one"), manifest)
    assert all(cell and "±" not in cell for cell in shown["VaR 95%"])
    assert all("±" in cell for cell in shown["risk"])


@pytest.mark.slow
def test_a_warning_that_worlds_share_is_given_once(forecast):
    (text,) = [note.text for note in forecast.notes if "Tail figures" in note.text]
    assert text.startswith("In the one and other worlds: ")


def test_empty_figures_go_by_their_headings():
    columns = ["volatility", "still_days", "excess_kurtosis", "clustering", "default_multiple"]
    empty = dict.fromkeys([*columns, "slope_0-3%", "slope_0-3%_se"])
    some = "default_multiple: no name has defaulted; slope_0-3%: it has no quotes"
    rows = [
        empty | {"world": "history", "volatility": 0.4, "why_empty": some},
        empty | {"world": "script", "why_empty": "volatility and 5 more: it is one path"},
    ]
    assert forward_checks.why_empty(pl.DataFrame(rows)) == [
        "Left empty for history: multiple on a default (no name has defaulted); "
        "slope of 0-3% on the index (it has no quotes).",
        "Left empty for script: every figure (it is one path).",
    ]


def test_notes_on_method_are_only_counted(capsys, tmp_path):
    notes = [Note(Topic.METHOD, "How."), Note(Topic.DOUBT, "Unsure."), Note(Topic.METHOD, "Why.")]
    output.warn_in_brief(notes, tmp_path / "report.html")
    assert capsys.readouterr().err == "warning: Unsure.\nThe report has 2 notes on method.\n"


@pytest.mark.slow
def test_spreads_that_stand_still_have_no_slope(forecast):
    row = forecast.tables["realism"].row(by_predicate=pl.col("world") == "one", named=True)
    assert row["still_days"] == 1
    assert row["slope_0-3%"] is row["clustering"] is row["excess_kurtosis"] is None
    assert "only with time and defaults" in row["why_empty"]


def test_the_check_says_why_a_figure_is_missing():
    table = pl.DataFrame({"why_empty": [None, *["rms_ratio needs 10 starts"] * 2]})
    caption = forward_checks.coverage_caption(table)
    assert caption.endswith(". Some figures are left out: the RMS ratio needs 10 starts")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::backtest.BacktestWarning")
def test_a_strategy_that_a_world_cannot_run_is_left_out_and_not_ranked():
    class Undeclared(RiskMinimizing):
        needs_shocks = False

    worlds = ["resampled-history", {"kind": "local-intensity", "spread_volatility": 0}]
    asked = ForwardAsked(EARLY, "3D", worlds, 100, strategies={"mine": Undeclared()})
    forecast = run_forward(changed("desk")._document, asked)
    ran_in = forecast.tables["forward"].filter(strategy="mine")["world"]
    assert ran_in.to_list() == ["local-intensity"]
    assert "mine" not in forecast.tables["model_risk"]["strategy"]
    assert any("mine is left out of the resampled" in note.text for note in forecast.notes)
    assert not any("No tranche is quoted" in note.text for note in forecast.notes)


@pytest.mark.slow
def test_a_chain_on_modelled_marks_says_what_its_jumps_rest_on():
    pl.DataFrame({"Date": ["2024-03-21", "2024-03-22"], "Index": [60, 61]}).write_csv("index.csv")
    data = {
        "market": {"rate": 0.03},
        "pool": {"size": 20},
        "model": {"kind": "history", "correlation": 0.3, "quotes": {"file": "index.csv"}},
        "tranche": [{"attach": 0, "detach": 0.03, "coupon": 0.05, "maturity": 5}],
    }
    world = {"kind": "local-intensity", "spread_volatility": 0}
    forecast = run_forward(changed(data)._document, ForwardAsked(None, "3D", [world], 10))
    assert any("rests on model.correlation" in note.text for note in forecast.notes)
