"""Monte Carlo of default times under Gaussian and Student t copulas."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr, stdtr

from backtest.arrays import Array
from backtest.contracts.instruments import Tranche
from backtest.contracts.pool import Pool
from backtest.contracts.schedule import Conventions
from backtest.pricing.curves import Curves
from backtest.pricing.estimates import Estimate

_BLOCK = 5000


@dataclass(frozen=True, eq=False)
class Dependence:
    """Loadings on one factor (names,) or a full correlation matrix; Student t if `degrees`."""

    correlation: Array
    degrees: float | None = None

    @cached_property
    def _root(self) -> Array:
        values, vectors = np.linalg.eigh(self.correlation)  # unlike Cholesky, takes a singular one
        return vectors * np.sqrt(np.maximum(values, 0.0))

    def draw(self, rng: np.random.Generator, paths: int) -> Array:
        """The cumulative hazard at which each name defaults: (names, paths)."""
        normals = rng.standard_normal((paths, len(self.correlation) + 1)).T
        factor, own = normals[0], normals[1:]
        if self.correlation.ndim == 2:
            latent = self._root @ own
        else:
            loading = self.correlation[:, None]
            latent = loading * factor + np.sqrt(1 - loading**2) * own
        if self.degrees is None:
            return -log_ndtr(-latent)
        latent *= np.sqrt(self.degrees / rng.chisquare(self.degrees, paths))
        return -np.log(stdtr(self.degrees, -latent))


def monte_carlo_legs(
    conventions: Conventions,
    pool: Pool,
    curves: Curves,
    dependence: Dependence,
    tranches: Sequence[Tranche],
    paths: int,
    rng: np.random.Generator,
) -> Estimate:
    """Today's legs of each tranche, from the cash flows of sampled default times."""
    horizon = max(tranche.maturity for tranche in tranches)
    samples = np.empty((2, len(tranches), paths))
    for start in range(0, paths, _BLOCK):
        count = min(_BLOCK, paths - start)
        times = curves.time_to_reach(dependence.draw(rng, count))
        name, path = np.nonzero(times <= horizon)
        order = np.lexsort((times[name, path], path))
        name, path = name[order], path[order]
        time, severity = times[name, path], 1 - pool.recoveries[name]
        amounts = pool.weights[name] * np.stack([severity, 1 - severity])
        before = np.cumsum(amounts, axis=1) - amounts
        before -= before[:, np.searchsorted(path, path)]
        after = before + amounts
        for row, tranche in enumerate(tranches):
            paid = np.where(tranche.funded, tranche.maturity, time)
            lost = (tranche.loss(after[0]) - tranche.loss(before[0])) * (time <= tranche.maturity)
            gone = tranche.outstanding(*before) - tranche.outstanding(*after)
            whole = conventions.premium_clock(tranche.maturity, tranche.maturity)
            unearned = gone * (whole - conventions.premium_clock(tranche.maturity, time))
            protection = np.bincount(path, lost * conventions.curve.discount(paid), count)
            samples[:, row, start : start + count] = (
                protection,
                whole - np.bincount(path, unearned, count),
            )
    return Estimate.of(samples)
