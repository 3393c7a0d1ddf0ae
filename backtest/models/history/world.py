"""Recorded markets as a world. The factor is the number of the date whose quotes apply."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from backtest.arrays import Array
from backtest.contracts.instruments import Cds, Contracts
from backtest.contracts.pool import CreditStates, Pool
from backtest.contracts.schedule import SAME_TIME, Conventions
from backtest.models.history.quotes import Marking, Quote, fit
from backtest.models.paths import Block, Draw
from backtest.models.single_names import NameValues
from backtest.models.states import States, Valuation
from backtest.models.world import World
from backtest.pricing.copula.basket import Basket, Copula
from backtest.pricing.copula.skew import Surface
from backtest.pricing.curves import Curves
from backtest.pricing.legs import Legs

_STANDARD_COUPONS = (0.01, 0.05)
_DAILY = 252


@dataclass(frozen=True, eq=False)
class Day:
    """One date's market."""

    names: Curves
    basket: Curves  # the names as the copula takes them, scaled to the index if that is wanted
    index: Curves | None  # where the index has quotes of its own
    tranches: Mapping[float | None, Sequence[Quote]]  # by tenor; None for the traded maturity


@dataclass(frozen=True, eq=False)
class Record:
    times: Array
    days: Sequence[Day]
    default_times: Array  # (names,): inf for a survivor
    realised: Pool  # with the recoveries that were paid


class HistoryWorld(World):
    block = chunk = 1

    def __init__(
        self,
        conventions: Conventions,
        pool: Pool,
        record: Record,
        copula: Copula,
        correlation: float | None,
        cds_coupon: float | None,
    ) -> None:
        super().__init__(conventions, pool, np.zeros((1, 1), dtype=np.int32))
        self.record, self.copula, self.correlation = record, copula, correlation
        self.realised, self.calendar, self.cds_coupon = record.realised, record.times, cds_coupon
        self.markings: dict[tuple[int, float], Marking] = {}

    def window(self, first: int, last: int) -> Self:
        """The same market, entered on one of its dates and left on another."""
        world = copy.copy(self)
        world.start = np.full((1, 1), first, dtype=np.int32)
        world.calendar = self.record.times[first : last + 1]
        return world

    def _on(self, row: int) -> States:
        time = self.record.times[row : row + 1]
        credit = CreditStates(self.realised, self.record.default_times[:, None] > time + SAME_TIME)
        return States(time, np.full((1, 1), row, dtype=np.int32), credit, np.zeros(1, np.int64))

    def today(self) -> States:
        return self._on(int(self.start[0, 0]))

    def trading_dates(self, per_year: float, events: Array, end: float) -> tuple[Array, Array]:
        """Its own dates, up to the first on or after `end`."""
        dates = self.calendar[: np.searchsorted(self.calendar, end - SAME_TIME) + 1]
        if per_year >= _DAILY:
            return dates, dates
        periods = math.ceil((dates[-1] - dates[0]) * per_year)
        return dates, dates[0] + np.arange(periods) / per_year

    def todays_surface(self, maturity: float) -> Surface:
        skew = self.marking(int(self.start[0, 0]), maturity).skew
        return Surface({maturity: skew}, is_refitted=True)

    def draw(self, block: Block, dates: Array) -> Draw:
        def rows(times: Array) -> np.ndarray:
            latest = np.searchsorted(self.record.times, times + SAME_TIME) - 1
            return np.maximum(latest, 0).astype(np.int32)

        name = np.argsort(self.record.default_times, kind="stable")
        name = name[np.isfinite(self.record.default_times[name])]
        time = self.record.default_times[name]
        return Draw(rows(dates)[:, None, None], 0 * name, time, name, rows(time)[None], np.ones(1))

    def cds_coupons(self, cds: Sequence[Cds]) -> Array:
        """The nearer of 100 and 500 bp, unless the scenario names one."""
        low, high = _STANDARD_COUPONS
        standard = np.where(super().cds_coupons(cds) < (low + high) / 2, low, high)
        return standard if self.cds_coupon is None else np.full(len(cds), self.cds_coupon)

    def quoted_curves(self, states: States, maturity: float) -> Curves:
        """States of one batch may fall on two dates, whose curves step at different times."""
        curves = [self.record.days[row].basket for row in states.factor[0]]
        if len(curves) == 1:
            return curves[0]
        steps = np.unique(np.concatenate([each.steps for each in curves]))
        return Curves(
            steps, np.concatenate([each.on_steps(steps).hazard for each in curves], axis=2)
        )

    def _basket(self, state: States, maturity: float) -> Basket:
        curves = self.quoted_curves(state, maturity)
        return Basket.at(self.conventions, self.pool, curves, maturity, state, self.copula)

    def quoted_maturity(self, row: int, maturity: float) -> tuple[float | None, float]:
        """The tenor whose quotes are nearest to a contract of `maturity`, and when it matures."""
        now, tenors = float(self.record.times[row]), self.record.days[row].tranches
        ends = {
            t: maturity if t is None else self.conventions.maturity_after(now, t) for t in tenors
        }
        return min(ends.items(), key=lambda end: abs(end[1] - maturity), default=(None, maturity))

    def marking(self, row: int, maturity: float) -> Marking:
        """Quotes of another maturity lend their correlations, and not their residuals."""
        quoted = self.record.days[row].tranches
        if (key := (row if quoted else -1, maturity)) not in self.markings:
            tenor, end = self.quoted_maturity(row, maturity)
            found = fit(self._basket(self._on(row), end), quoted.get(tenor, ()), self.correlation)
            same = abs(end - maturity) < SAME_TIME
            self.markings[key] = found if same else replace(found, residuals={})
        return self.markings[key]

    def value(self, contracts: Contracts, states: States, shocks: bool = False) -> Valuation:
        singly = [states] if len(states) == 1 else map(states.at, np.arange(len(states))[:, None])
        protection, annuity = np.concatenate(
            [self._value(contracts, each) for each in singly], axis=-1
        )
        return Valuation(Legs(protection, annuity))

    def _value(self, contracts: Contracts, state: States) -> Array:
        row, legs = int(state.factor[0, 0]), np.zeros((2, len(contracts), 1))
        for maturity, rows in contracts.tranches_by_maturity.items():
            if state.time[0] < maturity - SAME_TIME:
                tranches, marking = (
                    [contracts.tranches[r] for r in rows],
                    self.marking(row, maturity),
                )
                found = self._basket(state, maturity).legs(
                    tranches, marking.skew.at_own_strikes(tranches)
                )
                residual = marking.residual(tranches) * (found.annuity > 0)
                legs[:, rows] = found.protection + residual, found.annuity
        day, severity = self.record.days[row], 1 - self.pool.recoveries

        def cds_legs(curves: Curves, severity: Array) -> Array:
            by_name = [
                curves.legs(self.conventions, maturity, state.time, severity)
                for maturity in contracts.cds_maturities[0]
            ]
            found = NameValues(contracts, self.pool, state.alive, by_name).cds_legs()
            return np.stack([found.protection, found.annuity])

        cds = legs[:, len(contracts.tranches) :]
        cds[:] = cds_legs(day.names, severity)
        if day.index is not None and (whole := contracts.name_of_cds < 0).any():
            cds[:, whole] = cds_legs(day.index, np.array([self.pool.severity]))[:, whole]
        return legs
