"""Time FinancePy's copula recursion. Runs in an environment of its own, since it is GPL.

Reads survival probabilities (dates, names) and (strike, correlation) pairs as JSON on standard
input, and prints, for each number of factor nodes, the seconds and the expected base losses.
"""

import json
import sys
import timeit

import numpy as np
from financepy.models.gauss_copula_onefactor import tranche_surv_prob_recursion

case = json.load(sys.stdin)
survival = np.array(case["survival"])
names = survival.shape[1]
recoveries = np.full(names, case["recovery"])


def losses(nodes):
    return [
        [
            strike
            * (
                1
                - tranche_surv_prob_recursion(
                    0.0, strike, names, row, recoveries, np.full(names, rho**0.5), nodes
                )
            )
            for row in survival
        ]
        for strike, rho in case["bases"]
    ]


results = {}
for nodes in (25, 35, 50, 70, 100, 150):
    found = losses(nodes)
    results[nodes] = (min(timeit.repeat(lambda n=nodes: losses(n), number=1, repeat=7)), found)
print(json.dumps(results))
