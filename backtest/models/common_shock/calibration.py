"""Fitting the groups' intensities to tranche quotes, given the names' curves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from backtest.arrays import Array, Ints
from backtest.caching import cached_property
from backtest.contracts.pool import Pool
from backtest.contracts.schedule import SAME_TIME, Conventions
from backtest.market.quote import Quote
from backtest.models.common_shock.intensities import Intensities, membership
from backtest.models.common_shock.ranking import RiskOrder
from backtest.models.common_shock.recoveries import Shortfalls
from backtest.models.common_shock.world import CommonShockWorld
from backtest.models.quote_errors import relative_errors
from backtest.models.single_names import Groups
from backtest.pricing.curves import Curves, nearest_curves

_SCALE = 1e-3  # intensities are searched for in this unit
_TIGHT = 1e-3  # an exact quote may miss by this share of the worst of the others
_MARGIN = 1.01  # room for `repricing` to move the curves
_STARTS = (0.9, 0.15, 0.5, 0.7, 0.3)


@dataclass(frozen=True, eq=False)
class Fit:
    """Minimise the worst relative error, leaving no `bound` name a negative own intensity.

    The first `exact` targets are held to a thousandth of the others' error. Group intensities step
    where the names' curves do.

    The best fits lie along a flat valley, so a change in a price's last bit moves the answer in its
    fourth digit. Seeds keep their paths only while prices are summed in the same order.
    """

    conventions: Conventions
    pool: Pool
    total: Curves
    groups: Groups
    targets: Sequence[Quote]
    bound: Ints
    exact: int = 0
    recoveries: tuple[float | None, ...] = ()  # of the groups

    @cached_property
    def shortfalls(self) -> Shortfalls | None:
        return Shortfalls.of(self.pool, membership(self.groups, self.pool.size), self.recoveries)

    @cached_property
    def _pieces(self) -> int:
        """Return the number of pieces that the quotes can tell anything about."""
        last = max(target.contract.maturity for target in self.targets)
        return int(np.searchsorted(self.total.steps, last - SAME_TIME)) + 1

    @cached_property
    def _limits(self) -> tuple[Array, Array]:
        """Return each distinct membership among the bound names, and its least hazard by piece."""
        usage = membership(self.groups, self.pool.size)
        if self.shortfalls is not None:
            usage = self.shortfalls.usage * _MARGIN
        kinds, kind = np.unique(usage.T[self.bound], axis=0, return_inverse=True)
        hazard = self.total.hazard[self.bound, :, 0]
        room = [hazard[kind.ravel() == row].min(axis=0) for row in range(len(kinds))]
        return kinds, np.reshape(room, (len(kinds), hazard.shape[1]))

    def shared(self, point: Array) -> Array:
        """Return the groups' rates at a `point` of the search: (groups, pieces).

        The last fitted rates run on, cut back wherever they would not fit.
        """
        fitted = _SCALE * np.maximum(point, 0.0).reshape(len(self.groups), self._pieces)
        later = self.total.hazard.shape[1] - self._pieces
        shared = np.pad(fitted, ((0, 0), (0, later)), mode="edge")
        kinds, room = self._limits
        return shared * (room / np.maximum(kinds @ shared, 1e-300)).min(axis=0, initial=1.0)

    def errors(self, shared: Array) -> Array:
        split = Intensities.splitting(self.total, self.groups, shared, self.shortfalls)
        world = CommonShockWorld(self.conventions, self.pool, split)
        return relative_errors(self.targets, world.opening_legs([t.contract for t in self.targets]))

    @cached_property
    def _allowance(self) -> Array:
        return np.where(np.arange(len(self.targets)) < self.exact, _TIGHT, 1.0)

    def solve(self) -> tuple[Array, float]:
        """Return the best of a few searches, and its worst error.

        Errors have a kink where a freed name's own intensity runs out, so one starts beyond that.
        """
        beyond = [2.0 * len(self.groups)] if len(self.bound) < self.pool.size else []
        fits = [self._search(share) for share in (*_STARTS, *beyond)]
        return min(fits, key=lambda trial: trial[1])

    def _search(self, share: float) -> tuple[Array, float]:
        kinds, room = self._limits
        usage = np.kron(kinds, np.eye(self._pieces))
        most = room[:, : self._pieces].ravel() / _SCALE
        tightest = [
            self.total.hazard[list(group), : self._pieces, 0].min(0) for group in self.groups
        ]
        start = share * np.ravel(tightest) / len(self.groups) / _SCALE

        @cache  # finite differences come back to each point twice
        def errors_at(point: tuple[float, ...]) -> Array:
            shared = np.zeros((len(self.groups), self.total.hazard.shape[1]))
            shared[:, : self._pieces] = _SCALE * np.reshape(point, (len(self.groups), -1))
            return np.arcsinh(self.errors(shared))

        def errors(point: Array) -> Array:
            return errors_at(tuple(point.tolist()))

        def slack(point: Array) -> Array:
            missed, allowed = errors(point[:-1]), point[-1] * self._allowance
            return np.concatenate([allowed - missed, allowed + missed, most - usage @ point[:-1]])

        goal = np.append(0 * start, 1.0)
        best = minimize(
            lambda point: point[-1],
            np.append(start, np.abs(errors(start)).max()),
            jac=lambda point: goal,
            bounds=[(0.0, 1e3)] * len(goal),
            constraints={"type": "ineq", "fun": slack},
            method="SLSQP",
            options={"maxiter": 60, "ftol": 1e-7},
        )
        shared = self.shared(best.x[:-1])
        return shared, float(np.abs(self.errors(shared) / self._allowance).max())


def search_sizes(fit: Fit, ranking: RiskOrder) -> Fit:
    """Move the sizes of nested groups, one at a time, while the fit improves."""

    def with_sizes(sizes: tuple[int, ...]) -> Fit:
        return replace(fit, groups=tuple(tuple(ranking.riskiest(size).tolist()) for size in sizes))

    sizes = tuple(map(ranking.size_of, fit.groups))
    scores = {sizes: with_sizes(sizes)._search(_STARTS[0])[1]}
    for stride in (0.4, 0.2, 0.1, 0.05):
        for group_index in range(len(sizes)):
            for sign in (1, -1):
                while scores[sizes] > 1e-4:
                    size = sizes[group_index] + sign * max(round(stride * sizes[group_index]), 1)
                    trial = (
                        *sizes[:group_index],
                        min(size, fit.pool.alone.size),
                        *sizes[group_index + 1 :],
                    )
                    if size < 2 or trial in scores or len(set(trial)) < len(trial):
                        break
                    scores[trial] = with_sizes(trial)._search(_STARTS[0])[1]
                    if scores[trial] > scores[sizes] - 1e-5:
                        break
                    sizes = trial
    return with_sizes(sizes)


def search_recovery(fit: Fit, free: Sequence[int]) -> Fit:
    """Give the `free` groups the one recovery that fits best."""

    def with_recovery(recovery: float) -> Fit:
        given = enumerate(fit.recoveries)
        return replace(
            fit, recoveries=tuple(recovery if g in free else value for g, value in given)
        )

    @cache
    def score(recovery: float) -> float:
        return with_recovery(recovery)._search(_STARTS[0])[1]

    most = min(float(fit.pool.recoveries[list(fit.groups[group])].min()) for group in free)
    inside = minimize_scalar(score, bounds=(0.0, most), options={"xatol": 0.01, "maxiter": 8}).x
    return with_recovery(min((float(inside), 0.0, most), key=score))


def repricing(
    conventions: Conventions, pool: Pool, market: Curves, split: Intensities, last: float
) -> tuple[Curves, Intensities]:
    """Return the curves to split, and their split, that reprice the names' CDS.

    Under them, each CDS is worth what it is in the `market`. Names that lose more on some defaults
    have fewer, so equal rates of loss leave their spreads a little off. Each round bootstraps the
    model's own spreads, and corrects by the gap.
    """
    ends = [*market.steps.tolist(), max(last, market.steps.max(initial=0.0) + 1)]
    severity = 1 - pool.recoveries
    shared = split.shared.hazard[:, :, 0]
    total = market
    for _ in range(4):
        world = CommonShockWorld(conventions, pool, split)
        spreads = np.hstack([world.name_spreads(world.today(), end) for end in ends])
        seen = nearest_curves(conventions, severity, ends, spreads, 0.0)[0]
        total = total.with_hazard(split.total.hazard + market.hazard - seen.hazard)
        split = Intensities.splitting(total, split.groups, shared, split.shortfalls)
    return total, split
