"""Piecewise-constant hazard curves: exact CDS legs, and the bootstrap from quotes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np

from backtest.arrays import Array, Ints, dense
from backtest.compiled import inner, kernel
from backtest.contracts.pool import Pool
from backtest.contracts.schedule import Conventions, Schedule
from backtest.errors import InputError
from backtest.pricing import roots
from backtest.pricing.legs import Legs

TODAY = np.zeros(1)
_TOO_LOW, _TOO_HIGH = 1, 2
_REASONS = {
    _TOO_LOW: "lies so far below the shorter tenors that the hazard would be negative",
    _TOO_HIGH: "lies so far above the shorter tenors that no hazard reaches it",
}

Terms = tuple[float, float]
"""A running spread and an upfront."""


@dataclass(frozen=True, eq=False)
class Curves:
    """Hazard rates that step at `steps`; the last rate runs on.

    `hazard` is (names, steps + 1, states). One row stands for every name of an exchangeable
    pool, and one state for all.
    """

    steps: Array
    hazard: Array

    @classmethod
    def flat(cls, hazard: Array) -> Self:
        """Build flat curves from rates of shape (names,) or (names, states)."""
        return cls(np.empty(0), dense(hazard.reshape(len(hazard), 1, -1)))

    @classmethod
    def side_by_side(cls, curves: Sequence[Self]) -> Self:
        """Join curves of one state each, which may step at different times or have one row."""
        if len(curves) == 1:
            return curves[0]
        steps = np.unique(np.concatenate([curve.steps for curve in curves]))
        cut = (one if len(one.steps) == len(steps) else one.on_steps(steps) for one in curves)
        hazards = np.broadcast_arrays(*(curve.hazard for curve in cut))
        return cls(steps, np.concatenate(hazards, axis=2))

    def time_in_pieces(self, now: Array, times: Array) -> Array:
        """Return how long each rate applies between `now` and `times`: (pieces, *times.shape)."""
        edges = np.concatenate([[-np.inf], self.steps, [np.inf]]).reshape(-1, *[1] * times.ndim)
        return np.maximum(np.minimum(times, edges[1:]) - np.maximum(now, edges[:-1]), 0.0)

    def cumulative(self, now: Array, times: Array) -> Array:
        """Return ∫ hazard from `now` to `times` (nodes, states): (nodes, names, states)."""
        spans = self.time_in_pieces(now, times)
        total = spans[0][:, None] * self.hazard[:, 0]
        for piece in range(1, len(spans)):
            total += spans[piece][:, None] * self.hazard[:, piece]
        return total

    def rate(self, now: Array) -> Array:
        """Return the hazard just after `now`: (names, states)."""
        piece = np.searchsorted(self.steps, now, side="right")
        return np.take_along_axis(self.hazard, piece[None, None], axis=1)[:, 0]

    def time_to_reach(self, level: Array) -> Array:
        """Return when each name's cumulative hazard reaches `level` (names, paths).

        The time is inf if it never does.
        """
        starts, hazard = np.append(0.0, self.steps), self.hazard[:, :, 0]
        reached = self.cumulative(TODAY, starts[:, None])
        piece = (reached[1:] < level).sum(axis=0)
        name = np.arange(len(hazard))[:, None]  # one row broadcasts over all names
        with np.errstate(divide="ignore"):
            return starts[piece] + (level - reached[piece, name, 0]) / hazard[name, piece]

    def on_steps(self, steps: Array) -> Self:
        """Return the same curves, cut at `steps`, which must include their own."""
        piece = np.searchsorted(self.steps, np.append(-np.inf, steps), side="right")
        return replace(self, steps=steps, hazard=dense(self.hazard[:, piece]))

    def seen_from(self, now: float) -> Self:
        """Return the same hazard rates, with time counted from `now`."""
        past = int(np.searchsorted(self.steps, now, side="right"))
        return replace(self, steps=self.steps[past:] - now, hazard=dense(self.hazard[:, past:]))

    def with_hazard(self, hazard: Array) -> Self:
        return replace(self, hazard=hazard)

    def legs(self, conventions: Conventions, maturity: float, now: Array, severity: Array) -> Legs:
        """Return the legs of each name's CDS, given that it is alive.

        `severity` is one minus its recovery.
        """
        names, pieces, states = self.hazard.shape
        states = max(states, len(now))
        hazard = dense(self.hazard.transpose(0, 2, 1), (names, states, pieces))
        legs = _all_legs(conventions.schedule(maturity), dense(now, (states,)), self.steps, hazard)
        return Legs(legs[0] * severity[:names, None], legs[1])


@inner
def _legs(schedule: Schedule, now: float, steps: Array, hazard: Array) -> tuple[float, float]:
    """Return the protection on a unit loss, and the clean annuity.

    Both are integrated in closed form, piece by piece.
    """
    protection = annuity = 0.0
    weight, step = 1.0, 0  # weight is survival times discount, from now
    for piece in range(len(schedule.forward)):
        end, rate = schedule.edges[piece + 1], schedule.forward[piece]
        if end <= now:
            continue
        while now < end:
            while step < len(steps) and steps[step] <= now:
                step += 1
            until = min(end, steps[step]) if step < len(steps) else end
            span = until - now
            x = (hazard[step] + rate) * span
            fall = -math.expm1(-x)
            if abs(x) < 1e-3:
                level = span * (1 - x / 2 + x * x / 6 - x**3 / 24)
                ramp = span * span * (0.5 - x / 3 + x * x / 8 - x**3 / 30)
            else:
                level = span * fall / x
                ramp = span * (level - span * (1 - fall)) / x
            protection += weight * hazard[step] * level
            if schedule.periodic:  # accrued premium waits for its coupon date and earns no interest
                level -= rate * ((now - schedule.accruing_since[piece]) * level + ramp)
            annuity += weight * schedule.day_count * level
            weight *= 1 - fall
            now = until
        annuity += weight * schedule.payment_lag[piece] / schedule.discount[piece + 1]
    return protection, annuity + schedule.rest_of_day * protection


@kernel
def _all_legs(schedule: Schedule, now: Array, steps: Array, hazard: Array) -> Array:
    out = np.empty((2, hazard.shape[0], len(now)))
    for name in range(hazard.shape[0]):
        for state in range(len(now)):
            legs = _legs(schedule, now[state], steps, hazard[name, state])
            out[0, name, state], out[1, name, state] = legs
    return out


@inner
def _mispricing(
    schedule: Schedule,
    now: float,
    steps: Array,
    hazard: Array,
    first: int,
    rate: float,
    quote: Terms,
) -> float:
    running, upfront = quote
    for piece in range(first, len(hazard)):
        hazard[piece] = rate
    protection, annuity = _legs(schedule, now, steps, hazard)
    return (protection - upfront) / (running * annuity) - 1


@kernel
def _fit_pillar(
    schedule: Schedule,
    now: Array,
    steps: Array,
    hazard: Array,
    first: Ints,
    running: Array,
    upfront: Array,
) -> Ints:
    """Set each row's hazard from piece `first` on, so that a CDS on a unit loss is fair.

    It pays the `running` spread and the `upfront`.
    """
    status = np.zeros(len(running), dtype=np.int64)
    for row in range(len(running)):
        curve = hazard[row]
        piece = first[row]
        quote = (running[row], upfront[row])
        if not running[row] > 0:
            if running[row] == 0:
                for each in range(len(curve)):
                    if each >= piece:
                        curve[each] = 0.0
                    elif curve[each] > 0:
                        status[row] = _TOO_LOW
            continue
        low, high = 0.0, 1.1 * running[row]
        at_low = _mispricing(schedule, now[row], steps, curve, piece, low, quote)
        if at_low > -1e-14:
            status[row] = _TOO_LOW if at_low > 1e-12 else 0
            continue
        at_high = _mispricing(schedule, now[row], steps, curve, piece, high, quote)
        while at_high < 0 and high < 1e6 * running[row]:
            low, at_low, high = high, at_high, 4 * high
            at_high = _mispricing(schedule, now[row], steps, curve, piece, high, quote)
        if at_high < 0:
            status[row] = _TOO_HIGH
            continue
        bracket = (low, at_low, high, at_high)
        rate = roots.first_guess(bracket)
        for _ in range(roots.MAX_STEPS):
            miss = _mispricing(schedule, now[row], steps, curve, piece, rate, quote)
            if abs(miss) < 1e-14 or abs(bracket[0] - bracket[2]) < 1e-15 * rate:
                break
            bracket, rate = roots.narrow(bracket, rate, miss)
    return status


def flat_curves(
    conventions: Conventions,
    maturity: float,
    now: Array,
    spreads: Array,
    severity: Array,
    upfronts: Array | None = None,
) -> Curves:
    """Return the flat hazards at which running `spreads` (names, states) are fair.

    Any `upfronts` are paid as well. NaN where none is.
    """
    severity = severity[: len(spreads), None]
    running = (spreads / severity).ravel()
    upfront = np.zeros(len(running)) if upfronts is None else (upfronts / severity).ravel()
    hazard = np.zeros((len(running), 1))
    first = np.zeros(len(running), dtype=np.int64)
    times = dense(now, spreads.shape).ravel()
    schedule = conventions.schedule(maturity)
    status = _fit_pillar(schedule, times, np.empty(0), hazard, first, running, upfront)
    if upfronts is not None:
        hazard[status > 0] = np.nan
    return Curves.flat(hazard.reshape(spreads.shape))


def nearest_curves(
    conventions: Conventions,
    severity: Array,
    maturities: Sequence[float],
    spreads: Array,
    now: float | Array,
    coupons: Array | None = None,
) -> tuple[Curves, Ints]:
    """Return curves for `spreads` (names, maturities), where NaN marks a maturity not quoted.

    A spread is a par one, unless it has one of `coupons`, of the same shape. Then it is a quoted
    spread, which stands for the upfront that its own flat curve gives at that coupon. The second
    result, also of that shape, is not zero where no hazard meets the quote.
    """
    steps = np.array(maturities[:-1])
    hazard = np.zeros(spreads.shape)
    first = np.zeros(len(spreads), dtype=np.int64)
    times = np.full(len(spreads), now)
    status = np.zeros(spreads.shape, dtype=np.int64)
    severity = severity[: len(spreads)]
    for pillar, maturity in enumerate(maturities):
        running = spreads[:, pillar]
        upfront = np.zeros(len(spreads))
        if coupons is not None and len(maturities) > 1:
            is_quoted = (coupons[:, pillar] > 0) & (running > 0)
            flat = flat_curves(conventions, maturity, times[:1], running[:, None], severity)
            legs = flat.legs(conventions, maturity, times[:1], severity)
            upfront = np.where(is_quoted, legs.upfront(coupons[:, [pillar]])[:, 0], 0.0)
            running = np.where(is_quoted, coupons[:, pillar], running)
        schedule = conventions.schedule(maturity)
        status[:, pillar] = _fit_pillar(
            schedule, times, steps, hazard, first, running / severity, upfront / severity
        )
        first[~np.isnan(running)] = pillar + 1
    return Curves(steps, hazard[:, :, None]), status


def bootstrap(
    conventions: Conventions,
    pool: Pool,
    maturities: Sequence[float],
    spreads: Array,
    coupons: Array | None = None,
    span: tuple[float, float] = (0.0, math.inf),
    left_out: list[str] | None = None,
) -> Curves:
    """Return today's curves, from quotes as `nearest_curves` takes them.

    A quote that cannot be fitted is refused. The curves are used over the `span`. A quote that is
    not needed in it is dropped instead, and named in `left_out`.
    """
    now, last_used = span
    spreads = spreads.copy()
    reach = np.where(np.isnan(spreads), 0.0, maturities)
    is_needed = np.maximum.accumulate(np.pad(reach[:, :-1], ((0, 0), (1, 0))), axis=1) < last_used
    while True:
        curves, status = nearest_curves(
            conventions, 1 - pool.recoveries, maturities, spreads, now, coupons
        )
        status[spreads < 0] = _TOO_LOW
        if not status.any():
            return curves
        for name in np.flatnonzero(status.any(axis=1)):
            pillar = int((status[name] > 0).argmax())
            quote = f"its {maturities[pillar]:.3g}y spread of {spreads[name, pillar] * 1e4:.6g} bp"
            if is_needed[name, pillar]:
                reason = (
                    _REASONS[status[name, pillar]] if spreads[name, pillar] >= 0 else "is negative"
                )
                raise InputError(f"no hazard curve fits {pool.names[name]}: {quote} {reason}")
            spreads[name, pillar] = np.nan
            if left_out is not None:
                left_out.append(f"{pool.names[name]} ({maturities[pillar]:.3g}y)")


def pool_legs(names: Legs, weights: Array) -> Legs:
    """The index, from its names' legs and their live `weights` (names, states or 1)."""
    return Legs(
        (names.protection * weights).sum(axis=0, keepdims=True),
        (names.annuity * weights).sum(axis=0, keepdims=True),
    )


def index_scale(
    conventions: Conventions,
    curves: Curves,
    severity: Array,
    weights: Array,
    maturity: float,
    spread: float,
    now: float = 0.0,
) -> float:
    """Return the one factor on every hazard that makes the names add up to the quoted index."""
    from scipy.optimize import brentq  # slow to import, and seldom needed

    @cache  # the search starts from the two ends that are checked here
    def miss(scale: float) -> float:
        scaled = curves.with_hazard(curves.hazard * scale)
        legs = scaled.legs(conventions, maturity, np.array([now]), severity)
        return float(pool_legs(legs, weights[:, None]).par_spread[0, 0]) - spread

    if miss(0.01) * miss(100.0) > 0:
        raise InputError(
            f"the index spread of {spread * 1e4:.6g} bp is over 100 times away from its names' "
            f"{(miss(1.0) + spread) * 1e4:.6g} bp; check the units"
        )
    return float(brentq(miss, 0.01, 100.0, xtol=1e-14))
