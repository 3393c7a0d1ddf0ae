"""Fitting the local intensity to quotes: the smoothest surface that meets them.

The unknowns are the log intensities at a grid of knots. There are more of them than quotes, so a
small penalty on roughness picks among the surfaces that fit. The search always starts from a guess
made from the quotes alone, so its result depends on nothing else.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array
from backtest.models.chain.adjoint import Stages
from backtest.models.chain.backward import ByLevel, Factor
from backtest.models.chain.misfit import Misfit
from backtest.models.chain.volatility import coarsened
from backtest.models.local_intensity.surface import LocalIntensity, hat_functions
from backtest.models.marquardt import Linearised, minimise

CLOSE_ENOUGH = 0.005
_COUNT_KNOTS = 12
_EARLY = 0.6  # of the first maturity: the time of a knot between now and then
_ROUGHNESS = 3e-3  # the relative error that is as bad as a bend of one in log intensity
_SLOPE = 0.3  # how a slope counts, against a bend
_DRIFT = 0.5  # and a change from one time to the next
_STEADINESS = 4e-3  # the relative error that is as bad as a change of one at a knot, over time
_FASTEST = np.log(1e5)
_CORRECTIONS = 3
_FIRST_RISE = 4.0  # of the log intensity, from no defaults to all


class Fitted(NamedTuple):
    surface: LocalIntensity
    errors: Array  # relative, of each quote


@lru_cache(maxsize=256)
def _count_knots(survivors: int) -> Array:
    """Return the knots in the number of defaults.

    They are close together among the first defaults, where the junior tranches are.
    """
    top = max(survivors - 1, 1)
    if top < _COUNT_KNOTS:
        return np.arange(top + 1, dtype=float)
    return np.unique(np.round(np.geomspace(2, top + 2, _COUNT_KNOTS) - 2))


def _time_knots(now: float, maturities: Sequence[float]) -> Array:
    ends = np.unique(maturities)
    return np.array([now, now + _EARLY * (ends[0] - now), *ends])


@lru_cache(maxsize=64)
def _penalty(times: int, counts: int) -> Array:
    """Return the quadratic form of the roughness, over the knots by time and then by count."""
    slopes = np.diff(np.eye(counts), axis=0)
    by_count = np.vstack([np.diff(slopes, axis=0), _SLOPE * slopes])
    by_time = _DRIFT * np.diff(np.eye(times), axis=0)
    rows = np.vstack([np.kron(np.eye(times), by_count), np.kron(by_time, np.eye(counts))])
    return _ROUGHNESS**2 * rows.T @ rows


def _steadiness(times: int, counts: int) -> Array:
    """Return a quadratic form of the log intensity's changes over time, which is never relaxed.

    Quotes that nearly conflict are met best by putting every default off until maturity, where a
    factor that reverts has forgotten today's level. This keeps the spread sensitive to the factor.
    """
    rows = np.kron(np.diff(np.eye(times), axis=0), np.eye(counts))
    return _STEADINESS**2 * rows.T @ rows


@dataclass(eq=False)
class _SurfaceSearch:
    misfit: Misfit
    factor: Factor

    def __post_init__(self) -> None:
        survivors = self.misfit.survivors
        self.counts = _count_knots(survivors.alive)
        self.times = _time_knots(
            survivors.time, [target.tranche.maturity for target in self.misfit.prices]
        )
        self._by_count = hat_functions(self.counts, np.arange(survivors.alive + 1.0))
        self._by_time = hat_functions(self.times, self.misfit.pricer.times.ravel())
        levels = np.array(self.factor.levels)
        self._by_level = ByLevel.moving(0 * levels, levels / levels[self.factor.start], self.factor)
        self.correction = np.zeros(len(self.misfit.prices))  # which is added to the values
        self.emphasis = np.ones(len(self.misfit.prices))

    def first_guess(self) -> Array:
        rise = _FIRST_RISE * np.linspace(0.0, 1.0, len(self.counts))
        return np.tile(np.log(0.6 * self.misfit.index_hazard) + rise, len(self.times))

    def solved(self, logs: Array) -> tuple[Array, Stages]:
        """Return the local rates at each stage, and the values there."""
        table = np.minimum(logs, _FASTEST).reshape(len(self.times), -1)
        local = np.exp(self._by_time @ (table @ self._by_count.T)).reshape(
            -1, 2, len(self._by_count)
        )
        return local, self.misfit.pricer.stages(self._by_level, local)

    def linearised(self, logs: Array) -> Linearised:
        local, stages = self.solved(logs)
        level = self.factor.start
        residuals, per_value = self.misfit.residuals(stages.now[0, level] + self.correction)

        def jacobian() -> Array:
            slopes = self.misfit.pricer.slopes(self._by_level, local, stages, level, local).local
            by_time = self._by_time.T @ slopes.reshape(len(self._by_time), -1)
            by_time = by_time.reshape(len(self.times), *slopes.shape[2:])
            by_knot = (self._by_count.T @ by_time).reshape(len(logs), -1)[:, : len(residuals)]
            return (by_knot * per_value * self.emphasis).T * (logs < _FASTEST)

        return Linearised(self.emphasis * residuals, jacobian)

    def result(self, logs: Array) -> Fitted:
        survivors = self.misfit.survivors
        table = np.exp(np.minimum(logs, _FASTEST)).reshape(len(self.times), -1)
        surface = LocalIntensity(
            size=survivors.dead + survivors.alive,
            defaults=tuple((survivors.dead + self.counts).tolist()),
            times=tuple(self.times.tolist()),
            intensity=tuple(map(tuple, table.tolist())),
            is_logarithmic=True,
            factor=self.factor,
        )
        _, stages = self.solved(logs)
        values = stages.now[0, self.factor.start] + self.correction
        return Fitted(surface, self.misfit.relative(values))


def fit(misfit: Misfit, factor: Factor, evens_out: bool) -> Fitted:
    """Fit the local intensity's surface to the quotes.

    While some error is above `CLOSE_ENOUGH`, the roughness counts less and less. If it `evens_out`,
    the worst quotes then count more (Lawson's method), which makes the worst error as small as it
    can be. That is slow, and is of use only on quotes that no model meets.
    """
    search = _SurfaceSearch(misfit, factor)
    return _fit_from(search.first_guess(), search, evens_out)


def fit_on_few_levels(
    misfit: Misfit,
    factor: Factor,
    earlier: LocalIntensity | None,
    true_values: Callable[[LocalIntensity], Array] | None,
) -> Fitted:
    """Fit the surface under a fine factor, from any `earlier` fit to the same quotes.

    The search runs on a coarse factor. Its values are corrected by their gap to the `true_values`
    (quotes,) of the last surface found, until that gap stops changing. A rough trial gives none.
    """
    search = _SurfaceSearch(misfit, coarsened(factor))
    logs = search.first_guess() if earlier is None else np.log(earlier.intensity).ravel()
    if true_values is None:
        return _fit_from(logs, search, evens_out=False)
    surface = _fit_from(logs, search, evens_out=False).surface
    values = true_values(replace(surface, factor=factor))
    fits = []
    for _ in range(_CORRECTIONS):
        logs = np.log(surface.intensity).ravel()
        search.correction = values - search.solved(logs)[1].now[0, search.factor.start]
        search.emphasis[:] = 1.0
        surface, expected = _fit_from(logs, search, evens_out=True)
        surface = replace(surface, factor=factor)
        values = true_values(surface)
        fits.append(Fitted(surface, misfit.relative(values)))
        if np.abs(fits[-1].errors).max() < max(CLOSE_ENOUGH, 1.2 * np.abs(expected).max()):
            break
    return min(fits, key=lambda each: np.abs(each.errors).max())


def _fit_from(logs: Array, search: _SurfaceSearch, evens_out: bool) -> Fitted:
    penalty = _penalty(len(search.times), len(search.counts))
    steadiness = _steadiness(len(search.times), len(search.counts)) * (search.factor.reversion > 0)
    logs = minimise(search.linearised, logs, penalty + steadiness)
    best = latest = search.result(logs)
    for round_ in range(8 if evens_out else 2):
        if np.abs(best.errors).max() <= CLOSE_ENOUGH:
            break
        if round_ < 2:
            penalty = penalty / 10
        else:
            search.emphasis *= np.sqrt(np.abs(latest.errors) / np.abs(latest.errors).max() + 0.05)
            search.emphasis /= search.emphasis.max()
        logs = minimise(search.linearised, logs, penalty + steadiness)
        latest = search.result(logs)
        best = min(best, latest, key=lambda surface: np.abs(surface.errors).max())
    return best
