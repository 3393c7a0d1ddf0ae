"""Base and compound correlations implied by tranche quotes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array, Bools, dense
from backtest.compiled import across_cores, kernel
from backtest.contracts.instruments import Tranche
from backtest.pricing import roots
from backtest.pricing.copula import search
from backtest.pricing.copula.base_tranche import (
    LOST,
    RECOVERED,
    Inputs,
    base_tranche,
    moved_to,
    profile,
)
from backtest.pricing.copula.basket import Basket, Correlations

_FIRST_TRY = 0.3
_NO_SCAN = np.empty(0)


class _Equation(NamedTuple):
    """A tranche's value less its quote, as a function of the expected losses at its two strikes."""

    strikes: tuple[float, float]
    weights: Array  # (states, 2, nodes): the value of a unit of loss, and of amortisation
    offset: Array  # (states,): the miss with neither
    is_solvable: Bools  # (states,): whether correlation has any bearing on it


@kernel
def _solve(
    first: int,
    stride: int,
    inputs: Inputs,
    equation: _Equation,
    scan: Array,
    attach: Array,
    detach: Array,
    fitted: Bools,
) -> None:
    """Fill the last three (states,), for every `stride`-th state.

    With correlations to `scan`, both strikes take the one that is found. Without, the lower strike
    keeps its own, which is also where the search starts.
    """
    is_compound = len(scan) > 0
    nodes, rows = inputs.probability.shape[1:]
    expected = np.empty((2, nodes))
    no_risks = np.empty((2, 0, nodes, rows))
    ends = [base_tranche(inputs, first, strike) for strike in equation.strikes]
    values = np.empty(2)
    misses = np.empty(len(scan))
    for state in range(first, len(detach), stride):
        if not equation.is_solvable[state]:
            continue
        for end in range(2):
            ends[end] = moved_to(inputs, ends[end], state)
        weights = equation.weights[state]
        found = search.begin(
            search.SCANNING if is_compound else search.WALKING,
            scan[0] if is_compound else attach[state],
        )
        while found.stage < search.FITTED and found.tried < roots.MAX_STEPS:
            for end in range(0 if is_compound or found.tried == 0 else 1, 2):
                profile(inputs, ends[end], found.trial, expected, no_risks)
                values[end] = 0.0
                for node in range(nodes):
                    values[end] += weights[LOST, node] * expected[LOST, node]
                    values[end] += weights[RECOVERED, node] * expected[RECOVERED, node]
            miss = equation.offset[state] + values[1] - values[0]
            found = search.advance(found, miss, scan, misses)
        detach[state] = found.trial
        fitted[state] = found.stage == search.FITTED
        if is_compound:
            attach[state] = found.trial


def gaps(tranches: Sequence[Tranche]) -> tuple[Tranche, ...]:
    """The further slices whose quotes base correlation needs, for a ladder unbroken from zero."""
    known = {0.0, *(tranche.detach for tranche in tranches)}
    missing = sorted({tranche.attach for tranche in tranches} - known)
    strikes = known | set(missing)
    return tuple(
        Tranche(max(below for below in strikes if below < strike), strike, tranches[0].maturity)
        for strike in missing
    )


def _most_loss(basket: Basket) -> Array:
    pool, floor = basket.pool, basket.copula.recovery_floor
    losses = pool.losses if floor is None else pool.weights * (1 - floor)
    return np.einsum("n,ns->s", losses, basket.alive)


def _equation(basket: Basket, tranche: Tranche, upfront: Array, compound: bool) -> _Equation:
    protection, annuity = basket.weights(tranche).transpose(1, 0, 2)
    premium = tranche.coupon * annuity
    is_solvable = tranche.outstanding(basket.loss, basket.recovered) > 0
    is_solvable &= basket.now < basket.maturity
    if not (compound and tranche.attach > 0):
        is_solvable &= tranche.detach < basket.loss + _most_loss(basket) - 1e-12
    return _Equation(
        strikes=(float(tranche.attach), float(tranche.detach)),
        weights=dense(np.stack([protection + premium, premium], axis=1) / tranche.width),
        offset=dense(-premium.sum(axis=1) * (1 - tranche.loss(basket.loss)) - upfront),
        is_solvable=is_solvable,
    )


def _implied(
    basket: Basket, tranches: Sequence[Tranche], upfronts: Array, scan: Array
) -> Correlations:
    shape = (len(tranches), basket.states)
    found = Correlations(np.full(shape, _FIRST_TRY), np.empty(shape), np.ones(shape, dtype=bool))
    at_strike = {0.0: found.attach[0].copy()}
    compound = len(scan) > 0
    for row in np.argsort([tranche.detach for tranche in tranches], kind="stable"):
        tranche = tranches[row]
        if not compound:
            found.attach[row] = at_strike[tranche.attach]
        found.detach[row] = found.attach[row]
        equation = _equation(basket, tranche, upfronts[row], compound)
        answers = (found.attach[row], found.detach[row], found.fitted[row])
        across_cores(_solve, basket.states, basket.inputs, equation, scan, *answers)
        at_strike.setdefault(tranche.detach, found.detach[row])
    return found


def implied_correlations(
    basket: Basket, tranches: Sequence[Tranche], upfronts: Array, compound: bool
) -> Correlations:
    """The correlations at which each tranche, at its own coupon, is worth its upfront.

    `upfronts` is (tranches, states). Base correlations are bootstrapped upwards and need a ladder
    with no `gaps`. A quote that does not depend on correlation, such as a 100% strike's, keeps the
    correlation of the strike below. A compound correlation is the lowest root.
    """
    return _implied(basket, tranches, upfronts, search.UPWARDS if compound else _NO_SCAN)


def compound_roots(basket: Basket, tranche: Tranche, upfront: float) -> list[float]:
    """Every flat correlation that gives the quote, lowest first; a mezzanine may have 0, 1 or 2."""
    ends = np.array([[0.0], [search.HIGHEST]])
    legs = basket.legs([tranche, tranche], Correlations.flat(ends, 2))
    at_lowest, at_highest = legs.upfront(tranche.coupon)[:, 0] - upfront
    if abs(at_highest - at_lowest) < 1e-9:  # the tranche does not depend on correlation
        return []
    found: list[float] = []
    # If the miss changes sign from end to end, the hump leaves room for one root only.
    crosses = at_lowest * at_highest < 0 and min(abs(at_lowest), abs(at_highest)) > search.CLOSE
    for scan in [search.UPWARDS] if crosses else [search.UPWARDS, search.DOWNWARDS]:
        root = _implied(basket, [tranche], np.array([[upfront]]), scan)
        if not root.fitted.item():
            break
        if not found or root.detach.item() > found[0] + 1e-6:
            found.append(root.detach.item())
    return found
