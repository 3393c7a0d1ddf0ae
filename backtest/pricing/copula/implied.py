"""Base and compound correlations implied by tranche quotes."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from backtest.arrays import Array, Bools, dense
from backtest.compiled import across_cores, inlined, kernel
from backtest.contracts.instruments import Tranche
from backtest.pricing import roots
from backtest.pricing.copula.base_tranche import (
    LOST,
    RECOVERED,
    Base,
    Inputs,
    base_tranche,
    moved_to,
    profile,
)
from backtest.pricing.copula.basket import Basket, Correlations

HIGHEST = 0.999
"""The highest correlation tried."""

_CLOSE = 1e-10  # a fit, in upfront per unit of tranche notional
_FIRST_TRY = 0.3
_SCAN = np.array([0, 0.02, 0.06, 0.12, 0.2, 0.3, 0.42, 0.56, 0.7, 0.83, 0.93, 0.98, HIGHEST])


class _Problem(NamedTuple):
    """A tranche in one state, whose value is to meet a quote."""

    lower: Base
    upper: Base
    per_loss: Array  # the buyer's value of a unit of expected loss at each node
    per_amortisation: Array
    offset: Array  # (1,): the value with no further loss, less the quote
    out: Array
    no_risks: Array


@inlined
def _base_value(inputs: Inputs, problem: _Problem, base: Base, correlation: float) -> float:
    profile(inputs, base, correlation, problem.out, problem.no_risks)
    value = 0.0
    for node in range(len(problem.per_loss)):
        value += problem.per_loss[node] * problem.out[LOST, node]
        value += problem.per_amortisation[node] * problem.out[RECOVERED, node]
    return value


@inlined
def _miss(inputs: Inputs, problem: _Problem, compound: bool, correlation: float) -> float:
    miss = problem.offset[0] + _base_value(inputs, problem, problem.upper, correlation)
    return miss - _base_value(inputs, problem, problem.lower, correlation) if compound else miss


@inlined
def _root(inputs: Inputs, problem: _Problem, compound: bool, bracket: roots.Bracket) -> float:
    correlation = roots.first_guess(bracket)
    for _ in range(roots.MAX_STEPS):
        miss = _miss(inputs, problem, compound, correlation)
        if abs(miss) < _CLOSE or abs(bracket[0] - bracket[2]) < 1e-10:
            break
        bracket, correlation = roots.narrow(bracket, correlation, miss)
    return correlation


@inlined
def _fit_base(inputs: Inputs, problem: _Problem, start: float) -> tuple[float, bool]:
    """Walk from `start` towards the quote: base protection cheapens as correlation rises."""
    here, stride = start, 0.12
    at_here = _miss(inputs, problem, False, here)
    while abs(at_here) >= _CLOSE:
        there = min(here + stride, HIGHEST) if at_here > 0 else max(here - stride, 0.0)
        if there == here:
            return here, False
        at_there = _miss(inputs, problem, False, there)
        if at_here * at_there < 0:
            return _root(inputs, problem, False, (here, at_here, there, at_there)), True
        here, at_here, stride = there, at_there, 2 * stride
    return here, True


@inlined
def _fit_compound(inputs: Inputs, problem: _Problem) -> tuple[float, bool]:
    """The lowest root; or, if there is none, the correlation that comes nearest."""
    misses = np.empty(len(_SCAN))
    for place in range(len(_SCAN)):
        misses[place] = _miss(inputs, problem, True, _SCAN[place])
        if abs(misses[place]) < _CLOSE:
            return _SCAN[place], True
        if misses[place] * misses[0] < 0:
            bracket = (_SCAN[place - 1], misses[place - 1], _SCAN[place], misses[place])
            return _root(inputs, problem, True, bracket), True
    place = int(np.argmin(np.abs(misses)))
    if place == 0 or place == len(_SCAN) - 1:
        return _SCAN[place], False
    # Two roots may hide between points of the scan: climb the hump by golden section.
    low, best, high, at_best = _SCAN[place - 1], _SCAN[place], _SCAN[place + 1], misses[place]
    while high - low > 2e-3:
        trial = best + 0.382 * (high - best if high - best > best - low else low - best)
        at_trial = _miss(inputs, problem, True, trial)
        if at_trial * misses[0] <= 0:
            bracket = (_SCAN[place - 1], misses[place - 1], trial, at_trial)
            return _root(inputs, problem, True, bracket), True
        if abs(at_trial) < abs(at_best):
            best, trial, at_best = trial, best, at_trial
        low, high = (low, trial) if trial > best else (trial, high)
    return best, False


@kernel
def _fit(
    first: int,
    stride: int,
    inputs: Inputs,
    strikes: tuple[float, float],
    weights: Array,
    offset: Array,
    live: Bools,
    compound: bool,
    attach: Array,
    detach: Array,
    fitted: Bools,
) -> None:
    nodes, rows = inputs.probability.shape[1:]
    out, no_risks = np.empty((2, nodes)), np.empty((2, 0, nodes, rows))
    lower, upper = base_tranche(inputs, first, strikes[0]), base_tranche(inputs, first, strikes[1])
    for state in range(first, len(offset), stride):
        if not live[state]:
            continue
        lower, upper = moved_to(inputs, lower, state), moved_to(inputs, upper, state)
        known = offset[state : state + 1]
        problem = _Problem(lower, upper, weights[state, 0], weights[state, 1], known, out, no_risks)
        if compound:
            detach[state], fitted[state] = _fit_compound(inputs, problem)
            attach[state] = detach[state]
        else:
            known[0] -= _base_value(inputs, problem, lower, attach[state])
            detach[state], fitted[state] = _fit_base(inputs, problem, attach[state])


def gaps(tranches: Sequence[Tranche]) -> tuple[Tranche, ...]:
    """The further slices whose quotes base correlation needs, for a ladder unbroken from zero."""
    known = {0.0, *(tranche.detach for tranche in tranches)}
    missing = sorted({tranche.attach for tranche in tranches} - known)
    strikes = known | set(missing)
    return tuple(
        Tranche(max(below for below in strikes if below < strike), strike, tranches[0].maturity)
        for strike in missing
    )


def implied_correlations(
    basket: Basket, tranches: Sequence[Tranche], upfronts: Array, compound: bool
) -> Correlations:
    """The correlations at which each tranche, at its own coupon, is worth its upfront.

    Base correlations are bootstrapped upwards and need a ladder with no `gaps`. A quote that does
    not depend on correlation, such as a 100% strike's, keeps the correlation of the strike below.
    """
    shape = (len(tranches), basket.states)
    found = Correlations(np.full(shape, _FIRST_TRY), np.empty(shape), np.ones(shape, dtype=bool))
    at_strike = {0.0: found.attach[0].copy()}
    for row in np.argsort([tranche.detach for tranche in tranches], kind="stable"):
        tranche = tranches[row]
        if not compound:
            found.attach[row] = at_strike[tranche.attach]
        found.detach[row] = found.attach[row]
        protection, annuity = basket.weights(tranche).transpose(1, 0, 2)
        premium = tranche.coupon * annuity
        weights = np.stack([protection + premium, premium], axis=1) / tranche.width
        offset = -premium.sum(axis=1) * (1 - tranche.loss(basket.loss)) - upfronts[row]
        live = tranche.outstanding(basket.loss, basket.recovered) > 0
        if not (compound and tranche.attach > 0):
            live &= tranche.detach < basket.loss + _most_loss(basket) - 1e-12
        across_cores(
            _fit,
            basket.states,
            basket.inputs,
            (float(tranche.attach), float(tranche.detach)),
            dense(weights),
            dense(offset),
            live & (basket.now < basket.maturity),
            compound,
            found.attach[row],
            found.detach[row],
            found.fitted[row],
        )
        at_strike.setdefault(tranche.detach, found.detach[row])
    return found


def _most_loss(basket: Basket) -> Array:
    pool, floor = basket.pool, basket.copula.recovery_floor
    losses = pool.losses if floor is None else pool.weights * (1 - floor)
    return np.einsum("n,ns->s", losses, basket.alive)


def compound_roots(basket: Basket, tranche: Tranche, upfront: float) -> list[float]:
    """Every flat correlation that gives the quote, lowest first; a mezzanine may have 0, 1 or 2."""

    def miss(correlation: float) -> float:
        legs = basket.legs([tranche], Correlations.flat(correlation, 1))
        return float(legs.upfront(tranche.coupon)[0, 0]) - upfront

    points = {float(rho): miss(rho) for rho in _SCAN}
    values = list(points.values())
    if np.ptp(values) < 1e-9:  # the tranche does not depend on correlation
        return []
    for place in range(1, len(_SCAN) - 1):
        before, here, after = values[place - 1 : place + 2]
        if (here - before) * (after - here) < 0:
            sign = 1.0 if here < before else -1.0
            bounds = (_SCAN[place - 1], _SCAN[place + 1])
            turn = minimize_scalar(lambda rho, s=sign: s * miss(rho), bounds=bounds).x
            points[float(turn)] = miss(turn)
    found = [rho for rho, value in points.items() if abs(value) < _CLOSE]
    for low, high in pairwise(sorted(points)):
        if points[low] * points[high] < 0 and low not in found and high not in found:
            found.append(brentq(miss, low, high, xtol=1e-10))
    return sorted(found)
