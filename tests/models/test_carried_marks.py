"""Marks that rest on another date's or another contract's quotes. All figures are made up."""

from dataclasses import replace
from datetime import date

import numpy as np
import pytest
from helpers import kinds, setup

from backtest.contracts.instruments import Tranche
from backtest.market.quote import Quote
from backtest.models.history.ladders import _remarked
from backtest.models.history.marking import SkewFit, fit
from backtest.pricing.copula.basket import Basket
from backtest.pricing.copula.mapping import Mapping
from backtest.pricing.copula.skew import Skew
from backtest.pricing.copula.skews import Skews

QUOTES = """Date,Series,Tenor,Spread (bp)
2024-03-18,41,5Y,60
2024-03-19,41,5Y,60
2024-03-21,42,5Y,70
2024-03-22,42,5Y,70
2024-03-25,42,3Y,50
2024-03-25,42,5Y,84
"""


@pytest.fixture
def world(tmp_path):
    (tmp_path / "quotes.csv").write_text(QUOTES)
    model = {"kind": "history", "correlation": 0.3}
    scenario = {
        "pool": {"size": 100},
        "model": model | {"quotes": {"file": str(tmp_path / "quotes.csv")}},
        "tranche": [{"attach": 0, "detach": 0.03, "maturity": date(2028, 12, 20)}],
        "strategy": kinds("unhedged"),
    }
    return setup(scenario).world


def basket_after(world, defaults):
    """Each default loses 0.6% of the pool, and recovers 0.4%."""
    curves = world.quoted_curves(world.today(), 4.0)
    basket = Basket.today(world.conventions, world.pool, curves, 4.0)
    alive = (np.arange(100) >= defaults)[:, None]
    past = {"loss": np.array([0.006 * defaults]), "recovered": np.array([0.004 * defaults])}
    return replace(basket, alive=alive, **past)


def test_an_unquoted_index_widens_as_the_nearest_tenor_that_both_dates_quote(world):
    follower = world.follower(world.conventions.time_of(date(2028, 12, 20)))
    before, after = (follower.index(row).curve.hazard for row in (3, 4))
    assert after == pytest.approx(before * 84 / 70, rel=1e-12)


def test_a_stale_quote_keeps_its_correlation_after_defaults(world):
    basket = basket_after(world, 2)
    stale = Quote(Tranche(0.0, 0.03, 4.0, 0.05), "upfront", 0.3)
    remarked = _remarked(stale, SkewFit(Skew((0.03,), (0.35,)), {}), basket)
    assert fit([basket], [remarked], None).skew.correlations == pytest.approx((0.35,), abs=1e-6)


@pytest.mark.parametrize(
    ("rule", "per_room"), [("none", 0.99 / 0.97), ("atm", 99 / 97)], ids=["none", "atm"]
)
def test_a_bespoke_strike_is_placed_above_the_past_loss_of_the_index(world, rule, per_room):
    bespoke, index = (
        replace(basket, copula=replace(basket.copula, mapping=rule))
        for basket in (basket_after(world, 3), basket_after(world, 1))
    )
    skews = Skews.through(np.array([0.03, 0.1]), np.array([[0.2], [0.5]]))
    equivalent = Mapping(bespoke, index, skews, np.array([[0.05]])).equivalent
    assert equivalent.item() == pytest.approx(0.006 + (0.05 - 0.018) * per_room, rel=1e-6)
