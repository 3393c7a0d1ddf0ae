"""A book goes forward from a date with the hedges that it holds. The desk's data is made up."""

import datetime
import shutil

import polars as pl
import pytest
from helpers import ROOT
from typer.testing import CliRunner

import backtest
from backtest.cli.main import app
from backtest.scenario.document import read

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::backtest.BacktestWarning")]

DATE = datetime.date(2024, 7, 16)
CHAIN = {"kind": "local-intensity"}
RECORDED = {"name": "as-traded", "kind": "recorded", "trades": "made-up-blotter.csv"}


@pytest.fixture
def folder(tmp_path):
    for name in ("desk.toml", "made-up-tranches.csv", "made-up-blotter.csv"):
        shutil.copy(ROOT / "scenarios" / name, tmp_path)
    return tmp_path


def desk(folder, *strategies):
    scenario = backtest.load(folder / "desk.toml")
    return scenario.set({"strategy": list(strategies)}) if strategies else scenario


def by_strategy(frame, column):
    return dict(frame.select("strategy", column).rows())


def test_no_hedge_gains_before_costs_where_gains_are_martingales(folder):
    table = backtest.forward(desk(folder), DATE, worlds=[CHAIN], paths=4000)
    assert table.columns[:3] == ["world", "tranche", "strategy"]
    assert set(table["tranche"]) == {"desk"}
    assert len(table) == 4
    assert ((table["mean"] + table["cost"]).abs() < 4 * table["mean_se"]).all()


def test_each_hedge_pays_only_for_its_change_from_what_is_held(folder):
    sheet = backtest.morning(desk(folder), DATE)["positions"]
    (held,) = sheet.filter(contract="index")["notional"]
    rare = {"kind": "copula-delta", "rebalance": "yearly"}
    scenario = desk(
        folder,
        RECORDED,
        {"kind": "unhedged"},
        rare | {"name": "late", "lag": 1},
        rare | {"name": "other", "maturities": 3, "scale": 0},
    )
    table = backtest.forward(scenario, DATE, horizon="2D", worlds=[CHAIN], paths=500)
    cost = by_strategy(table, "cost")
    traded = by_strategy(table.with_columns(pl.col("turnover") * pl.col("notional")), "turnover")
    assert cost["as-traded"] == cost["late"] == 0
    assert traded["unhedged"] == pytest.approx(abs(held))
    # Closing costs a quarter of a basis point on an annuity of a little under five years.
    assert 4 < cost["unhedged"] * table["notional"][0] / abs(held) / 0.25e-4 < 4.8
    assert cost["other"] == pytest.approx(cost["unhedged"])
    risk = by_strategy(table, "rmse")
    assert risk["late"] == pytest.approx(risk["as-traded"])


def test_a_strategy_that_looks_back_hedges_from_the_first_day(folder):
    scenario = desk(folder, {"kind": "regression"})
    table = backtest.forward(scenario, DATE, horizon="3D", worlds=[CHAIN], paths=200)
    assert table["strategy"].to_list() == ["regression", "unhedged"]
    assert by_strategy(table, "fallbacks")["regression"] == 0
    assert by_strategy(table, "turnover")["regression"] > 0


def test_data_after_the_date_changes_nothing(folder):
    def run():
        scenario = desk(folder, RECORDED, {"kind": "regression"})
        worlds = ["resampled-history", CHAIN]
        return backtest.forward(scenario, DATE, horizon="1W", worlds=worlds, paths=100)

    whole = run()
    quotes = folder / "made-up-tranches.csv"
    lines = quotes.read_text().splitlines()
    known = [line for line in lines if not line[:1].isdigit() or line[:10] <= str(DATE)]
    assert len(known) < len(lines)
    quotes.write_text("\n".join(known))
    assert run().equals(whole)


def test_the_command_prints_money_and_its_page_can_be_drawn_again(folder):
    out = folder / "out"
    words = ["forward", str(folder / "desk.toml"), "--horizon", "1W", "--out", str(out)]
    words += ["--world", "resampled-history", "--set", "forward.paths=100"]
    result = CliRunner().invoke(app, words, catch_exceptions=False)
    assert "as-traded (keep what I hold)" in result.stdout
    assert "in EUR" in result.stdout
    least = pl.read_csv(out / "forward.csv").sort("ranked_rmse")["strategy"][0]
    assert f"least bad is {least}" in result.stdout
    page = (out / "report.html").read_bytes()
    (out / "report.html").unlink()
    CliRunner().invoke(app, ["report", str(out)], catch_exceptions=False)
    assert (out / "report.html").read_bytes() == page


@pytest.mark.parametrize(("tenor", "years"), [("10D", 10 / 365), ("1W", 7 / 365), ("3M", 0.25)])
def test_days_and_weeks_are_tenors(tenor, years):
    assert read("desk", {"forward.horizon": tenor}).spec.forward.horizon == years


@pytest.mark.parametrize(
    ("scenario", "asked", "cause"),
    [
        ("desk", {"horizon": "soon"}, "not a tenor"),
        ("desk", {"worlds": [CHAIN, CHAIN]}, "two are named"),
        ("desk", {"worlds": [{"name": "mine"}]}, "needs a kind"),
        ("best-hedge", {}, "needs dated quotes"),
    ],
)
def test_bad_input_names_its_cause(scenario, asked, cause):
    with pytest.raises(backtest.InputError, match=cause):
        backtest.forward(scenario, **asked)
