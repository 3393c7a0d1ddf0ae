"""Following one contract through a record, so that a roll is never P&L.

While its own series is quoted, a contract is marked to those quotes. When it is not, it keeps the
curve and the correlations that it last had, and they move from date to date as those of the newest
series do: hazards in proportion, and correlations by as much. On a date when that series is itself
new there is no move to copy, and the contract's last quotes stand. Every step looks backwards only.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array
from backtest.contracts.pool import CreditStates, Pool
from backtest.contracts.schedule import SAME_TIME, Conventions
from backtest.market.record import Ladder, Pillar, Record, SeriesDay
from backtest.models.history.marking import Marking, fit
from backtest.models.states import States
from backtest.pricing.copula.basket import Basket, Copula
from backtest.pricing.copula.search import HIGHEST
from backtest.pricing.copula.skew import Skew
from backtest.pricing.curves import Curves, index_scale


@dataclass(frozen=True, eq=False)
class Replay:
    """A record, and how its tranches are marked."""

    conventions: Conventions
    pool: Pool
    record: Record
    copula: Copula
    correlation: float | None  # where no tranche is quoted
    scales_names: bool  # to the index, for the copula

    def on(self, row: int) -> States:
        record = self.record
        time = record.times[row : row + 1]
        credit = CreditStates(record.realised, record.default_times[:, None] > time + SAME_TIME)
        return States(time, np.full((1, 1), row, dtype=np.int32), credit, np.zeros(1, np.int64))

    def par_spread(self, index: Curves, maturity: float, row: int) -> float:
        now = self.record.times[row : row + 1]
        legs = index.legs(self.conventions, maturity, now, np.array([self.pool.severity]))
        return legs.par_spread.item()

    def names_like(self, index: Curves) -> Curves:
        """Names that all have the index's spreads."""
        if self.pool.is_uniform:
            return index
        return index.with_hazard(
            index.hazard * self.pool.severity / (1 - self.pool.recoveries)[:, None, None]
        )


class Indexed(NamedTuple):
    """A contract's index on one date."""

    curve: Curves
    series: int  # whose quotes it rests on
    pillar: Pillar  # of that series, at the nearest maturity
    is_copied: bool  # whether it only copies that series' moves


class Marked(NamedTuple):
    """A contract's tranches on one date."""

    marking: Marking
    source: (
        tuple[int, float | None] | None
    )  # the series and maturity of the quotes that it rests on
    is_own: bool
    borrowed: Skew | None = None  # the source's own correlations, if it copies their moves


def _nearest(quotes: SeriesDay, maturity: float) -> Pillar:
    return min(quotes.index, key=lambda pillar: abs(pillar.maturity - maturity))


def _pillars(quotes: SeriesDay | None) -> list[float]:
    return [] if quotes is None else [pillar.maturity for pillar in quotes.index]


class Follower:
    """The contracts of one maturity, entered on the date `first`. Dates go by their rows."""

    def __init__(self, replay: Replay, first: int, maturity: float) -> None:
        self._replay = replay
        self._days = replay.record.days
        self._times = replay.record.times
        self._first = first
        self._maturity = maturity
        self.series = self._series_entered()
        self._indexed: list[Indexed] = []
        self._marked: list[Marked] = []
        self._scales: dict[int, float] = {}

    def _is_own(self, maturity: float | None) -> bool:
        return maturity is None or abs(maturity - self._maturity) < SAME_TIME

    def _series_entered(self) -> int | None:
        """One with tranches of this maturity, else one with such an index, else the newest."""
        series = self._days[self._first].series
        if self._first == 0 and self._replay.record.held_series is not None:
            return self._replay.record.held_series
        return max(
            series,
            key=lambda launch: (
                any(map(self._is_own, series[launch].ladders)),
                any(map(self._is_own, _pillars(series[launch]))),
                launch,
            ),
            default=None,
        )

    def _source(self, candidates: list[int]) -> int:
        return (
            self.series
            if self.series is not None and self.series in candidates
            else max(candidates)
        )

    def index(self, row: int) -> Indexed | None:
        """None if the record has no index."""
        if not any(quoted.index for quoted in self._days[self._first].series.values()):
            return None
        while len(self._indexed) <= row - self._first:
            self._indexed.append(self._next_index(self._first + len(self._indexed)))
        return self._indexed[row - self._first]

    def _next_index(self, row: int) -> Indexed:
        day = self._days[row].series
        last = self._indexed[-1] if self._indexed else None
        candidates = [launch for launch in day if day[launch].index]
        if not candidates:  # all that was quoted has matured
            assert last is not None
            return last._replace(is_copied=True)
        series = self._source(candidates)
        quotes = day[series]
        assert quotes.curve is not None
        quote = _nearest(quotes, self._maturity)
        is_own = series == self.series and self._is_own(quote.maturity)
        if is_own or self._replay.record.is_held_throughout:
            return Indexed(quote.own_curve or quotes.curve, series, quote, False)
        before = self._days[row - 1].series.get(series)
        is_unbroken = _pillars(before) == _pillars(quotes)
        if last is None or (is_unbroken and last.series == series and not last.is_copied):
            return Indexed(quotes.curve, series, quote, False)
        move = 1.0
        if is_unbroken and before is not None and before.curve is not None:
            span = (self._times[row : row + 1], np.array([[self._maturity]]))
            was = before.curve.cumulative(*span).item()
            move = quotes.curve.cumulative(*span).item() / was if was > 0 else 1.0
        return Indexed(last.curve.with_hazard(last.curve.hazard * move), series, quote, True)

    def names(self, row: int) -> Curves:
        """As single names are marked."""
        if (own := self._days[row].names) is not None:
            return own
        index = self.index(row)
        assert index is not None
        return self._replay.names_like(index.curve)

    def scale(self, row: int) -> float:
        """What the copula multiplies the names' hazards by, to meet the index."""
        replay = self._replay
        names = self._days[row].names
        index = self.index(row)
        entered = self.index(self._first)
        if names is None or index is None or entered is None or not replay.scales_names:
            return 1.0
        if row not in self._scales:
            now = float(self._times[row])
            maturity = entered.pillar.maturity if entered.pillar.maturity > now else self._maturity
            weights = replay.pool.weights * replay.on(row).alive[:, 0]
            self._scales[row] = 1.0
            if weights.any() and maturity > now:
                spread = replay.par_spread(index.curve, maturity, row)
                severity = 1 - replay.pool.recoveries
                self._scales[row] = index_scale(
                    replay.conventions, names, severity, weights, maturity, spread, now
                )
        return self._scales[row]

    def basket_curves(self, row: int) -> Curves:
        """The names as the copula takes them."""
        names = self.names(row)
        return names.with_hazard(names.hazard * self.scale(row))

    def marked(self, row: int) -> Marked:
        while len(self._marked) <= row - self._first:
            self._marked.append(self._next_marked(self._first + len(self._marked)))
        return self._marked[row - self._first]

    def _next_marked(self, row: int) -> Marked:
        day = self._days[row].series
        last = self._marked[-1] if self._marked else None
        candidates = [launch for launch in day if day[launch].ladders]
        if not candidates or self._times[row] >= self._maturity:
            if last is not None:
                return last._replace(is_own=False)
            assert self._replay.correlation is not None
            return Marked(Marking(Skew((1.0,), (self._replay.correlation,)), {}), None, False)
        series = self._source(candidates)
        end = min(
            day[series].ladders, key=lambda ends: abs((ends or self._maturity) - self._maturity)
        )
        source = (series, end)
        fitted = self._fit(row, series, end, day[series].ladders[end])
        if series == self.series and self._is_own(end):
            return Marked(fitted, source, True)
        if last is None or last.source is None or (last.source == source and last.borrowed is None):
            return Marked(replace(fitted, residuals={}), source, False)

        start = last.marking
        borrowed = last.borrowed if last.source == source else self._skew_before(row, series, end)
        if borrowed is None:
            borrowed = fitted.skew
            if last.is_own:  # its last quotes stand
                quotes = self._days[row - 1].series[last.source[0]].ladders[last.source[1]]
                start = self._fit(row, *last.source, quotes)
        strikes = np.array(start.skew.strikes)
        moved = np.array(start.skew.correlations) + fitted.skew.at(strikes) - borrowed.at(strikes)
        skew = Skew(start.skew.strikes, tuple(np.clip(moved, 0.0, HIGHEST).tolist()))
        # What the correlations leave of a quote runs off with the contract's life.
        life = (self._maturity - self._times[row]) / (self._maturity - self._times[row - 1])
        residuals = {ends: float(gap * life) for ends, gap in start.residuals.items()}
        return Marked(Marking(skew, residuals), source, False, fitted.skew)

    def _skew_before(self, row: int, series: int, end: float | None) -> Skew | None:
        before = self._days[row - 1].series.get(series)
        if before is None or end not in before.ladders:
            return None
        return self._fit(row - 1, series, end, before.ladders[end]).skew

    def _fit(self, row: int, series: int, end: float | None, quotes: Ladder) -> Marking:
        """Correlations for a series' quotes. Another series has lost none of its names."""
        replay = self._replay
        maturity = end or self._maturity
        states = replay.on(row)
        own = self._days[row].series.get(series, SeriesDay())
        curves = self.basket_curves(row)
        basket = Basket.at(replay.conventions, replay.pool, curves, maturity, states, replay.copula)
        if series != self.series and own.curve is not None:
            fresh = Pool.equal(replay.pool.size, 1 - replay.pool.severity)
            copula = Copula(recovery_floor=replay.copula.recovery_floor)
            intact = Basket.today(replay.conventions, fresh, own.curve, maturity, copula)
            basket = replace(intact, now=states.time)
        if reference := next((quote.reference for quote in quotes if quote.reference), None):
            basket = replace(basket, curves=self._at_reference(basket, row, own, reference))
        return fit(basket, quotes, replay.correlation)

    def _at_reference(
        self, basket: Basket, row: int, series: SeriesDay, reference: float
    ) -> Curves:
        """The basket's curves, moved from the index's close to the spread that quotes stand at."""
        severity = 1 - basket.pool.recoveries
        weights: Array = basket.pool.weights * basket.alive[:, 0]
        now = float(self._times[row])
        wanted = reference
        if series.index:
            legs = basket.curves.legs(basket.conventions, basket.maturity, basket.now, severity)
            par = (weights * legs.protection[:, 0]).sum() / (weights * legs.annuity[:, 0]).sum()
            wanted *= par / _nearest(series, basket.maturity).spread
        scale = index_scale(
            basket.conventions, basket.curves, severity, weights, basket.maturity, wanted, now
        )
        return basket.curves.with_hazard(basket.curves.hazard * scale)
