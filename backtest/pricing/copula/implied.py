"""Base and compound correlations implied by tranche quotes."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from backtest.arrays import Array, Bools, dense
from backtest.compiled import across_cores, kernel
from backtest.contracts.instruments import Tranche
from backtest.pricing import roots
from backtest.pricing.copula.base_tranche import (
    LOST,
    RECOVERED,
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


_WALKING, _SCANNING, _CLIMBING, _NARROWING, _FITTED, _MISSED = range(6)
_STRIDE = 0.12


class _Search(NamedTuple):
    """A search for a correlation, which is told the miss at `trial` and names the next to try.

    The pricer is then called from one place. numba compiles it again for each place.
    """

    stage: int
    trial: float
    bracket: roots.Bracket  # before a root is bracketed, each stage keeps its own notes here


@kernel
def _bracketed(bracket: roots.Bracket) -> _Search:
    return _Search(_NARROWING, roots.first_guess(bracket), bracket)


@kernel
def _walk(search: _Search, miss: float) -> _Search:
    """Stride towards the quote: base protection cheapens as correlation rises."""
    here, (last, at_last, stride, _) = search.trial, search.bracket
    if at_last * miss < 0:
        return _bracketed((last, at_last, here, miss))
    there = min(here + stride, HIGHEST) if miss > 0 else max(here - stride, 0.0)
    return _Search(_MISSED if there == here else _WALKING, there, (here, miss, 2 * stride, 0.0))


@kernel
def _scan(search: _Search, miss: float, misses: Array) -> _Search:
    """Look for the lowest root of a compound correlation, and failing that the nearest miss."""
    place = int(search.bracket[0])
    misses[place] = miss
    if miss * misses[0] < 0:
        return _bracketed((_SCAN[place - 1], misses[place - 1], _SCAN[place], miss))
    if place < len(_SCAN) - 1:
        return _Search(_SCANNING, _SCAN[place + 1], (place + 1.0, 0.0, 0.0, 0.0))
    place = int(np.argmin(np.abs(misses)))
    if place == 0 or place == len(_SCAN) - 1:
        return _Search(_MISSED, _SCAN[place], search.bracket)
    hump = (_SCAN[place - 1], _SCAN[place], _SCAN[place + 1], misses[place])
    return _Search(_CLIMBING, _SCAN[place], hump)


@kernel
def _climb(search: _Search, miss: float, misses: Array) -> _Search:
    """Two roots may hide between points of the scan: climb the hump by golden section."""
    trial, (low, best, high, at_best) = search.trial, search.bracket
    if miss * at_best < 0:
        place = int(np.argmin(np.abs(misses))) - 1
        return _bracketed((_SCAN[place], misses[place], trial, miss))
    if abs(miss) < abs(at_best):
        best, trial, at_best = trial, best, miss
    low, high = trial if trial < best else low, trial if trial > best else high
    if high - low < 2e-3:
        return _Search(_MISSED, best, search.bracket)
    trial = best + 0.382 * (high - best if high - best > best - low else low - best)
    return _Search(_CLIMBING, trial, (low, best, high, at_best))


@kernel
def _advance(search: _Search, miss: float, misses: Array) -> _Search:
    stage, trial, bracket = search
    if abs(miss) < _CLOSE or (stage == _NARROWING and abs(bracket[0] - bracket[2]) < 1e-10):
        return _Search(_FITTED, trial, bracket)
    if stage == _NARROWING:
        bracket, trial = roots.narrow(bracket, trial, miss)
        return _Search(_NARROWING, trial, bracket)
    if stage == _WALKING:
        return _walk(search, miss)
    return _scan(search, miss, misses) if stage == _SCANNING else _climb(search, miss, misses)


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
    """`weights` (states, 2, nodes) value a unit of expected loss and of amortisation, and `offset`
    is the value with neither, less the quote."""
    nodes, rows = inputs.probability.shape[1:]
    out, no_risks = np.empty((2, nodes)), np.empty((2, 0, nodes, rows))
    ends, values = [base_tranche(inputs, first, strike) for strike in strikes], np.empty(2)
    misses = np.empty(len(_SCAN))
    for state in range(first, len(offset), stride):
        if not live[state]:
            continue
        for end in range(2):
            ends[end] = moved_to(inputs, ends[end], state)
        search = _Search(_WALKING, attach[state], (0.0, 0.0, _STRIDE, 0.0))
        if compound:
            search = _Search(_SCANNING, _SCAN[0], search.bracket)
        for step in range(roots.MAX_STEPS):
            # A base correlation's search starts at the lower end's, which then stays as it is.
            for end in range(0 if compound or step == 0 else 1, 2):
                profile(inputs, ends[end], search.trial, out, no_risks)
                values[end] = 0.0
                for node in range(nodes):
                    values[end] += weights[state, LOST, node] * out[LOST, node]
                    values[end] += weights[state, RECOVERED, node] * out[RECOVERED, node]
            search = _advance(search, offset[state] + values[1] - values[0], misses)
            if search.stage >= _FITTED:
                break
        detach[state], fitted[state] = search.trial, search.stage == _FITTED
        if compound:
            attach[state] = search.trial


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
