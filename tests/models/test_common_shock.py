import numpy as np
import polars as pl
import pytest
from helpers import SCENARIOS, assert_unbiased, changed, kinds, row, setup, shared, summary
from pytest import approx
from scipy.linalg import expm

import backtest
from backtest.contracts.instruments import Contracts
from backtest.models.paths import Block, Sampling

OVERLAPPING = {(4, 5): 0.006, (2, 3, 4): 0.008, (1, 2): 0.012}
NESTED = {(1, 2): 0.02, (1, 2, 3, 4): 0.01, (1, 2, 3, 4, 5): 0.005}
OWN = [0.05, 0.04, 0.03, 0.02, 0.01]
UNEQUAL = {"pool__notional": [1, 2, 3, 2, 2], "pool__recovery": [0.4, 0.2, 0.5, 0.0, 0.3]}


def five(groups=OVERLAPPING, **keys):
    listed = [{"names": list(names), "intensity": rate} for names, rate in groups.items()]
    hedges = [
        {"kind": "risk-minimizing", "name": f"{d} names", "instruments": "names", "riskiest": d}
        for d in range(1, 6)
    ]
    data = {
        "market": {"premium": "continuous"},
        "pool": {"size": 5},
        "model": {"kind": "common-shock", "own_intensity": OWN, "groups": listed},
        "simulation": {"paths": 3000, "seed": 1, "rebalance": "quarterly"},
        "tranche": [{"attach": 0.1, "detach": 0.3}],
        "strategy": [*kinds("unhedged"), *hedges],
    }
    return changed(data, **keys)


def full_chain(groups):
    """The generator on all 32 default patterns, who is dead in each, and each shock's pattern."""
    shocks = {1 << name: rate for name, rate in enumerate(OWN)}
    shocks |= {sum(1 << (name - 1) for name in names): rate for names, rate in groups.items()}
    generator = np.zeros((32, 32))
    for state in range(32):
        for shock, rate in shocks.items():
            generator[state, state | shock] += rate
            generator[state, state] -= rate
    return generator, (np.arange(32)[:, None] >> np.arange(5)) & 1, list(shocks)


def test_reference_prices_and_ratios():
    assert 1e4 * backtest.price(five())["par_spread"][0] == approx(515.48, abs=0.005)
    held = backtest.hedge(five())
    three, every = (held.filter(strategy=f"{d} names") for d in (3, 5))
    assert (1e4 * every["spread"]).to_list() == approx([372, 360, 228, 204, 96], abs=0.005)
    assert three["ratio"].to_list() == approx([0.4385, 0.5800, 0.6111], abs=5e-5)
    assert every["ratio"].to_list() == approx([0.4511, 0.5149, 0.5033, 0.5771, 0.6212], abs=5e-5)


@pytest.mark.slow
def test_reference_errors_which_never_rise_as_names_are_added():
    keys = {"simulation__rebalance": "monthly", "simulation__rebalance_on_default": True}
    found = summary(five(simulation__paths=30_000, **keys))
    for strategy, figure in (("unhedged", 0.3774), ("3 names", 0.2039), ("5 names", 0.0844)):
        each = row(found, "10-30%", strategy)
        assert each["predicted_rmse"] == approx(figure, rel=0.01)
        assert abs(each["rmse"] - figure) < 4 * each["rmse_se"]
    assert found["predicted_rmse"].is_sorted(descending=True)
    assert_unbiased(found)


def test_five_names_from_a_file():
    found = backtest.hedge(SCENARIOS / "common-shock-five.toml").filter(strategy="all names")
    assert found["ratio"].equals(backtest.hedge(five()).filter(strategy="5 names")["ratio"])


@pytest.mark.parametrize("groups", [OVERLAPPING, NESTED, {}], ids=["overlapping", "nested", "none"])
@pytest.mark.parametrize("keys", [{}, UNEQUAL], ids=["equal", "unequal"])
def test_values_and_jumps_equal_the_full_chain(groups, keys):
    tranches = [{"attach": low, "detach": high} for low, high in ((0.1, 0.3), (0.3, 1))]
    made, (generator, dead, shocks) = (
        setup(five(groups, tranche=tranches, **keys)),
        full_chain(groups),
    )
    pool, world = made.world.pool, made.world
    found = world.value(Contracts(made.tranches), world.today(), shocks=True)
    lost, recovered = dead @ pool.losses, dead @ (pool.weights * pool.recoveries)
    both = expm(5 * np.block([[generator, np.eye(32)], [np.zeros((32, 64))]]))
    for place, tranche in enumerate(made.tranches):
        annuity = both[:32, 32:] @ tranche.outstanding(lost, recovered)
        worth = both[:32, :32] @ tranche.loss(lost) - tranche.coupon * annuity
        assert found.legs.annuity[place, 0] == approx(annuity[0], abs=1e-5)
        assert worth[0] == approx(0, abs=1e-6)
        jumps = found.shocks.tranche[: len(shocks), place, 0]
        assert jumps == approx(worth[shocks] - worth[0], abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("importance", [False, True])
@pytest.mark.parametrize("keys", [{}, {"model__volatility": 0.3}], ids=["fixed", "moving"])
def test_simulated_losses_match_the_recursion(keys, importance):
    world, paths = setup(five(NESTED, **keys)).world, 10_000
    drawn = world.draw(Block(Sampling(1, 1.0, importance), 0, paths, 5.0), np.zeros(1))
    counts, (generator, dead, _) = np.bincount(drawn.path, minlength=paths), full_chain(NESTED)
    chances = world.loss_distribution(5.0)[1]
    assert chances == approx(np.bincount(dead.sum(axis=1), expm(5 * generator)[0]), abs=1e-9)
    for count, chance in enumerate(chances):
        hits = drawn.weight * (counts == count)
        assert abs(hits.mean() - chance) < 4 * hits.std() / 100


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [{}, {"model__volatility": 0.3}, {"model__volatility": 0.3, "model__correlation": 0.9}],
    ids=["fixed", "independent", "correlated"],
)
def test_every_strategy_is_unbiased(keys):
    every = kinds("spread-delta", "vod", "risk-minimizing", "two-maturity", instruments="names")
    every += [*kinds("unhedged", "regression"), {"kind": "risk-minimizing", "name": "index"}]
    market = {"rate": 0.04}
    assert_unbiased(summary(five(NESTED, strategy=every, market=market, **UNEQUAL, **keys)))


@pytest.mark.slow
def test_marks_under_correlated_factors_are_martingales():
    """So a gain has no mean at a horizon, and tells nothing of the gain after it."""
    data = {
        "market": {"rate": 0.05},
        "pool": {"size": 8, "spread": 0.05},
        "model": {"kind": "common-shock", "volatility": 0.5, "correlation": 0.9},
        "simulation": {"paths": 20_000, "rebalance": 1},
        "tranche": [
            {"attach": low, "detach": high, "maturity": 3} for low, high in ((0, 0.1), (0.2, 0.4))
        ],
        "strategy": kinds("unhedged"),
    }
    early = backtest.run(changed(data, simulation__horizon=1))
    assert_unbiased(early.summary)
    assert early.summary["predicted_rmse"].count() == 2
    before = early.paths["error"].to_numpy().reshape(2, -1)
    after = backtest.run(changed(data)).paths["error"].to_numpy().reshape(2, -1) - before
    for product in (after, after * before, after * (before < 0)):
        assert (np.abs(product.mean(axis=1)) < 4 * product.std(axis=1) / 20_000**0.5).all()


def test_copula_strategies_hedge_with_name_deltas():
    hedges = [*kinds("unhedged"), *kinds("copula-delta", "copula-vod", instruments="names")]
    found = summary(five(strategy=hedges, simulation__paths=500))
    assert_unbiased(found)
    assert found["rmse"][1:].max() < 0.6 * found["rmse"][0]


def test_with_no_groups_it_is_kazemis_world():
    model = {"kind": "common-shock", "own_intensity": 0.03, "mean": 0.03, "volatility": 0.17}
    alone = changed("cir", model__correlation=0)
    ratios = [
        backtest.hedge(each)["ratio"].to_list() for each in (alone, changed(alone, model=model))
    ]
    assert ratios[1] == approx(ratios[0], abs=1e-7)
    with pytest.warns(
        backtest.BacktestWarning, match="calibration takes the factors as independent"
    ):
        found = backtest.price(changed("cir", model=model | {"correlation": 0.8}))
    assert abs(found["price"][0] - 0.59108) < 4 * found["price_se"][0]


def test_a_dead_name_leaves_the_hedge_and_settles_once():
    script = [{"time": 1.1, "defaults": ["1", "2"]}]
    hedge = kinds("risk-minimizing", instruments="names")
    results = backtest.run(five(script=script, simulation={}, strategy=hedge))
    dead = results.table("trades").filter(pl.col("reference").is_in(["1", "2"]))
    assert dead["time"].max() < 1.1
    held = dead.group_by("reference").agg(pl.col("position").last())["position"].sum()
    # With flat curves a CDS is worth nothing until it pays, so the other steps are premium alone.
    *others, paid = np.sort(np.abs(np.diff(results.table("stories")["hedge_gains"])))
    assert paid == approx(0.6 * held, abs=1e-3)
    assert max(others) < 0.002


@pytest.mark.slow
def test_calibration_fits_and_lists_the_names_that_it_breaks():
    made = setup("common-shock", model__exact_curves=30)
    assert made.fit["relative_error"].abs().max() < 0.0503
    assert made.world.intensities.own.hazard.min() >= 0
    market = made.context.names.spreads(made.context.conventions, 5.0)
    missed = made.world.name_spreads(made.world.today(), 5.0)[:, 0] - market
    listed = made.built.tables["mispriced"].filter(tenor=5)
    broken = np.flatnonzero(np.abs(missed) > 1e-6)
    assert broken.min() >= 30
    assert listed.filter(pl.col("error") > 1e-6)["error"].to_list() == approx(
        missed[broken], abs=1e-7
    )


@pytest.mark.slow
def test_cdx_9_is_fitted_better_than_in_the_paper():
    source = shared("scenarios/common-shock-cdx9.toml")
    fitted, fit = backtest.calibrate(source)
    assert fit["relative_error"].abs().max() < 0.0503
    assert_unbiased(summary(fitted, simulation__paths=200, simulation__rebalance=1)[:2])


def test_searching_the_sizes_finds_the_group_behind_the_quotes():
    pool = {"size": 12, "spread": np.linspace(0.03, 0.01, 12).tolist()}
    tranches = [{"attach": n / 10, "detach": (n + 1) / 10} for n in range(5)]
    model = {"kind": "common-shock", "groups": [{"riskiest": 8, "intensity": 0.01}]}
    truth = five(pool=pool, tranche=tranches, model=model)
    quotes = backtest.price(truth)["par_spread"]
    quoted = [each | {"spread": quote} for each, quote in zip(tranches, quotes, strict=False)]
    model |= {"groups": [{"riskiest": 6}], "calibrate": True, "search_sizes": True}
    (group,) = backtest.calibrate(changed(truth, tranche=quoted, model=model))[0].to_dict()[
        "model"
    ]["groups"]
    assert (group["riskiest"], *group["intensity"]) == approx((8, 0.01), rel=1e-3)


def test_unreachable_quotes_are_named():
    pool, model = {"size": 5, "spread": "50bp"}, {"kind": "common-shock", "calibrate": True}
    model["groups"] = [{"riskiest": 5}]
    notes = setup(five(pool=pool, model=model, tranche__spread="900bp")).notes
    assert "cannot reach every quote: its best fit misses 10-30% by -" in notes[-1].text
