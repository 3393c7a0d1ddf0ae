"""What a user reads of one history: its evidence, walking forward, and resampling it.

All the quotes are made up.
"""

import os
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from helpers import changed, kinds, python, row, setup, summary
from pytest import approx
from scipy import stats

import backtest
from backtest.models.paths import Block, Sampling
from backtest.models.states import States

DAYS = [day for n in range(175) if (day := date(2024, 3, 21) + timedelta(n)).weekday() < 5]
EQUITY = {"attach": 0, "detach": 0.1, "coupon": 0.05, "maturity": date(2029, 6, 20)}


def walks(seed=0):
    """The logarithms of four names' spreads, of the index's basis, and a correlation."""
    shocks = np.random.default_rng(seed).standard_normal((6, len(DAYS)))
    shocks[:4] = 0.7 * shocks[:4] + 0.7 * shocks[0]
    shocks[5] -= 0.5 * shocks[0]
    return np.cumsum(shocks * np.array([[0.02], [0.03], [0.02], [0.04], [0.005], [0.003]]), axis=1)


def market(logs=None, days=DAYS, **keys):
    logs = walks() if logs is None else logs
    names = np.array([[300], [200], [150], [100]]) * np.exp(logs[:4])
    pl.DataFrame({"Date": days, **dict(zip("ABCD", names, strict=True))}).write_csv("names.csv")
    quotes = {"Index": names.mean(axis=0) * np.exp(logs[4]), "0-10 base corr": 30 + 100 * logs[5]}
    pl.DataFrame({"Date": days, **quotes}).write_csv("quotes.csv")
    data = {
        "pool": {"file": "names.csv", "unit": "bp"},
        "model": {
            "kind": "history",
            "quotes": {"file": "quotes.csv", "unit": "bp", "series": "held"},
        },
        "tranche": [EQUITY],
        "strategy": [
            *kinds("unhedged", "copula-delta"),
            {"kind": "copula-delta", "name": "half", "scale": 0.5},
        ],
    }
    return changed(data, **keys)


@pytest.mark.slow
def test_the_evidence_table_and_what_is_said_of_it(cli, saved):
    outcome = cli("run", saved(market()), "--out", "out")
    results = backtest.Results("out")
    evidence = results.table("evidence")
    assert evidence.columns[2:] == [
        *("periods", "daily_pnl_rms", "low_95", "high_95", "best_set"),
        *("hedge_slope", "hedge_slope_se", "spearman", "ks", "pla_zone", "noise_share"),
    ]
    pnl = np.diff(results.dates["mean"].to_numpy().reshape(3, -1))
    summary = results.summary
    rms = np.sqrt(np.mean(pnl**2, axis=1))
    gaps = results.dates["date"].unique().sort().diff().dt.total_days()
    assert summary["marked_pnl_rms"].to_numpy() == approx(rms)
    assert summary["residual_volatility"].to_numpy() == approx(rms / rms[0])
    lengths = summary.select("period_days", "longest_period_days", "modelled_share").row(0)
    assert lengths == approx((gaps.median(), gaps.max(), 0))
    assert evidence["daily_pnl_rms"].to_numpy() == approx(np.sqrt(np.mean(pnl**2, axis=1)))
    assert evidence.select(pl.col("daily_pnl_rms").is_between("low_95", "high_95").all()).item()
    assert evidence["best_set"].to_list() == [False, True, False]
    assert (results.table("pairs")["high_95"] < 0).all()
    none, whole, half = evidence.iter_rows(named=True)
    assert half["hedge_slope"] == approx(2 * whole["hedge_slope"], rel=1e-9)
    assert whole["hedge_slope"] == approx(1, abs=0.25)
    assert (none["hedge_slope"], none["pla_zone"], half["pla_zone"]) == (None, None, "red")

    # The explain has the carry too: the tranche's alone under `unhedged`.
    explain = results.table("explain").select(pl.col("pnl") - pl.col("carry")).to_numpy()
    actual, hedged, _ = explain.reshape(3, -1)[:, 1:]
    assert whole["spearman"] == approx(stats.spearmanr(actual, actual - hedged).statistic)
    assert whole["ks"] == approx(stats.ks_2samp(actual, actual - hedged, method="asymp").statistic)
    said = " ".join(outcome.out.split())
    assert "copula-delta leaves the least risk" in said and "the gap is beyond noise" in said
    assert "PLA zone" in said and "in the best set" in Path("out/report.html").read_text()


@pytest.mark.slow
def test_too_few_periods_name_no_winner(cli, saved):
    outcome = cli("run", saved(market(model__end=DAYS[20])), "--out", "out")
    assert "20 periods between real quotes are too few" in " ".join(outcome.out.split())
    assert "least risk" not in outcome.out
    assert backtest.Results("out").table("evidence")["best_set"].count() == 0


@pytest.mark.slow
def test_a_hedge_that_is_too_small_is_said_to_be(cli, saved):
    outcome = cli("run", saved(market(strategy__2=None)), "--out", "out")
    assert "hedge was too small" in " ".join(outcome.out.split())


GRID = {"strategy.scale": [0.5, 0.8, 1.0, 1.3]}
HEDGE = {"strategy": kinds("copula-delta"), "costs__index_half_spread": "2bp"}


@pytest.mark.slow
def test_walking_forward_by_hand():
    logs = walks()
    logs[5] = np.cumsum(
        np.where(np.arange(len(DAYS)) < 25, 0.5, -0.5) * np.diff(logs[0], prepend=0)
    )
    scenario = market(logs, **HEDGE)
    table = backtest.sweep(scenario, GRID, "out", walk_forward="1M")
    runs = [backtest.run(scenario.set({"strategy.scale": s})) for s in GRID["strategy.scale"]]
    so_far = np.array([run.dates["mean"] for run in runs])
    pnl = np.diff(so_far)
    last = None
    for period in table.iter_rows(named=True):
        start, end = DAYS.index(period["start"]), DAYS.index(period["end"])
        choice = int(np.square(pnl[:, :start]).sum(axis=1).argmin())
        assert period["strategy.scale"] == GRID["strategy.scale"][choice]
        cost = 0.0
        if last is not None:
            trades = [
                runs[c].table("trades").filter(date=DAYS[start]).row(0, named=True)
                for c in (last, choice)
            ]
            cost = (
                abs(trades[0]["position"] - trades[1]["position"])
                * trades[0]["cost"]
                / abs(trades[0]["bought"])
            )
        assert period["switch_cost"] == approx(cost, abs=1e-12)
        assert period["pnl"] == approx(so_far[choice, end] - so_far[choice, start] - cost)
        last = choice
    assert table["switch_cost"].sum() > 0
    whole = pl.read_parquet("out/walk_forward_summary.parquet").row(0, named=True)
    scored = np.sqrt(np.mean(pnl[:, DAYS.index(whole["start"]) :] ** 2, axis=1))
    assert whole["hindsight_daily_pnl_rms"] == approx(scored.min())
    assert whole["hindsight_strategy.scale"] == GRID["strategy.scale"][scored.argmin()]


def later_changed(first):
    logs = walks()
    logs[:, first:] += 3 * walks(seed=5)[:, : len(DAYS) - first]
    return logs


@pytest.mark.slow
def test_later_data_changes_no_earlier_choice():
    one, other = (
        backtest.sweep(market(logs, **HEDGE), GRID, walk_forward="1M")
        for logs in (walks(), later_changed(70))
    )
    known = pl.col("start") < DAYS[70]
    assert one.filter(known)["strategy.scale"].equals(other.filter(known)["strategy.scale"])
    assert not one["pnl"].equals(other["pnl"])


@pytest.mark.slow
def test_the_command_shows_the_walk_beside_hindsight(cli, saved):
    words = ("sweep", saved(market(**HEDGE)), "--vary", "strategy.scale=0.5,1", "--walk-forward")
    assert "best cell in hindsight" in cli(*words, "2M").out
    assert "choose a shorter tenor" in cli(*words, "1Y", "--out", "other").err
    assert "needs one history" in cli("sweep", "sweep-cost", "--walk-forward", "1Y").err


RESAMPLED = {"model__kind": "resampled-history", "simulation": {"paths": 100, "horizon": 0.1}}


def test_a_resampled_history_starts_from_the_last_date():
    events = [{"name": "D", "date": DAYS[30], "recovery": 0.7}]
    last = backtest.price(market(model__events=events), date="latest")
    first = backtest.price(market(model__events=events, **RESAMPLED))
    assert first["date"].to_list() == [DAYS[-1]] * 2
    assert first["par_spread"].to_numpy() == approx(last["par_spread"], rel=1e-9)
    hedges = backtest.hedge(market(model__events=events, **RESAMPLED))["ratio"]
    assert hedges.to_numpy() == approx(
        backtest.hedge(market(model__events=events), date="latest")["ratio"], rel=1e-6
    )


def test_resampled_paths_have_the_historys_volatilities_and_correlations():
    logs = walks()
    world = setup(market(logs, model__block=3, **RESAMPLED)).world
    block = Block(Sampling(), 0, 400, 5.0)
    dates, _ = world.trading_dates(252, np.empty(0), 0.1)
    factor = world.draw(block, dates).factor
    seen = []
    for on_date in factor:
        state = States(np.zeros(1), on_date, world.today().credit, np.zeros(400, int))
        spreads = np.vstack([world.name_spreads(state, 5.0), world.index_spread(state, 5.0)])
        seen.append(np.vstack([np.log(spreads), on_date[1]]))
    changes = np.diff(seen, axis=0)
    index = np.log(np.array([300, 200, 150, 100]) @ np.exp(logs[:4])) + logs[4]
    history = np.diff([*logs[:4], index, logs[5]])
    by_path = np.einsum("dip,djp->ijp", changes, changes) / len(changes)
    gap = by_path.mean(axis=2) - history @ history.T / history.shape[1]
    assert (np.abs(gap) < 4 * by_path.std(axis=2) / np.sqrt(400)).all()


def test_a_roll_is_in_no_resampled_path():
    days = [day for n in range(60) if (day := date(2024, 8, 20) + timedelta(n)).weekday() < 5]
    level = 60 + 30 * (np.array(days) >= date(2024, 9, 20)) + 0.3 * (np.arange(len(days)) % 2)
    pl.DataFrame({"Date": days, "Index 5Y": level}).write_csv("index.csv")
    scenario = market(
        pool={"size": 50},
        model__quotes={"file": "index.csv", "unit": "bp"},
        model__correlation=0.3,
        **RESAMPLED,
    )
    spreads = backtest.simulate(scenario).index_spread
    assert spreads[0] == approx(level[-1] * 1e-4, rel=0.01)
    assert 0.002 < np.abs(np.diff(np.log(spreads), axis=0)).max() < 0.01


@pytest.mark.slow
def test_a_resampled_run_with_books_costs_and_bespokes_on_any_threads(cli, saved):
    scenario = market(
        portfolio=[{"name": "client", "names": ["A", "C"]}],
        tranche=[EQUITY, EQUITY | {"portfolio": "client", "name": "own"}],
        book=[{"name": "both", "holds": {"0-10%": 1, "own": -1}}],
        costs__index_half_spread="1bp",
        strategy=[*kinds("unhedged", "copula-delta"), {"kind": "regression", "window": 10}],
        **RESAMPLED,
    ).set({"simulation.paths": 300})
    outcome = cli("run", saved(scenario), "--out", "two")
    assert (
        "draw no defaults" in outcome.err
        and "draw no defaults" in Path("two/report.html").read_text()
    )
    results = backtest.Results("two")
    assert (
        row(results.summary, "0-10%", "copula-delta")["rmse"]
        < row(results.summary, "0-10%", "unhedged")["rmse"] / 2
    )
    assert results.table("explain")["residual"].abs().max() < 1e-6
    environment = os.environ | {"NUMBA_NUM_THREADS": "1"}
    python("-m", "backtest", "run", saved(scenario), "--out", "one", env=environment)
    assert backtest.Results("one").paths.equals(results.paths)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"simulation__horizon": None}, "horizon is missing"),
        ({"model__window": 0.1}, "window does not apply"),
        ({"simulation__risk_premium": 2}, "draws no defaults"),
        ({"model__end": DAYS[5]}, "needs over 10 dates"),
    ],
)
def test_what_a_resampled_history_refuses(keys, cause):
    with pytest.raises(backtest.InputError, match=cause):
        summary(market(**RESAMPLED), **keys)


@pytest.mark.slow
@pytest.mark.parametrize("example", ["itraxx-2008", "contagion-high"])
def test_a_chain_shows_its_spread_volatility_and_fits_its_quotes(example):
    keys = {
        "simulation": {"paths": 4000, "rebalance": 52, "horizon": 1},
        "strategy": kinds("unhedged"),
    }
    data = changed(example, **keys).to_dict()
    data["model"] = {k: v for k, v in data["model"].items() if not k.startswith("factor")}
    data["model"]["spread_volatility"] = 0.6
    scenario = backtest.Scenario(data)
    if data["model"].get("calibrate"):
        scenario, fit = backtest.calibrate(scenario)
        assert fit["relative_error"].abs().max() < 0.01
    paths = backtest.simulate(scenario)
    is_calm = (np.diff(paths.defaults, axis=0) == 0) & (paths.index_spread[1:] > 0)
    moves = np.log(paths.index_spread[1:][is_calm] / paths.index_spread[:-1][is_calm])
    years = (np.diff(paths.times)[:, None] * is_calm).sum()
    assert np.sqrt(moves @ moves / years) == approx(0.6, rel=0.1)


def with_volatility(volatility, logs=None, kind="local-intensity"):
    model = {"kind": kind} | ({} if volatility is None else {"spread_volatility": volatility})
    hedges = kinds("risk-minimizing", "vod", "spread-delta", model=model, rebalance="monthly")
    return market(logs, strategy=hedges)


@pytest.mark.parametrize("kind", ["local-intensity", "contagion"])
def test_a_hedger_that_knows_spreads_move_goes_towards_their_delta(kind):
    still = backtest.hedge(with_volatility(None, kind=kind))["ratio"]
    assert still[0] == approx(still[1])
    best, on_default, delta = backtest.hedge(with_volatility(0.8, kind=kind))["ratio"]
    assert 0.001 < (best - on_default) / (delta - on_default) < 1


@pytest.mark.slow
def test_trailing_volatility_is_the_realised_one_and_looks_back_only():
    def hedge(volatility, logs, day):
        return backtest.hedge(with_volatility(volatility, logs), date=DAYS[day])

    market()
    index = pl.read_csv("quotes.csv")["Index"].log().diff().to_numpy()[1:61]
    realised = np.sqrt(index @ index / ((DAYS[60] - DAYS[0]).days / 365))
    trailing = hedge("trailing", walks(), 60)["ratio"]
    assert trailing.to_numpy() == approx(hedge(realised, walks(), 60)["ratio"], rel=1e-3)
    assert trailing.equals(hedge("trailing", later_changed(61), 60)["ratio"])
    early = hedge("trailing", walks(), 5)
    assert early["fallback"].all() and early["ratio"][0] == approx(early["ratio"][1], rel=1e-4)
    with pytest.raises(backtest.InputError, match="needs a history"):
        backtest.hedge(changed("cir", strategy=with_volatility("trailing").to_dict()["strategy"]))
