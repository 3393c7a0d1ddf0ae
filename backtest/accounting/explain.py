"""Why each contract gained what it did, in a world that marks by the copula.

The ledger has already parted a step's gain into carry, spreads and defaults. Here the spreads' part
is split by revaluing in turn: for any new interest rates and recoveries, at the old spreads; for
all names moving in proportion, as far as their mean did; for their own new curves; for the index's
new basis to them; and for the new correlations.

With several portfolios, a step comes before the names' own curves: the names that the same
portfolios hold move in proportion, as far as their own mean did. A bespoke is mapped anew each
time.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from backtest.accounting.default_causes import PathStep, outside_defaults, recovery_surprise
from backtest.arrays import AnyArray, Array, Ints, quotient
from backtest.contracts.instruments import Contracts
from backtest.contracts.schedule import SAME_TIME
from backtest.market.timeline import Assumptions
from backtest.models.capabilities import CopulaMarks
from backtest.models.single_names import NameValues
from backtest.models.states import States
from backtest.models.world import World
from backtest.pricing.copula.basket import Basket
from backtest.pricing.copula.correlations import SideBySide, read_correlations
from backtest.pricing.copula.market import CopulaMarket
from backtest.pricing.curves import Curves, pool_legs
from backtest.pricing.legs import Legs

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
    RATES = 8
    PORTFOLIO_BASIS = 9
    OUTSIDE_DEFAULTS = 10


OF_PORTFOLIOS = (Driver.PORTFOLIO_BASIS, Driver.OUTSIDE_DEFAULTS)
"""Those that a run with one portfolio does not have."""


def alike(step: PathStep) -> Hashable:
    """Steps with one ledger, the same rates and the same recoveries can be revalued together."""
    world = step.ledger.world
    return step.ledger, world.assumptions(step.start), world.assumptions(step.end)


def explain(steps: Sequence[PathStep]) -> Array:
    """Split the gains of `alike` steps, revalued together: (drivers, contracts, steps).

    The drivers fall short of a gain by what a quote is off the copula's price.
    """
    ledger = steps[0].ledger
    spread, default, carry = np.stack([step.gains for step in steps], axis=-1)
    by_driver = np.zeros((len(Driver), *carry.shape))
    by_driver[Driver.CARRY] = carry
    for column, step in enumerate(steps):
        if step.start.pattern[0] != step.end.pattern[0]:
            surprise = recovery_surprise(step)
            by_driver[Driver.RECOVERY, :, column] = surprise
            outside = outside_defaults(step, default[:, column] - surprise)
            by_driver[Driver.DEFAULTS, :, column] = default[:, column] - surprise - outside
            by_driver[Driver.OUTSIDE_DEFAULTS, :, column] = outside
    times = np.concatenate([step.end.time for step in steps])
    has_moved = np.array([(step.start.factor != step.end.factor).any() for step in steps])
    for (maturity, since), rows, contracts in _by_terms(ledger.contracts):
        columns = np.flatnonzero(has_moved & (times < maturity - SAME_TIME))
        if len(columns):
            moved = [steps[column] for column in columns.tolist()]
            changes = _Revaluation(ledger.world, contracts, since, moved).by_driver()
            by_driver[:, rows[:, None], columns] += ledger.discount(times[columns]) * changes
    # An index with quotes of its own is worth what its names are, and its basis.
    indices = len(ledger.contracts.tranches) + np.flatnonzero(ledger.contracts.name_of_cds < 0)
    so_far = by_driver[Driver.INDEX_MOVE :, indices].sum(axis=0) - default[indices]
    by_driver[Driver.BASIS, indices] += (spread[indices] - so_far) * has_moved
    return by_driver


def _by_terms(contracts: Contracts) -> Sequence[tuple[tuple[float, float], Ints, Contracts]]:
    """Group the contracts by maturity and time of entry.

    Each group has the rows and contracts of one portfolio's tranches, or of CDS.
    """
    tranches = contracts.tranches
    return [
        *(
            ((maturity, 0.0), np.array(rows), Contracts(tuple(tranches[row] for row in rows)))
            for (_, maturity), rows in contracts.ladders.items()
        ),
        *((key, len(tranches) + cds_rows, cds) for key, cds_rows, cds in contracts.cds_by_entry),
    ]


class _MarkInputs(NamedTuple):
    """What marks some contracts, with a state for each step."""

    names: Curves
    scale: Array  # (steps,): of the names' hazards, to fit the index
    skew: SideBySide  # of the index; it is empty for CDS

    def times(self, multiple: Array | float) -> "_MarkInputs":
        return self._replace(names=self.names.with_hazard(self.names.hazard * multiple))


class _Revaluation:
    """Contracts of one maturity, all tranches or all CDS, revalued at the steps' ends.

    The names that default in a step are still alive here.
    """

    def __init__(
        self, world: World, contracts: Contracts, since: float, steps: Sequence[PathStep]
    ) -> None:
        self._world = world
        self._contracts = contracts
        self._maturity = contracts.all[0].maturity
        self._portfolio = contracts.all[0].portfolio
        self._since = since
        self._steps = steps
        self._assumptions = world.assumptions(steps[0].end)
        self._states = States(
            time=np.concatenate([step.end.time for step in steps]),
            factor=np.concatenate([step.start.factor for step in steps], axis=1),
            credit=steps[0].start.credit,
            pattern=np.concatenate([step.start.pattern for step in steps]),
        )

    def by_driver(self) -> Array:
        """Return the change in value that is due to each driver: (drivers, contracts, steps)."""
        old = self._market([step.start.factor for step in self._steps])
        new = self._market([step.end.factor for step in self._steps])
        parts = np.zeros((len(Driver), len(self._contracts), len(self._steps)))
        before = self._world.assumptions(self._steps[0].start)
        if before != self._assumptions:
            at_old = self._values(old, before)
            new_rates = self._assumptions._replace(pool=before.pool)
            at_new_rates = self._values(self._at_same_spreads(old, before, new_rates), new_rates)
            old = self._at_same_spreads(old, before, self._assumptions)
            parts[Driver.RATES] = at_new_rates - at_old
            parts[Driver.RECOVERY] = self._values(old) - at_new_rates
        multiple = self._move(old.names, new.names, self._world.pool.weights)
        start = self._values(old)
        first_order = (self._values(old.times(1 + _BUMP)) - start) / _BUMP * (multiple - 1)
        in_proportion = self._values(old.times(multiple))
        by_holders = in_proportion
        if self._world.pool.portfolios:
            by_holders = self._values(old.times(self._moves_by_holders(old.names, new.names)))
        dispersed = self._values(old._replace(names=new.names))
        rebased = dispersed
        if not np.array_equal(old.scale, new.scale):
            rebased = self._values(new._replace(skew=old.skew))
        parts[Driver.INDEX_MOVE] = first_order
        parts[Driver.CONVEXITY] = in_proportion - start - first_order
        parts[Driver.PORTFOLIO_BASIS] = by_holders - in_proportion
        parts[Driver.DISPERSION] = dispersed - by_holders
        parts[Driver.BASIS] = rebased - dispersed
        if self._portfolio or self._correlations_differ(old, new):
            parts[Driver.CORRELATION] = self._values(new) - rebased
        return parts

    def _correlations_differ(self, old: _MarkInputs, new: _MarkInputs) -> bool:
        tranches = self._contracts.tranches
        if not tranches:
            return False
        extrapolation = self._world.copula.extrapolation
        was = read_correlations(old.skew, tranches, extrapolation)
        now = read_correlations(new.skew, tranches, extrapolation)
        return not np.array_equal([was.attach, was.detach], [now.attach, now.detach])

    def _at_same_spreads(
        self, market: _MarkInputs, before: Assumptions, after: Assumptions
    ) -> _MarkInputs:
        """Return the market with the hazards that give each name's old spread.

        A spread is nearly linear in them.
        """
        wanted = self._name_legs(market.names, before).par_spread
        for _ in range(3):
            spreads = self._name_legs(market.names, after).par_spread
            market = market.times(np.where(spreads > 0, quotient(wanted, spreads), 1.0)[:, None])
        return market

    def _basket(self, curves: Curves, states: States, assumptions: Assumptions) -> Basket:
        return Basket.at(*assumptions, curves, self._maturity, states, self._world.copula)

    def _market(self, factors: Sequence[AnyArray]) -> _MarkInputs:
        names = []
        scales = []
        skews = []
        world = self._world.must(CopulaMarks)
        for step, factor in zip(self._steps, factors, strict=True):
            state = replace(step.start, time=step.end.time, factor=factor)
            marks = world.copula_inputs(state, self._maturity, self._since)
            names.append(marks.names)
            scales.append(marks.scale)
            if self._contracts.tranches:
                index = self._basket(marks.names, state, self._assumptions)
                skews.append(self._world.correlation_source(state, index))
        return _MarkInputs(Curves.side_by_side(names), np.array(scales), SideBySide(skews))

    def _name_legs(self, curves: Curves, assumptions: Assumptions) -> Legs:
        severity = 1 - assumptions.pool.recoveries
        return curves.legs(assumptions.conventions, self._maturity, self._states.time, severity)

    def _move(self, old: Curves, new: Curves, weights: Array) -> Array:
        """The multiple by which the live names' mean spread moved: (steps,)."""
        held = weights[:, None] * self._states.alive
        was, now = (
            pool_legs(self._name_legs(curves, self._assumptions), held).par_spread[0]
            for curves in (old, new)
        )
        return np.where(was > 0, quotient(now, was), 1.0)

    def _moves_by_holders(self, old: Curves, new: Curves) -> Array:
        """Return for each name the move of the names in the same portfolios: (names, 1, steps)."""
        pool = self._world.pool
        holders = np.array([pool.of(name).weights > 0 for name in ("", *pool.portfolios)])
        _, group = np.unique(holders, axis=1, return_inverse=True)
        group = group.ravel()
        weights = np.where(pool.weights > 0, pool.weights, 1.0)
        moves = [self._move(old, new, weights * (group == one)) for one in range(group.max() + 1)]
        return np.array(moves)[group, None]

    def _values(self, market: _MarkInputs, assumptions: Assumptions | None = None) -> Array:
        """Return the upfronts: (contracts, steps). Single names are not scaled to the index."""
        assumptions = assumptions or self._assumptions
        contracts = self._contracts
        scaled = market.times(market.scale).names
        if contracts.tranches:
            index = self._basket(scaled, self._states, assumptions)
            return CopulaMarket(index, self._states, market.skew).upfronts(contracts.tranches)
        values = np.empty((len(contracts), len(self._states)))
        is_single = contracts.name_of_cds >= 0
        of_index = self._states.borne_by(self._maturity)
        kinds = ((market.names, is_single, self._states), (scaled, ~is_single, of_index))
        for curves, chosen, states in kinds:
            if chosen.any():
                by_name = [self._name_legs(curves, assumptions)]
                found = NameValues(contracts, self._world.pool, states.alive, by_name)
                values[chosen] = found.cds_legs().upfront(contracts.coupons)[chosen]
        return values
