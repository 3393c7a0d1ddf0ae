"""Values of a few tranches under a chain, from any time on, with their derivatives in its rates.

A fit needs both many times over, so the steps are longer than a world's; the scheme is the same.
Its transpose carries the chain's law forward, and the derivative in a rate is that law times what
one more default would gain.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array, dense
from backtest.caching import cached_property
from backtest.compiled import kernel
from backtest.contracts.instruments import Tranche
from backtest.contracts.pool import CreditStates, Pool
from backtest.contracts.schedule import SAME_TIME, Conventions
from backtest.models.chain import one_level
from backtest.models.chain.backward import (
    SECOND_STAGE,
    STAGE,
    ByLevel,
    Fineness,
    implicit_step,
    time_steps,
    up_and_down,
)
from backtest.models.states import States

COARSE = Fineness(1 / 8, 4e-3, 0.4)
MEDIUM = Fineness(1 / 24, 1e-3, 0.2)


class Survivors(NamedTuple):
    """What is left of a pool at some time, taken as equal names."""

    time: float
    alive: int
    dead: int  # since the start
    loss: float
    recovered: float
    loss_per_default: float
    recovery_per_default: float

    @classmethod
    def of(cls, pool: Pool, states: States, state_index: int) -> "Survivors":
        """Return what is left of the pool in one of the `states`."""
        alive = states.alive[:, state_index]
        count = int(alive.sum())
        return cls(
            time=float(states.time[min(state_index, len(states.time) - 1)]),
            alive=count,
            dead=pool.size - count,
            loss=float(states.loss[state_index]),
            recovered=float(states.recovered[state_index]),
            loss_per_default=float(pool.losses[alive].sum()) / max(count, 1),
            recovery_per_default=float((pool.weights * pool.recoveries)[alive].sum())
            / max(count, 1),
        )

    @classmethod
    def at_start(cls, pool: Pool) -> "Survivors":
        intact = States(
            np.zeros(1), np.zeros((1, 1)), CreditStates.intact(pool), np.zeros(1, np.int64)
        )
        return cls.of(pool, intact, 0)

    @property
    def shares_dead(self) -> Array:
        """Return the share of all the names that is dead after each number of further defaults."""
        return (self.dead + np.arange(self.alive + 1.0)) / (self.dead + self.alive)

    def exposure(self, tranche: Tranche) -> tuple[Array, Array]:
        """Return its loss and its outstanding notional after each number of further defaults."""
        further = np.arange(self.alive + 1.0)
        loss = np.round(self.loss + self.loss_per_default * further, 13)
        recovered = np.round(self.recovered + self.recovery_per_default * further, 13)
        return tranche.loss(loss), tranche.outstanding(loss, recovered)


class _Steps(NamedTuple):
    """The time steps run from the last maturity back to now. Amounts are in money of now."""

    lengths: Array  # (steps,)
    times: Array  # (steps, 2): of each step's stages
    discount: Array  # (steps, 2, tranches): on a loss, and zero after maturity
    premium: Array  # (steps, tranches): per year, on a unit coupon


@lru_cache(maxsize=512)
def _steps(
    conventions: Conventions, now: float, terms: tuple[tuple[float, bool], ...], fineness: Fineness
) -> _Steps:
    """Return the time steps from the last maturity back to `now`.

    `terms` has each tranche's maturity, and whether it is funded.
    """
    maturities, funded = (np.array(column) for column in zip(*terms, strict=True))
    edges = np.unique(np.concatenate([conventions.schedule(end).edges for end in set(maturities)]))
    edges = np.append(now, edges[edges > now + SAME_TIME])
    remaining, times = time_steps(edges[np.diff(edges, append=np.inf) > SAME_TIME], fineness)
    ends = edges[-1] - remaining
    today = conventions.curve.discount(now)
    is_running = (ends[:-1, None] <= maturities + SAME_TIME)[:, None]
    discount = conventions.curve.discount(np.where(funded, maturities, times[:, :, None]))
    clocks = np.stack(
        [conventions.premium_clock(maturity, ends) for maturity in maturities], axis=1
    )
    lengths = np.diff(remaining)
    premium = -np.diff(clocks, axis=0) / lengths[:, None]
    return _Steps(lengths, times, discount * is_running / today, premium / today)


class Stages(NamedTuple):
    """The values at every stage."""

    padded: Array  # (steps, 2, counts, levels, tranches or more); the last stage is now's
    tranches: int

    @property
    def by_step(self) -> Array:
        """Return the values at each step's end: (steps, counts, levels, tranches)."""
        return self.padded[:, 1, :, :, : self.tranches]

    @property
    def now(self) -> Array:
        return self.by_step[-1]


class ValueSlopes(NamedTuple):
    """Derivatives of each value. Any padding of the stages' tranches stays, as zeros."""

    local: Array  # (steps, 2, counts, tranches): in the local rates, each times its bump
    base: Array  # (tranches,): in the logarithm of all the base rates


class ChainPricer:
    """Values are the buyer's, at the tranches' coupons. Counts are of further defaults."""

    def __init__(
        self,
        conventions: Conventions,
        survivors: Survivors,
        tranches: Sequence[Tranche],
        fineness: Fineness,
    ) -> None:
        terms = tuple((tranche.maturity, tranche.funded) for tranche in tranches)
        self._steps = _steps(conventions, survivors.time, terms, fineness)
        self.times = self._steps.times
        loss, outstanding = np.array(
            [survivors.exposure(tranche) for tranche in tranches]
        ).transpose(1, 2, 0)
        self.payment = dense(np.diff(loss, axis=0, append=loss[-1:]))  # on the next default
        self._coupon = dense(outstanding * [tranche.coupon for tranche in tranches])
        self.riskless_annuity = outstanding[0] * np.einsum(
            "s,sl->l", self._steps.lengths, self._steps.premium
        )

    @cached_property
    def _flows(self) -> one_level.Flows:
        by_tranche = (self.payment, self._coupon, self._steps.discount, self._steps.premium)
        return one_level.Flows(*map(one_level.padded, by_tranche))

    def stages(self, by_level: ByLevel, local: Array) -> Stages:
        """Solve for the values at every stage. `local` is (steps, 2, counts), at `times`."""
        base, scales = by_level.base_rates, by_level.scales
        if len(scales) == 1:
            values = one_level.backward(self._steps.lengths, base[0], scales[0], local, self._flows)
        else:
            values = _backward(self._steps, by_level, local, self.payment, self._coupon)
        return Stages(values, self.payment.shape[1])

    def slopes(
        self, by_level: ByLevel, local: Array, stages: Stages, level: int, bumps: Array
    ) -> ValueSlopes:
        """Return the derivatives of the values now, at no further default and factor `level`.

        `bumps` has the shape of `local`, which as its own bump gives derivatives in logarithms.
        """
        base, scales = by_level.base_rates, by_level.scales
        steps, values = self._steps, stages.padded
        if len(scales) == 1:
            chain = (steps.lengths, base[0], scales[0], local)
            return ValueSlopes(*one_level.forward(*chain, self._flows, values, bumps))
        by_local, by_base = _forward(steps, by_level, local, self.payment, values, level)
        return ValueSlopes(by_local * bumps[..., None], by_base)


@kernel
def _backward(
    steps: _Steps, by_level: ByLevel, local: Array, payment: Array, coupon: Array
) -> Array:
    counts, legs = payment.shape
    shape = (counts, len(by_level.scales), legs)
    stages = np.empty((len(steps.lengths), 2, *shape))
    last = np.zeros(shape).ravel()
    pay = np.empty((counts, legs))
    run = np.empty((counts, legs))
    for step in range(len(stages)):
        first = stages[step, 0].ravel()
        second = stages[step, 1].ravel()
        for count in range(counts):
            for leg in range(legs):
                run[count, leg] = -coupon[count, leg] * steps.premium[step, leg]
        for stage in range(2):
            if stage == 0:
                for entry in range(len(last)):
                    first[entry] = last[entry]
            else:
                for entry in range(len(last)):
                    second[entry] = last[entry] + SECOND_STAGE * (first[entry] - last[entry])
            for count in range(counts):
                for leg in range(legs):
                    pay[count, leg] = payment[count, leg] * steps.discount[step, stage, leg]
            length = STAGE * steps.lengths[step]
            implicit_step(stages[step, stage], length, by_level, local[step, stage], pay, run)
        last = second
    return stages


@kernel
def transposed_step(law: Array, step: float, by_level: ByLevel, local: Array) -> None:
    """Apply the transpose of `implicit_step` to `law` (counts, levels), in place.

    It works from no defaults upwards.
    """
    counts, levels = law.shape
    base, scales = by_level.base_rates, by_level.scales
    move = step * by_level.jump_rate
    inverse = np.empty(levels)
    rate = np.zeros(levels)
    for count in range(counts - 1):
        for level in range(levels):
            law[count, level] += rate[level] * law[max(count - 1, 0), level]
            rate[level] = step * (counts - 1 - count) * (base[level] + scales[level] * local[count])
            up, down = up_and_down(by_level, level)
            pivot = 1 + rate[level] + move * (up + down)
            if level > 0:
                carried = move * up_and_down(by_level, level - 1)[0] * inverse[level - 1]
                pivot -= move * down * carried
                law[count, level] += carried * law[count, level - 1]
            inverse[level] = 1 / pivot
        for level in range(levels - 1, -1, -1):
            if level < levels - 1:
                falls = move * up_and_down(by_level, level + 1)[1]
                law[count, level] += falls * law[count, level + 1]
            law[count, level] *= inverse[level]


@kernel
def _forward(
    steps: _Steps, by_level: ByLevel, local: Array, payment: Array, stages: Array, start: int
) -> tuple[Array, Array]:
    _, _, counts, levels, legs = stages.shape
    by_local = np.zeros((len(stages), 2, counts, legs))
    by_base = np.zeros(legs)
    law = np.zeros((2, counts, levels))  # at each stage
    law[1, 0, start] = 1.0
    for step in range(len(stages) - 1, -1, -1):
        length = STAGE * steps.lengths[step]
        for stage in (1, 0):
            for count in range(counts if stage == 0 else 0):
                for level in range(levels):
                    law[0, count, level] = SECOND_STAGE * law[1, count, level]
            transposed_step(law[stage], length, by_level, local[step, stage])
            values = stages[step, stage]
            for count in range(counts - 1):
                for level in range(levels):
                    weight = law[stage, count, level] * length * (counts - 1 - count)
                    if abs(weight) < 1e-30:
                        continue
                    for leg in range(legs):
                        gain = values[count + 1, level, leg] - values[count, level, leg]
                        gain += payment[count, leg] * steps.discount[step, stage, leg]
                        by_local[step, stage, count, leg] += weight * gain * by_level.scales[level]
                        by_base[leg] += weight * gain * by_level.base_rates[level]
        for count in range(counts):
            for level in range(levels):
                law[1, count, level] += law[0, count, level] - SECOND_STAGE * law[1, count, level]
    return by_local, by_base
