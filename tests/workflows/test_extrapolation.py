"""Base correlation below the first quoted strike. All the data here is made up."""

from pathlib import Path

import numpy as np
import pytest
from helpers import changed, kinds, setup
from pytest import approx

import backtest
from backtest import InputError
from backtest.pricing.copula.skew import Skew

SKEW = {"4%": 0.2, "8%": 0.3, "20%": 0.5}  # the line is 0.1 + 2.5 × the strike
THIN = {"attach": 0.01, "detach": 0.02, "coupon": "5%"}
BESPOKE = {"attach": 0, "detach": 0.03, "coupon": "5%", "portfolio": "client"}
INDEX = {
    "pool": {"size": 50, "spread": "60bp"},
    "model": {"kind": "gaussian-copula", "correlation": SKEW, "extrapolation": "linear"},
    "tranche": [THIN],
    "strategy": kinds("copula-delta"),
}
CLIENT = INDEX | {
    "portfolio": [{"name": "client", "size": 40, "spread": "120bp"}],
    "tranche": [BESPOKE],
}


def upfront(scenario, **keys):
    return backtest.price(changed(scenario, **keys))["upfront"][0]


def shifted(shift):
    return {strike: correlation + shift for strike, correlation in SKEW.items()}


@pytest.mark.parametrize(
    ("correlations", "wanted"),
    [((0.2, 0.3), [0.125, 0.175]), ((0.1, 0.3), [0, 0.05]), ((0.9, 0.7), [0.999, 0.95])],
)
def test_the_line_is_kept_within_bounds_and_leaves_the_rest_alone(correlations, wanted):
    skew = Skew((0.04, 0.08), correlations)
    strikes = np.array([0.01, 0.03, 0.04, 0.06, 0.5])
    linear = skew.at(strikes, "linear")
    assert linear[:2] == approx(wanted)
    assert (linear[2:] == skew.at(strikes)[2:]).all()
    assert skew.as_skews.extrapolated("linear").at(strikes[:, None])[:, 0] == approx(linear)


def test_a_thin_tranche_is_priced_as_if_the_line_were_quoted():
    quoted = {"1%": 0.125, "2%": 0.15} | SKEW
    assert upfront(INDEX) == approx(
        upfront(INDEX, model__correlation=quoted, model__extrapolation="flat")
    )
    assert backtest.price(changed(INDEX))["base_correlation"][0] == approx(0.15)


def test_a_bespoke_takes_the_lines_correlation_at_its_equivalent_strike():
    row = backtest.price(changed(CLIENT)).row(0, named=True)
    assert row["equivalent_detach"] < 0.04
    assert row["base_correlation"] == approx(0.1 + 2.5 * row["equivalent_detach"])
    assert row["upfront"] == approx(upfront(CLIENT, model__correlation=row["base_correlation"]))


@pytest.mark.parametrize("scenario", [INDEX, CLIENT], ids=["index", "bespoke"])
def test_risks_agree_with_bumping(scenario):
    stress = [{"name": "down", "correlation_shift": -0.15}]  # which takes the line below zero
    tables = backtest.risk(changed(scenario, stress=stress))
    up, down = (upfront(scenario, model__correlation=shifted(bump)) for bump in (1e-3, -1e-3))
    assert tables["tranches"]["correlation_delta"].item() == approx(5 * (down - up), rel=1e-3)
    stressed = upfront(scenario, model__correlation=shifted(-0.15))
    assert tables["stress"]["pnl"].item() == approx(upfront(scenario) - stressed)
    up, down = (upfront(scenario, pool__spread=0.006 + bump) for bump in (1e-6, -1e-6))
    of_index = tables["names"].filter(~tables["names"]["name"].str.starts_with("client"))
    assert of_index["spread_delta"].sum() == approx(50 * (down - up), rel=2e-3)
    ratio = backtest.hedge(changed(scenario))["notional"].sum()
    assert abs(ratio) == approx(abs(tables["tranches"]["hedge_notional"].item()), rel=1e-5)


@pytest.mark.parametrize("kind", ["copula-delta", "copula-vod", "adjusted-delta"])
def test_a_hedger_has_the_worlds_rule_unless_it_has_its_own(kind):
    def ratio(world, **keys):
        scenario = changed(CLIENT, model__extrapolation=world, strategy=kinds(kind, **keys))
        return backtest.hedge(scenario)["notional"].sum()

    assert ratio("linear") != approx(ratio("flat"), rel=1e-3)
    assert ratio("flat", extrapolation="linear") == approx(ratio("linear"))
    assert ratio("linear", extrapolation="flat") == approx(ratio("flat"))


def test_a_compound_correlation_is_kept_after_defaults_move_the_curve():
    tranches = [
        {"attach": 0, "detach": 0.04, "coupon": "5%", "upfront": 0.3},
        {"attach": 0.04, "detach": 0.08, "spread": "400bp"},
    ]
    built = setup(INDEX, model__correlation="compound", tranche=tranches)
    market = built.world.copula_market(built.world.today(), 5.0)
    market = market.with_defaults(np.arange(50)[:, None] < 1)
    market = market.with_skew(built.world.correlation_source(market.states, market.basket))
    flat = market.with_extrapolation("flat")
    assert (market.upfronts(built.tranches) == flat.upfronts(built.tranches)).all()


def test_a_rule_that_cannot_apply_is_refused():
    with pytest.raises(InputError, match="extrapolation does not apply"):
        upfront(INDEX, strategy=kinds("copula-delta", correlation=0.3, extrapolation="linear"))
    with pytest.raises(InputError, match=r"model\.extrapolation"):
        upfront(INDEX, model__extrapolation="cubic")


def history(kind="history", more=("", "")):
    """Only the second correlation moves, so the line turns while the first stands still."""
    rows = (f"2022-03-{day:02},60,20,{30 + day % 2 * 2}{more[1]}\n" for day in range(1, 15))
    Path("quotes.csv").write_text(f"Date,Index,0-4 corr,4-8 corr{more[0]}\n" + "".join(rows))
    model = {"kind": kind, "quotes": {"file": "quotes.csv"}, "extrapolation": "linear"}
    return INDEX | {"pool": {"size": 50}, "model": model}


def test_each_date_of_a_history_has_its_own_line():
    for day, wanted in (("2022-03-01", [0.11, 0.14]), ("2022-03-02", [0.125, 0.15])):
        row = backtest.risk(changed(history()), date=day)["tranches"]
        assert row.select("attach_correlation", "detach_correlation").row(0) == approx(wanted)
    explained = backtest.run(changed(history(), model__end="2022-03-02")).table("explain")
    assert abs(explained["correlation"][1]) > 1e-3
    assert abs(explained["residual"][1]) < 1e-9


def test_a_quoted_thin_tranche_is_still_marked_to_its_quote():
    scenario = history(more=(",1-2 upfront", ",55"))
    assert upfront(scenario) == approx(0.55)


def test_a_resampled_history_starts_from_the_line_and_moves_it():
    last = upfront(history(), model__start="2022-03-14")
    scenario = history("resampled-history") | {"simulation": {"horizon": 0.01, "paths": 50}}
    assert upfront(scenario) == approx(last)
    linear, flat = (
        backtest.run(changed(scenario, model__extrapolation=rule)).summary["std"][0]
        for rule in ("linear", "flat")
    )
    assert linear > 10 * flat
