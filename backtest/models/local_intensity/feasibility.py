"""This module tells whether any model at all can meet some quotes, with the pool's recovery.

Every leg is linear in the chances P(more than k defaults by t). Any model's chances fall with k and
rise with t, and any such chances are some model's. So the least possible miss is a linear programme
in those chances at the coupon dates, which takes them as linear in between.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from backtest.arrays import Array
from backtest.contracts.schedule import Conventions
from backtest.market.quote import Quote
from backtest.models.chain.adjoint import Survivors
from backtest.models.quote_errors import LEAST_UPFRONT

_ROUNDS = 3


class LeastMiss(NamedTuple):
    """Every model misses one of the `conflicting` quotes (their indices) by `miss` or more."""

    miss: float
    conflicting: list[int]


def _legs(
    conventions: Conventions, survivors: Survivors, quote: Quote, dates: Array
) -> tuple[Array, Array, float]:
    """Return the protection and the annuity per unit of each chance, and with no chance at all.

    Those per unit are (dates × counts,).
    """
    tranche = quote.contract
    edges = np.append(survivors.time, dates)
    loss, outstanding = survivors.exposure(tranche)
    discount = conventions.curve.discount((edges[1:] + edges[:-1]) / 2) * (
        dates <= tranche.maturity + 1e-9
    )
    premium = np.diff(conventions.premium_clock(tranche.maturity, edges))
    protection = np.outer(-np.diff(discount, append=0.0), np.diff(loss))
    annuity = np.outer((premium + np.append(premium[1:], 0.0)) / 2, np.diff(outstanding))
    return protection.ravel(), annuity.ravel(), float(outstanding[0] * premium.sum())


def least_miss(
    conventions: Conventions, survivors: Survivors, quotes: Sequence[Quote]
) -> LeastMiss:
    dates = np.unique(
        np.concatenate(
            [conventions.schedule(quote.contract.maturity).edges for quote in quotes]
        ).round(9)
    )
    dates = dates[dates > survivors.time]
    protection, annuity, riskless = map(
        np.array, zip(*(_legs(conventions, survivors, q, dates) for q in quotes), strict=True)
    )
    upfronts, coupons = np.array([quote.as_upfront for quote in quotes]).T
    value = protection - coupons[:, None] * annuity
    target = upfronts + coupons * riskless

    def steps(count: int) -> sparse.csr_array:
        return sparse.csr_array(np.diff(np.eye(count), axis=0))

    counts = survivors.alive
    order = sparse.vstack(
        [
            sparse.kron(sparse.eye_array(len(dates)), steps(counts)),
            -sparse.kron(steps(len(dates)), sparse.eye_array(counts)),
        ]
    )
    order = sparse.hstack([order, np.zeros((order.shape[0], 1))])
    is_upfront = [quote.is_upfront for quote in quotes]
    upfront_scale = [max(abs(quote.level), LEAST_UPFRONT) * quote.outstanding for quote in quotes]
    # A spread's relative error is over the model's annuity, which each round takes from the last.
    annuities = riskless
    for _ in range(_ROUNDS):
        scale = np.where(is_upfront, upfront_scale, coupons * annuities)
        scaled = value / scale[:, None]
        misses = np.column_stack([np.vstack([scaled, -scaled]), -np.ones(2 * len(quotes))])
        solution = linprog(
            np.append(np.zeros(value.shape[1]), 1.0),
            A_ub=sparse.vstack([misses, order]),
            b_ub=np.concatenate([target / scale, -target / scale, np.zeros(order.shape[0])]),
            bounds=[(0, 1)] * value.shape[1] + [(0, None)],
        )
        if solution.fun < 1e-9:
            return LeastMiss(0.0, [])
        annuities = np.maximum(riskless + annuity @ solution.x[:-1], 0.01 * riskless)
    binding = np.abs(solution.ineqlin.marginals[: 2 * len(quotes)]).reshape(2, -1).sum(axis=0)
    return LeastMiss(float(solution.fun), np.flatnonzero(binding > 1e-6).tolist())
