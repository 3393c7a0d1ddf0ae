"""Dated CDS against QuantLib's implementation of the ISDA standard model."""

import itertools
from datetime import date

import numpy as np
import pytest
import QuantLib as ql

from backtest.contracts.pool import Pool
from backtest.contracts.rates import DiscountCurve
from backtest.contracts.schedule import Conventions
from backtest.pricing.curves import TODAY, bootstrap
from backtest.pricing.upfronts import settlement_upfront

DAYS = (
    "2007-09-18 2007-09-19 2007-09-20 2007-09-21 2008-09-19 2008-09-22 2008-09-23 2009-05-21 "
    "2011-12-30 2016-06-17 2016-06-20 2020-03-19 2020-03-20 2020-06-19 2020-06-22 2024-11-19"
)


def isda_upfront(day, spread, coupon, rate):
    today = ql.Settings.instance().evaluationDate = ql.Date(day.day, day.month, day.year)
    rule = ql.DateGeneration.CDS2015 if day.year > 2015 else ql.DateGeneration.CDS
    end, weekends = ql.cdsMaturity(today, ql.Period(5, ql.Years), rule), ql.WeekendsOnly()
    quarters = ql.Period(ql.Quarterly)
    dates = ql.Schedule(today, end, quarters, weekends, ql.Following, ql.Unadjusted, rule, False)
    discount = ql.YieldTermStructureHandle(ql.FlatForward(today, rate, ql.Actual365Fixed()))

    def contract(running):
        terms = (ql.Protection.Buyer, 1.0, 0.0, running, dates, ql.Following, ql.Actual360())
        settled, claim = weekends.advance(today, 3, ql.Days), ql.FaceValueClaim()
        return ql.CreditDefaultSwap(
            *terms, True, True, today, settled, claim, ql.Actual360(True), True, today
        )

    hazard = contract(spread).impliedHazardRate(
        0.0, discount, ql.Actual365Fixed(), 0.4, 1e-12, ql.CreditDefaultSwap.ISDA
    )
    flat = ql.FlatHazardRate(today, ql.QuoteHandle(ql.SimpleQuote(hazard)), ql.Actual365Fixed())
    trade = contract(coupon)
    trade.setPricingEngine(
        ql.IsdaCdsEngine(ql.DefaultProbabilityTermStructureHandle(flat), 0.4, discount)
    )
    return trade.fairUpfront()


@pytest.mark.parametrize("day", [date.fromisoformat(each) for each in DAYS.split()], ids=str)
def test_upfronts_agree_to_half_a_basis_point(day):
    gaps = []
    for spread, coupon, rate in itertools.product(
        (0.001, 0.01, 0.03, 0.1, 0.3), (0.01, 0.05), (0.0, 0.05)
    ):
        conventions = Conventions(DiscountCurve.flat(rate), origin=day)
        maturity = conventions.maturity_after(0.0, 5)
        curves = bootstrap(conventions, Pool.equal(1, 0.4), (maturity,), np.array([[spread]]))
        legs = curves.legs(conventions, maturity, TODAY, np.array([0.6]))
        ours = settlement_upfront(conventions, maturity, legs, coupon).item()
        gaps.append(abs(ours - isda_upfront(day, spread, coupon, rate)))
    assert 1e4 * max(gaps) < 0.5
