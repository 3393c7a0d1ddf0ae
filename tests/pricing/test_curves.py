import numpy as np
import pytest
from pytest import approx
from scipy.integrate import quad

from backtest import InputError
from backtest.contracts.pool import Pool
from backtest.contracts.rates import DiscountCurve
from backtest.contracts.schedule import Conventions
from backtest.pricing.curves import TODAY, Curves, bootstrap, index_scale, pool_legs

QUARTERLY = Conventions(DiscountCurve.flat(0.04))
TENORS = (1.0, 3.0, 5.0, 10.0)
SEVERITY = np.array([0.6])


def test_the_credit_triangle_is_exact_for_a_continuous_premium():
    conventions = Conventions(DiscountCurve.flat(0.04), continuous=True)
    legs = Curves.flat(np.array([0.02])).legs(conventions, 5, TODAY, SEVERITY)
    assert legs.par_spread.item() == approx(0.012, rel=1e-12)


def test_legs_equal_the_integral_over_default_times():
    def hazard(t):
        return 0.01 if t < 2 else 0.08

    def survival(t):
        return np.exp(-0.01 * min(t, 2) - 0.08 * max(t - 2, 0))

    def on_default(paid, start, end):
        def integrand(t):
            return paid(t) * hazard(t) * survival(t) * np.exp(-0.04 * t)

        return quad(integrand, start, end, points=[2])[0]

    ends, annuity = 4.9 - 0.25 * np.arange(20), 0.0
    for start, end in zip(np.maximum(ends - 0.25, 0), ends, strict=True):
        annuity += (end - start) * survival(end) * np.exp(-0.04 * end)
        annuity += on_default(lambda t, since=start: t - since, start, end)
    curves = Curves(np.array([2.0]), np.array([[[0.01], [0.08]]]))
    legs = curves.legs(QUARTERLY, 4.9, TODAY, SEVERITY)
    assert legs.protection.item() == approx(on_default(lambda t: 0.6, 0, 4.9), abs=1e-10)
    assert legs.annuity.item() == approx(annuity, abs=1e-10)


@pytest.mark.parametrize(
    "quotes", [(20, 35, 50, 70), (900, 700, 600, 500), (8000,) * 4, (20, np.nan, 50, np.nan)]
)
def test_a_bootstrapped_curve_reprices_its_quotes(quotes):
    curves = bootstrap(QUARTERLY, Pool.equal(1, 0.4), TENORS, np.array([quotes]) / 1e4)
    assert (curves.hazard > 0).all()
    for tenor, quote in zip(TENORS, quotes, strict=True):
        found = 1e4 * curves.legs(QUARTERLY, tenor, TODAY, SEVERITY).par_spread.item()
        assert np.isnan(quote) or found == approx(quote, rel=1e-10)


@pytest.mark.parametrize(
    ("quotes", "message"),
    [((900, 100, 90, 80), "ACME: its 3y .* negative"), ((10, 20, 9000, 9000), "ACME: its 5y")],
)
def test_an_infeasible_curve_is_refused_by_name_and_tenor(quotes, message):
    pool = Pool(("ACME",), np.ones(1), np.array([0.4]))
    with pytest.raises(InputError, match=message):
        bootstrap(QUARTERLY, pool, TENORS, np.array([quotes]) / 1e4)


def test_scaled_names_add_up_to_the_index():
    curves, weights, severity = Curves.flat(np.array([0.01, 0.1])), np.full(2, 0.5), np.full(2, 0.6)
    scale = index_scale(QUARTERLY, curves, severity, weights, 5, 0.025)
    legs = curves.with_hazard(scale * curves.hazard).legs(QUARTERLY, 5, TODAY, severity)
    assert pool_legs(legs, weights[:, None]).par_spread.item() == approx(0.025, rel=1e-10)
