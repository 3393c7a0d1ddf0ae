"""Following one contract through a record, so that a roll is never P&L.

While its own series is quoted, a contract is marked to those quotes. When it is not, it keeps the
curve and the correlations that it last had, and they move from date to date as those of the newest
series do: hazards in proportion, and correlations by as much. On a date when that series is itself
new there is no move to copy, and the contract's last quotes stand. Every step looks backwards only.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array
from backtest.caching import cached_property
from backtest.contracts.schedule import SAME_TIME
from backtest.market.record import Pillar, SeriesDay
from backtest.models.history.ladders import LadderMarks
from backtest.models.history.marking import SkewFit
from backtest.models.history.replay import Replay
from backtest.pricing.copula.search import HIGHEST
from backtest.pricing.copula.skew import Skew
from backtest.pricing.curves import Curves, index_scale


class IndexMark(NamedTuple):
    """A contract's index on one date."""

    curve: Curves
    series: int  # whose quotes it rests on
    pillar: Pillar  # of that series, at the nearest maturity
    is_copied: bool  # whether it only copies that series' moves


class TrancheMarks(NamedTuple):
    """A contract's tranches on one date."""

    marking: SkewFit
    source: (
        tuple[int, float | None] | None
    )  # the series and maturity of the quotes that it rests on
    is_own: bool
    borrowed: Skew | None = None  # the source's own correlations, if it copies their moves


def _nearest(quotes: SeriesDay, maturity: float) -> Pillar:
    return min(quotes.index, key=lambda pillar: abs(pillar.maturity - maturity))


def _pillars(quotes: SeriesDay | None) -> list[float]:
    return [] if quotes is None else [pillar.maturity for pillar in quotes.index]


def _change(before: Skew, after: Skew, strikes: Array, extrapolation: str) -> Array:
    """Return how far correlations have moved. A strike's first quote is no move."""
    if before.strikes == after.strikes:
        return after.at(strikes, extrapolation) - before.at(strikes, extrapolation)
    common = np.intersect1d(before.strikes, after.strikes)
    if not len(common):
        return np.zeros(len(strikes))
    return np.interp(strikes, common, after.at(common) - before.at(common))


class ContractMarks:
    """The contracts of one maturity, entered on the date `first`. Dates go by their rows."""

    def __init__(
        self, replay: Replay, first: int, maturity: float, earlier: "ContractMarks | None" = None
    ) -> None:
        """Follow the contracts from the row `first`.

        Before it nobody holds them, and the `earlier` follower stands in.
        """
        self._earlier = earlier
        self._replay = replay
        self._days = replay.record.days
        self._times = replay.record.times
        self._first = first
        self._maturity = maturity
        self.series = self._series_entered()
        self._indexed: list[IndexMark] = []
        self._marked: list[TrancheMarks] = []
        self._scales: dict[int, float] = {}
        self._fresh: dict[int, list[tuple[float, float]]] = {}  # the strikes quoted on each row
        self._ladders: dict[tuple[int, float | None], LadderMarks] = {}

    def _is_own(self, maturity: float | None) -> bool:
        return maturity is None or abs(maturity - self._maturity) < SAME_TIME

    def _series_entered(self) -> int | None:
        """Return the series that is quoted at this maturity, or else the newest."""
        record = self._replay.record
        if self._first == 0 and record.held_series is not None:
            return record.held_series
        own = record.series_of(self._maturity)
        return max(self._days[self._first].series, default=None) if own is None else own

    def _source(self, candidates: list[int]) -> int:
        return (
            self.series
            if self.series is not None and self.series in candidates
            else max(candidates)
        )

    def index(self, row: int) -> IndexMark | None:
        """None if the record has no index."""
        if row < self._first and self._earlier is not None:
            return self._earlier.index(row)
        if not any(quoted.index for quoted in self._days[self._first].series.values()):
            return None
        while len(self._indexed) <= row - self._first:
            self._indexed.append(self._next_index(self._first + len(self._indexed)))
        return self._indexed[row - self._first]

    def _next_index(self, row: int) -> IndexMark:
        day = self._days[row].series
        last = self._indexed[-1] if self._indexed else None
        candidates = [series_key for series_key in day if day[series_key].index]
        if not candidates:  # all that was quoted has matured
            assert last is not None
            return last._replace(is_copied=True)
        series = self._source(candidates)
        pillar = _nearest(day[series], self._maturity)
        curve = day[series].curve
        assert curve is not None
        is_own = series == self.series and self._is_own(pillar.maturity)
        if is_own or self._replay.record.is_held_throughout:
            return IndexMark(pillar.own_curve or curve, series, pillar, False)
        if last is None:
            return IndexMark(curve, series, pillar, False)
        is_unbroken = _pillars(self._days[row - 1].series.get(series)) == _pillars(day[series])
        if is_unbroken and last.series == series and not last.is_copied:
            return IndexMark(curve, series, pillar, False)
        moves = (self._move(row, series_key) for series_key in (series, max(candidates)))
        move = next((move for move in moves if move is not None), 1.0)
        # At the same spread, a new recovery means a new hazard.
        was, now = (self._days[at].assumptions.pool.severity for at in (row - 1, row))
        return IndexMark(
            last.curve.with_hazard(last.curve.hazard * move * (was / now)), series, pillar, True
        )

    def newest_move(self, row: int) -> float | None:
        """Return the multiple by which the spreads of the series on the run moved, if known."""
        day = self._days[row].series
        newest = max((series for series in day if day[series].index), default=None)
        return None if newest is None else self._move(row, newest)

    def _move(self, row: int, series: int) -> float | None:
        """Return the multiple by which a series' spreads moved since the date before, if known."""
        today = self._days[row].series[series]
        before = self._days[row - 1].series.get(series, SeriesDay())
        if _pillars(before) == _pillars(today) and before.curve and today.curve:
            span = (self._times[row : row + 1], np.array([[self._maturity]]))
            was, now = (
                curve.cumulative(*span).item() * self._days[at].assumptions.pool.severity
                for curve, at in ((before.curve, row - 1), (today.curve, row))
            )
            return now / was if was > 0 else None
        earlier = {pillar.maturity: pillar.spread for pillar in before.index}
        common = [pillar for pillar in today.index if pillar.maturity in earlier]
        if not common:
            return None
        nearest = _nearest(SeriesDay(common), self._maturity)
        return nearest.spread / earlier[nearest.maturity]

    def names(self, row: int) -> Curves:
        """Return the curves at which single names are marked."""
        if (own := self._days[row].names) is not None:
            return own
        index = self.index(row)
        assert index is not None
        return self._replay.names_like(index.curve, row)

    def scale(self, row: int) -> float:
        """What the copula multiplies the names' hazards by, to meet the index."""
        replay = self._replay
        names = self._days[row].names
        if names is None or not replay.scales_names:
            return 1.0
        index = self.index(row)
        entered = self.index(self._first)
        if index is None or entered is None:
            return 1.0
        if row not in self._scales:
            now = float(self._times[row])
            maturity = entered.pillar.maturity if entered.pillar.maturity > now else self._maturity
            conventions, pool = self._days[row].assumptions
            weights = pool.weights * replay.on(row).borne_by(self._maturity).alive[:, 0]
            self._scales[row] = 1.0
            if weights.any() and maturity > now:
                spread = replay.par_spread(index.curve, maturity, row)
                severity = 1 - pool.recoveries
                self._scales[row] = index_scale(
                    conventions, names, severity, weights, maturity, spread, now
                )
        return self._scales[row]

    def basket_curves(self, row: int) -> Curves:
        """The names as the copula takes them."""
        names = self.names(row)
        scale = self.scale(row)
        return names if scale == 1 else names.with_hazard(names.hazard * scale)

    def marked(self, row: int) -> TrancheMarks:
        if row < self._first and self._earlier is not None:
            return self._earlier.marked(row)
        while len(self._marked) <= row - self._first:
            self._marked.append(self._next_marked(self._first + len(self._marked)))
        return self._marked[row - self._first]

    def is_quoted(self, strikes: tuple[float, float] | None, row: int) -> bool:
        """Return whether a tranche's mark is evidence. All are, in a record with no tranche quotes.

        A bespoke has no `strikes` on the index.
        """
        if not self._replay.record.has_tranches:
            return True
        if row < self._first or (marked := self.marked(row)).source is None:
            return False
        if row not in self._fresh:
            quotes = self.ladder(*marked.source).quotes(row)
            self._fresh[row] = [q.strikes for q in quotes if self._replay.is_fresh(q, row)]
        fresh = self._fresh[row]
        if strikes in self.own_strikes:
            return marked.is_own and strikes in fresh
        return bool(fresh)

    @cached_property
    def own_strikes(self) -> set[tuple[float, float]]:
        """Return the strikes of the tranches that are ever quoted in this series and maturity."""
        return {
            quote.strikes
            for day in self._days[self._first :]
            if self.series is not None and self.series in day.series
            for end, ladder in day.series[self.series].ladders.items()
            if self._is_own(end)
            for quote in ladder
        }

    def ladder(self, series: int, end: float | None) -> LadderMarks:
        if (series, end) not in self._ladders:
            self._ladders[series, end] = LadderMarks(
                replay=self._replay,
                series=series,
                end=end,
                maturity=end or self._maturity,
                held_curves=self.basket_curves,
                is_index_copied=self._is_index_copied,
                is_held=series == self.series,
                first=self._first,
                borrowed=self._borrowed_skew if series == self.series else None,
            )
        return self._ladders[series, end]

    def _borrowed_skew(self, row: int) -> Skew | None:
        """Return the newest other series' correlations, for own quotes that imply none."""
        for series in sorted(self._days[row].series.keys() - {self.series}, reverse=True):
            for end in self._days[row].series[series].ladders:
                if (fitted := self.ladder(series, end).on(row)) is not None:
                    return fitted.skew
        return None

    def _is_index_copied(self, row: int) -> bool:
        index = self.index(row)
        return index is not None and index.is_copied

    def _next_marked(self, row: int) -> TrancheMarks:
        last = self._marked[-1] if self._marked else None
        usable = {
            series_key: ends
            for series_key, quoted in self._days[row].series.items()
            if (ends := [end for end in quoted.ladders if self.ladder(series_key, end).quotes(row)])
        }
        if not usable or self._times[row] >= self._maturity:
            if last is not None:
                return last._replace(is_own=False)
            if self._replay.correlation is None:
                raise self._replay.no_correlation(row)
            return TrancheMarks(SkewFit(Skew((1.0,), (self._replay.correlation,)), {}), None, False)
        series = self._source(list(usable))
        end = min(usable[series], key=lambda end: abs((end or self._maturity) - self._maturity))
        source = (series, end)
        fitted = self.ladder(*source).on(row)
        assert fitted is not None
        if series == self.series and self._is_own(end):
            return TrancheMarks(fitted, source, True)
        if last is None or last.source is None or (last.source == source and last.borrowed is None):
            return TrancheMarks(replace(fitted, residuals={}), source, False)

        start = last.marking
        before = self.ladder(*source).on(row - 1)
        if before is None and last.is_own:
            start = self.ladder(*last.source).standing(row)
        strikes = np.array(start.skew.strikes)
        below = self._replay.copula.extrapolation
        change = _change((before or fitted).skew, fitted.skew, strikes, below)
        moved = np.clip(np.array(start.skew.correlations) + change, 0.0, HIGHEST)
        life = (self._maturity - self._times[row]) / (self._maturity - self._times[row - 1])
        marking = SkewFit(Skew(start.skew.strikes, tuple(moved.tolist())), start.residuals)
        return TrancheMarks(marking.aged(float(life)), source, False, fitted.skew)
