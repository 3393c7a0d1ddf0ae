"""A 3-7% tranche on 125 unequal names at two base correlations and 20 dates, beside FinancePy."""

import numpy as np
from measure import best_time, line
from peers import CASE, ask
from scipy.special import ndtr, ndtri

from backtest.contracts.instruments import Tranche
from backtest.contracts.pool import Pool
from backtest.contracts.rates import DiscountCurve
from backtest.contracts.schedule import Conventions
from backtest.pricing.copula.basket import Basket, Correlations
from backtest.pricing.curves import Curves

BASES = CASE["bases"]
ENOUGH = 1e-6  # of tranche notional: an error that either side may leave


def converged(probability, strike, rho, unit):
    """The expected base loss by a plain recursion on 2,001 values of the factor."""
    factor = np.linspace(-8, 8, 2001)
    density = np.zeros((len(probability) + 1, len(factor)))
    density[0] = np.exp(-(factor**2) / 2) / np.exp(-(factor**2) / 2).sum()
    for each in ndtri(probability):
        moved = density[:-1] * ndtr((each - rho**0.5 * factor) / (1 - rho) ** 0.5)
        density[:-1] -= moved
        density[1:] += moved
    return density.sum(axis=1) @ np.minimum(unit * np.arange(len(density)), strike)


def against_financepy():
    hazards = np.array(CASE["hazards"])
    pool, tranche = Pool.equal(125, 0.4), Tranche(0.03, 0.07, 5.0, 0.02)
    market = (Conventions(DiscountCurve.flat(0.03)), pool, Curves.flat(hazards), 5.0)
    ends = Correlations(*(np.array([[rho]]) for _, rho in BASES), np.ones((1, 1), dtype=bool))
    probability = Basket.today(*market).inputs.probability[0, 1:]
    answer = ask("financepy", survival=(1 - probability).tolist())
    price = best_time(lambda: Basket.today(*market).legs([tranche], ends), 200)
    risks = best_time(lambda: Basket.today(*market).risks([tranche], ends), 100)

    exact = np.array([converged(probability[-1], *base, pool.losses[0]) for base in BASES])
    ours = np.array([Basket.today(*market).expected_loss(*base) for base in BASES])
    error = np.abs(ours - exact).max() / tranche.width
    theirs = {
        nodes: (seconds, np.abs(np.array(losses)[:, -1] - exact).max() / tranche.width)
        for nodes, (seconds, losses) in answer.items()
    }
    bar = max(error, ENOUGH, 1.5 * min(miss for _, miss in theirs.values()))
    nodes, (seconds, miss) = next(each for each in theirs.items() if each[1][1] <= bar)
    line(f"our price (error {error:.0e} of notional)", 1e3 * price, "ms")
    line("our price and all 125 deltas", 1e3 * risks, "ms")
    line(f"FinancePy's price, {nodes} nodes (error {miss:.0e})", 1e3 * seconds, "ms")
    line("its price over ours", seconds / price, "×", least=30)
    line("its 126 prices over our price and deltas", 126 * seconds / risks, "×", least=2000)
