"""Slices of a pool, valued in every state of a chain at every time."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from backtest.arrays import Array, Ints, dense
from backtest.caching import cached_property
from backtest.compiled import kernel
from backtest.contracts.instruments import Cds, Contracts, Tranche
from backtest.contracts.schedule import Conventions
from backtest.models.chain.adjoint import COARSE, ChainPricer, Survivors
from backtest.models.chain.backward import ByLevel, Chain, ValueTable

Layers = tuple[Tranche, ...]

MOST_KEPT_BYTES = 128 * 2**20


def as_layer(contract: Cds | Tranche) -> Tranche:
    """Return the contract as a slice of the pool.

    Where names are equal, a CDS on the pool is the slice from 0 to 100%.
    """
    if isinstance(contract, Tranche):
        return contract
    return Tranche(0.0, 1.0, contract.maturity, contract.coupon)


class Covariances:
    """This keeps the covariances of pairs of layers over intervals, as solved on one chain.

    Exact errors, variance-optimal hedges and cost-optimal policies all read these, so each
    interval is swept once. A pair's figures do not depend on what it was solved with.
    """

    def __init__(self) -> None:
        self._by_interval: dict[Hashable, list[tuple[Layers, Array]]] = {}
        self._bytes = 0

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """Pickle as empty: covariances are quicker to solve again than to send to a worker."""
        return type(self), ()

    def get(self, interval: Hashable, layers: Layers, sweep: Callable[[], Array]) -> Array:
        """Return the covariances over an `interval`: (counts, levels, layers, layers).

        `sweep` is called only if they have not been kept.
        """
        for solved, covariance in self._by_interval.get(interval, ()):
            if set(layers) <= set(solved):
                rows = np.array([solved.index(layer) for layer in layers])
                return dense(covariance[:, :, rows[:, None], rows])
        covariance = dense(sweep())
        if self._bytes + covariance.nbytes <= MOST_KEPT_BYTES:
            self._bytes += covariance.nbytes
            self._by_interval.setdefault(interval, []).append((layers, covariance))
        return covariance


@dataclass(frozen=True, eq=False)
class Tabulated:
    """Amounts are a protection buyer's, in money of time zero."""

    chain: Chain
    conventions: Conventions
    layers: Layers
    shares_dead: Array  # (counts,)
    payment: Array  # on the next default: (counts, layers)
    tables: Sequence[ValueTable]  # of each layer: its protection leg, and its annuity
    ends: Sequence[float]  # from which each table counts back
    covariances: Covariances = field(default_factory=Covariances)

    @classmethod
    def of_survivors(
        cls, chain: Chain, conventions: Conventions, survivors: Survivors, layers: Layers
    ) -> Self:
        """Tabulate the layers from the survivors' time on, by the number of further defaults."""
        at_coupons = [replace(layer, coupon=coupon) for coupon in (0.0, 1.0) for layer in layers]
        pricer = ChainPricer(conventions, survivors, at_coupons, COARSE)
        local = chain.local(survivors.shares_dead, pricer.times[:, :, None])
        values = pricer.stages(ByLevel.of(chain), local).by_step
        values = values * conventions.curve.discount(survivors.time)
        protection, net = np.split(np.concatenate([0 * values[:1], values]), 2, axis=-1)
        legs = np.stack([protection, protection - net], axis=-1)
        end = max(layer.maturity for layer in layers)
        remaining = np.append(0.0, end - pricer.times[:, 1])
        tables = [ValueTable(remaining, dense(legs[:, :, :, row])) for row in range(len(layers))]
        payment = dense(pricer.payment[:, : len(layers)])
        ends = [end] * len(layers)
        return cls(chain, conventions, layers, survivors.shares_dead, payment, tables, ends)

    @cached_property
    def by_level(self) -> ByLevel:
        return ByLevel.of(self.chain)

    @property
    def shape(self) -> tuple[int, int]:
        """Return the shape of the chain's states: (counts, levels)."""
        return len(self.shares_dead), len(self.by_level.scales)

    @cached_property
    def _contracts(self) -> Contracts:
        return Contracts(self.layers)

    def settlement(self, times: Array) -> Array:
        """Return today's value of a unit lost at each of the `times`: (times, layers)."""
        return dense(self._contracts.settlement(self.conventions, times).T)

    def values(self, times: Array) -> Array:
        """Return the layers' values at their coupons: (times, counts, levels, layers)."""
        out = np.empty((len(times), *self.shape, len(self.layers)))
        for row, layer in enumerate(self.layers):
            _interpolate(self.tables[row], self.ends[row] - times, 1.0, -layer.coupon, out, row)
        return out

    def annuity(self, row: int, time: float) -> Array:
        """Return the annuity at `time` of the layer in this `row`: (counts, levels)."""
        out = np.empty((1, *self.shape, 1))
        _interpolate(self.tables[row], np.array([self.ends[row] - time]), 0.0, 1.0, out, 0)
        return out[0, :, :, 0]


class ChainStates(NamedTuple):
    """A chain, and where in it some of a batch's `states` are. The arrays broadcast together."""

    tabulate: Callable[[Layers], Tabulated]
    is_refitted: bool  # to one state, and so of no use at a later date
    states: Ints
    defaults: Ints
    level: Ints


@kernel
def _interpolate(
    table: ValueTable, remaining: Array, protection: float, annuity: float, out: Array, column: int
) -> None:
    """Fill a `column` of `out` with the two legs, interpolated linearly in time.

    They are summed with the weights `protection` and `annuity`.
    """
    times, values = table
    for time_index in range(len(remaining)):
        left = max(remaining[time_index], 0.0)
        row = min(int(np.searchsorted(times, left, side="right")), len(times) - 1) - 1
        share = (left - times[row]) / (times[row + 1] - times[row])
        near = values[row].reshape(-1, 2)
        far = values[row + 1].reshape(-1, 2)
        into = out[time_index].reshape(len(near), -1)
        for state in range(len(near)):
            first = protection * near[state, 0] + annuity * near[state, 1]
            second = protection * far[state, 0] + annuity * far[state, 1]
            into[state, column] = first + share * (second - first)
