"""CDS values and shocks in worlds where a name's CDS depends on that name alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from backtest.arrays import Array, Bools
from backtest.contracts.instruments import Contracts
from backtest.contracts.pool import Pool
from backtest.models.shocks import Kind, Pattern
from backtest.pricing.legs import Legs

Groups = tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class NameValues:
    """Every name's legs at each maturity among the CDS, given that it is alive."""

    contracts: Contracts
    pool: Pool
    alive: Bools
    legs: Sequence[Legs]  # one a maturity, each (names, states or 1)

    def _by_cds(self, values: Sequence[Array]) -> Array:
        """From a table a maturity to a row a CDS."""
        names, which = self.contracts.name_of_cds, self.contracts.cds_maturities[1]
        out = np.empty((len(names), self.alive.shape[1]))
        for maturity, table in enumerate(values):
            live = table * self.alive
            single = (which == maturity) & (names >= 0)
            out[single] = live[names[single]]
            if (whole := (which == maturity) & (names < 0)).any():
                out[whole] = np.einsum("n,ns->s", self.pool.weights, live)
        return out

    def cds_legs(self, legs: Sequence[Legs] | None = None) -> Legs:
        legs = self.legs if legs is None else legs
        protection = self._by_cds([each.protection for each in legs])
        return Legs(protection, self._by_cds([each.annuity for each in legs]))

    def gains(self, cds: Legs, groups: Groups, slopes: Sequence[Legs]) -> tuple[Array, Pattern]:
        """The CDS half of the shocks, given the CDS' legs.

        The shocks are each name's default, each group's, then each name's diffusion. `slopes` are
        the legs' derivatives in the name's factor.
        """
        contracts, pool, names = self.contracts, self.pool, self.contracts.name_of_cds
        coupons, severity = (
            contracts.coupons[len(contracts.tranches) :],
            1 - pool.recoveries[:, None],
        )
        # A CDS on the whole pool has a row here too, which no entry points to.
        rows = [
            severity[names] * self.alive[names] - cds.upfront(coupons),
            self.cds_legs(slopes).upfront(coupons),
        ]
        for place in np.flatnonzero(names < 0):
            maturity, held = contracts.cds_maturities[1][place], pool.weights[:, None] * self.alive
            rows.append(held * (severity - self.legs[maturity].upfront(coupons[place])))
            jumps = rows[-1]
            rows.extend(jumps[list(group)].sum(axis=0, keepdims=True) for group in groups)
            rows.append(held * slopes[maturity].upfront(coupons[place]))
        return np.concatenate(rows), _pattern(contracts, pool.size, groups)


@lru_cache(maxsize=64)
def _pattern(contracts: Contracts, size: int, groups: Groups) -> Pattern:
    defaults, count = size + len(groups), len(contracts.cds)
    kinds = [Kind.DEFAULT] * defaults + [Kind.SPREAD] * size
    members = [set(group) for group in groups]
    entries, free = [], 2 * count
    for cds, name in enumerate(contracts.name_of_cds.tolist()):
        if name < 0:
            entries += [(shock, cds, free + shock) for shock in range(len(kinds))]
            free += len(kinds)
            continue
        entries += [(name, cds, cds), (defaults + name, cds, count + cds)]
        entries += [(size + g, cds, cds) for g, group in enumerate(members) if name in group]
    return Pattern.of(kinds, entries)
