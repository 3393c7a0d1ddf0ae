"""A history's changes from each date to the next, with no roll in any of them."""

from collections.abc import Callable

import numpy as np

from backtest.arrays import Array, Bools, Ints
from backtest.models.history.following import ContractMarks
from backtest.models.history.lasting import lasting_correlations
from backtest.models.history.local_level import LastingMoves
from backtest.models.history.replay import Replay
from backtest.pricing.curves import Curves


class DailyMoves:
    """Measure the moves of a `follower`'s contracts, in spreads of so many years of `life`.

    A move goes by the row of the date on which it ends.
    """

    def __init__(self, replay: Replay, follower: ContractMarks, life: float, rolls: Array) -> None:
        self._replay = replay
        self._record = replay.record
        self._follower = follower
        self._life = life
        self.counts: Bools = ~np.isin(self._record.times, rolls)
        self.counts[0] = False
        self._of_index: dict[int, float] = {}

    def _spreads(self, curves: Callable[[int], Curves], row: int, is_index: bool) -> Array:
        """Expected losses over the same years, on the date before and on it: (2, names or 1)."""
        now = self._record.times[row : row + 1]
        spreads = []
        for day in (row - 1, row):
            pool = self._record.days[day].assumptions.pool
            hazard = curves(day).cumulative(now, now[None] + self._life)[0, :, 0]
            spreads.append(hazard * (pool.severity if is_index else 1 - pool.recoveries))
        return np.array(spreads)

    def of_names(self, row: int) -> Array:
        """The change in the logarithm of each name's spread: (names,)."""
        return _log_change(self._spreads(self._follower.names, row, is_index=False))

    def of_index(self, row: int) -> float:
        """Return the log change in the index's spread.

        Where no index is quoted, its spread is the mean of the surviving names'.
        """
        if row not in self._of_index:
            if self._follower.index(row) is None:
                held = self._record.realised.weights * self._replay.on(row).alive[:, 0]
                spreads = self._spreads(self._follower.names, row, is_index=False) @ held[:, None]
            else:
                spreads = self._spreads(self._index_curve, row, is_index=True)
            self._of_index[row] = _log_change(spreads).item()
        return self._of_index[row]

    def of_known_index(self, row: int) -> float:
        """Return the same where the contract is quoted on both dates, or else the newest series'.

        A series that is seldom quoted, or not yet launched, then moves when the market does.
        """
        is_known = self._is_quoted(row - 1) and self._is_quoted(row)
        if not is_known and (move := self._follower.newest_move(row)):
            return float(np.log(move))
        return self.of_index(row)

    def _is_quoted(self, row: int) -> bool:
        index = self._follower.index(row)
        if index is None or index.is_copied or index.series != self._follower.series:
            return False
        return self._replay.is_fresh(index.pillar.quote, row)

    def _index_curve(self, row: int) -> Curves:
        index = self._follower.index(row)
        assert index is not None
        return index.curve

    def of_correlations(self, row: int, strikes: Array) -> Array:
        """The change in the base correlation at each of the `strikes`."""
        skews = (self._follower.marked(day).marking.skew for day in (row - 1, row))
        before, after = (skew.at(strikes, self._replay.copula.extrapolation) for skew in skews)
        return after - before

    def of_lasting_correlations(
        self, strikes: Array, of_index: Array
    ) -> tuple[Array, list[LastingMoves]]:
        """Return what `lasting_correlations` does, over all the moves that count."""
        return lasting_correlations(self._replay, self._follower, self.counts, strikes, of_index)

    def years(self, rows: Ints) -> float:
        """That those moves took in all."""
        return float(np.diff(self._record.times, prepend=0.0)[rows].sum())

    def index_volatility(self, until: int, fewest: int) -> float | None:
        """Yearly and relative, over the moves up to a row. None if there are not the `fewest`."""
        rows = np.flatnonzero(self.counts[: until + 1])
        if len(rows) < fewest:
            return None
        moves = np.array([self.of_index(row) for row in rows.tolist()])
        return float(np.sqrt(moves @ moves / self.years(rows)))


def _log_change(spreads: Array) -> Array:
    """Zero where a name had no risk on either date."""
    logs = np.log(np.where((spreads > 0).all(axis=0), spreads, 1.0))
    return np.subtract(logs[1], logs[0])
