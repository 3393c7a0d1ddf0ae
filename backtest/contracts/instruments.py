"""Tranches and CDS. Amounts are per unit of a contract's initial notional."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from backtest.arrays import Array, column
from backtest.caching import cached_property
from backtest.contracts.identity import strikes_label
from backtest.contracts.pool import CreditStates
from backtest.contracts.schedule import Conventions

_SLIVER = 1e-11


@dataclass(frozen=True)
class Tranche:
    """A slice of the pool: losses eat it from below, and recoveries amortise it from the top.

    A funded tranche is a zero-coupon note. Holding it is the same as selling protection with no
    coupon and settling the losses at maturity, which is how every layer treats it.
    """

    attach: float
    detach: float
    maturity: float
    coupon: float = 0.0
    side: Literal["sell", "buy"] = "sell"
    notional: float = 1.0
    funded: bool = False
    name: str = ""
    portfolio: str = ""  # one of `Pool.portfolios`; by default the pool itself

    @property
    def width(self) -> float:
        """Return the tranche's width, as a share of the pool."""
        return self.detach - self.attach

    @property
    def label(self) -> str:
        """Return its name, or else its strikes, as in `0-3%`."""
        return self.name or strikes_label((self.attach, self.detach))

    @property
    def sold(self) -> float:
        """Return protection sold per unit of notional: +1 or −1."""
        return 1.0 if self.side == "sell" else -1.0

    def loss(self, pool_loss: Array) -> Array:
        """Return the share of the tranche lost, in the shape of `pool_loss`."""
        return np.minimum(np.maximum(pool_loss - self.attach, 0.0), self.width) / self.width

    def outstanding(self, pool_loss: Array, recovered: Array) -> Array:
        """Return the share of the tranche that still earns premium, in the shape of `pool_loss`."""
        left = np.minimum(self.detach, 1 - recovered) - np.maximum(self.attach, pool_loss)
        return np.where(left > _SLIVER, left / self.width, 0.0)


@dataclass(frozen=True)
class Cds:
    """Protection on one name (its place in the pool), or on the whole pool.

    `"names"` is one single-name CDS on each name, in the pool's proportions. It pays as the index
    does and costs as single names do, and it stands for name hedges where names are exchangeable.
    """

    reference: int | Literal["index", "names"]
    maturity: float
    coupon: float = 0.0
    since: float = 0.0  # when a rolled index was entered, which tells its series
    portfolio: str = ""  # whose index it is

    @property
    def is_single_name(self) -> bool:
        """Return whether `reference` is the index of a name in the pool."""
        return isinstance(self.reference, int)


@dataclass(frozen=True, eq=False)
class Contracts:
    """Contracts that are valued together. Arrays over them list the tranches first."""

    tranches: tuple[Tranche, ...] = ()
    cds: tuple[Cds, ...] = ()

    def __len__(self) -> int:
        return len(self.tranches) + len(self.cds)

    @cached_property
    def all(self) -> tuple[Tranche | Cds, ...]:
        return (*self.tranches, *self.cds)

    @cached_property
    def coupons(self) -> Array:
        return column(contract.coupon for contract in self.all)

    @cached_property
    def maturities(self) -> Array:
        return column(contract.maturity for contract in self.all)

    @cached_property
    def funded(self) -> np.ndarray:
        flags = [tranche.funded for tranche in self.tranches] + [False] * len(self.cds)
        return np.array(flags, dtype=bool).reshape(-1, 1)

    @cached_property
    def tranches_by_maturity(self) -> dict[float, list[int]]:
        rows: dict[float, list[int]] = {}
        for row, tranche in enumerate(self.tranches):
            rows.setdefault(tranche.maturity, []).append(row)
        return rows

    @cached_property
    def ladders(self) -> dict[tuple[str, float], list[int]]:
        """Return the rows of the tranches that share a portfolio and a maturity."""
        rows: dict[tuple[str, float], list[int]] = {}
        for row, tranche in enumerate(self.tranches):
            rows.setdefault((tranche.portfolio, tranche.maturity), []).append(row)
        return rows

    @cached_property
    def name_of_cds(self) -> np.ndarray:
        """Return each CDS's name, or −1 for one on the whole pool."""
        names = [cds.reference if cds.is_single_name else -1 for cds in self.cds]
        return np.array(names, dtype=np.int64)

    @cached_property
    def cds_maturities(self) -> tuple[tuple[float, ...], np.ndarray]:
        """Return the distinct maturities of the CDS, and which of them each CDS has."""
        distinct, which = np.unique([cds.maturity for cds in self.cds], return_inverse=True)
        return tuple(distinct.tolist()), which

    @cached_property
    def cds_by_entry(self) -> list[tuple[tuple[float, float], np.ndarray, "Contracts"]]:
        """Return each maturity and time of entry, the indices of its CDS, and those CDS alone."""
        indices_by_entry: dict[tuple[float, float], list[int]] = {}
        for cds_index, cds in enumerate(self.cds):
            indices_by_entry.setdefault((cds.maturity, cds.since), []).append(cds_index)
        return [
            (key, np.array(some), Contracts(cds=tuple(self.cds[cds_index] for cds_index in some)))
            for key, some in indices_by_entry.items()
        ]

    def settlement(self, conventions: Conventions, time: Array) -> Array:
        """Return today's value of a unit that each contract loses at `time`: (contracts, times)."""
        discount = conventions.curve.discount(np.where(self.funded, self.maturities, time))
        return discount * (time <= self.maturities)

    def exposure(self, credit: CreditStates) -> tuple[Array, Array]:
        """Return cumulative loss and outstanding notional, each (contracts, patterns)."""
        loss = np.empty((len(self), len(credit.loss)))
        outstanding = np.empty_like(loss)
        for row, contract in enumerate(self.all):
            if isinstance(contract, Cds) and isinstance(contract.reference, int):
                outstanding[row] = credit.alive[contract.reference]
                severity = 1 - credit.pool.recoveries[contract.reference]
                loss[row] = severity * (1 - outstanding[row])
                if credit.extra_loss is not None:
                    loss[row] += credit.extra_loss[contract.reference]
            else:
                layer = contract if isinstance(contract, Tranche) else _WHOLE_POOL
                borne = credit.of(contract.portfolio).borne_by(contract.maturity)
                loss[row] = layer.loss(borne.loss)
                outstanding[row] = layer.outstanding(borne.loss, borne.recovered)
        return loss, outstanding


_WHOLE_POOL = Tranche(0.0, 1.0, maturity=np.inf)
