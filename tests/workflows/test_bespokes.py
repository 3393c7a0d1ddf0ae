"""Tranches on portfolios other than the index. All the names are made up."""

import itertools
import warnings
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import tomli_w
from helpers import assert_unbiased, changed, kinds, row, setup, small, summary
from pytest import approx
from scipy.linalg import expm

import backtest
from backtest.contracts.instruments import Contracts
from backtest.contracts.pool import CreditStates
from backtest.models.states import States

MAPPINGS = ("none", "atm", "probability", "tlp")
SKEW = {"2%": 0.12, "10%": 0.3, "25%": 0.5, "40%": 0.65}


def on(portfolio, *strikes, **keys):
    return [
        {"attach": low, "detach": high, "name": f"{portfolio or 'index'} {high:g}", **keys}
        | ({"portfolio": portfolio} if portfolio else {})
        for low, high in itertools.pairwise(strikes)
    ]


def warned(call, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments)
    return " ".join(str(warning.message) for warning in caught)


LEHMAN = {
    "market": {"rate": 0.05},
    "pool": {"size": 125, "spread": "50bp"},
    "portfolio": [{"name": "client", "size": 100, "spread": "100bp"}],
    "model": {"kind": "gaussian-copula", "correlation": {"1%": 0.11, "30%": 0.69}},
    "tranche": on("client", 0.03, 0.07, 0.1, 0.15),
}


@pytest.mark.parametrize(
    ("mapping", "spreads", "strike", "tolerance"),
    [
        ("none", [662.4, 210.5, 83.2], 0.07, 0.01),
        ("atm", [781.8, 250.0, 97.5], 0.0357, 0.01),
        ("probability", [771.0, 235.9, 88.5], 0.0359, 0.03),
        ("tlp", [748.6, 225.6, 80.9], 0.0430, 0.01),
    ],
)
def test_reference_prices(mapping, spreads, strike, tolerance):
    table = backtest.price(changed(LEHMAN, model__mapping=mapping))
    assert 1e4 * table["par_spread"][:3].to_numpy() == approx(spreads, rel=tolerance)
    assert table["equivalent_detach"][0] == approx(strike, rel=tolerance)
    assert table["equivalent_attach"][1] == table["equivalent_detach"][0]
    assert table["base_correlation"][0] == approx(0.09 + 2 * table["equivalent_detach"][0])
    assert table["portfolio"].to_list() == ["client"] * 3 + [None]


def test_the_terminal_shows_the_mapping_and_its_doubts(cli):
    Path("b.toml").write_text(tomli_w.dumps(LEHMAN))
    outcome = cli("price", "b.toml")
    assert "equivalent detach" in outcome.out and "4.30%" in outcome.out
    assert "outside" not in outcome.err
    low = cli("price", "b.toml", "--set", "tranche.1.attach=0.005").err
    assert "takes 0.5% to" in low and "outside the index's quoted strikes of 1% to 30%" in low


def test_mapped_prices_that_allow_arbitrage_are_named():
    steep = changed(LEHMAN, model__correlation={"3%": 0.1, "4%": 0.5}, model__mapping="atm")
    assert "On client, the mapped prices allow arbitrage" in warned(backtest.price, steep)
    flat = changed(LEHMAN, model__correlation={"1%": 0.3, "30%": 0.31})
    assert "arbitrage" not in warned(backtest.price, flat)


HAZARDS = dict(zip("ABCDEFGHIJKL", np.geomspace(0.09, 0.012, 12).tolist(), strict=True))
INDEX, CLIENT = "ABDEGHJK", "BCEFIKL"


def two(hazards=HAZARDS, client=CLIENT, dead="", recoveries=None, **keys):
    """An index and a client's portfolio, which share three names."""

    def pool(members):
        live = [name for name in members if name not in dead]
        table = {"names": list(members), "hazard": [hazards[name] for name in live]}
        table["recovery"] = [(recoveries or {}).get(name, 0.4) for name in live]
        return table | {"defaulted": [{"name": n, "recovery": 0.4} for n in members if n in dead]}

    data = {
        "market": {"rate": 0.03},
        "pool": pool(INDEX),
        "portfolio": [pool(client) | {"name": "client"}],
        "model": {"kind": "gaussian-copula", "correlation": SKEW},
        "tranche": on("client", 0.1, 0.25, coupon=0.05, maturity=3),
        "simulation": {"paths": 30, "rebalance": 2},
        "strategy": kinds("copula-delta"),
    }
    return changed(data, **keys)


def value(scenario):
    """To a buyer of protection on the first tranche."""
    built = setup(scenario)
    return built.world.opening_legs(built.tranches).upfront(0.05)[0, 0]


def cds_value(scenario, reference, coupon):
    world = setup(scenario).world
    place = reference if reference == "index" else world.pool.names.index(reference)
    legs = world.value(Contracts(cds=(backtest.Cds(place, 3.0),)), world.today()).legs
    return legs.upfront(coupon).item(), legs.par_spread.item()


@pytest.mark.slow
@pytest.mark.parametrize("mapping", MAPPINGS)
def test_hedges_are_those_of_bumping_and_mapping_again(mapping):
    def ratio(reference, move):
        ends = [
            two({n: move(n, h, sign) for n, h in HAZARDS.items()}, model__mapping=mapping)
            for sign in (1, -1)
        ]
        coupon = cds_value(two(), reference, 0.0)[1]
        up, down = (cds_value(end, reference, coupon)[0] for end in ends)
        return (value(ends[0]) - value(ends[1])) / (up - down)

    hedged = two(model__mapping=mapping)
    by_index = ratio("index", lambda _, hazard, sign: hazard * (1 + 1e-5 * sign))
    assert backtest.hedge(hedged)["ratio"].item() == approx(by_index, rel=1e-4)
    both = changed(hedged, strategy__instruments=["names", "index-names"])
    ratios = dict(backtest.hedge(both).select("reference", "ratio").rows())
    risks = backtest.risk(hedged)["names"]
    for name in "ABC":  # in the index alone, in both, and in the bespoke alone
        bumped = ratio(
            name, lambda other, hazard, sign, name=name: hazard + 1e-6 * sign * (other == name)
        )
        assert ratios[name] == approx(bumped, rel=1e-4, abs=1e-7)
        assert risks.filter(name=name)["hedge_notional"].item() == approx(
            bumped, rel=1e-4, abs=1e-7
        )
    assert (abs(ratios["A"]) > 1e-3) == (mapping != "none")
    own = backtest.hedge(changed(hedged, strategy__instruments="names"))
    assert sorted(own["reference"]) == sorted(CLIENT)


@pytest.mark.slow
@pytest.mark.parametrize("mapping", MAPPINGS)
def test_risks_are_those_of_bumping_and_mapping_again(mapping):
    stress = [{"name": "wide", "spread_factor": 1.0, "correlation_shift": 0.05, "defaults": ["B"]}]
    tables = backtest.risk(two(model__mapping=mapping, stress=stress))
    now = value(two(model__mapping=mapping))
    assert tables["tranches"]["value"].item() == approx(-now, abs=1e-12)

    def at(skew, **keys):
        return value(two(model__mapping=mapping, model__correlation=skew, **keys))

    for (
        name
    ) in "ABC":  # the index's skew stays at its contracts' strikes, as it does in a seasoned pool
        jump = tables["names"].filter(name=name)["jump_to_default"].item()
        assert jump == approx(now - at(SKEW, dead=name), abs=1e-9)
    shifted = {strike: level + 0.05 for strike, level in SKEW.items()}
    assert tables["stress"]["pnl"].item() == approx(now - at(shifted, dead="B"), abs=1e-8)
    ends = [at({k: level + bump for k, level in SKEW.items()}) for bump in (1e-4, -1e-4)]
    delta = tables["tranches"]["correlation_delta"].item()
    assert delta == approx(-0.01 * (ends[0] - ends[1]) / 2e-4, rel=1e-3)
    assert tables["strikes"]["correlation_delta"].sum() == approx(delta, rel=1e-3)

    # The listed index tranches cancel a bump to any one quoted correlation.
    ladder = on("", 0, 0.02, 0.1, 0.25, 0.4, coupon=0.05, maturity=3)
    held = [*on("client", 0.1, 0.25, coupon=0.05, maturity=3), *ladder]
    hedge = backtest.risk(two(model__mapping=mapping, tranche=held))["strikes"]["hedge_notional"]
    for strike, level in SKEW.items():
        values = []
        for bump in (1e-4, -1e-4):
            built = setup(
                two(
                    model__mapping=mapping,
                    tranche=held,
                    model__correlation=SKEW | {strike: level + bump},
                )
            )
            values.append(built.world.opening_legs(built.tranches).upfront(0.05)[:, 0])
        gains = (values[0] - values[1]) / 2e-4
        assert hedge.to_numpy() @ gains[1:] == approx(gains[0], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("mapping", MAPPINGS)
def test_recovery_risk_is_that_of_bumping_with_spreads_held(mapping):
    def market(bump, name=""):
        recoveries = {n: 0.27 + 0.0137 * k + bump * (n == name) for k, n in enumerate(HAZARDS)}
        data = two(recoveries=recoveries, model__mapping=mapping).to_dict()
        for table in (data["pool"], data["portfolio"][0]):
            table["spread"] = table.pop("hazard")
        return backtest.Scenario(data)

    risks = backtest.risk(market(0))["names"]
    for name in "ABC":
        bumped = -0.01 * (value(market(2e-3, name)) - value(market(-2e-3, name))) / 4e-3
        assert risks.filter(name=name)["recovery_delta"].item() == approx(
            bumped, rel=0.05, abs=3e-6
        )


GROUPS = [{"riskiest": 4, "intensity": 0.005}, {"riskiest": 8, "intensity": 0.004}]
SHOCKS = {"kind": "common-shock", "groups": GROUPS}


@pytest.mark.slow
@pytest.mark.parametrize("mapping", MAPPINGS)
@pytest.mark.parametrize(
    "model", [{"kind": "gaussian-copula", "correlation": SKEW}, SHOCKS], ids=["copula", "shocks"]
)
def test_the_indexs_own_names_give_its_prices_and_errors(model, mapping):
    strikes = (0, 0.1, 0.25)
    tranches = on("", *strikes, maturity=2) + on("client", *strikes, maturity=2)
    hedges = [
        *kinds("unhedged", "copula-delta", "copula-vod"),
        {"kind": "copula-delta", "name": "names", "instruments": "names"},
    ]
    same = two(client=INDEX, model=model | {"mapping": mapping}, tranche=tranches, strategy=hedges)
    spreads = backtest.price(same)["par_spread"].to_numpy()
    assert spreads[2:4] == approx(spreads[:2], abs=1e-12)
    errors = backtest.run(same).paths.sort("tranche", "strategy", "path")["error"].to_numpy()
    assert np.abs(errors).max() > 0.1
    assert errors[: len(errors) // 2] == approx(errors[len(errors) // 2 :], abs=1e-9)


def test_a_portfolio_changes_nothing_of_the_index():
    for model in ({"kind": "gaussian-copula", "correlation": SKEW}, SHOCKS):
        both = two(model=model, tranche=on("", 0, 0.1, 0.25), strategy__instruments="names")
        alone = changed(both, portfolio=None)
        for command, column in ((backtest.price, "par_spread"), (backtest.hedge, "ratio")):
            assert command(both)[column].to_numpy() == approx(command(alone)[column], abs=1e-9)


def test_a_hedger_has_a_mapping_of_its_own():
    ratios = {m: backtest.hedge(two(model__mapping=m))["ratio"].item() for m in ("atm", "tlp")}
    assert abs(ratios["atm"] - ratios["tlp"]) > 0.01
    assert backtest.hedge(two(strategy__mapping="atm"))["ratio"].item() == approx(ratios["atm"])


@pytest.mark.slow
def test_bespoke_gains_are_martingales_in_common_shocks():
    model = SHOCKS | {"volatility": 0.1}
    held = [*on("client", 0, 0.1, 0.25, maturity=2), *on("", 0, 0.1, maturity=2)]
    hedges = [*kinds("unhedged", "risk-minimizing"), {"kind": "vod", "instruments": "names"}]
    book = [{"name": "mixed", "holds": {"client 0.1": 1, "index 0.1": -1}}]
    keys = {"simulation__paths": 3000, "simulation__horizon": 1.5, "book": book}
    results = backtest.run(two(model=model, tranche=held, strategy=hedges, **keys))
    assert_unbiased(results.summary)
    errors = {
        name: rows["error"].to_numpy()
        for (name,), rows in results.paths.group_by("tranche", maintain_order=True)
    }
    assert errors["mixed"] == approx(errors["client 0.1"] - errors["index 0.1"], abs=1e-12)


def test_common_shocks_agree_with_the_chain_of_all_states():
    groups = [
        {"names": ["A", "B", "C"], "intensity": 0.01},
        {"names": ["B", "D", "E"], "intensity": 0.02},
    ]
    own = np.array([0.05, 0.04, 0.03, 0.06, 0.02])
    data = {
        "pool": {"names": ["A", "B", "D"]},
        "portfolio": [{"name": "client", "names": ["B", "C", "E"], "notional": [1, 2, 1]}],
        "model": {
            "kind": "common-shock",
            "groups": groups,
            "own_intensity": own[[0, 1, 3, 2, 4]].tolist(),
        },
        "tranche": on("client", 0.1, 0.35, funded=True, maturity=4),
    }
    shocks = [(1 << name, rate) for name, rate in enumerate(own)] + [
        (0b00111, 0.01),
        (0b11010, 0.02),
    ]
    generator = np.zeros((32, 32))
    for dead, (hit, rate) in itertools.product(range(32), shocks):
        generator[dead, dead | hit] += rate
        generator[dead, dead] -= rate
    is_dead = (np.arange(32)[:, None] >> np.arange(5)) & 1
    lost = np.clip(is_dead @ (0.6 * np.array([0, 0.25, 0.5, 0, 0.25])) - 0.1, 0, 0.25) / 0.25
    assert backtest.price(backtest.Scenario(data))["price"][0] == approx(
        1 - expm(4 * generator)[0] @ lost, abs=1e-12
    )
    built = setup(data)
    alive = np.ascontiguousarray(is_dead.T[[0, 1, 3, 2, 4]] == 0)
    states = States(
        np.ones(1), np.ones((1, 32)), CreditStates(built.world.pool, alive), np.arange(32)
    )
    protection = built.world.value(Contracts(built.tranches), states).legs.protection[0]
    assert protection == approx(expm(3 * generator) @ lost - lost, abs=1e-12)


def test_the_index_hedges_less_as_the_overlap_falls_and_own_names_do_not():
    errors = []
    for shared in (10, 5, 0):
        names = [str(n) for n in range(11 - shared, 21 - shared)]
        data = {
            "pool": {"size": 10, "hazard": 0.04},
            "portfolio": [{"name": "client", "names": names, "hazard": 0.04}],
            "model": {"kind": "common-shock", "groups": [{"riskiest": 10, "intensity": 0.002}]},
            "tranche": on("client", 0, 0.15, maturity=2),
            "simulation": {"paths": 1500, "rebalance": 4},
            "strategy": [
                {"kind": "risk-minimizing", "name": n, "instruments": n} for n in ("index", "names")
            ],
        }
        errors.append(summary(data).select("rmse", "rmse_se").to_numpy())
    (index, names), (index_se, names_se) = np.transpose(errors, (2, 1, 0))
    assert (np.diff(index) > 3 * np.hypot(index_se[1:], index_se[:-1])).all()
    assert np.ptp(names) < 4 * np.sqrt(2) * names_se.max()
    assert index[0] == approx(names[0], rel=0.02)


DAYS = [day for n in range(30) if (day := date(2024, 1, 8) + timedelta(n)).weekday() < 5]


def history(moves, **keys):
    """`moves(name, step)` multiplies a name's first spread."""
    for file, members in (("index.csv", INDEX), ("client.csv", CLIENT)):
        spreads = {
            n: [6000 * HAZARDS[n] * moves(n, step) for step in range(len(DAYS))] for n in members
        }
        pl.DataFrame({"Date": DAYS, **spreads}).write_csv(file)
    skews = {
        f"0-{k} base corr": [level + 0.1 * s for s in range(len(DAYS))]
        for k, level in ((5, 15), (15, 30), (30, 50))
    }
    pl.DataFrame({"Date": DAYS, **skews}).write_csv("skew.csv")
    data = {
        "pool": {"file": "index.csv", "unit": "bp"},
        "portfolio": [{"name": "client", "file": "client.csv", "unit": "bp"}],
        "model": {"kind": "history", "quotes": {"file": "skew.csv"}},
        "tranche": on("client", 0.1, 0.25, coupon=0.05),
        "strategy": kinds("unhedged", "copula-delta"),
    }
    return changed(data, **keys)


def explained(scenario):
    table = backtest.run(scenario).table("explain").filter(strategy="unhedged")
    totals = table.select(pl.exclude("path", "tranche", "strategy", "time", "date")).sum()
    assert table["residual"].abs().max() < 1e-9
    return totals.row(0, named=True)


@pytest.mark.slow
def test_the_explain_parts_the_index_from_the_basis():
    together = explained(history(lambda _, step: 1 + step / 100))
    # A mean spread weighs names by their annuities, so it moves not quite in proportion to them.
    assert together["index_move"] < -0.02
    assert abs(together["portfolio_basis"] / together["index_move"]) < 0.01
    assert together["correlation"] != 0
    apart = explained(history(lambda name, step: 1 + (name not in INDEX) * step / 100))
    assert apart["portfolio_basis"] < -0.01
    assert (
        abs(apart["index_move"]) < 1e-9
        and abs(apart["dispersion"] / apart["portfolio_basis"]) < 0.05
    )


@pytest.mark.slow
def test_equal_names_that_move_together_leave_no_dispersion():
    """Their annuities are equal, so their mean spread moves just as each of them does."""

    def moves(name, step):
        return 1 if name in INDEX else 0.04 / HAZARDS[name] * (1 + step / 100)

    apart = explained(history(moves))
    assert apart["portfolio_basis"] < -0.01
    assert abs(apart["dispersion"]) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("dead", ["B", "C", "BC"])
def test_the_explain_parts_defaults_inside_the_index_from_those_outside(dead):
    events = [{"name": name, "date": DAYS[9], "recovery": 0.4} for name in dead]
    parts = explained(history(lambda *_: 1, model__events=events))
    assert (parts["defaults"] < -0.05, parts["outside_defaults"] < -0.05) == (
        "B" in dead,
        "C" in dead,
    )


@pytest.mark.slow
def test_on_history_the_indexs_own_names_give_its_pnl_with_every_hedge():
    rng = np.random.default_rng(0)
    walks = {name: np.exp(np.cumsum(rng.normal(0, 0.03, len(DAYS)))) for name in HAZARDS}
    hedges = kinds("copula-delta", "adjusted-delta", "regression", instruments="names")
    hedges += kinds("risk-minimizing", model={"kind": "common-shock"}, refit="never")
    scenario = history(
        lambda name, step: walks[name][step],
        portfolio=[
            {"name": "client", "names": list(INDEX)},
            {"name": "other", "file": "client.csv", "unit": "bp"},
        ],
        tranche=on("", 0.05, 0.15) + on("client", 0.05, 0.15) + on("other", 0.05, 0.15),
        model__events=[{"name": "B", "date": DAYS[12], "recovery": 0.1}],
        costs__name_half_spread=1e-4,
        strategy=hedges,
    )
    index, client, other = backtest.run(scenario).dates["mean"].to_numpy().reshape(3, -1)
    assert client == approx(index, abs=1e-8)
    assert np.abs(other - index).max() > 0.01


@pytest.mark.slow
def test_a_blotter_may_trade_a_bespoke():
    fixed = history(
        lambda _, step: 1 + step / 50, book=[{"name": "desk", "holds": {"client 0.25": 1}}]
    )
    Path("trades.csv").write_text(f"Date,Contract,Side,Notional\n{DAYS[0]},client 0.25,Sell,1")
    traded = changed(fixed, book=[{"name": "desk", "trades": "trades.csv"}])
    assert summary(traded)["mean"].to_numpy() == approx(summary(fixed)["mean"], abs=1e-12)
    assert backtest.price(traded, date="latest")["equivalent_detach"][0] > 0


@pytest.mark.slow
def test_the_verdict_says_what_the_index_cannot_reach(cli):
    outcome = cli("run", "bespoke", "--set", "tranche.7=", "--out", "out")
    table = backtest.Results("out").summary
    index, unhedged = (row(table, "client equity", name)["rmse"] for name in ("index", "unhedged"))
    assert f"index alone, index, leaves {(index / unhedged) ** 2:.0%}" in " ".join(
        outcome.out.split()
    )


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"portfolio__hazard": 0.05}, "B has two different curves, in pool and in portfolio.1."),
        ({"portfolio__recovery": 0.3}, "B has two different recoveries"),
        ({"portfolio__hazard": None}, "portfolio.1.: C has no curve"),
        ({"portfolio__hazard": [0.1, 0.2]}, r"portfolio.1.\.hazard lists 2 values"),
        ({"tranche__portfolio": "cleint"}, "no ..portfolio.. is named 'cleint'"),
        ({"model__mapping": "tpl"}, "model.mapping"),
        ({"strategy__mapping": "atm", "strategy__correlation": 0.3}, "mapping does not apply"),
        (
            {"model": small().to_dict()["model"]},
            "take one are common-shock, gaussian-copula, student-copula, history",
        ),
        ({"strategy": kinds("vod", model={"kind": "contagion"})}, "cannot hold two portfolios"),
        (
            {
                "portfolio": [
                    {
                        "name": "client",
                        "names": ["A", "B"],
                        "defaulted": [{"name": "A", "recovery": 0}],
                    }
                ]
            },
            "lists A, which is alive",
        ),
    ],
)
def test_refusals(keys, cause):
    with pytest.raises(backtest.InputError, match=cause):
        backtest.hedge(two(**keys))


def test_two_files_that_disagree_on_a_name_are_refused():
    scenario = history(lambda *_: 1)
    pl.read_csv("client.csv").with_columns(pl.col("E") + 1).write_csv("client.csv")
    with pytest.raises(
        backtest.InputError, match=r"E has two different quote.*index.csv.*client.csv"
    ):
        backtest.price(scenario)


@pytest.mark.parametrize(
    "model",
    [{"method": "large-pool"}, {"kind": "student-copula", "degrees": 5, "pricing_paths": 2000}],
)
def test_other_methods_price_the_index_and_the_bespoke_is_mapped(model):
    tranches = on("", 0, 0.1) + on("client", 0, 0.1)
    scenario = two(model={"kind": "gaussian-copula", "correlation": 0.3} | model, tranche=tranches)
    table = backtest.price(scenario)
    assert table["par_spread"][1] == approx(setup(scenario).tranches[1].coupon)
    assert table.select(pl.selectors.float().is_nan().any()).sum_horizontal().item() == 0
    assert summary(scenario)["rmse"].min() > 0
