"""Monte Carlo of default times under Gaussian and Student t copulas."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, stdtr

from backtest.arrays import Array
from backtest.caching import cached_property
from backtest.contracts.instruments import Tranche
from backtest.contracts.pool import Pool
from backtest.contracts.schedule import Conventions
from backtest.pricing.curves import Curves
from backtest.pricing.estimates import Estimate, realised_legs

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
        """Return the cumulative hazard at which each name defaults: (names, paths)."""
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
    """Return today's legs of each tranche, from the cash flows of sampled default times."""
    samples = []
    for start in range(0, paths, _BLOCK):
        times = curves.time_to_reach(dependence.draw(rng, min(_BLOCK, paths - start)))
        samples.append(realised_legs(conventions, pool, tranches, times))
    return Estimate.of(np.concatenate(samples, axis=-1))
