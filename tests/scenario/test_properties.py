"""Random valid scenarios in every world."""

import numpy as np
import polars as pl
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import backtest
from backtest.scenario.document import bundled


def pick(*values):
    return st.sampled_from(values)


def table(optional=None, **keys):
    def drawn(values):
        return {k: v if isinstance(v, st.SearchStrategy) else st.just(v) for k, v in values.items()}

    return st.fixed_dictionaries(drawn(keys), optional=drawn(optional or {}))


RATE, RECOVERY = pick(0.0, 1e-5, 0.02, 0.6), pick(0.0, 0.4, 0.95)
MOVING = {"reversion": pick(0.05, 3.0), "volatility": pick(0.0, 0.2, 1.0)}
EQUAL = table(size=pick(1, 2, 7, 30), recovery=RECOVERY)
FOUR = table(
    {"notional": [1, 2.5, 3, 0.7]}, size=4, recovery=RECOVERY | st.just([0.1, 0.4, 0.4, 0.7])
)
GROUP = table(names=pick([1], [1, 2], [2, 3], [1, 2, 3, 4]), intensity=RATE)
WORLDS = {
    "contagion": (
        EQUAL,
        table(
            lambda0=pick(0, 1, 50),
            lambda1=pick(0, 0.1, 5),
            lambda2=pick(0, 5, 60),
            threshold_spread=pick(0, 0.01),
            factor_levels=pick([0.01], [0, 0.01, 0.05]),
            factor_start=0.01,
            factor_jump_rate=pick(0, 5),
        ),
    ),
    "cir": (
        table(size=2, recovery=RECOVERY),
        table(start=RATE, mean=RATE, correlation=pick(-1, 0, 0.5, 1), **MOVING),
    ),
    "common-shock": (
        FOUR,
        table(own_intensity=RATE, groups=st.lists(GROUP, max_size=3))
        | table(own_intensity=RATE, groups=st.lists(GROUP, max_size=2), **MOVING),
    ),
    "gaussian-copula": (
        st.builds(lambda pool, rate: pool | {"hazard": rate}, EQUAL | FOUR, RATE),
        table({"recovery_floor": 0.0}, correlation=pick(0.0, 0.3, 0.99, {"5%": 0.2, "30%": 0.5})),
    ),
    "student-copula": (
        table(size=pick(2, 7), hazard=RATE),
        table(correlation=pick(0.0, 0.5), degrees=pick(1, 5), pricing_paths=500),
    ),
    "history": (
        table(
            file=str(bundled()["history"].with_name("made-up-history.csv")),
            unit="bp",
            recovery=RECOVERY,
        ),
        table(
            {"window": "1M", "events": [{"name": "N02", "date": "2024-06-15", "recovery": 1.0}]},
            start=pick("2024-06-01", "2024-06-14"),
            end="2024-07-20",
            correlation=pick(0.0, 0.6),
        ),
    ),
}
TRANCHE = st.builds(
    lambda ends, rest: {"attach": ends[0], "detach": ends[1]} | rest,
    pick((0, 0.03), (0, 1), (0.1, 0.3), (0.7, 1)),
    table({"coupon": pick(0, 0.05), "side": "buy"}, maturity=pick(0.01, 0.9, 1.3))
    | table(funded=True, maturity=1),
)


@st.composite
def scenarios(draw, world):
    kinds = ["copula-delta", "copula-vod", "regression"]
    if world in ("contagion", "cir", "common-shock"):
        kinds += ["spread-delta", "vod", "risk-minimizing", "two-maturity"]
    terms = {"instruments": "names", "rebalance_on_default": True, "no_trade_band": 0.1}
    tranches = draw(st.lists(TRANCHE, min_size=1, max_size=2))
    strategies = draw(st.lists(table(terms, kind=pick(*kinds)), min_size=1, max_size=3))
    return {
        "market": draw(table(rate=pick(-0.01, 0, 0.1), premium=pick("quarterly", "continuous"))),
        "pool": draw(WORLDS[world][0]),
        "model": {"kind": world} | draw(WORLDS[world][1]),
        "simulation": {"rebalance": draw(pick(1, 5))}
        | ({} if world == "history" else {"paths": 30}),
        "costs": {"index_half_spread": "1bp", "name_half_spread": "2bp"},
        "tranche": [each | {"name": str(n)} for n, each in enumerate(tranches)],
        "strategy": [each | {"name": str(n)} for n, each in enumerate(strategies)],
    }


@pytest.mark.slow
@pytest.mark.parametrize("world", WORLDS)
@settings(max_examples=12, phases=[Phase.generate], suppress_health_check=list(HealthCheck))
@given(data=st.data())
def test_results_are_finite_and_their_causes_sum_to_them(world, data):
    scenario = backtest.Scenario(data.draw(scenarios(world)))
    results = backtest.run(scenario)
    today = (backtest.price(scenario), *backtest.risk(scenario).values())
    for frame in (*today, *map(results.table, results.tables)):
        assert frame.select(pl.all_horizontal(True, pl.col(pl.Float64).is_finite()).all()).item()
    # A story is booked path by path, apart from the accounts behind the causes.
    keys = ["tranche", "strategy", "path"]
    told = results.table("stories").group_by(keys).last().join(results.paths, on=keys)
    causes = told["spread"] + told["default"] + told["carry"] - told["cost_right"]
    assert np.allclose(causes, told["error"], atol=1e-7)
    assert told.select("tranche", "strategy").n_unique() == len(results.summary)
    # The tranche's own gains are the same whoever hedges it, and costs are those of the trades.
    gains = pl.col("tranche_gains")
    apart = told.group_by("tranche", "path").agg(gains.max() - gains.min())
    assert apart["tranche_gains"].max() < 1e-7
    paid = results.table("trades").group_by(keys).agg(paid=pl.col("cost").sum())
    both = told.join(paid, on=keys, how="left").fill_null(0)
    assert np.allclose(both["paid"], both["cost_right"], atol=1e-7)
