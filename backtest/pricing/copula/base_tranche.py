"""Expected loss and notional of a base tranche [0, K] through time, one market state at a time.

Any tranche is the difference of two of these. Its loss is the pool's further loss capped at the
strike less past losses; its amortisation is what recoveries exceed 1 − K by.
"""

import math
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array, Bools
from backtest.compiled import inlined, kernel
from backtest.pricing.copula import factor
from backtest.pricing.copula.binomial import CountTable, count_table, expected_count
from backtest.pricing.copula.factor import JUMP, PROBABILITY, RECOVERY, Amounts

LOST, RECOVERED = range(2)


class Inputs(NamedTuple):
    """A batch of market states, as kernels read it: here the state axis comes first."""

    probability: Array  # (states, nodes, rows), where one row stands for a pool of equal names
    threshold: Array  # (states, nodes, 2, rows): Φ⁻¹ of the probabilities p and q
    alive: Bools  # (states, names)
    past: Array  # (states, 2): lost and recovered
    weights: Array  # (names,)
    recoveries: Array
    loading: Array  # multiplied by the root of the correlation
    units: Array  # (2,): the lattice unit of losses and of recoveries
    floor: float  # the least recovery; NaN where recovery is fixed
    equal: bool


class Sum(NamedTuple):
    """The further losses, or recoveries, of one state's live names, and where they are capped."""

    cap: float  # in lattice units
    unit: float
    amounts: Amounts
    table: CountTable
    after: CountTable  # once one more name has defaulted


class Base(NamedTuple):
    """One base tranche in one state, ready to be valued at any correlation."""

    state: int
    strike: float
    live: np.ndarray  # the rows of the names that are alive
    lost: Sum
    recovered: Sum


@kernel
def _sum(inputs: Inputs, live: np.ndarray, names: int, side: int, cap: float) -> Sum:
    unit, random = inputs.units[side], not math.isnan(inputs.floor)
    size = inputs.weights[live] / unit
    recovered, worst = size * inputs.recoveries[live], size * (1 - inputs.floor if random else 1.0)
    if side == LOST:
        amounts = Amounts(size - recovered, 0 * size, worst, -size, random)
    else:
        amounts = Amounts(recovered, size, -worst, size, random)
    tables = count_table(names, cap / unit), count_table(names - 1, cap / unit - 1)
    return Sum(cap / unit, unit, amounts, tables[0], tables[1])


@kernel
def base_tranche(inputs: Inputs, state: int, strike: float) -> Base:
    live = np.flatnonzero(inputs.alive[state])
    names = len(live)
    if inputs.equal:
        live = np.zeros(min(names, 1), dtype=np.int64)
    lost = _sum(inputs, live, names, LOST, strike - inputs.past[state, LOST])
    recovered = _sum(inputs, live, names, RECOVERED, 1 - strike - inputs.past[state, RECOVERED])
    return Base(state, strike, live, lost, recovered)


@kernel
def moved_to(inputs: Inputs, base: Base, state: int) -> Base:
    """The same strike in another state. It keeps its tables if only the spreads differ."""
    for side in range(2):
        if not inputs.equal or inputs.past[state, side] != inputs.past[base.state, side]:
            return base_tranche(inputs, state, base.strike)
    return Base(state, base.strike, base.live, base.lost, base.recovered)


@kernel
def _most(total: Sum, equal: bool) -> float:
    amounts = total.amounts
    if amounts.random:
        return np.maximum(amounts.base, amounts.base + amounts.swing).sum()
    return amounts.usual.sum() * (total.table.names if equal else 1)


@kernel
def _uncapped(inputs: Inputs, base: Base, total: Sum, out: Array, risks: Array) -> None:
    """Add the expected sum at each node to `out`, and its risks to `risks`."""
    copies = total.table.names if inputs.equal else 1
    for node in range(len(out)):
        for place, row in enumerate(base.live):
            p, size = inputs.probability[base.state, node, row], total.amounts.usual[place]
            out[node] += copies * p * size * total.unit
            if len(risks):
                risks[PROBABILITY, node, row] += size * total.unit
                risks[JUMP, node, row] += (1 - p) * size * total.unit
            if len(risks) > RECOVERY:
                risks[RECOVERY, node, row] += p * total.amounts.per_recovery[place] * total.unit


@inlined
def _capped(
    inputs: Inputs, base: Base, total: Sum, correlation: float, out: Array, risks: Array
) -> None:
    """Add E[min(sum, cap)] at each node to `out`, and its risks to `risks`."""
    state, live, unit, cap = base.state, base.live, total.unit, total.cap
    if cap <= 1e-9:
        for node in range(len(out)):
            out[node] += min(cap, 0.0) * unit
    elif cap >= _most(total, inputs.equal) - 1e-9:
        _uncapped(inputs, base, total, out, risks)
    elif inputs.equal:
        loading = inputs.loading[0] * math.sqrt(correlation)
        for node in range(len(out)):
            p, threshold = inputs.probability[state, node, 0], inputs.threshold[state, node, 0, 0]
            count, slope = expected_count(total.table, p, threshold, loading)
            out[node] += count * unit
            if len(risks):
                jump = 1 + expected_count(total.after, p, threshold, loading)[0] - count
                risks[PROBABILITY, node, 0] += slope * unit
                risks[JUMP, node, 0] += jump * unit
    else:
        loadings = inputs.loading[live] * math.sqrt(correlation)
        nodes = factor.factor_nodes(loadings)
        found, thresholds = np.zeros((len(risks), len(live))), np.empty((2, len(live)))
        for node in range(len(out)):
            if node > 0:
                for place, row in enumerate(live):
                    thresholds[0, place] = inputs.threshold[state, node, 0, row]
                    thresholds[1, place] = inputs.threshold[state, node, 1, row]
                value = factor.expected_capped(
                    thresholds, loadings, total.amounts, cap, nodes, found
                )
                out[node] += value * unit
            for kind in range(len(risks)):
                for place, row in enumerate(live):
                    if node == 0 and kind == JUMP:  # the first node is now: nothing is random
                        found[JUMP, place] = min(total.amounts.usual[place], cap)
                    risks[kind, node, row] += found[kind, place] * unit


@kernel
def profile(inputs: Inputs, base: Base, correlation: float, out: Array, risks: Array) -> None:
    """Fill `out` (2, nodes) with the expected further loss and the expected amortisation.

    `risks` is (2, kinds, nodes, rows), comes in as zeros, and may have no kinds. Its amortisation
    half, like `out`'s, is the part of the recoveries that lies above their cap.
    """
    out[:] = 0.0
    for side, total in enumerate((base.lost, base.recovered)):
        if side == LOST and total.cap <= 1e-9:
            continue
        if side == RECOVERED and (base.strike == 0 or total.cap >= _most(total, inputs.equal)):
            continue
        _capped(inputs, base, total, correlation, out[side], risks[side])
        if side == RECOVERED:
            _negate(out[side])
            _negate(risks[side].reshape(-1))
            _uncapped(inputs, base, total, out[side], risks[side])


@kernel
def _negate(values: Array) -> None:
    for place in range(len(values)):
        values[place] = -values[place]


@kernel
def profiles(
    first: int, stride: int, inputs: Inputs, strike: float, rho: Array, out: Array, risks: Array
) -> None:
    """`profile` for every `stride`-th state, each at its own correlation."""
    base = base_tranche(inputs, first, strike)
    for state in range(first, len(rho), stride):
        base = moved_to(inputs, base, state)
        profile(inputs, base, rho[state], out[state], risks[state])
