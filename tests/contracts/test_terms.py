from datetime import date

import numpy as np
import pytest
from pytest import approx

from backtest.contracts import calendar
from backtest.contracts.instruments import Tranche
from backtest.contracts.rates import DiscountCurve
from backtest.contracts.schedule import Conventions


def test_losses_eat_from_below_and_recoveries_from_the_top():
    lost, recovered = np.array([0.06]), np.array([0.04])
    assert Tranche(0.03, 0.07, 5).loss(lost) == approx(0.75)
    assert Tranche(0.03, 0.07, 5).outstanding(lost, recovered) == approx(0.25)
    assert Tranche(0.5, 1, 5).loss(lost) == 0
    assert Tranche(0.5, 1, 5).outstanding(lost, recovered) == approx(0.46 / 0.5)


def test_a_partition_sums_to_the_pool():
    dead = np.linspace(0, 1, 51)
    slices = [Tranche(*ends, 5) for ends in ((0, 0.03), (0.03, 0.3), (0.3, 0.8), (0.8, 1))]
    assert sum(t.width * t.loss(0.6 * dead) for t in slices) == approx(0.6 * dead)
    assert sum(t.width * t.outstanding(0.6 * dead, 0.4 * dead) for t in slices) == approx(1 - dead)


def test_the_premium_clock_is_coupons_paid_plus_accrual_with_a_short_first_period():
    conventions = Conventions(DiscountCurve.flat(0.05))
    paid = 0.15 * np.exp(-0.05 * 0.15) + 0.25 * np.exp(-0.05 * 0.4)
    assert conventions.premium_clock(4.9, 0.5) == approx(paid + 0.1 * np.exp(-0.025), abs=1e-14)


def test_a_continuous_premium_is_an_annuity():
    conventions = Conventions(DiscountCurve.flat(0.05), continuous=True)
    assert conventions.premium_clock(4.9, 7.0) == approx(-np.expm1(-0.245) / 0.05, abs=1e-14)


def test_a_zero_curve_meets_its_pillars_and_is_log_linear_between():
    curve = DiscountCurve.from_zero_rates([1, 3], [0.02, 0.04])
    assert -np.log(curve.discount([1, 2, 3, 4])) == approx([0.02, 0.07, 0.12, 0.17])


@pytest.mark.parametrize(
    ("traded", "matures"),
    [
        ("2007-09-19", "2012-09-20"),
        ("2007-09-20", "2012-12-20"),
        ("2007-12-20", "2013-03-20"),
        ("2024-03-19", "2028-12-20"),
        ("2024-03-20", "2029-06-20"),
        ("2024-06-21", "2029-06-20"),
    ],
)
def test_standard_five_year_maturities(traded, matures):
    assert str(calendar.standard_maturity(date.fromisoformat(traded), 5)) == matures
