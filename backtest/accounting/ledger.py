"""Gains: cash flows plus change in value, discounted. The one P&L formula of the package.

A protection buyer whose contract has clean value V, outstanding notional N and coupon c gains

    D(t) V(t) − D(0) V(0) + Σ D(paid) ΔLoss − c ∫ N dF,

with F the premium clock. By parts, that is the change in its *worth* D V − c N F, which depends on
the state alone, plus a *flow* D(paid) ΔLoss + c F(τ) ΔN at each default. Nothing else is booked:
coupons need no dates of their own, and trading at the mark changes no wealth.
"""

from dataclasses import dataclass

import numpy as np

from backtest.arrays import Array, Ints, Lookup, MoveIndex, dense, pick
from backtest.caching import cached_property
from backtest.compiled import kernel
from backtest.contracts.instruments import Contracts
from backtest.contracts.pool import CreditStates
from backtest.models.paths import Defaults
from backtest.models.states import States
from backtest.models.world import World
from backtest.pricing.legs import Legs


@dataclass(frozen=True)
class Moves:
    """Moves of the market from some states up to one date.

    The arrays have an entry per move, but for `flows`, which has one for each move that is `hit`.
    """

    origin: Lookup  # the state that each starts from
    factor: np.ndarray  # at the end: (factors, moves)
    worth: Array  # at the end: (contracts, moves)
    hit: MoveIndex  # the moves in which names default
    flows: Array  # (contracts, hit)


@dataclass(frozen=True, eq=False)
class Ledger:
    """The accounts of some contracts, per unit of each contract, in money of the `opening` time."""

    world: World
    contracts: Contracts
    credit: CreditStates
    opening: float

    @cached_property
    def _exposure(self) -> tuple[Array, Array]:
        return self.contracts.exposure(self.credit)

    @cached_property
    def _maturities(self) -> tuple[Array, Ints]:
        return np.unique(self.contracts.maturities[:, 0], return_inverse=True)

    @cached_property
    def _unit(self) -> float:
        return 1 / float(self.world.conventions.curve.discount(self.opening))

    def discount(self, time: Array) -> Array:
        return self._unit * self.world.conventions.curve.discount(time)

    def outstanding(self, pattern: Ints) -> Array:
        return pick(self._exposure[1], pattern)

    def _premium(self, time: Array) -> Array:
        """c F(t) of each contract: (contracts, times)."""
        distinct, which = self._maturities
        clocks = [
            self.world.conventions.premium_clock(float(maturity), time) for maturity in distinct
        ]
        return self._unit * self.contracts.coupons * np.array(clocks)[which]

    def worth(self, states: States, legs: Legs) -> Array:
        return _worth(
            dense(legs.protection),
            dense(legs.annuity),
            self.contracts.coupons,
            self.discount(states.time),
            self._premium(states.time),
            self._exposure[1],
            states.pattern,
        )

    def flows(self, defaults: Defaults) -> Array:
        """Return the discounted cash flow that each default brings: (contracts, events)."""
        lost, change = (pick(x, defaults.after) - pick(x, defaults.before) for x in self._exposure)
        paid = self._unit * self.contracts.settlement(self.world.conventions, defaults.time)
        return lost * paid + change * self._premium(defaults.time)

    def income(self, start: States, defaults: Defaults, end: float) -> Array:
        """Return ΔLoss − c ∫ N dt on one path from `start` to `end`, undiscounted: (contracts,).

        These are the default payments less the coupon that accrues, whether or not it is paid yet.
        """
        maturities = self.contracts.maturities
        distinct, which = self._maturities
        schedules = map(self.world.conventions.schedule, distinct.tolist())
        day_count = np.array([schedule.day_count for schedule in schedules])[which, None]

        def coupon_since(time: Array) -> Array:
            years = np.minimum(end, maturities) - np.minimum(time, maturities)
            return self.contracts.coupons * day_count * years

        lost, change = (pick(x, defaults.after) - pick(x, defaults.before) for x in self._exposure)
        on_defaults = lost * (defaults.time <= maturities) - change * coupon_since(defaults.time)
        without_defaults = -self.outstanding(start.pattern) * coupon_since(start.time)
        return without_defaults[:, 0] + on_defaults.sum(axis=1)

    def unsplit_gains(self, worth: Array, moves: Moves) -> Array:
        """Return the `gains` with all of each under the first cause, which needs no revaluing."""
        gains = np.zeros((3, *moves.worth.shape))
        gains[0] = moves.worth - moves.origin.take(worth)
        gains[0][:, moves.hit] += moves.flows
        return gains

    def gains(self, start: States, worth: Array, moves: Moves, end: float) -> Array:
        """What each contract gains in each move, by cause: (3, contracts, moves).

        The causes are spread, default and carry. They come from revaluing in turn for the passing
        of time, for the new spreads, and for the defaults, so they sum to the gain exactly.
        """
        hit_from = moves.origin.places[moves.hit]
        between, where = States(
            np.array([end]),
            np.concatenate([start.factor, pick(moves.factor, moves.hit)], axis=1),
            self.credit,
            np.concatenate([start.pattern, start.pattern[hit_from]]),
        ).distinct()
        marks = where.take(self.worth(between, self.world.value(self.contracts, between).legs))
        aged = marks[:, : len(start)]
        undefaulted = marks[:, len(start) :]
        before = moves.origin.take(aged)
        gains = np.empty((3, *moves.worth.shape))
        spread, default, carry = gains
        np.subtract(before, moves.origin.take(worth), out=carry)
        np.subtract(moves.worth, before, out=spread)
        default.fill(0.0)
        spread[:, moves.hit] = undefaulted - aged[:, hit_from]
        default[:, moves.hit] = moves.worth[:, moves.hit] - undefaulted + moves.flows
        return gains


@kernel
def _worth(
    protection: Array,
    annuity: Array,
    coupon: Array,
    discount: Array,
    premium: Array,
    outstanding: Array,
    pattern: Ints,
) -> Array:
    """D V − c N F. `discount` and `premium` have a time for each state, or one."""
    out, stride = np.empty_like(protection), np.uint32(len(discount) > 1)
    for row in range(len(out)):
        for state in range(out.shape[1]):
            when, value = np.uint32(state) * stride, protection[row, state]
            value = (value - coupon[row, 0] * annuity[row, state]) * discount[when]
            paid = premium[row, when] * outstanding[row, np.uint32(pattern[state])]
            out[row, state] = value - paid
    return out
