"""The Markov chain on (factor level, number of defaults), and its backward equation."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import exprel

from backtest.arrays import Array, Ints, dense
from backtest.compiled import inner, kernel
from backtest.contracts.instruments import Contracts
from backtest.contracts.pool import CreditStates, Pool
from backtest.contracts.schedule import Conventions

STAGE = 1 - math.sqrt(0.5)
"""Where in a step the scheme's first stage lies."""
SECOND_STAGE = (1 - STAGE) / STAGE


@dataclass(frozen=True)
class Factor:
    """The spread factor. It moves to each neighbouring level at `jump_rate`, if it does not revert.

    At k levels above its start, it rises at jump_rate − reversion × k / 2 and falls at
    jump_rate + reversion × k / 2. So k, and with it the logarithm of levels in equal ratios, is
    expected to decay at the yearly rate `reversion`.
    """

    levels: tuple[float, ...] = (1.0,)
    start: int = 0
    jump_rate: float = 0.0
    reversion: float = 0.0

    @property
    def lean(self) -> float:
        """Return the share of the jump rate that each level from the start turns back to it."""
        return self.reversion / (2 * self.jump_rate) if self.jump_rate else 0.0

    @property
    def reach(self) -> int:
        """Return the number of levels from the start to the farther end."""
        return max(self.start, len(self.levels) - 1 - self.start)


class Chain(Hashable, Protocol):
    """A chain gives the rate at which each survivor defaults.

    At level k, that is base_rates[k] + scales[k] × local(dead, time).
    """

    @property
    def factor(self) -> Factor: ...
    @property
    def base_rates(self) -> Array: ...
    @property
    def scales(self) -> Array: ...
    def local(self, share_dead: Array, time: Array) -> Array: ...


@dataclass(frozen=True)
class Contagion:
    """Frey and Backhaus's convex contagion.

    With l of m names dead and the factor at ψ, each survivor defaults at the rate
    λ₀ψ + (λ₁/λ₂)(exp(λ₂(l/m − μ(t))) − 1)⁺, where μ(t) = 1 − exp(−t × threshold_hazard).
    """

    lambda0: float
    lambda1: float
    lambda2: float
    threshold_hazard: float
    factor: Factor

    @property
    def base_rates(self) -> Array:
        return self.lambda0 * np.array(self.factor.levels)

    @property
    def scales(self) -> Array:
        return np.ones(len(self.factor.levels))

    def excess(self, share_dead: Array, time: Array) -> Array:
        return np.maximum(share_dead + np.expm1(-self.threshold_hazard * time), 0.0)

    def local(self, share_dead: Array, time: Array) -> Array:
        excess = self.excess(share_dead, time)
        return self.lambda1 * excess * exprel(self.lambda2 * excess)


class ByLevel(NamedTuple):
    """What the solver needs of the factor."""

    base_rates: Array
    scales: Array
    jump_rate: float
    lean: float = 0.0
    start: int = 0

    @classmethod
    def of(cls, chain: Chain, risk_premium: float = 1.0) -> "ByLevel":
        return cls.moving(chain.base_rates / risk_premium, chain.scales, chain.factor)

    @classmethod
    def moving(cls, base_rates: Array, scales: Array, factor: Factor) -> "ByLevel":
        return cls(base_rates, scales, float(factor.jump_rate), factor.lean, factor.start)


@inner
def up_and_down(by_level: ByLevel, level: int) -> tuple[float, float]:
    """Return the rates of a rise and of a fall from `level`, as multiples of the jump rate."""
    back = by_level.lean * (level - by_level.start)
    return (1 - back) * (level < len(by_level.scales) - 1), (1 + back) * (level > 0)


class Fineness(NamedTuple):
    """Near maturity a step is `grading` times the time left, since cascades settle fast there."""

    longest: float
    shortest: float
    grading: float


_FINE = Fineness(1 / 52, 1e-5, 0.06)


class ValueTable(NamedTuple):
    """Legs in time-zero money, from maturity back to zero."""

    remaining: Array  # time to maturity, increasing
    values: Array  # (times, defaults, levels, legs)


def time_steps(edges: Array, fineness: Fineness = _FINE) -> tuple[Array, Array]:
    """Return the times to maturity, and each step's two stages.

    The times are graded near maturity, and land on all `edges`.
    """
    longest, shortest, grading = fineness
    left = [0.0]
    for stop in edges[-1] - edges[-2::-1]:
        while (step := shortest + grading * left[-1]) < min(longest, stop - left[-1]):
            left.append(left[-1] + step)
        count = max(math.ceil((stop - left[-1]) / longest - 1e-9), 1)
        left.extend(np.linspace(left[-1], stop, count + 1)[1:])
    times = edges[-1] - np.array(left)
    return np.array(left), np.stack([times[:-1] - STAGE * np.diff(left), times[1:]], axis=1)


def solve(
    chain: Chain, conventions: Conventions, pool: Pool, contracts: Contracts, keep: bool
) -> ValueTable:
    """Return both legs of the `contracts`, which share one maturity, protection legs first.

    Default rates pass 10⁷ a year in a cascade, so the scheme is L-stable: the two-stage,
    second-order SDIRK method. Unless `keep`, only the values at time zero are returned.
    """
    maturity = contracts.all[0].maturity
    remaining, stages = time_steps(conventions.schedule(maturity).edges)
    edges, lengths = maturity - remaining, np.diff(remaining)
    loss, outstanding = contracts.exposure(CreditStates.by_count(pool))
    nothing = np.zeros_like(loss)
    paid = np.where(contracts.funded[:, 0], maturity, stages[:, :, None])
    values = _backward(
        lengths,
        ByLevel.of(chain),
        chain.local(np.arange(pool.size + 1) / pool.size, stages[:, :, None]),
        dense(np.vstack([np.diff(loss, append=loss[:, -1:]), nothing]).T),
        np.tile(conventions.curve.discount(paid), 2),
        dense(np.vstack([nothing, outstanding]).T),
        -np.diff(conventions.premium_clock(maturity, edges)) / lengths,
        keep,
    )
    return ValueTable(remaining, values)


def expectation(
    chain: Chain,
    payoff: Array,
    scale: Callable[[Array], Array],
    maturity: float,
    risk_premium: float,
    keep: bool,
) -> ValueTable:
    """Return the expected `payoff` (defaults, legs) at maturity.

    Default rates are divided by `risk_premium`. Each rise in the payoff counts `scale(remaining)`
    times, by the time then left to maturity.
    """
    remaining, stages = time_steps(np.array([0.0, maturity]))
    values = _backward(
        np.diff(remaining),
        ByLevel.of(chain, risk_premium),
        chain.local(np.linspace(0, 1, len(payoff)), stages[:, :, None]) / risk_premium,
        np.diff(payoff, append=payoff[-1:], axis=0),
        scale(maturity - stages),
        np.zeros_like(payoff),
        np.zeros(len(stages)),
        keep,
    )
    now = scale(remaining if keep else remaining[-1:])
    return ValueTable(remaining, values + payoff[:, None] * now[:, None, None])


@kernel
def implicit_step(
    values: Array, step: float, by_level: ByLevel, local: Array, pay: Array, run: Array
) -> None:
    """Solve (1 − step × generator) x = values + step × cash flows, in place.

    Defaults only add up, so the counts are solved from the top, each a tridiagonal system in the
    level. `pay` and `run`, (defaults, legs), are paid on the next default and per year.
    """
    counts, levels, legs = values.shape
    base, scales = by_level.base_rates, by_level.scales
    move = step * by_level.jump_rate
    inverse = np.empty(levels)
    up = np.empty(levels)
    down = np.empty(levels)
    for level in range(levels):
        up[level], down[level] = up_and_down(by_level, level)
    for count in range(counts - 2, -1, -1):
        for level in range(levels):
            rate = step * (counts - 1 - count) * (base[level] + scales[level] * local[count])
            below = max(level - 1, 0)
            pivot = 1 + rate + move * (up[level] + down[level])
            carried = move * down[level] * inverse[below] if level > 0 else 0.0
            inverse[level] = 1 / (pivot - move * up[below] * carried)
            for leg in range(legs):
                values[count, level, leg] += (
                    rate * (values[count + 1, level, leg] + pay[count, leg])
                    + step * run[count, leg]
                    + carried * values[count, below, leg]
                )
        for level in range(levels - 1, -1, -1):
            above, pull = min(level + 1, levels - 1), move * up[level]
            for leg in range(legs):
                total = values[count, level, leg] + pull * values[count, above, leg]
                values[count, level, leg] = total * inverse[level]


@kernel
def _backward(
    lengths: Array,
    by_level: ByLevel,
    local: Array,
    payment: Array,
    discount: Array,
    notional: Array,
    premium: Array,
    keep: bool,
) -> Array:
    counts, legs = payment.shape
    out = np.zeros((len(lengths) + 1 if keep else 1, counts, len(by_level.scales), legs))
    stage = np.empty_like(out[0])
    for step in range(len(lengths)):
        last, values = out[step * keep].ravel(), out[(step + 1) * keep]
        first, second = stage.ravel(), values.ravel()
        length, run = STAGE * lengths[step], notional * premium[step]
        for entry in range(len(last)):
            first[entry] = last[entry]
        implicit_step(stage, length, by_level, local[step, 0], payment * discount[step, 0], run)
        for entry in range(len(last)):
            second[entry] = last[entry] + SECOND_STAGE * (first[entry] - last[entry])
        implicit_step(values, length, by_level, local[step, 1], payment * discount[step, 1], run)
    return out


@kernel
def look_up(table: ValueTable, remaining: Array, defaults: Ints, level: Ints) -> Array:
    """Return the table's legs (legs, states), linear in time.

    `remaining` is one per state, or one for all.
    """
    times, values = table
    out = np.empty((values.shape[3], len(defaults)))
    row, share = 0, 0.0
    for state in range(len(defaults)):
        if state < len(remaining):
            left = max(remaining[state], 0.0)
            row, beyond = 0, len(times) - 1
            while beyond - row > 1:
                middle = (row + beyond) // 2
                row, beyond = (middle, beyond) if times[middle] <= left else (row, middle)
            share = (left - times[row]) / (times[row + 1] - times[row])
        for leg in range(len(out)):
            near = values[row, defaults[state], level[state], leg]
            far = values[row + 1, defaults[state], level[state], leg]
            out[leg, state] = near + share * (far - near)
    return out
