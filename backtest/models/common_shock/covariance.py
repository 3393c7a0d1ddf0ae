"""Correlated diffusions of the names' factors, listed as independent shocks.

With one correlation ρ, the factors' correlation matrix is (1 − ρ) I + ρ 11ᵀ. If ρ is positive, that
is a shock to each factor alone and one that moves them all. If it is negative, the same matrix is
(1 + (n − 1) ρ) I − n ρ HᵀH, where the n − 1 rows of Helmert's H move names against one another.
Least squares over these shocks is then Cousin's hedge ζ = (u, v) (v, v)⁻¹, covariances included.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import helmert
from scipy.sparse import csr_array

from backtest.arrays import Array, Ints, quotient
from backtest.models.shocks import Kind, Pattern, Shocks


class _Basis(NamedTuple):
    """This says how the shared shocks are made from the names' own diffusions."""

    own_share: float  # of each factor's variance, which stays with its own shock
    loadings: Array  # (shared shocks, names)
    pattern: Pattern  # with the shared shocks last
    names: Ints  # (entries,): the name of each entry of the old pattern that is a diffusion
    rows: Ints  # (entries,): its row among the CDS' gains
    mixing: csr_array  # (new rows of the CDS' gains, entries)


def shared_shocks(names: int, correlation: float) -> int:
    """Return how many shocks move several factors."""
    return 1 if correlation >= 0 else names - 1


@lru_cache(maxsize=64)
def _basis(pattern: Pattern, cds_rows: int, size: int, correlation: float) -> _Basis:
    if correlation >= 0:
        own_share = 1 - correlation
        loadings = np.full((1, size), math.sqrt(correlation))
    else:
        own_share = max(1 + (size - 1) * correlation, 0.0)
        loadings = math.sqrt(-size * correlation) * helmert(size)
    count = len(pattern.kinds)
    entries = np.flatnonzero(pattern.shocks >= count - size)
    names = pattern.shocks[entries] - (count - size)
    shock, entry = np.nonzero(loadings[:, names])
    pairs = np.stack([shock, pattern.cds[entries][entry]])
    (new_shocks, new_cds), new_row = np.unique(pairs, axis=1, return_inverse=True)
    mixing = csr_array(
        (loadings[shock, names[entry]], (new_row.ravel(), entry)), (len(new_cds), len(entries))
    )
    extended = Pattern(
        kinds=np.append(pattern.kinds, np.full(len(loadings), Kind.SPREAD)),
        shocks=np.append(pattern.shocks, count + new_shocks),
        cds=np.append(pattern.cds, new_cds),
        rows=np.append(pattern.rows, cds_rows + np.arange(len(new_cds))),
    )
    return _Basis(own_share, loadings, extended, names, pattern.rows[entries], mixing)


def correlate(shocks: Shocks, size: int, correlation: float) -> Shocks:
    """Return the `shocks` with the last `size` of them, the names' diffusions, correlated.

    A shared shock has the names' mean variance rate, and moves each factor in proportion to its
    volatility.
    """
    basis = _basis(shocks.pattern, len(shocks.cds), size, correlation)
    variance = shocks.rate[-size:]
    mean_variance = variance.mean(axis=0)
    moved = np.sqrt(quotient(variance, mean_variance))
    shared_rates = np.tile(mean_variance, (len(basis.loadings), 1))
    on_tranches = np.einsum("kn,nts->kts", basis.loadings, moved[:, None] * shocks.tranche[-size:])
    on_cds = basis.mixing @ (moved[basis.names] * shocks.cds[basis.rows])
    return Shocks(
        rate=np.concatenate([shocks.rate[:-size], basis.own_share * variance, shared_rates]),
        tranche=np.concatenate([shocks.tranche, on_tranches]),
        cds=np.concatenate([shocks.cds, on_cds]),
        pattern=basis.pattern,
    )
