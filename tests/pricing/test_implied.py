"""Published copula figures, and implied correlations."""

import numpy as np
import pytest
from helpers import changed, setup, shared
from pytest import approx

import backtest
from backtest.contracts.instruments import Tranche
from backtest.pricing.copula.basket import Correlations
from backtest.pricing.copula.implied import compound_roots, implied_correlations
from backtest.pricing.copula.skew import Skew
from backtest.workflows.reproduce.copula import hull_white, itraxx_2007

WIDTHS = np.array([0.03, 0.03, 0.03, 0.03, 0.1])


@pytest.mark.parametrize("source", ["itraxx-copula", "scenarios/copula-itraxx-2006.toml"])
def test_frey_and_backhaus(source):
    source = shared(source) if "/" in source else source
    found = backtest.price(source)["compound_correlation"][:5].to_list()
    assert found == approx([0.1730, 0.0322, 0.0993, 0.1581, 0.2746], abs=0.003)
    held = backtest.hedge(source)
    delta, vod = (held.filter(strategy=f"copula-{k}")["ratio"] * WIDTHS for k in ("delta", "vod"))
    assert delta.to_list() == approx([0.61, 0.23, 0.06, 0.03, 0.07], abs=0.01)
    assert vod.to_list() == approx([1.002, 0.171, 0.023, 0.008, 0.010], abs=0.003)


def test_hull():
    found = backtest.price(backtest.Scenario(itraxx_2007().to_dict()))[:5].to_dict(as_series=False)
    assert found["compound_correlation"] == approx([0.177, 0.078, 0.140, 0.182, 0.233], abs=0.003)
    assert found["base_correlation"] == approx([0.177, 0.284, 0.365, 0.432, 0.605], abs=0.003)


@pytest.mark.parametrize(("rho", "bp"), [(0.1, (2279, 450, 89, 1)), (0.3, (1487, 472, 203, 7))])
def test_hull_and_white(rho, bp):
    found = 1e4 * backtest.price(backtest.Scenario(hull_white(rho).to_dict()))["par_spread"][:4]
    assert found.to_list() == approx(bp, rel=0.03, abs=1)


def test_base_correlations_of_cdx_9_reach_the_edge_of_having_none():
    """The reference gives these as approximate, so two hundredths are allowed."""
    model = {"kind": "gaussian-copula"}
    scenario = changed(shared("scenarios/common-shock-cdx9.toml"), model=model, pool__tenor=5)
    found = backtest.price(scenario)
    assert found["base_correlation"][:5].to_list() == approx(
        [0.316, 0.573, 0.675, 0.806, 0.98], abs=0.02
    )
    assert (1e4 * found["par_spread"][1:5]).to_list() == approx([254, 124, 61, 41], abs=1e-4)


@pytest.fixture(scope="module")
def basket():
    world = setup("itraxx-copula").world
    return world.copula_market(world.today(), 5.0).basket


def test_a_mezzanine_has_two_compound_roots_or_none(basket):
    tranche = Tranche(0.03, 0.06, 5.0, 0.02)
    roots = compound_roots(basket, tranche, 0.0)
    assert len(roots) == 2
    for root in roots:
        assert basket.legs([tranche], Correlations.flat(root, 1)).par_spread.item() == approx(0.02)
    assert compound_roots(basket, tranche, 0.2) == []


@pytest.mark.parametrize("margin", [-1e-2, -1e-5, 1e-5, 1e-2])
def test_the_fast_search_finds_roots_that_nearly_meet_or_else_the_nearest_miss(basket, margin):
    tranche, grid = Tranche(0.03, 0.06, 5.0), np.linspace(0.2, 0.6, 401)
    worth = [basket.legs([tranche], Correlations.flat(rho, 1)).protection.item() for rho in grid]
    found = implied_correlations(basket, [tranche], np.array([[max(worth) + margin]]), True)
    assert found.fitted.item() == (margin < 0)
    if margin < 0:
        lowest = compound_roots(basket, tranche, max(worth) + margin)[0]
        assert found.detach.item() == approx(lowest, abs=1e-6)
    else:
        assert found.detach.item() == approx(grid[np.argmax(worth)], abs=3e-3)


def test_base_correlations_come_back_from_their_own_prices(basket):
    tranches = [Tranche(0, 0.03, 5.0, 0.05), Tranche(0.03, 0.1, 5.0), Tranche(0.1, 0.3, 5.0)]
    rho = np.array([[0.05], [0.05], [0.5], [0.95]])
    legs = basket.legs(tranches, Correlations(rho[:-1], rho[1:], None))
    upfronts = legs.upfront(np.array([[0.05], [0], [0]]))
    assert implied_correlations(basket, tranches, upfronts, False).detach == approx(rho[1:])


@pytest.mark.parametrize("kind", ["base", "compound"])
def test_a_quote_that_nothing_fits_is_named(kind):
    notes = setup("itraxx-copula", model__correlation=kind, tranche__2__spread="3000bp").notes
    assert any(f"No {kind} correlation gives the quote of 3-6%" in note.text for note in notes)


def test_arbitrage_is_named_and_a_flat_curve_has_none():
    steep = setup("itraxx-copula", model__correlation={"3%": 0.1, "6%": 0.8}).notes
    assert "allows arbitrage in" in steep[0].text
    assert setup("itraxx-copula", model__correlation={"3%": 0.3, "6%": 0.3}).notes == []


def test_the_skew_never_rounds_below_zero():
    assert Skew((0.3, 0.5), (0.999, 0.0)).at(np.linspace(0, 1, 101)).min() == 0
