"""Tranche legs and shocks in the common-shock model."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array, dense
from backtest.contracts.instruments import Tranche
from backtest.contracts.pool import Pool
from backtest.models.common_shock import layers
from backtest.models.common_shock.recoveries import Shortfalls
from backtest.models.common_shock.terms import Terms
from backtest.models.states import States
from backtest.pricing.legs import Legs, TimeGrid
from backtest.pricing.recursion import lattice_unit

_MOST_CELLS = 8_000_000  # of the table of expected layers; more states go in slices
TABLE_BYTES = 2 * 8 * _MOST_CELLS


class SurvivalGrid(NamedTuple):
    """This holds survival from now to the nodes of one maturity.

    The last axis is states, or one.
    """

    grid: TimeGrid
    survival: Array  # (nodes, names, ·): against each name's own shock
    group_hazard: Array  # (nodes, groups, ·): −log survival against each group's
    own_moves: Array  # (moves, nodes, names, ·): the share of that survival lost on each move
    group_moves: Array  # (moves, nodes, groups, ·)
    shortfalls: Shortfalls | None

    def part(self, chosen: slice) -> "SurvivalGrid":
        def cut(values: Array) -> Array:
            return values if values.shape[-1] == 1 else values[..., chosen]

        return self._replace(
            grid=TimeGrid(*map(cut, self.grid)),
            survival=cut(self.survival),
            group_hazard=cut(self.group_hazard),
            own_moves=cut(self.own_moves),
            group_moves=cut(self.group_moves),
        )


@lru_cache(maxsize=16)
def _sides(pool: Pool) -> list[tuple[Array, float]]:
    """Return what each default adds to the losses and the recoveries, and their lattice units."""
    return [
        (amounts, lattice_unit(amounts))
        for amounts in (pool.losses, pool.weights * pool.recoveries)
    ]


def value_tranches(
    pool: Pool,
    terms: Terms,
    tranches: Sequence[Tranche],
    states: States,
    outlook: SurvivalGrid,
    shocks: bool,
) -> tuple[Legs, Array]:
    """Return the legs, and if asked the buyer's gains (shocks, tranches, states).

    The shocks are each name's default and each group's; each of the `own_moves`, name by name; and
    each of the `group_moves`, group by group.
    """
    size = max(_MOST_CELLS // (len(terms.dead) * len(tranches) * len(outlook.survival)), 1)
    parts = []
    for start in range(0, len(states), size):
        chosen = slice(start, start + size)
        some = states if size >= len(states) else states.at(np.arange(len(states))[chosen])
        parts.append(_value(pool, terms, tranches, some, outlook.part(chosen), shocks))
    protection, annuity, gains = (
        np.concatenate(part, axis=-1) for part in zip(*parts, strict=True)
    )
    return Legs(protection, annuity), gains


def _value(
    pool: Pool,
    terms: Terms,
    tranches: Sequence[Tranche],
    states: States,
    outlook: SurvivalGrid,
    shocks: bool,
) -> tuple[Array, Array, Array]:
    grid, count = outlook.grid, len(states)
    ends = np.array([[tranche.attach, tranche.detach] for tranche in tranches]).T[:, :, None]
    width, coupon = ends[1] - ends[0], np.array([[[tranche.coupon]] for tranche in tranches])
    left = np.array([tranche.outstanding(states.loss, states.recovered) for tranche in tranches])
    on_loss = np.array([grid.settlement(tranche.funded) for tranche in tranches]) / width[:, None]
    on_notional = grid.annuity / width[:, None]
    odds = terms.probabilities(-np.expm1(-outlook.group_hazard.transpose(1, 0, 2)))
    protection, annuity = np.zeros(left.shape), left * grid.annuity.sum(axis=0)
    effects = np.zeros(((1 + len(outlook.own_moves)) * shocks, len(tranches), pool.size, count))
    on_groups = np.zeros((1 + len(outlook.group_moves), len(terms.joined), len(tranches), count))
    strikes = (ends - states.loss, 1 - ends[::-1] - states.recovered)
    extra = np.zeros((1, 1, 1))  # which is lost, and so not recovered
    if outlook.shortfalls is not None:
        course = (states.alive, outlook.survival, outlook.group_hazard)
        extra = outlook.shortfalls.of_terms(pool, terms, *course)
    for side, (amounts, unit) in enumerate(_sides(pool)):
        live = amounts[:, None] * states.alive
        reached = (left > 0) & (
            strikes[side][0] < live.sum(axis=0) + extra.max(axis=(0, 1)) - 1e-12
        )
        if not reached.any():
            continue
        weights = coupon * on_notional + (on_loss if side == 0 else 0.0)
        of_dead = np.einsum("tn,ns->ts", terms.dead, live / unit)
        problem = layers.Problem(
            survival=dense(outlook.survival),
            alive=dense(states.alive),
            amounts=amounts / unit,
            shift=dense(of_dead[:, None] + (extra if side == 0 else -extra) / unit),
            odds=dense(odds),
            strikes=dense(np.maximum(strikes[side], 0.0) * reached / unit),
            weights=dense(weights * unit),
            responses=dense(outlook.own_moves),
        )
        by_term = np.empty((len(terms.dead), len(tranches), len(grid.times), count))
        for recursion in terms.recursions:
            layers.expect(problem, recursion, by_term, effects)
        expected = unit * np.einsum("tk...,tlk...->lk...", odds, by_term)
        annuity -= (on_notional * expected).sum(axis=1)
        if side == 0:
            protection += (on_loss * expected).sum(axis=1)
        for group, joined in enumerate(terms.joined if shocks else ()):
            given = np.zeros_like(odds)
            np.add.at(given, joined, odds)
            change = np.einsum("tk...,tlk...->lk...", given - odds, by_term)
            change = unit * weights * change
            on_groups[0, group] += change.sum(axis=1)
            for move, response in enumerate(outlook.group_moves, 1):
                on_groups[move, group] += (change * response[:, group]).sum(axis=1)
    if not shocks:
        return protection, annuity, np.empty((0, len(tranches), count))
    on_names = effects.transpose(0, 2, 1, 3)
    gains = [on_names[0], on_groups[0], *on_names[1:], *on_groups[1:]]
    return protection, annuity, np.concatenate(gains)
