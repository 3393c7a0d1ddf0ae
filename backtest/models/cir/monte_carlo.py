"""Kazemi's Monte Carlo, as a pricing method of its own.

Default times count down the integrated intensity. Each intensity path serves a uniform draw and
its antithesis; the names' survival, known in closed form, is the control variate; and slopes are
central differences on common random numbers.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from backtest.arrays import Array
from backtest.contracts.instruments import Tranche
from backtest.contracts.pool import Pool
from backtest.contracts.schedule import Conventions
from backtest.models.cir.world import indicator_correlation
from backtest.models.square_root import SquareRoot, weekly_nodes
from backtest.pricing.estimates import Estimate, realised_legs

_BLOCK = 2000
_BUMP = 0.01
_BATCHES = 50


@dataclass(frozen=True)
class MonteCarlo:
    """Estimates for each tranche. The slopes are the legs' derivatives in each name's start."""

    price: Estimate
    slopes: tuple[Estimate, ...]
    default_correlation: Array  # (tranches,): of default by each one's maturity
    default_correlation_error: Array


def _controlled(samples: Array, controls: Array) -> Estimate:
    """Take out of (2, tranches, samples) its regression on zero-mean (names, tranches, samples)."""
    out = samples.copy()
    for row in range(samples.shape[1]):
        control = controls[:, row].T
        beta = np.linalg.lstsq(control - control.mean(axis=0), samples[:, row].T, rcond=None)[0]
        out[:, row] -= (control @ beta).T
    return Estimate.of(out)


def monte_carlo(
    conventions: Conventions,
    pool: Pool,
    process: SquareRoot,
    tranches: Sequence[Tranche],
    paths: int,
    rng: np.random.Generator,
    slopes: bool = True,
) -> MonteCarlo:
    maturities = np.array([tranche.maturity for tranche in tranches])
    nodes = weekly_nodes(maturities.max())
    starts = [process.start]
    for bump in _BUMP * np.eye(2)[:, :, None] if slopes else ():
        starts += [process.start + bump, np.maximum(process.start - bump, 0.0)]
    legs = np.zeros((len(starts), 2, len(tranches), paths))
    survived = np.zeros((len(starts), 3, len(tranches), paths))  # the first, the second, both
    for first in range(0, paths, _BLOCK):
        block = slice(first, min(first + _BLOCK, paths))
        count = block.stop - first
        normals = process.correlate(rng.standard_normal((len(nodes) - 1, 2, count)))
        uniform = rng.random((2, count))
        for case, start in enumerate(starts):
            moved = replace(process, start=start).evolve(normals, np.tile(nodes[:, None], 2))
            for draw in (uniform, 1 - uniform):
                times = moved.default_times(nodes, -np.log(np.maximum(draw, 1e-300)))
                legs[case, ..., block] += realised_legs(conventions, pool, tranches, times) / 2
                alive = times[:, None] > maturities[:, None]
                survived[case, ..., block] += np.stack([*alive, alive.all(axis=0)]) / 2

    a, b = process.exponents(maturities)
    controls = survived[:, :2] - np.exp(-a - b * np.array(starts))[..., None]
    estimates = []
    for up in range(1, len(starts), 2):
        width = (starts[up] - starts[up + 1]).sum()
        change = (legs[up] - legs[up + 1]) / width
        estimates.append(_controlled(change, controls[up] - controls[up + 1]))
    # The jackknife over batches, since a correlation is no plain mean.
    batches = np.array_split(survived[0], min(_BATCHES, paths), axis=-1)
    total = survived[0].sum(axis=-1)
    with np.errstate(invalid="ignore", divide="ignore"):  # undefined if a name never defaults
        whole = indicator_correlation(*total / paths)
        rest = [(total - part.sum(axis=-1)) / (paths - part.shape[-1]) for part in batches]
        spread = np.std([indicator_correlation(*each) for each in rest], axis=0)
    error = spread * np.sqrt(len(batches) - 1)
    return MonteCarlo(_controlled(legs[0], controls[0]), tuple(estimates), whole, error)
