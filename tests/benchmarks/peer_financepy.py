"""Time FinancePy's price of a tranche. Runs in an environment of its own, since it is GPL.

Reads the case as JSON on standard input. Prints the seconds from the hazards to the value, and the
value per unit of notional. Given `survival` (dates, names), it times the recursion alone instead,
and prints, for each number of factor nodes, the seconds and the expected base losses.
"""

import json
import sys
import timeit

import numpy as np
from financepy.market.curves.cds_curve import CDSCurve
from financepy.market.curves.flat_discount_curve import FlatDiscountCurve
from financepy.models.gauss_copula_onefactor import tranche_surv_prob_recursion
from financepy.products.credit.cds_tranche import CDSTranche
from financepy.utils.date import Date
from financepy.utils.day_count import DayCountTypes

case = json.load(sys.stdin)
names = len(case["hazards"])


def least_time(function):
    function()
    return min(timeit.repeat(function, number=1, repeat=7))


def value():
    today = Date(20, 12, 2024)
    rates = FlatDiscountCurve(today, case["rate"])
    times = np.array([0.0, 10.0])
    curves = [CDSCurve(today, [], rates, case["recovery"]) for _ in range(names)]
    for curve, hazard in zip(curves, case["hazards"], strict=True):
        curve.set_times(times)
        curve.set_qs(np.exp(-hazard * times))
    (attach, lower), (detach, upper) = case["bases"]
    terms = {"notional": 1.0, "running_cpn": case["coupon"]}
    terms["accrual_dc_type"] = DayCountTypes.ACT_365F
    tranche = CDSTranche(today, today.add_years(5), attach, detach, **terms)
    return float(tranche.value_bc(today, curves, 0.0, case["coupon"], lower, upper)[0])


def losses(survival, nodes):
    recoveries = np.full(names, case["recovery"])
    found = []
    for strike, correlation in case["bases"]:
        loadings = np.full(names, correlation**0.5)
        left = [
            tranche_surv_prob_recursion(0.0, strike, names, row, recoveries, loadings, nodes)
            for row in survival
        ]
        found.append([strike * (1 - each) for each in left])
    return found


if "survival" in case:
    survival = np.array(case["survival"])
    results = {
        nodes: (least_time(lambda n=nodes: losses(survival, n)), losses(survival, nodes))
        for nodes in (25, 35, 50, 70, 100, 150)
    }
    print(json.dumps(results))
else:
    print(json.dumps([least_time(value), value()]))
