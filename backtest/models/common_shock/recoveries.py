"""Groups whose defaults recover less than their names' own do.

A name's loss then depends on which shock came first. Given which groups have fired, tranches are
valued at the mean of that extra loss. Its spread about the mean is a small part of one name's loss
for each name in the group, and is left out.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from backtest.arrays import Array, Bools, quotient
from backtest.contracts.pool import Pool
from backtest.models.common_shock.terms import Terms


class Shortfalls(NamedTuple):
    """This holds what names lose when their group defaults.

    Both arrays are (groups, names), and zero for a name outside the group.
    """

    extra: Array  # lost per unit of notional, beyond what the name's own default loses
    usage: Array  # the loss, as a multiple of that

    @classmethod
    def of(cls, pool: Pool, members: Array, recoveries: Sequence[float | None]) -> Self | None:
        if all(recovery is None for recovery in recoveries):
            return None
        paid = [
            pool.recoveries if recovery is None else np.full(pool.size, recovery)
            for recovery in recoveries
        ]
        extra = members * (pool.recoveries - np.array(paid))
        return cls(extra, members + extra / (1 - pool.recoveries))

    def of_names(self, survival: Array, group_hazard: Array) -> Array:
        """Return each name's expected extra loss by each node.

        The shape is that of `survival`: (nodes, names, ·).
        """
        through_groups = np.einsum("gn,kgs->kns", self.extra, np.diff(group_hazard, axis=0))
        hazard = -np.diff(np.log(np.maximum(survival, 1e-300)), axis=0)
        by_step = -np.diff(survival, axis=0) * quotient(through_groups, hazard)
        return np.concatenate([np.zeros_like(by_step[:1]), by_step.cumsum(axis=0)])

    def of_terms(
        self, pool: Pool, terms: Terms, alive: Bools, survival: Array, group_hazard: Array
    ) -> Array:
        """Return the pool's mean extra loss given each term: (terms, nodes, states).

        `survival` is against the names' own shocks.
        """
        at_stake = (self.extra * pool.weights)[:, None] * ~terms.dead  # (groups, terms, names)
        chance = np.zeros((len(terms.dead), alive.shape[1]))
        chance[0] = 1.0
        total = np.zeros_like(chance)  # the extra loss times the term's chance
        means = np.zeros((len(chance), len(survival), alive.shape[1]))
        for node in range(1, len(survival)):
            standing = (survival[node - 1] + survival[node]) / 2 * alive
            fires = -np.expm1(group_hazard[node - 1] - group_hazard[node])
            for joined, odds, stake in zip(terms.joined, fires, at_stake, strict=True):
                moving = chance * odds
                carried = total * odds
                chance -= moving
                total -= carried
                np.add.at(chance, joined, moving)
                np.add.at(total, joined, carried + moving * np.einsum("tn,ns->ts", stake, standing))
            means[:, node] = quotient(total, chance)
        means[:, 0] = means[:, 1]  # only a group's default at once gives it any weight
        return means
