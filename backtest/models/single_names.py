"""CDS values and shocks in worlds where a name's CDS depends on that name alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array, Bools
from backtest.contracts.instruments import Contracts
from backtest.contracts.pool import Pool
from backtest.models.shocks import Kind, Pattern
from backtest.pricing.legs import Legs

Groups = tuple[tuple[int, ...], ...]


class SpreadShock(NamedTuple):
    """One shock to a group's intensity; or, with no group, one to each name's own."""

    group: int | None
    legs: Sequence[Legs]  # what it adds to each name's, one per maturity


@dataclass(frozen=True)
class NameValues:
    """Every name's legs at each maturity among the CDS, given that it is alive."""

    contracts: Contracts
    pool: Pool
    alive: Bools
    legs: Sequence[Legs]  # one per maturity, each (names, states or 1)

    def _by_cds(self, values: Sequence[Array]) -> Array:
        """Return a row for each CDS, from a table of the names' values for each maturity."""
        live = np.empty((len(values), *self.alive.shape))
        for table, into in zip(values, live, strict=True):
            np.multiply(table, self.alive, out=into)
        names = self.contracts.name_of_cds
        which = self.contracts.cds_maturities[1]
        out = live[which, names]
        for cds_index in np.flatnonzero(names < 0):
            out[cds_index] = np.einsum("n,ns->s", self._weights(cds_index), live[which[cds_index]])
        return out

    def _weights(self, cds_index: int | np.integer) -> Array:
        """Return the weights of the portfolio that one of the CDS is on."""
        return self.pool.of(self.contracts.cds[cds_index].portfolio).weights

    def cds_legs(self, legs: Sequence[Legs] | None = None) -> Legs:
        legs = self.legs if legs is None else legs
        protection = self._by_cds([one.protection for one in legs])
        return Legs(protection, self._by_cds([one.annuity for one in legs]))

    def gains(
        self, cds: Legs, groups: Groups, moves: Sequence[SpreadShock], extra: Array | None
    ) -> tuple[Array, Pattern]:
        """The CDS half of the shocks, given the CDS' legs.

        The shocks are each name's default, each group's, and then the `moves`. A group's default
        may lose an `extra` (groups, names).
        """
        contracts = self.contracts
        names = contracts.name_of_cds
        coupons = contracts.coupons[len(contracts.tranches) :]
        severity = 1 - self.pool.recoveries[:, None]
        # A CDS on the whole pool has a row in each of these too, which no entry points to.
        rows = [severity[names] * self.alive[names] - cds.upfront(coupons)]
        rows += [self._of_single_names(move, coupons) for move in moves]
        if extra is not None:
            rows += [rows[0] + more[names, None] * self.alive[names] for more in extra]
        for cds_index in np.flatnonzero(names < 0):
            held = self._weights(cds_index)[:, None] * self.alive
            maturity = contracts.cds_maturities[1][cds_index]
            on_default = held * (severity - self.legs[maturity].upfront(coupons[cds_index]))
            rows.append(on_default)
            for number, members in enumerate(groups):
                more = 0.0 if extra is None else held * extra[number, :, None]
                rows.append(_sum_over(members, on_default + more))
            for group, legs in moves:
                by_name = held * legs[maturity].upfront(coupons[cds_index])
                rows.append(by_name if group is None else _sum_over(groups[group], by_name))
        moved = tuple(move.group for move in moves)
        return np.concatenate(rows), _pattern(
            contracts, self.pool.size, groups, moved, extra is not None
        )

    def _of_single_names(self, move: SpreadShock, coupons: Array) -> Array:
        if (self.contracts.name_of_cds < 0).all():
            return np.zeros((len(coupons), self.alive.shape[1]))
        return self.cds_legs(move.legs).upfront(coupons)


def _sum_over(group: tuple[int, ...], by_name: Array) -> Array:
    return by_name[list(group)].sum(axis=0, keepdims=True)


@lru_cache(maxsize=64)
def _pattern(
    contracts: Contracts, size: int, groups: Groups, moved: tuple[int | None, ...], has_extra: bool
) -> Pattern:
    members = [set(group) for group in groups]
    count = len(contracts.cds)
    kinds = [Kind.DEFAULT] * (size + len(groups))
    first_shocks = []
    for group in moved:
        first_shocks.append(len(kinds))
        kinds += [Kind.SPREAD] * (size if group is None else 1)
    entries = []
    free = (1 + len(moved) + has_extra * len(groups)) * count
    for cds, name in enumerate(contracts.name_of_cds.tolist()):
        if name < 0:
            entries += [(shock, cds, free + shock) for shock in range(len(kinds))]
            free += len(kinds)
            continue
        entries.append((name, cds, cds))
        for number in (number for number, member in enumerate(members) if name in member):
            entries.append(
                (size + number, cds, has_extra * (1 + len(moved) + number) * count + cds)
            )
        for block, (group, first) in enumerate(zip(moved, first_shocks, strict=True), 1):
            if group is None or name in members[group]:
                entries.append((first + name * (group is None), cds, block * count + cds))
    return Pattern.of(kinds, entries)
