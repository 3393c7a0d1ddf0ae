"""Hedge errors solved for, where the world is a finite chain and a position depends on its state.

Gains are martingales, so the error's variance is a sum over the intervals between trades. Each
term is the chain's law at the start of the interval, times the variance of the tranches' and the
position's gains from each state. Strategies are asked only in the states that matter.

For a hedger who also trades on defaults, the terms are those of the spells from each trade to the
next, and the strategy is asked between the dates too.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from backtest.accounting.ledger import Ledger
from backtest.arrays import Array, Bools
from backtest.contracts.pool import CreditStates
from backtest.engine.plan.passes import Pass, plan
from backtest.engine.plan.study import Hedger, Study
from backtest.engine.step import forecast
from backtest.engine.step.books import HeldBooks
from backtest.engine.step.dispatch import Targets
from backtest.engine.step.marks import Marks
from backtest.engine.step.part import Hedge
from backtest.engine.step.trader import Trader, net_exposure
from backtest.models.capabilities import FiniteChain
from backtest.models.exact.interval import Interval, check_size, segments
from backtest.models.exact.spells import Spells, spells
from backtest.models.exact.tabulated import as_layer
from backtest.models.states import States

_LEFT_OUT = 1e-6  # the share of any contract's variance on a date that states left out may have


class Solved(NamedTuple):
    """Variances before costs, up to each date of a hedge's clock: (dates,)."""

    variance: Array
    left_out: Array  # at most, if positions in the states left out are no larger than elsewhere
    of_defaults: Array  # were it traded continuously
    of_spreads: Array


def obstacle(study: Study, hedger: Hedger) -> str | None:
    """Why the hedger's error cannot be solved for, if it cannot."""
    reasons = {
        "this world is not a finite chain": not study.world.can(FiniteChain),
        "a script is one path": study.script is not None,
        "gains drift under a risk premium": study.sampling.risk_premium != 1,
        "the position depends on the path": hedger.follows_paths,
        "lots make a position jump between defaults": hedger.rules.lot and hedger.on_default,
        f"{hedger.rules.memory} makes the position depend on the path": hedger.rules.memory,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def solvable(study: Study) -> Iterator[tuple[Study, Pass, list[int]]]:
    """Each pass of those hedgers who have no obstacle, and their places in the whole study."""
    for on_default in (False, True):
        hedger_indices = [
            hedger_index
            for hedger_index, hedger in enumerate(study.hedgers)
            if obstacle(study, hedger) is None and hedger.on_default == on_default
        ]
        hedgers = tuple(study.hedgers[hedger_index] for hedger_index in hedger_indices)
        some = replace(study, hedgers=hedgers, purpose="exact")
        for one_pass in plan(some) if hedger_indices else ():
            shape = study.world.must(FiniteChain).tabulated(()).shape
            most_contracts = max(len(period.contracts) for period in one_pass.periods.values())
            check_size(
                shape, one_pass.clock.dates, math.comb(most_contracts + 1, 2), "simulation.exact"
            )
            yield some, one_pass, [hedger_indices[hedger] for hedger in one_pass.hedgers]


def solve(study: Study) -> dict[Hedge, Solved]:
    solved = {}
    for some, one_pass, hedger_indices in solvable(study):
        sums = _Solver(some, one_pass).run()
        for trader, hedger in enumerate(hedger_indices):
            for row, book in enumerate(one_pass.books):
                solved[Hedge(book, hedger)] = Solved(*sums[:, :, trader, row].T)
    return solved


class _Held(NamedTuple):
    """The last trade. Arrays over states are flat, by count and then by level."""

    date: int
    law: Array  # (states,)
    is_asked: Bools
    exposure: Array  # protection bought, net of the books': (traders, books, contracts, asked)


class _Solver:
    def __init__(self, study: Study, plan: Pass) -> None:
        self._study = study
        self._plan = plan
        self._world = study.world
        self._chain = study.world.must(FiniteChain)
        self._credit = CreditStates.by_count(self._world.pool)
        books = HeldBooks(plan)
        self._traders = [
            Trader(study.hedgers[hedger], index, plan, books, cohorts=1)
            for index, hedger in enumerate(plan.hedgers)
        ]
        self._begin(0)

    def _begin(self, date: int) -> None:
        period = self._plan.periods[date]
        for trader, mandates in zip(self._traders, period.mandates, strict=True):
            trader.begin_period(mandates)
        self._ledger = Ledger(self._world, period.contracts, self._credit, 0.0)
        self._model = self._chain.tabulated(tuple(map(as_layer, period.contracts.all)))

    def run(self) -> Array:
        """Return the sums for each date: (dates, the fields of `Solved`, traders, books)."""
        clock = self._plan.clock
        dates = clock.dates
        sums = np.zeros(
            (len(dates), len(Solved._fields), len(self._traders), len(self._plan.books))
        )
        rates = np.zeros_like(sums[:, :2])
        law = np.zeros(self._model.shape)
        law[0, self._model.chain.factor.start] = 1.0
        for date in range(len(dates) - 1):
            if date > 0 and date in self._plan.periods:
                self._begin(date)
            interval = Interval(self._model, dates[date], dates[date + 1])
            covariance = _flat(interval.covariance())
            is_asked = _states_that_matter(law.ravel(), covariance)
            marks, targets = self._ask(dates[date], is_asked, "rebalance")
            rates[date] = self._mean_rates(marks, targets, law.ravel()[is_asked])
            if clock.rebalance[date]:
                held = _Held(date, law.ravel(), is_asked, self._exposure(marks, targets))
            if self._traders[0].hedger.on_default:
                variances = self._over_spells(held, dates[date + 1])
            elif clock.rebalance[date]:
                variances = _variances(held, covariance)
            else:
                since = Interval(self._model, dates[held.date], dates[date + 1])
                variances = _variances(held, _flat(since.covariance()))
            sums[date + 1, :2] = sums[held.date, :2] + variances
            law = interval.push(law)
        rates[-1] = rates[-2]  # there is no target on the last date
        trapezoids = (rates[:-1] + rates[1:]) / 2 * np.diff(dates)[:, None, None, None]
        sums[1:, 2:] = trapezoids.cumsum(axis=0)
        return sums

    def _ask(self, time: float, is_asked: Bools, event: str) -> tuple[Marks, Targets]:
        count, level = np.divmod(np.flatnonzero(is_asked), self._model.shape[1])
        states = States(np.array([time]), level[None].astype(np.int16), self._credit, count)
        marks = Marks(self._ledger, self._study.costs, states)
        return marks, {trader: trader.target(marks, event) for trader in self._traders}

    def _exposure(self, marks: Marks, targets: Targets) -> Array:
        by_state = marks.state_of.take
        positions = {trader: by_state(order.position) for trader, order in targets.items()}
        return net_exposure(self._plan.sold, len(self._model.layers), positions)

    def _mean_rates(self, marks: Marks, targets: Targets, chances: Array) -> Array:
        """Return the mean variance rates of continuous trading: (2, traders, books)."""
        rates = forecast.variance_rates(marks, self._plan.sold, targets)
        return np.stack([marks.state_of.take(rate) @ chances for rate in rates.values()], axis=1)

    def _over_spells(self, held: _Held, end: float) -> Array:
        """Return `_variances` from the last date of trading to `end`, trading at each default."""
        edges = segments(self._model, self._plan.clock.dates[held.date], end)
        law = held.law.reshape(self._model.shape)
        total = np.zeros((2, *held.exposure.shape[:2]))
        for begun in spells(self._model, edges, law):
            if begun.times[0] == edges[0]:  # on the date itself
                total += _variances(held._replace(law=np.ones(law.size)), _flat(begun.weights[0]))
            else:
                total += self._after_defaults(begun)
        return total

    def _after_defaults(self, begun: Spells) -> Array:
        early, mixed, late = map(_flat, begun.weights)
        whole = early + 2 * mixed + late
        weight = np.ones(len(whole))
        is_asked = _states_that_matter(weight, whole)
        first, second = (
            self._exposure(*self._ask(time, is_asked, "default")) for time in begun.times.tolist()
        )
        by_state = (
            _covariances(first, early[is_asked], first)
            + 2 * _covariances(first, mixed[is_asked], second)
            + _covariances(second, late[is_asked], second)
        )
        variance = by_state.sum(axis=0).reshape(first.shape[:2])
        return np.stack([variance, _left_out(first, whole[~is_asked], weight[~is_asked])])


def _flat(covariance: Array) -> Array:
    return covariance.reshape(-1, *covariance.shape[2:])


def _states_that_matter(law: Array, covariance: Array) -> Bools:
    by_contract = np.abs(law[:, None] * np.diagonal(covariance, axis1=1, axis2=2))
    share = (by_contract / np.maximum(by_contract.sum(axis=0), 1e-300)).max(axis=1)
    order = np.argsort(share, kind="stable")
    is_asked = np.ones(len(law), dtype=bool)
    is_asked[order[:-1]] = np.cumsum(share[order[:-1]]) > _LEFT_OUT
    return is_asked


def _variances(held: _Held, covariance: Array) -> Array:
    """That of the states asked about, and the most of the rest: (2, traders, books)."""
    _, law, is_asked, exposure = held
    by_state = _covariances(exposure, covariance[is_asked], exposure)
    variance = (law[is_asked] @ by_state).reshape(exposure.shape[:2])
    return np.stack([variance, _left_out(exposure, covariance[~is_asked], law[~is_asked])])


def _covariances(first: Array, covariance: Array, second: Array) -> Array:
    """Return the covariance of two exposures' gains in each state: (states, traders × books)."""
    shape = (len(covariance), -1, first.shape[2])
    first, second = (exposure.transpose(3, 0, 1, 2).reshape(shape) for exposure in (first, second))
    return ((first @ covariance) * second).sum(axis=2)


def _left_out(exposure: Array, covariance: Array, chances: Array) -> Array:
    """The most variance in other states, with positions no larger than these: (traders, books)."""
    largest = np.abs(exposure).max(axis=3)
    risks = np.sqrt(np.abs(np.diagonal(covariance, axis1=1, axis2=2)))
    return (largest @ risks.T) ** 2 @ np.abs(chances)
