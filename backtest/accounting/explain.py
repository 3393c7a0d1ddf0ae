"""Why each contract gained what it did, in a world that marks by the copula.

The ledger has already parted a step's gain into carry, spreads and defaults. Here the spreads' part
is split by revaluing in turn: for all names moving in proportion, as far as their mean did; for
their own new curves; for the index's new basis to them; and for the new correlations.
"""

from collections.abc import Sequence
from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from backtest.accounting.ledger import Ledger
from backtest.arrays import Array, Ints
from backtest.contracts.instruments import Contracts
from backtest.contracts.pool import CreditStates
from backtest.contracts.schedule import SAME_TIME
from backtest.models.single_names import NameValues
from backtest.models.states import States
from backtest.models.world import CopulaInputs
from backtest.pricing.copula.basket import Basket, Correlations
from backtest.pricing.curves import Curves, pool_legs

_BUMP = 1e-4


class Driver(IntEnum):
    CARRY = 0
    INDEX_MOVE = 1
    CONVEXITY = 2
    DISPERSION = 3
    CORRELATION = 4
    BASIS = 5
    DEFAULTS = 6
    RECOVERY = 7


class Passage(NamedTuple):
    """One path from one date to the next."""

    ledger: Ledger
    start: States
    end: States
    gains: Array  # by the ledger's causes: (3, contracts)


def explain(passage: Passage) -> Array:
    """(drivers, contracts). They fall short of a gain by what a quote is off the copula's price."""
    ledger, start, end, (spread, default, carry) = passage
    found = np.zeros((len(Driver), len(carry)))
    found[Driver.CARRY] = carry
    if start.pattern[0] != end.pattern[0]:
        found[Driver.RECOVERY] = _recovery_surprise(passage)
        found[Driver.DEFAULTS] = default - found[Driver.RECOVERY]
    if np.array_equal(start.factor, end.factor):
        return found
    before = replace(start, time=end.time)
    after = replace(before, factor=end.factor)
    for (maturity, since), rows, contracts in _by_terms(ledger.contracts):
        if end.time[0] < maturity - SAME_TIME:
            old, new = (
                ledger.world.copula_inputs(each, maturity, since) for each in (before, after)
            )
            assert old is not None
            assert new is not None
            found[:, rows] += ledger.discount(end.time) * _moves(
                ledger, contracts, before, old, new
            )
    # An index with quotes of its own is worth what its names are, and its basis.
    indices = len(ledger.contracts.tranches) + np.flatnonzero(ledger.contracts.name_of_cds < 0)
    so_far = found[Driver.INDEX_MOVE : Driver.BASIS + 1, indices].sum(axis=0)
    found[Driver.BASIS, indices] += spread[indices] - so_far
    return found


def _by_terms(contracts: Contracts) -> Sequence[tuple[tuple[float, float], Ints, Contracts]]:
    """By maturity and time of entry: the rows, and those contracts, all tranches or all CDS."""
    tranches = contracts.tranches
    return [
        *(
            ((maturity, 0.0), np.array(rows), Contracts(tuple(tranches[row] for row in rows)))
            for maturity, rows in contracts.tranches_by_maturity.items()
        ),
        *((key, len(tranches) + places, cds) for key, places, cds in contracts.cds_by_entry),
    ]


def _moves(
    ledger: Ledger, contracts: Contracts, state: States, old: CopulaInputs, new: CopulaInputs
) -> Array:
    world = ledger.world
    maturity = contracts.all[0].maturity
    severity = 1 - world.pool.recoveries
    held = world.pool.weights[:, None] * state.alive

    def mean_spread(curves: Curves) -> float:
        legs = curves.legs(world.conventions, maturity, state.time, severity)
        return float(pool_legs(legs, held).par_spread[0, 0])

    def basket(curves: Curves, states: States) -> Basket:
        return Basket.at(world.conventions, world.pool, curves, maturity, states, world.copula)

    def values(curves: Curves, multiples: Array, scales: Array, marks: CopulaInputs) -> Array:
        """(cases, contracts), from the cases' multiples of the names and scales to the index."""
        states = state.at(np.zeros(len(multiples), np.int64))
        scaled = curves.with_hazard(curves.hazard * multiples * scales)
        if contracts.tranches:
            ends = marks.correlations(basket(curves, state), contracts.tranches)
            attach, detach = (np.tile(each, len(states)) for each in (ends.attach, ends.detach))
            correlations = Correlations(attach, detach, ends.fitted)
            legs = basket(scaled, states).legs(contracts.tranches, correlations)
            return legs.upfront(contracts.coupons).T
        found = []
        for each in (curves.with_hazard(curves.hazard * multiples), scaled):
            by_name = each.legs(world.conventions, maturity, state.time, severity)
            legs = NameValues(contracts, world.pool, states.alive, [by_name]).cds_legs()
            found.append(legs.upfront(contracts.coupons).T)
        return np.where(contracts.name_of_cds >= 0, *found)

    was = mean_spread(old.names)
    multiple = mean_spread(new.names) / was if was > 0 else 1.0
    multiples = np.array([1.0, 1 + _BUMP, multiple])
    start, bumped, in_proportion = values(old.names, multiples, np.array([old.scale]), old)
    scales = np.array(list(dict.fromkeys([old.scale, new.scale])))
    dispersed, rebased = values(new.names, np.ones(len(scales)), scales, old)[[0, -1]]
    found = np.zeros((len(Driver), len(contracts)))
    found[Driver.INDEX_MOVE] = (bumped - start) / _BUMP * (multiple - 1)
    found[Driver.CONVEXITY] = in_proportion - start - found[Driver.INDEX_MOVE]
    found[Driver.DISPERSION] = dispersed - in_proportion
    found[Driver.BASIS] = rebased - dispersed
    if contracts.tranches:
        first, then = (
            e.correlations(basket(new.names, state), contracts.tranches) for e in (old, new)
        )
        if not np.array_equal([first.attach, first.detach], [then.attach, then.detach]):
            found[Driver.CORRELATION] = values(new.names, np.ones(1), scales[-1:], new)[0] - rebased
    return found


def _recovery_surprise(passage: Passage) -> Array:
    """What the step's defaults gained, over what they would have at the assumed recoveries."""
    ledger, start, end, _ = passage
    world = ledger.world
    contracts = ledger.contracts
    paid = end.credit.pool
    recoveries = np.where(start.alive[:, 0], world.pool.recoveries, paid.recoveries)
    if np.array_equal(recoveries[~end.alive[:, 0]], paid.recoveries[~end.alive[:, 0]]):
        return np.zeros(len(contracts))
    worths = []
    for pool in (paid, replace(paid, recoveries=recoveries)):
        state = States(end.time, end.factor, CreditStates(pool, end.alive), np.zeros(1, np.int64))
        today = world.conventions.curve.discount(end.time)
        delay = contracts.settlement(world.conventions, end.time) / today
        value = world.value(contracts, state).legs.upfront(contracts.coupons)
        worths.append(value + delay * contracts.exposure(state.credit)[0])
    return (ledger.discount(end.time) * (worths[0] - worths[1]))[:, 0]
