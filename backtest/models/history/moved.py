"""One date's marks after a move in spreads or in correlations. Other dates keep theirs."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from backtest.models.history.following import ContractMarks, IndexMark, TrancheMarks
from backtest.pricing.copula.skew import Skew
from backtest.pricing.curves import Curves


class MarketMove(NamedTuple):
    """This is what happens to the market on the date `row`."""

    row: int
    multiple: float  # of every hazard, in every series and name
    skew: Callable[[Skew], Skew] | None  # gives the new base correlations; by default they stay


class MovedMarks(ContractMarks):
    """These are another follower's marks, but for one date's move."""

    def __init__(self, marks: ContractMarks, move: MarketMove) -> None:
        super().__init__(marks._replay, marks._first, marks._maturity, marks._earlier)
        self._ladders = marks._ladders
        self._marks = marks
        self._market_move = move

    def _scaled(self, curves: Curves) -> Curves:
        return curves.with_hazard(curves.hazard * self._market_move.multiple)

    def index(self, row: int) -> IndexMark | None:
        mark = self._marks.index(row)
        if mark is None or row != self._market_move.row:
            return mark
        return mark._replace(curve=self._scaled(mark.curve))

    def names(self, row: int) -> Curves:
        names = self._marks.names(row)
        return self._scaled(names) if row == self._market_move.row else names

    def scale(self, row: int) -> float:
        if row != self._market_move.row:
            return self._marks.scale(row)
        own = self._days[row].names
        if own is None or self.index(row) is None or not self._replay.scales_names:
            return 1.0
        # The inherited scale takes the names from their quotes to the moved index.
        return super().scale(row) * self._unmoved_over_moved(row, own)

    def _unmoved_over_moved(self, row: int, quoted: Curves) -> float:
        moved = float(self.names(row).hazard.sum())
        return float(quoted.hazard.sum()) / moved if moved else 1.0

    def marked(self, row: int) -> TrancheMarks:
        marked = self._marks.marked(row)
        move = self._market_move
        if row != move.row or move.skew is None:
            return marked
        skew = move.skew(marked.marking.skew)
        return marked._replace(marking=replace(marked.marking, skew=skew))

    def is_quoted(self, strikes: tuple[float, float] | None, row: int) -> bool:
        return self._marks.is_quoted(strikes, row)
