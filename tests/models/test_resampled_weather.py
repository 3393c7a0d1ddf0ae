"""A resampled history with today's volatility, with defaults, and without the noise of prints.

All the quotes are made up, but for the one test on CDX IG.
"""

from datetime import date

import numpy as np
import polars as pl
import pytest
from helpers import changed, kinds, setup, shared
from made_up import weekdays
from pytest import approx

import backtest
from backtest.contracts.instruments import Cds, Contracts, Tranche
from backtest.contracts.pool import CreditStates
from backtest.models.history.local_level import Prints, lasting_moves
from backtest.models.history.volatility import volatilities
from backtest.models.paths import Block, Sampling
from backtest.models.states import States

DAYS = weekdays("2025-04-01", 200)
OLD, NEW = date(2029, 12, 20), date(2030, 12, 20)
LAUNCH = DAYS.index(date(2025, 9, 22))
EQUITY = {"attach": 0, "detach": 0.1, "coupon": 0.05, "maturity": OLD}
LEVELS = {"A": 3000, "B": 900, "C": 200, "D": 100}


def walk(sizes, seed=0):
    return np.exp(np.cumsum(np.random.default_rng(seed).standard_normal(len(DAYS)) * sizes))


def scenario(columns, kind="resampled-history", **keys):
    pl.DataFrame({"Date": DAYS, **columns}).fill_nan(None).write_csv("quotes.csv")
    quotes = {"file": "quotes.csv", "unit": "bp", "series": "held"}
    data = {
        "pool": {"size": 50},
        "model": {"kind": kind, "quotes": quotes, "correlation": 0.3},
        "tranche": [EQUITY],
        "strategy": kinds("unhedged"),
    }
    if kind != "history":
        data["simulation"] = {"horizon": "1M", "paths": 200}
    return changed(data, **keys)


def drawn(world, paths=4000, premium=1.0):
    dates, _ = world.trading_dates(252, np.empty(0), 1 / 12)
    return world.draw(Block(Sampling(risk_premium=premium), 0, paths, dates[-1]), dates)


def test_scaling_cuts_the_breaches_of_cdx_ig_in_its_worst_year():
    quotes = pl.read_csv(shared("market/cdx-on-the-run-2015-2024.csv")).drop_nulls("Mid Spread")
    days = quotes["DATE"].to_numpy().astype(str)
    rolls = [f"{year}-{month}-20" for year in range(2015, 2025) for month in ("03", "09")]
    moves = np.diff(np.log(quotes["Mid Spread"].to_numpy()))
    moves = np.delete(moves, np.searchsorted(days, rolls) - 1)

    def breaches(known):
        past = np.lib.stride_tricks.sliding_window_view(moves / known, 500)[:-1]
        is_passed = moves[500:] > np.quantile(past, 0.99, axis=1) * known[500:]
        return is_passed.sum(), np.convolve(is_passed, np.ones(250)).max()

    assert breaches(np.ones(len(moves))) == approx((26, 14), abs=3)
    assert breaches(volatilities(moves)[:-1]) == approx((22, 5), abs=3)


@pytest.mark.parametrize(("early", "late"), [(0.01, 0.04), (0.04, 0.01)])
def test_paths_start_at_todays_volatility_and_follow_their_own(early, late):
    index = 100 * walk(np.where(np.arange(len(DAYS)) < 120, early, late))
    keys = {"model__scale_volatility": True, "model__block": 1}
    moves = np.diff(drawn(setup(scenario({"Index": index}, **keys)).world).factor[:, 0], axis=0)
    past = pl.Series(np.diff(np.log(index)) ** 2)
    variances = past.ewm_mean(alpha=0.06, adjust=False).to_numpy()
    standardised = np.sqrt(past.to_numpy()[1:] / variances[:-1])[60:]
    # Each of the later moves is there, at today's volatility, and then at the path's own.
    own = np.sqrt(0.94 * variances[-1] + 0.06 * moves[0] ** 2)
    for sizes in (moves[0] / np.sqrt(variances[-1]), moves[1] / own):
        assert np.abs(np.abs(sizes) - standardised[:, None]).min(axis=1).max() < 0.03
    assert moves[0].std() == approx(late, rel=0.3)


def test_an_index_that_never_moves_has_no_volatility_to_scale():
    days = DAYS[:30]
    pl.DataFrame({"Date": days, "A": 100.0, "B": 50.0}).write_csv("names.csv")
    still = scenario({}, pool={"file": "names.csv", "unit": "bp"}, model__quotes=None)
    with pytest.raises(backtest.InputError, match="never moves"):
        setup(still, model__scale_volatility=True)


def test_a_history_that_opens_with_unchanged_quotes_gives_tame_paths():
    index = 100 * walk(0.02 * (np.arange(len(DAYS)) > 25))
    factor = drawn(setup(scenario({"Index": index}, model__scale_volatility=True)).world).factor
    assert factor[-1, 0].std() == approx(0.02 * np.sqrt(21), rel=0.5)


@pytest.mark.parametrize("premium", [1, 3])
def test_names_default_at_the_indexs_intensity_over_the_risk_premium(premium):
    keys = {"model__draw_defaults": True, "simulation__risk_premium": premium, "market__rate": 0}
    index = 600 * walk(0.03)
    draw = drawn(setup(scenario({"Index": index}, **keys)).world, premium=premium)
    hazard = index[-1] * 1e-4 / 0.6 * 365 / 360 * np.exp(draw.factor[:-1, 0]).mean(axis=0)
    expected = 50 * -np.expm1(-hazard / 12 / premium).sum()
    assert len(draw.time) == approx(expected, abs=4 * np.sqrt(expected))
    assert np.mean(draw.time) == approx(1 / 24, rel=0.1)


def test_defaults_pay_for_the_premium_of_a_market_that_stands_still():
    keys = {"model__draw_defaults": True, "simulation__paths": 3000}
    whole = [EQUITY | {"detach": 1}]
    still = scenario({"Index": 600 * walk(1e-6)}, tranche=whole, **keys)
    with_defaults = backtest.run(still)
    mean, error = with_defaults.summary.select("mean", "mean_se").row(0)
    assert abs(mean) < 4 * error < 0.06 / 12 / 5
    assert not [warning for warning in with_defaults.warnings if "no defaults" in warning]


@pytest.mark.slow
def test_a_default_of_a_quoted_name_is_marked_and_explained():
    names = {name: level * walk(0.02, level) for name, level in LEVELS.items()}
    pl.DataFrame({"Date": DAYS, **names}).write_csv("names.csv")
    keys = {"model__draw_defaults": True, "pool": {"file": "names.csv", "unit": "bp"}}
    tranches = [EQUITY | {"detach": 0.3}, EQUITY | {"attach": 0.3, "detach": 1}]
    index = 0.9 * np.mean([*names.values()], axis=0)
    market = scenario({"Index": index}, tranche=tranches, strategy=kinds("copula-delta"), **keys)
    built = setup(market)
    world, maturity = built.world, built.context.horizon
    credit = CreditStates(world.pool, np.array([[False], [True], [True], [True]]))
    after = States(np.zeros(1), world.start, credit, np.zeros(1, int))
    legs = world.value(Contracts((Tranche(0, 1, maturity),), (Cds("index", maturity),)), after).legs
    assert legs.protection[1] == approx(legs.protection[0], rel=0.02)
    assert legs.annuity[1] == approx(legs.annuity[0], rel=0.02)
    counts = np.bincount(drawn(world).name, minlength=4)
    assert counts[0] > counts[1] > counts[2] + counts[3] > 0
    explain = backtest.run(market).table("explain")
    assert explain["defaults"].abs().max() > 0.01
    assert explain["residual"].abs().max() < 1e-9


@pytest.mark.parametrize(("lasting", "noise"), [(0.003, 0.0), (0.003, 0.01), (0.0, 0.01)])
def test_the_filter_finds_the_walk_and_the_slope_behind_sparse_prints(lasting, noise):
    rng = np.random.default_rng(0)
    of_index = 0.02 * rng.standard_normal(6000)
    level = np.append(0, np.cumsum(0.2 * of_index + lasting * rng.standard_normal(6000)))
    periods = np.flatnonzero(rng.random(6001) < 0.3)
    prints = Prints(periods, level[periods] + noise * rng.standard_normal(len(periods)))
    changes = lasting_moves([prints], of_index).changes
    assert changes @ of_index / (of_index @ of_index) == approx(0.2, abs=0.02)
    assert (changes - 0.2 * of_index).std() == approx(lasting, abs=0.0004)


@pytest.mark.slow
def test_noisy_prints_of_a_correlation_that_never_moves_leave_it_still():
    columns = {"Index": 100 * walk(0.02)}
    tranches = [EQUITY | {"detach": 0.03}, EQUITY | {"attach": 0.03}]
    world = setup(scenario(columns, "history", tranche=tranches)).world
    held = setup(scenario(columns, "history", tranche=tranches)).context.tranches
    fair = np.hstack([world.upfronts(held, world.replay.on(row)) for row in range(len(DAYS))])
    rng = np.random.default_rng(0)
    prints = 100 * fair + 0.5 * rng.standard_normal(fair.shape)
    prints[:, 1:-1][rng.random((2, len(DAYS) - 2)) > np.array([[0.5], [0.25]])] = np.nan
    columns |= {"0-3 upfront": prints[0], "3-10 upfront": prints[1]}
    noisy = scenario(columns, tranche=tranches, model__block=1, model__stale_after=30)
    as_printed = drawn(setup(noisy).world).factor[-1, 1:3].std(axis=1)
    built = setup(noisy, model__draw_defaults=True)
    filtered = drawn(built.world).factor[-1, 1:3].std(axis=1)
    assert (filtered < as_printed / 5).all()
    assert any("Noise in tranche prints" in note.text for note in built.context.notes)


def two_series(**keys):
    """The older series has its own moves, and is quoted throughout."""
    old, new = 100 * walk(0.02), 130 * walk(0.02) * walk(0.01, seed=1)
    rows = [
        {"Date": day, "Maturity": maturity, "Index": index[row], "0-10 base corr": correlation}
        for row, day in enumerate(DAYS)
        for maturity, index, correlation in ((OLD, old, 30), (NEW, new, 50))
        if maturity == OLD or row >= LAUNCH
    ]
    pl.DataFrame(rows).write_csv("two.csv")
    tranches = [EQUITY | {"name": "old"}, EQUITY | {"name": "new", "maturity": NEW}]
    quotes = {"file": "two.csv", "unit": "bp"}
    market = scenario({}, tranche=tranches, model__quotes=quotes, model__correlation=None, **keys)
    return market, np.diff(np.log([new, old]))


def test_a_series_launched_lately_has_its_own_moves_and_the_older_ones_before():
    market, (new, old) = two_series(model__draw_defaults=True)
    moves = np.diff(drawn(setup(market).world, 500).factor, axis=0).transpose(1, 0, 2)
    new[:LAUNCH] = old[:LAUNCH]
    known = np.delete([new, old], LAUNCH - 1, axis=1)
    gaps = np.abs(moves[[0, 2]].reshape(2, -1, 1) - known[:, None]).max(axis=0)
    assert gaps.min(axis=0).max() < 5e-4 and gaps.min(axis=1).max() < 5e-4
    assert np.abs(moves[[1, 3]]).max() < 1e-12  # the step between the series' skews is no move


@pytest.mark.slow
def test_a_default_before_a_launch_stays_in_the_older_series():
    events = [{"name": "7", "date": DAYS[20], "recovery": 0.1}]
    market, _ = two_series(model__events=events, model__draw_defaults=True)
    history = changed(market, model__kind="history", model__draw_defaults=None, simulation=None)
    for column in ("par_spread", "upfront"):
        last = backtest.price(history, date="latest")[column].to_numpy()
        assert backtest.price(market)[column].to_numpy() == approx(last, rel=1e-9)
    built = setup(market)
    left = [built.world.today().outstanding(tranche).item() for tranche in built.context.tranches]
    assert left == approx([1 - 0.9 / 50 / 0.1, 1])
    explain = backtest.run(changed(market, strategy=kinds("copula-delta"))).table("explain")
    assert explain["residual"].abs().max() < 1e-6
