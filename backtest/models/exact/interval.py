"""A chain from one date to a later one: expectations, its law, and the covariances of gains.

Gains are martingales. So the covariance of two of them over the interval, from each state, solves
the backward equation with Σ rate × (product of their jumps) as its source. Up to the next default,
it solves the same equation killed at defaults.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array, Ints, dense
from backtest.caching import cached_property
from backtest.compiled import kernel
from backtest.contracts.schedule import SAME_TIME
from backtest.errors import InputError
from backtest.inputs.limits import MOST_EXACT_WORK
from backtest.models.chain.adjoint import transposed_step
from backtest.models.chain.backward import (
    SECOND_STAGE,
    STAGE,
    ByLevel,
    Fineness,
    implicit_step,
    time_steps,
    up_and_down,
)
from backtest.models.exact.tabulated import Tabulated

FINE = 1 / 416
"""The longest time step. A cascade takes days, and where a date cuts it decides a senior error."""

_SEGMENT = 1 / 52


def check_size(shape: Sequence[int], dates: Array, columns: int, what: str) -> None:
    """Refuse to solve for so many `columns` in each state of a chain of this `shape`."""
    steps = len(dates) + (dates[-1] - dates[0]) / FINE
    work = shape[0] * shape[1] * steps * columns
    if work > MOST_EXACT_WORK:
        raise InputError(
            f"{what}: {shape[0] * shape[1]:,} states × {steps:,.0f} time steps × {columns:,} "
            f"unknowns are over the limit of {MOST_EXACT_WORK:,}; use fewer names, factor levels, "
            "dates or contracts"
        )


class Interval:
    def __init__(self, model: Tabulated, start: float, end: float, longest: float = FINE) -> None:
        self._model = model
        matures = _matures(model, end)
        fineness = Fineness(longest, 1e-4, 0.2) if matures else Fineness(longest, longest, 1.0)
        self._key = (float(start), float(end), fineness)
        remaining, self.times = time_steps(np.array([start, end]), fineness)
        self._lengths = np.diff(remaining)
        self._local = model.chain.local(model.shares_dead, self.times[:, :, None])

    @property
    def stage_lengths(self) -> Array:
        """Return the length of each step's implicit solves: (steps,).

        Steps go from the end back to the start.
        """
        return STAGE * self._lengths

    @cached_property
    def default_rates(self) -> Array:
        """Return the rate of the pool's next default at each stage: (steps, 2, counts, levels)."""
        base_rates, scales, *_ = self._model.by_level
        survivors = np.arange(self._model.shape[0])[::-1, None]
        return survivors * (base_rates + scales * self._local[..., None])

    def covariance(self) -> Array:
        """Return the covariance of the layers' gains: (counts, levels, layers, layers).

        There is one matrix for each state at the start.
        """
        model = self._model

        def sweep() -> Array:
            at_end = np.zeros((*model.shape, len(model.layers), len(model.layers)))
            return self._covariances(at_end, is_killed=False)[-1]

        return model.covariances.get(self._key, model.layers, sweep)

    def covariances_until_default(self, at_end: Array) -> Array:
        """Return the covariance of the gains up to the next default, from each stage.

        The shape is (steps, 2, counts, levels, layers, layers). `at_end` is the covariance still to
        come from the end, if no default comes first.
        """
        return self._covariances(at_end, True).reshape(*self.times.shape, *at_end.shape)

    def _covariances(self, at_end: Array, is_killed: bool) -> Array:
        model = self._model
        times = self.times.ravel()
        first, second = np.triu_indices(len(model.layers))
        by_pair = _covariance(
            _Scheme(self._lengths, model.by_level, self._local.reshape(len(times), -1)),
            _LayerValues(
                model.values(times), model.payment, model.settlement(times), first, second
            ),
            dense(at_end[:, :, first, second]),
            is_killed,
        )
        pair_of = np.empty((len(model.layers),) * 2, np.int64)
        pair_of[first, second] = pair_of[second, first] = np.arange(len(first))
        return by_pair[..., pair_of]

    def expect(self, values: Array) -> None:
        """Turn `values` (counts, levels, columns) at the end into their means at the start."""
        _expect(self._lengths, self._model.by_level, self._local, values)

    def push(self, law: Array) -> Array:
        """Return the chances (counts, levels) at the end, from those at the start.

        The chance that every name is dead is dropped, as nothing more can happen then.
        """
        return self._forward(law)[0]

    def arrivals(self, law: Array) -> tuple[Array, Array]:
        """Return what `push` does, and the defaults that lead into each state.

        Those arrivals are (steps, 2, counts, levels). They are weighted as the scheme weights its
        stages. So the covariances until a default, summed over the start and these arrivals, are
        `covariance` to rounding, however stiff.
        """
        at_end, by_stage = self._forward(law)
        leaving = by_stage * self.default_rates * self.stage_lengths[:, None, None, None]
        return at_end, np.roll(leaving, 1, axis=2)

    def _forward(self, law: Array) -> tuple[Array, Array]:
        by_level = self._model.by_level
        by_stage = np.empty((*self.times.shape, *law.shape))
        for step, length in reversed(list(enumerate(self.stage_lengths.tolist()))):
            early, late = by_stage[step]
            late[:] = law
            transposed_step(late, length, by_level, self._local[step, 1])
            early[:] = SECOND_STAGE * late
            transposed_step(early, length, by_level, self._local[step, 0])
            law = early + (1 - SECOND_STAGE) * late
        return law, by_stage


def segments(model: Tabulated, start: float, end: float) -> Array:
    """Return times from `start` to `end`, between which a position is close to linear in time."""
    longest = _SEGMENT
    fineness = Fineness(longest, 1e-4, 0.3) if _matures(model, end) else Fineness(longest, 1.0, 1.0)
    remaining, _ = time_steps(np.array([start, end]), fineness)
    return np.append(start, end - remaining[-2::-1])


def _matures(model: Tabulated, time: float) -> bool:
    return any(abs(layer.maturity - time) < SAME_TIME for layer in model.layers)


class _Scheme(NamedTuple):
    lengths: Array  # (steps,)
    by_level: ByLevel
    local: Array  # (stages, counts)


class _LayerValues(NamedTuple):
    values: Array  # (stages, counts, levels, layers)
    payment: Array  # (counts, layers)
    settlement: Array  # (stages, layers)
    first: Ints  # the layers of each pair
    second: Ints


@kernel
def _combine(into: Array, own: float, first: Array, one: float, second: Array, two: float) -> None:
    for column in range(len(into)):
        into[column] = own * into[column] + one * first[column] + two * second[column]


@kernel
def solve_count(
    values: Array, above: Array, rates: Array, step: float, by_level: ByLevel, inverse: Array
) -> None:
    """Solve one count of `implicit_step` with no cash flows, in a form that suits many columns."""
    levels = len(values)
    move = step * by_level.jump_rate
    for level in range(levels):
        up, down = up_and_down(by_level, level)
        pivot = 1 + rates[level] + move * (up + down)
        carried = move * down * inverse[level - 1] if level > 0 else 0.0
        inverse[level] = 1 / (pivot - move * up_and_down(by_level, level - 1)[0] * carried)
        below = values[level - 1] if level > 0 else above[0]
        _combine(values[level], 1.0, above[level], rates[level], below, carried)
    for level in range(levels - 1, -1, -1):
        higher = values[level + 1] if level < levels - 1 else above[0]
        pull = move * inverse[level] * up_and_down(by_level, level)[0]
        _combine(values[level], inverse[level], higher, pull, higher, 0.0)


@kernel
def _expect(lengths: Array, by_level: ByLevel, local: Array, values: Array) -> None:
    """Step `values` back in place, to their expectations at the start.

    Both stages go count by count together, so that each count is read from memory once.
    """
    counts, levels, _ = values.shape
    early = np.empty_like(values[:2])  # the first stage, at this count and the one above
    inverse = np.empty(levels)
    rates = np.empty(levels)
    for step in range(len(lengths)):
        length = STAGE * lengths[step]
        for count in range(counts - 1, -1, -1):
            first = early[count % 2].ravel()
            last = values[count].ravel()
            for entry in range(len(last)):
                first[entry] = last[entry]
            for stage in range(2 if count < counts - 1 else 0):
                for level in range(levels):
                    own = by_level.scales[level] * local[step, stage, count]
                    rates[level] = (
                        length * (counts - 1 - count) * (by_level.base_rates[level] + own)
                    )
                if stage == 0:
                    solve_count(
                        early[count % 2], early[1 - count % 2], rates, length, by_level, inverse
                    )
                    _combine(last, 1 - SECOND_STAGE, first, SECOND_STAGE, first, 0.0)
                else:
                    solve_count(values[count], values[count + 1], rates, length, by_level, inverse)


@kernel
def _covariance(steps: _Scheme, gains: _LayerValues, at_end: Array, is_killed: bool) -> Array:
    """Return the covariances of the layers' gains: (stages, counts, levels, pairs).

    Unless `is_killed`, only the last stage is kept.
    """
    lengths, by_level, local = steps
    values, payment, settlement, first, second = gains
    stages, counts, levels, layers = values.shape
    kept = np.empty((stages if is_killed else 1, counts, levels, len(first)))
    at_stage = np.zeros((2, counts, levels, len(first)))  # at each stage of a step
    early = at_stage[0].ravel()
    late = at_stage[1].ravel()
    _combine(late, 0.0, at_end.ravel(), 1.0, early, 0.0)
    nothing = np.zeros((counts, len(first)))
    after_default = np.zeros((levels, len(first)))
    rates = np.empty(levels)
    inverse = np.empty(levels)
    default = np.empty(layers)
    up = np.empty(layers)
    down = np.empty(layers)
    for stage in range(2 * len(lengths)):
        length = STAGE * lengths[stage // 2]
        if stage % 2 == 0:
            for entry in range(len(late)):
                early[entry] = late[entry]
        else:
            for entry in range(len(late)):
                late[entry] += SECOND_STAGE * (early[entry] - late[entry])
        into = at_stage[stage % 2]
        value = values[stage]
        moves = length * by_level.jump_rate
        for count in range(counts - 1):
            for level in range(levels):
                rate = by_level.base_rates[level] + by_level.scales[level] * local[stage, count]
                defaults = length * (counts - 1 - count) * rate
                rates[level] = defaults
                rises, falls = up_and_down(by_level, level)
                for layer in range(layers):
                    here = value[count, level, layer]
                    paid = payment[count, layer] * settlement[stage, layer]
                    default[layer] = value[count + 1, level, layer] - here + paid
                    up[layer] = value[count, min(level + 1, levels - 1), layer] - here
                    down[layer] = value[count, max(level - 1, 0), layer] - here
                for pair in range(len(first)):
                    one = np.uint32(first[pair])
                    other = np.uint32(second[pair])
                    source = moves * (rises * up[one] * up[other] + falls * down[one] * down[other])
                    into[count, level, pair] += source + defaults * default[one] * default[other]
            if is_killed:
                solve_count(into[count], after_default, rates, length, by_level, inverse)
        if not is_killed:
            implicit_step(into, length, by_level, local[stage], nothing, nothing)
        if is_killed or stage == stages - 1:
            copy = kept[stage * is_killed].ravel()
            solved = into.ravel()
            for entry in range(len(copy)):
                copy[entry] = solved[entry]
    return kept
