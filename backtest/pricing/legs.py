"""The two legs of a credit contract, and the quadrature that turns expected losses into them."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from backtest.arrays import AnyArray, Array, quotient
from backtest.contracts.schedule import SAME_TIME, Conventions


@dataclass(frozen=True)
class Legs:
    """Values at each state's own time, each (contracts, states).

    The annuity is clean: it leaves out the premium accrued since the last coupon.
    """

    protection: Array
    annuity: Array

    @classmethod
    def stack(cls, *parts: Self) -> Self:
        return cls(
            np.concatenate([part.protection for part in parts]),
            np.concatenate([part.annuity for part in parts]),
        )

    @property
    def par_spread(self) -> Array:
        return quotient(self.protection, self.annuity)

    def upfront(self, coupon: Array | float) -> Array:
        """Return the value to the protection buyer: the fair upfront paid to the seller."""
        return self.protection - coupon * self.annuity

    def rows(self, rows: AnyArray | slice) -> Self:
        return type(self)(self.protection[rows], self.annuity[rows])


class TimeGrid(NamedTuple):
    """Nodes from now to maturity and their weights, each (nodes, states or 1).

    Weighting the expected further loss at the nodes gives the protection leg (`deferred` if losses
    settle at maturity); weighting the expected outstanding notional gives the annuity.
    """

    times: Array
    protection: Array
    deferred: Array
    annuity: Array

    def settlement(self, funded: bool) -> Array:
        return self.deferred if funded else self.protection


_CELLS = 16


def _cell_means() -> Array:
    """Return the means of a panel's three quadratic basis functions over each cell: (3, cells)."""
    edges = np.linspace(0.0, 1.0, _CELLS + 1)
    basis = np.polynomial.polynomial.polyint(np.array([[1, -3, 2], [0, 4, -4], [0, -1, 2]]).T)
    return np.diff(np.polynomial.polynomial.polyval(edges, basis), axis=1).astype(float) * _CELLS


_CELL_MEANS = _cell_means()


def time_grid(conventions: Conventions, maturity: float, now: Array, per_year: int = 4) -> TimeGrid:
    """Integrate a piecewise-quadratic expected loss against the discount and premium curves.

    Interpolating the smooth factor alone keeps the coupon dates out of the error, so quarterly
    nodes give about 1e-7 of notional where the usual midpoint rule gives 1e-4.
    """
    if len(now) == 1:
        return _shared_grid(conventions, maturity, float(now[0]), per_year)
    return _grid(conventions, maturity, now, per_year)


@lru_cache(maxsize=8192)
def _shared_grid(conventions: Conventions, maturity: float, now: float, per_year: int) -> TimeGrid:
    return _grid(conventions, maturity, np.array([now]), per_year)


def _grid(conventions: Conventions, maturity: float, now: Array, per_year: int) -> TimeGrid:
    now = np.minimum(now, maturity)
    # Each state has its own number of panels, so its value does not depend on its batch.
    panels = np.maximum(np.ceil((maturity - now) * per_year / 2 - SAME_TIME), 1)
    most = int(panels.max())
    share = np.arange(most * _CELLS + 1)[:, None] / (panels * _CELLS)
    edges = np.where(share < 1, now + (maturity - now) * share, maturity)
    discount = conventions.curve.discount(edges)

    def weights(measure: Array) -> Array:
        cells = np.diff(measure, axis=0).reshape(most, _CELLS, -1)
        left, middle, right = np.einsum("bc,pcs->bps", _CELL_MEANS, cells)
        out = np.zeros((2 * most + 1, len(now)))
        out[:-1:2], out[1::2] = left, middle
        out[2::2] += right
        return out / discount[0]

    deferred = np.zeros((2 * most + 1, len(now)))
    deferred[-1] = np.where(now < maturity, discount[-1] / discount[0], 0.0)
    protection = deferred - weights(discount)  # ∫ D dL by parts
    written_down = -protection
    written_down[0] += now < maturity
    annuity = weights(conventions.premium_clock(maturity, edges))
    annuity += conventions.schedule(maturity).rest_of_day * written_down
    return TimeGrid(edges[:: _CELLS // 2].copy(), protection, deferred, annuity)


def integrate(weights: Array, values: Array) -> Array:
    """Sum over the leading axis of nodes; `weights` is (nodes, states or 1)."""
    if weights.shape[1] == 1:
        return np.einsum("k,k...->...", weights[:, 0], values)
    return np.einsum("ks,k...s->...s", weights, values)
