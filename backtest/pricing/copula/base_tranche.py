"""The legs of a base tranche [0, K], one market state at a time.

Any tranche is the difference of two of these. Its loss is the pool's further loss capped at the
strike less past losses; its amortisation is what recoveries exceed 1 − K by.

A pool of equal names brings `tables`, and one of unequal names a `work`. The other is None, and
numba compiles nothing for it; nor for `slopes` that are None.
"""

from typing import NamedTuple

from backtest.arrays import Array
from backtest.compiled import inner, kernel
from backtest.pricing.copula import factor
from backtest.pricing.copula.amounts import JUMP, LOST, PROBABILITY, RECOVERED, RECOVERY, Amounts
from backtest.pricing.copula.binomial import expected_counts
from backtest.pricing.copula.conditional import RiskWorkspace, Workspace

PROTECTION, DEFERRED, WRITTEN_DOWN = range(3)
"""A base tranche's three legs: its losses as they come, its losses at maturity, and the premium
that losses and amortisation take away."""


class Inputs(NamedTuple):
    """A batch of market states, as kernels read it: here the state axis comes first.

    The rows are the names, or one row that stands for all of a pool of equal names.
    """

    probability: Array  # (states, nodes, rows)
    threshold: Array  # (states, 2, nodes, rows): Φ⁻¹ of the probabilities p and q
    copies: Array  # (states, rows): how many live names each row stands for
    past: Array  # (states, sides): lost and recovered
    weights: Array  # (states, nodes, legs)
    amounts: Amounts  # (sides, names)
    units: Array  # (sides,)
    loading: Array  # (names,): multiplied by the root of the correlation


class Slopes(NamedTuple):
    """What risks need besides, and where they go."""

    spans: Array  # (states, nodes, pieces): how long each piece of a curve applies up to each node
    effects: Array  # (2 or 3, rows): room for one node's
    out: Array  # (strikes, states, legs, pieces + 1 or 2, rows): hazards, then jump and recovery


Case = tuple[int, int, int]
"""The place of a strike, a state and a side."""


@inner
def _enter(inputs: Inputs, case: Case, node: int, expected: float, legs: Array) -> None:
    _, state, side = case
    for leg in range(PROTECTION if side == LOST else WRITTEN_DOWN, len(legs)):
        legs[leg] += inputs.weights[state, node, leg] * expected * inputs.units[side]


@inner
def _enter_effects(inputs: Inputs, case: Case, node: int, sign: float, slopes: Slopes) -> None:
    strike, state, side = case
    spans, effects, out = slopes
    pieces = spans.shape[2]
    copies = inputs.copies[state]
    probability = inputs.probability[state, node]
    for row in range(len(copies)):
        effects[PROBABILITY, row] *= 1 - probability[row]
    for leg in range(PROTECTION if side == LOST else WRITTEN_DOWN, out.shape[2]):
        weight = sign * inputs.weights[state, node, leg] * inputs.units[side]
        for kind in range(out.shape[3] if weight else 0):
            scale = weight * (spans[state, node, kind] if kind < pieces else 1.0)
            source = effects[max(kind - pieces + 1, PROBABILITY)]
            into = out[strike, state, leg, kind]
            for row in range(len(into)):
                into[row] += scale * source[row] if copies[row] else 0.0


@inner
def _add_uncapped(
    inputs: Inputs, case: Case, excess: float, legs: Array, slopes: Slopes | None
) -> None:
    """Add to the `legs` the whole expected sum, and an `excess` that is already there."""
    _, state, side = case
    _, nodes, rows = inputs.probability.shape
    for node in range(nodes):
        expected = excess
        for row in range(rows):
            p = inputs.probability[state, node, row]
            amount = inputs.amounts[side, row]
            expected += inputs.copies[state, row] * p * amount.usual
            if slopes is not None:
                slopes.effects[PROBABILITY, row] = amount.usual
                slopes.effects[JUMP, row] = (1 - p) * amount.usual
                if len(slopes.effects) > RECOVERY:
                    slopes.effects[RECOVERY, row] = p * amount.per_recovery
        _enter(inputs, case, node, expected, legs)
        if slopes is not None:
            _enter_effects(inputs, case, node, 1.0, slopes)


@inner
def _add_equal(
    inputs: Inputs,
    case: Case,
    cap: float,
    correlation: float,
    tables: tuple[Array, Array],
    legs: Array,
    slopes: Slopes | None,
) -> None:
    """Add E[min(sum, cap)] for equal names to the `legs`. It counts against the amortisation."""
    _, state, side = case
    store, counts = tables
    sign = 1.0 if side == LOST else -1.0
    names = int(inputs.copies[state, 0])
    probability = inputs.probability[state]
    threshold = inputs.threshold[state, 0]
    loading = inputs.loading[0] * correlation**0.5
    for dead in range(1 if slopes is None else 2):  # the second is after one more default
        expected_counts(
            store, names - dead, cap - dead, probability, threshold, loading, counts[dead]
        )
    for node in range(len(probability)):
        _enter(inputs, case, node, sign * counts[0, 0, node], legs)
        if slopes is not None:
            slopes.effects[PROBABILITY, 0] = counts[0, 1, node]
            slopes.effects[JUMP, 0] = 1 + counts[1, 0, node] - counts[0, 0, node]
            _enter_effects(inputs, case, node, sign, slopes)


@inner
def _add_unequal(
    inputs: Inputs,
    case: Case,
    cap: float,
    correlation: float,
    work: Workspace,
    risk_work: RiskWorkspace | None,
    legs: Array,
    slopes: Slopes | None,
) -> None:
    """Add E[min(sum, cap)] for unequal names to the `legs`, at the nodes that have any weight.

    The first node is now, when nothing is random.
    """
    _, state, side = case
    sign = 1.0 if side == LOST else -1.0
    alive = inputs.copies[state]
    amounts = inputs.amounts[side]
    nodes = factor.set_correlation(work, inputs.loading, alive, correlation)
    effects = work.terms[:0]
    if slopes is not None:
        effects = slopes.effects
        for row in range(len(alive)):
            for kind in range(len(effects)):
                effects[kind, row] = min(amounts[row].usual, cap) if kind == JUMP else 0.0
        _enter_effects(inputs, case, 0, sign, slopes)
    for node in range(1, inputs.weights.shape[1]):
        weights = inputs.weights[state, node]
        if weights[PROTECTION] or weights[DEFERRED] or weights[WRITTEN_DOWN]:
            thresholds = inputs.threshold[state, :, node]
            expected = factor.expected_capped(
                thresholds, alive, amounts, cap, nodes, work, risk_work, effects
            )
            _enter(inputs, case, node, sign * expected, legs)
            if slopes is not None:
                _enter_effects(inputs, case, node, sign, slopes)


@inner
def fill_legs(
    inputs: Inputs,
    tables: tuple[Array, Array] | None,
    work: Workspace | None,
    risk_work: RiskWorkspace | None,
    strike_index: int,
    state: int,
    strike: float,
    correlation: float,
    legs: Array,
    slopes: Slopes | None,
) -> None:
    """Fill `legs` (legs,), per unit of the pool, and add any risks at `strike_index`."""
    for leg in range(len(legs)):
        legs[leg] = 0.0
    for side in range(2 if strike > 0 else 0):
        case = (strike_index, state, side)
        level = strike if side == LOST else 1 - strike
        cap = (level - inputs.past[state, side]) / inputs.units[side]
        most = 0.0
        for row in range(inputs.copies.shape[1]):
            most += inputs.copies[state, row] * inputs.amounts[side, row].largest
        is_spent = cap <= 1e-9
        is_out_of_reach = cap >= most - 1e-9
        if is_spent if side == LOST else cap >= max(most - 1e-9, 0.0):
            continue
        if side == RECOVERED or is_out_of_reach:
            _add_uncapped(inputs, case, max(-cap, 0.0), legs, slopes)
        if is_spent or is_out_of_reach:
            continue
        if tables is not None:
            _add_equal(inputs, case, cap, correlation, tables, legs, slopes)
        if work is not None:
            _add_unequal(inputs, case, cap, correlation, work, risk_work, legs, slopes)


@kernel
def fill_all(
    first: int,
    stride: int,
    inputs: Inputs,
    tables: tuple[Array, Array] | None,
    work: Workspace | None,
    risk_work: RiskWorkspace | None,
    strikes: Array,
    correlations: Array,
    legs: Array,
    slopes: Slopes | None,
) -> None:
    """Fill the `legs` of every `stride`-th pair of a strike and a state, from the `first`.

    `strikes` and their `correlations` are both (strikes, states).
    """
    for pair in range(first, correlations.size, stride):
        strike_index, state = divmod(pair, correlations.shape[1])
        strike = strikes[strike_index, state]
        correlation = correlations[strike_index, state]
        into = legs[strike_index, state]
        fill_legs(
            inputs, tables, work, risk_work, strike_index, state, strike, correlation, into, slopes
        )
