"""Base and compound correlations implied by tranche quotes."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array, Bools, Ints, column
from backtest.compiled import kernel
from backtest.contracts.instruments import Tranche
from backtest.pricing import roots
from backtest.pricing.copula import search
from backtest.pricing.copula.base_tranche import Inputs, fill_legs
from backtest.pricing.copula.basket import Basket, Correlations
from backtest.pricing.copula.conditional import Workspace
from backtest.runtime.parallel import across_cores

_FIRST_TRY = 0.3
_USUAL_TRIALS = 8
_NO_SCAN = np.empty(0)


class _Mispricings(NamedTuple):
    """This gives each tranche's value less its quote, from the legs of its two base tranches."""

    order: Ints  # (tranches,): from the lowest detachment up
    below: Ints  # (tranches,): the one whose detachment is its attachment, or −1
    strikes: Array  # (tranches, 2)
    weights: Array  # (tranches, legs)
    offset: Array  # (tranches, states): the miss with no more defaults
    is_solvable: Bools  # (tranches, states): whether correlation has any bearing on it


@kernel
def _solve(
    first: int,
    stride: int,
    inputs: Inputs,
    tables: tuple[Array, Array] | None,
    work: Workspace | None,
    equations: _Mispricings,
    scan: Array,
    found: tuple[Array, Array, Bools],
) -> None:
    """Fill what is `found`, as in `Correlations`, for every `stride`-th state.

    With correlations to `scan`, both strikes take the one that is found. Without, the lower strike
    keeps its own, which is also where the search starts.
    """
    attach, detach, fitted = found
    is_compound = len(scan) > 0
    misses = np.empty(len(scan))
    values = np.empty(2)
    legs = np.empty(equations.weights.shape[1])
    for state in range(first, detach.shape[1], stride):
        for row in equations.order:
            below = equations.below[row]
            start = _FIRST_TRY if below < 0 else detach[below, state]
            attach[row, state] = detach[row, state] = start
            if not equations.is_solvable[row, state]:
                continue
            stage = search.SCANNING if is_compound else search.WALKING
            now = search.begin(stage, scan[0] if is_compound else start)
            while now.stage < search.FITTED and now.tried < roots.MAX_STEPS:
                for end in range(0 if is_compound or now.tried == 0 else 1, 2):
                    strike = equations.strikes[row, end]
                    fill_legs(inputs, tables, work, None, 0, state, strike, now.trial, legs, None)
                    values[end] = 0.0
                    for leg in range(len(legs)):
                        values[end] += equations.weights[row, leg] * legs[leg]
                miss = equations.offset[row, state] + values[1] - values[0]
                now = search.advance(now, miss, scan, misses)
            detach[row, state] = now.trial
            fitted[row, state] = now.stage == search.FITTED
            if is_compound:
                attach[row, state] = now.trial


def gaps(tranches: Sequence[Tranche]) -> tuple[Tranche, ...]:
    """Return the further slices whose quotes base correlation needs.

    They make the ladder unbroken from zero.
    """
    known = {0.0, *(tranche.detach for tranche in tranches)}
    missing = sorted({tranche.attach for tranche in tranches} - known)
    strikes = known | set(missing)
    return tuple(
        Tranche(max(below for below in strikes if below < strike), strike, tranches[0].maturity)
        for strike in missing
    )


def index_slices(tranches: Sequence[Tranche]) -> tuple[Tranche, ...]:
    """Those on the index, whose quotes give its skew. If none is, the same strikes on the index."""
    on_index = tuple(tranche for tranche in tranches if not tranche.portfolio)
    return on_index or tuple(replace(tranche, portfolio="") for tranche in tranches)


def most_loss(basket: Basket) -> Array:
    """Return the most loss that the basket's live names can still have: (states,)."""
    pool, floor = basket.pool, basket.copula.recovery_floor
    losses = pool.losses if floor is None else pool.weights * (1 - floor)
    return np.einsum("n,ns->s", losses, basket.alive)


def _equations(
    basket: Basket, tranches: Sequence[Tranche], upfronts: Array, compound: bool
) -> _Mispricings:
    strikes = np.array([[tranche.attach, tranche.detach] for tranche in tranches], dtype=float)
    order = np.argsort(strikes[:, 1], kind="stable")
    ending_at = {tranches[row].detach: row for row in order[::-1].tolist()} | {0.0: -1}
    riskless, is_solvable = basket.riskless_annuity(tranches)
    is_solvable &= basket.now < basket.maturity
    is_reached = strikes[:, 1:] < basket.loss + most_loss(basket) - 1e-12
    is_solvable &= is_reached | (compound & (strikes[:, :1] > 0))
    return _Mispricings(
        order=order,
        below=np.array([-1 if compound else ending_at[tranche.attach] for tranche in tranches]),
        strikes=strikes,
        weights=basket.leg_weights(tranches),
        offset=-column(tranche.coupon for tranche in tranches) * riskless - upfronts,
        is_solvable=is_solvable,
    )


def _implied(
    basket: Basket, tranches: Sequence[Tranche], upfronts: Array, scan: Array
) -> Correlations:
    shape = (len(tranches), basket.states)
    found = (np.empty(shape), np.empty(shape), np.ones(shape, dtype=bool))
    equations = _equations(basket, tranches, upfronts, len(scan) > 0)

    def solve(first: int, stride: int) -> None:
        tables, work, _ = basket.workspace(equations.strikes.reshape(-1, 1))
        _solve(first, stride, basket.inputs, tables, work, equations, scan, found)

    valuations = _USUAL_TRIALS * len(tranches)
    across_cores(solve, basket.states, math.ceil(basket.valuations_per_thread / valuations))
    return Correlations(*found)


def implied_correlations(
    basket: Basket, tranches: Sequence[Tranche], upfronts: Array, compound: bool
) -> Correlations:
    """Return the correlations at which each tranche, at its own coupon, is worth its upfront.

    `upfronts` is (tranches, states). Base correlations are bootstrapped upwards and need a ladder
    with no `gaps`. A quote that does not depend on correlation, such as a 100% strike's, keeps the
    correlation of the strike below. A compound correlation is the lowest root.
    """
    return _implied(basket, tranches, upfronts, search.UPWARDS if compound else _NO_SCAN)


def compound_roots(basket: Basket, tranche: Tranche, upfront: float) -> list[float]:
    """Return every flat correlation that gives the quote, lowest first.

    A mezzanine may have 0, 1 or 2.
    """

    def misses(*correlations: float) -> list[float]:
        copies = [tranche] * len(correlations)
        legs = basket.legs(copies, Correlations.flat(column(correlations), len(copies)))
        return [float(miss) for miss in legs.upfront(tranche.coupon)[:, 0] - upfront]

    at_lowest, at_highest = misses(0.0, search.HIGHEST)
    if abs(at_highest - at_lowest) < 1e-9:  # the tranche does not depend on correlation
        return []
    # If the miss changes sign from end to end, the hump leaves room for one root only.
    if at_lowest * at_highest < 0 and min(abs(at_lowest), abs(at_highest)) > search.CLOSE:
        now = search.within((0.0, at_lowest, search.HIGHEST, at_highest))
        while now.stage < search.FITTED and now.tried < roots.MAX_STEPS:
            now = search.advance(now, misses(now.trial)[0], _NO_SCAN, _NO_SCAN)
        return [now.trial]
    found: list[float] = []
    for scan in (search.UPWARDS, search.DOWNWARDS):
        root = _implied(basket, [tranche], np.array([[upfront]]), scan)
        if not root.fitted.item():
            break
        if not found or root.detach.item() > found[0] + 1e-6:
            found.append(root.detach.item())
    return found
