"""Fitting a user's model to the quotes of one state, for `calibrate` and for a hedger alike."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array
from backtest.contracts.instruments import Contracts
from backtest.contracts.pool import Pool
from backtest.contracts.schedule import Conventions
from backtest.errors import InputError
from backtest.market.quote import Quote
from backtest.models.chain.adjoint import Survivors
from backtest.models.chain.misfit import FitTarget, QuoteErrors, riskless_annuities, todays_prices
from backtest.models.custom.family import Family
from backtest.models.custom.world import AdaptedWorld
from backtest.models.marquardt import Linearised, minimise
from backtest.models.quote_errors import quote_weights
from backtest.models.states import States

NEAR_ENOUGH = 1e-4
"""A fit that misses no quote by more than this share is not tried again from elsewhere."""

_BUMP = 1e-5
_PULL = 1e-4  # towards the start, which settles what the quotes leave open
_TRIAL_STARTS = 16
_RESTARTS = 4

Trial = Callable[[Array], tuple[AdaptedWorld, States]]
"""This turns a point of the unknowns into a model, and the one state in which it is valued."""


class Solution(NamedTuple):
    """This is where a search ended."""

    cost: float  # the sum of the squared residuals
    miss: float  # the largest relative error
    point: Array  # (unknowns,)


@contextmanager
def parameters_named(family: Family, point: Array) -> Iterator[None]:
    """Say at which parameters a model failed, since the search chose them and not the user."""
    try:
        yield
    except InputError as error:
        values = family.values(point[: len(family.first)])
        tried = ", ".join(f"{name} = {value:.6g}" for name, value in values.items())
        raise InputError(f"{error}; the fit was trying {tried}") from error.__cause__


@dataclass(frozen=True, eq=False)
class Search:
    """This is least squares on some quotes. The family's parameters are the first unknowns."""

    family: Family
    trial: Trial
    contracts: Contracts
    errors: QuoteErrors
    weights: Array  # (quotes,)

    @classmethod
    def of(
        cls,
        family: Family,
        trial: Trial,
        conventions: Conventions,
        state: States,
        prices: Sequence[FitTarget],
    ) -> "Search":
        """Return the search for the `prices`, which are quoted in one `state`."""
        contracts = Contracts(tuple(price.tranche for price in prices))
        errors = QuoteErrors(prices, riskless_annuities(conventions, contracts, state))
        weights = quote_weights([price.quote for price in prices])
        return cls(family, trial, contracts, errors, weights)

    def _values(self, point: Array) -> Array:
        with parameters_named(self.family, point):
            model, state = self.trial(point)
            return model.value(self.contracts, state).legs.upfront(self.contracts.coupons)[:, 0]

    def _residuals(self, values: Array) -> Array:
        return self.weights * self.errors.residuals(values)[0]

    def at(self, point: Array) -> Solution:
        """Return how well one `point` fits."""
        values = self._values(point)
        cost = float(np.square(self._residuals(values)).sum())
        return Solution(cost, float(np.abs(self.errors.relative(values)).max()), point)

    def _linearised(self, point: Array) -> Linearised:
        residuals = self._residuals(self._values(point))

        def jacobian() -> Array:
            bumped = point + _BUMP * np.eye(len(point))
            moved = np.array([self._residuals(self._values(one)) for one in bumped])
            return (moved - residuals).T / _BUMP

        return Linearised(residuals, jacobian)

    def solve(self, start: Array, restarts: int, good_enough: float = NEAR_ENOUGH) -> Solution:
        """Return the fit from `start`, or from other parameters if it is not `good_enough`.

        The `restarts` are from the best of some points that are spread evenly over the bounds.
        """
        penalty = _PULL**2 * np.eye(len(start))
        best = self.at(minimise(self._linearised, start, penalty, start))
        if best.miss <= good_enough or not restarts:
            return best
        count = len(self.family.first)
        points = [np.concatenate([spread, start[count:]]) for spread in _spread_out(count)]
        for point in sorted(points, key=lambda point: self.at(point).cost)[:restarts]:
            other = self.at(minimise(self._linearised, point, penalty, start))
            best = other if other.cost < best.cost else best
            if best.miss <= good_enough:
                break
        return best


def _spread_out(parameters: int) -> Array:
    """Return the coordinates of Halton's first points: (points, parameters)."""
    from scipy.stats import qmc  # slow to import

    shares: Array = qmc.Halton(parameters, scramble=False).random(_TRIAL_STARTS + 1)[1:]
    return np.log(shares / (1 - shares))


def calibrate(
    family: Family, conventions: Conventions, pool: Pool, quotes: Sequence[Quote]
) -> dict[str, float]:
    """Return the parameters that come nearest to today's `quotes`, with the factor at its start."""

    def trial(point: Array) -> tuple[AdaptedWorld, States]:
        model = AdaptedWorld(conventions, pool, family.at(point))
        return model, model.today()

    prices = todays_prices(conventions, Survivors.at_start(pool), quotes)
    search = Search.of(family, trial, conventions, trial(family.first)[1], prices)
    return family.values(search.solve(family.first, _RESTARTS).point)
