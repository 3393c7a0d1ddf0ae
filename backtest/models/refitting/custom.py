"""A user's model as a hedger's own. The quotes must reveal its factor as well as its parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from backtest.arrays import AnyArray, Array, dense
from backtest.contracts.instruments import Cds, Contracts
from backtest.contracts.pool import CreditStates, Pool
from backtest.contracts.schedule import SAME_TIME, Conventions
from backtest.errors import InputError
from backtest.models.capabilities import ListsShocks
from backtest.models.chain.adjoint import Survivors
from backtest.models.chain.misfit import FitTarget
from backtest.models.custom.answers import CheckedWorld
from backtest.models.custom.family import Family
from backtest.models.custom.fit import NEAR_ENOUGH, Search, Solution, parameters_named
from backtest.models.custom.protocol import WorldState
from backtest.models.custom.world import AdaptedWorld, shock_pattern
from backtest.models.refitting.fitter import FAILED_FIT, QuotedMarket, Refit
from backtest.models.shocks import Kind, Shocks
from backtest.models.states import States

_LEVELS_TRIED = 3


class Fitted(NamedTuple):
    """This is a user's model as it was fitted at some time."""

    point: Array  # (parameters,)
    factor: AnyArray  # (factors, 1)
    time: float


@dataclass(frozen=True, eq=False)
class Situation:
    """This is one state of the market, as a user's model sees it."""

    conventions: Conventions
    state: States
    maturity: float

    def model(self, family: Family, point: Array) -> AdaptedWorld:
        """Return the model at a `point` of its parameters, on this state's pool."""
        return AdaptedWorld(self.conventions, self.state.credit.pool, family.at(point))

    def at(self, factor: AnyArray) -> States:
        """Return the state with each column of a `factor` (factors, states)."""
        return replace(self.state, factor=factor, pattern=np.zeros(factor.shape[1], np.int64))


@lru_cache(maxsize=20_000)
def _among_equals(conventions: Conventions, survivors: Survivors, maturity: float) -> Situation:
    """Return a state in which every name is like the mean survivor, and the losses are as given."""
    size = survivors.alive + survivors.dead
    weight = survivors.loss_per_default + survivors.recovery_per_default
    pool = replace(
        Pool.equal(size, survivors.recovery_per_default / weight),
        weights=np.full(size, weight),
        past_loss=survivors.loss - survivors.dead * survivors.loss_per_default,
        past_recovered=survivors.recovered - survivors.dead * survivors.recovery_per_default,
    )
    credit = CreditStates(pool, np.arange(size)[:, None] >= survivors.dead)
    state = States(np.array([survivors.time]), np.zeros((1, 1)), credit, np.zeros(1, np.int64))
    return Situation(conventions, state, maturity)


class CustomFitter:
    """This fits a family's parameters, and with them whatever they leave open of the factor.

    A whole factor is tried at the levels that shocks can reach. A real one is among the unknowns,
    unless there is one for each name, which the names' spreads then reveal.
    """

    def __init__(self, family: Family, conventions: Conventions, pool: Pool) -> None:
        self.family = family
        own = family.at(family.first)
        self.tells_names_apart = not own.names_alike
        if pool.portfolios:
            raise InputError(f"{type(own).__name__} has one pool, so it cannot hold two portfolios")
        if own.names_alike:
            pool = _among_equals(conventions, Survivors.at_start(pool), 0.0).state.credit.pool
        model = AdaptedWorld(conventions, pool, own)
        if not model.can(ListsShocks):
            raise InputError(f"to hedge, {type(own).__name__} needs the method shocks")
        shocks = model.value(Contracts(cds=(Cds("index", 1.0),)), model.today(), shocks=True).shocks
        assert shocks is not None
        self._kinds = tuple(map(Kind, shocks.pattern.kinds.tolist()))
        self._has_levels = model.start.dtype.kind != "f"
        self._levels = _reachable_levels(model) if self._has_levels else np.zeros(0, np.int16)
        self._is_by_name = len(model.start) == pool.size > 1
        self._is_revealed = len(model.start) == 1 or self._is_by_name
        moved = AdaptedWorld(conventions, pool, family.at(family.first + 0.1)).start
        is_open = (moved == model.start)[:, 0] & (not (self._has_levels or self._is_by_name))
        self._open_rows = np.flatnonzero(is_open)  # of the factor, which no parameter sets

    def _situation(self, quoted: QuotedMarket, state: int) -> Situation | None:
        """Return one of the states as the model sees it, unless no name is left in it."""
        maturity = quoted.tranches[0].maturity
        survivors = Survivors.of(quoted.pool, quoted.states, state)
        if not survivors.alive:
            return None
        if not self.tells_names_apart:
            return _among_equals(quoted.conventions, survivors, maturity)
        pool = Pool(quoted.pool.names, quoted.pool.weights, quoted.pool.recoveries)
        alive = quoted.states.alive[:, [state]]
        assumed = CreditStates(pool, alive)
        pool = replace(
            pool,
            past_loss=survivors.loss - assumed.loss.item(),
            past_recovered=survivors.recovered - assumed.recovered.item(),
        )
        now = np.array([survivors.time])
        seen = States(now, np.zeros((1, 1)), CreditStates(pool, alive), np.zeros(1, np.int64))
        return Situation(quoted.conventions, seen, maturity)

    def _spreads(self, quoted: QuotedMarket) -> Array:
        """Return the spreads that reveal the factor: (names or 1, states)."""
        maturity = quoted.tranches[0].maturity
        if self._is_by_name:
            return quoted.world.name_spreads(quoted.states, maturity)
        return quoted.world.index_spread(quoted.states, maturity)[None]

    def _revealed(self, model: AdaptedWorld, here: Situation, spreads: Array) -> AnyArray:
        """Return the factor (factors, 1) at which the model is nearest to the `spreads`."""
        if self._has_levels:
            by_level = model.index_spread(here.at(self._levels[None]), here.maturity)
            return self._levels[None, [np.abs(by_level - spreads.item()).argmin()]]
        return model.infer(here.at(model.start), here.maturity, spreads)[0].factor

    def fit(self, quoted: QuotedMarket) -> list[Refit]:
        fits = []
        for state, spreads in enumerate(self._spreads(quoted).T):
            prices = quoted.prices(state)
            here = self._situation(quoted, state) if prices else None
            rounded = tuple(spreads.round(12).tolist())
            fits.append(Refit(None, 0.0) if here is None else _fitted(self, here, prices, rounded))
        return fits

    def search(self, here: Situation, prices: Sequence[FitTarget], spreads: Array) -> Refit:
        """Return the fit in one state."""
        if self._has_levels:
            best, factor = self._search_levels(here, prices)
        else:
            best, factor = self._search_real(here, prices, spreads)
        point = best.point[: len(self.family.first)]
        return Refit(Fitted(point, factor, here.state.time.item()), best.miss)

    def _search_levels(
        self, here: Situation, prices: Sequence[FitTarget]
    ) -> tuple[Solution, AnyArray]:
        """Fit at the levels that start nearest to the quotes, and return the best and its level."""
        family = self.family

        def search_at(level: AnyArray) -> Search:
            def trial(point: Array) -> tuple[AdaptedWorld, States]:
                return here.model(family, point), here.at(level)

            return Search.of(family, trial, here.conventions, here.state, prices)

        searches = [(search_at(level), level) for level in self._levels[:, None, None]]
        searches.sort(key=lambda pair: pair[0].at(family.first).cost)
        fits: list[tuple[Solution, AnyArray]] = []
        for search, level in searches[:_LEVELS_TRIED]:
            fits.append((search.solve(family.first, restarts=0), level))
            if fits[-1][0].miss <= NEAR_ENOUGH:
                break
        best, level = min(fits, key=lambda fit: fit[0].cost)
        if best.miss > FAILED_FIT:
            best = search_at(level).solve(best.point, restarts=1, good_enough=FAILED_FIT)
        return best, level

    def _search_real(
        self, here: Situation, prices: Sequence[FitTarget], spreads: Array
    ) -> tuple[Solution, AnyArray]:
        """Fit the parameters and the factor's open rows, and return the fit with its factor."""
        family = self.family
        count = len(family.first)
        rows = self._open_rows
        first = here.model(family, family.first)
        guess = first.start
        if len(rows) and self._is_revealed:
            revealed = self._revealed(first, here, spreads)
            guess = np.where(revealed > 0, revealed, guess)

        def trial(point: Array) -> tuple[AdaptedWorld, States]:
            model = here.model(family, point[:count])
            if self._is_by_name:
                return model, here.at(self._revealed(model, here, spreads))
            factor = model.start.copy()
            moves = point[count:, None]
            # A factor that is not negative stays so, as it may be an intensity.
            factor[rows] = np.where(
                guess[rows] < 0, guess[rows] + moves, guess[rows] * np.exp(moves)
            )
            return model, here.at(factor)

        search = Search.of(family, trial, here.conventions, here.state, prices)
        start = np.concatenate([family.first, np.zeros(len(rows))])
        best = search.solve(start, restarts=1, good_enough=FAILED_FIT)
        return best, trial(best.point)[1].factor

    def chains(self, quoted: QuotedMarket, fits: Sequence[Refit]) -> None:
        return None

    def shocks(self, quoted: QuotedMarket, contracts: Contracts, fits: Sequence[Refit]) -> Shocks:
        """Return the shocks by each state's fit. An earlier fit's factor follows the spreads."""
        is_valued = np.array(
            [self.tells_names_apart or not cds.is_single_name for cds in contracts.cds], dtype=bool
        )
        valued = Contracts(
            contracts.tranches, tuple(contracts.cds[row] for row in np.flatnonzero(is_valued))
        )
        count = len(contracts.tranches)
        rows = np.concatenate([np.arange(count), count + np.flatnonzero(is_valued)])
        rate = np.zeros((len(self._kinds), len(fits)))
        gains = np.zeros((len(self._kinds), len(contracts), len(fits)))
        spreads = self._spreads(quoted)
        for state, (fitted, *_) in enumerate(fits):
            if fitted is None or (here := self._situation(quoted, state)) is None:
                continue
            with parameters_named(self.family, fitted.point):
                model = here.model(self.family, fitted.point)
                factor = fitted.factor
                is_running = here.state.time.item() < here.maturity - SAME_TIME
                if self._is_revealed and is_running and here.state.time.item() != fitted.time:
                    factor = self._revealed(model, here, spreads[:, [state]])
                shocks = model.value(valued, here.at(factor), shocks=True).shocks
                if shocks is None or tuple(shocks.pattern.kinds.tolist()) != self._kinds:
                    name = type(model.own).__name__
                    raise InputError(f"{name} must list the same shocks at every call")
            rate[:, state] = shocks.rate[:, 0]
            gains[:, rows, state] = shocks.gains(range(len(valued)))[:, :, 0]
        on_tranches, on_cds = np.split(gains, [count], axis=1)
        is_moved = (on_cds != 0).any(axis=2) | (contracts.name_of_cds < 0)
        pattern = shock_pattern(self._kinds, is_moved.tobytes())
        return Shocks(rate, dense(on_tranches), dense(on_cds).reshape(-1, len(fits)), pattern)


@lru_cache(maxsize=20_000)
def _fitted(
    fitter: CustomFitter, here: Situation, prices: tuple[FitTarget, ...], spreads: tuple[float, ...]
) -> Refit:
    """Return the fit to these prices. Chunks that meet the same state share it."""
    return fitter.search(here, prices, np.array(spreads)[:, None])


def _reachable_levels(model: AdaptedWorld) -> AnyArray:
    """Return the levels of a whole factor to which shocks lead from its start: (levels,)."""
    checked = CheckedWorld(model.own)
    levels = model.start[0]
    while True:
        alive = np.ones((model.pool.size, len(levels)), dtype=bool)
        shocks = checked.shocks(WorldState(np.zeros(len(levels)), levels[None], alive)) or []
        reached = np.unique(
            np.concatenate([levels, *(one.factor[0, one.rate > 0] for one in shocks)])
        )
        if len(reached) == len(levels):
            return reached
        levels = reached
