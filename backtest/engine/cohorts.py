"""Which paths can share their arithmetic.

A cohort is the paths that are in one market state and hold one position. In a step it splits into
moves: one for each factor level reached, and one for each path that meets a default. Once everyone
has traded to a target that depends on the state alone, moves that end alike merge again.
"""

import numpy as np

from backtest.arrays import AnyArray, Ints
from backtest.compiled import kernel
from backtest.models.paths import Paths
from backtest.models.states import levels


class Cohorts:
    def __init__(self, paths: Paths, apart: bool) -> None:
        self._levels = None if apart or len(paths) == 1 else levels(paths.factor)
        self.shared = self._levels is not None
        self.move_of_path = np.arange(len(paths), dtype=np.uint32) * (not self.shared)
        self.count = 1 if self.shared else len(paths)
        self._cohort_of_move = np.arange(self.count)
        self._span = 0 if self._levels is None else int(self._levels.max()) + 1

    def split(self, date: int, hit: Ints) -> tuple[Ints | None, Ints | None]:
        """Move on to `date`. Gives a path of each move and its cohort; None if paths go singly."""
        if self._levels is None:
            return None, None
        level = self._levels[date]
        path, cohort = _split(self.move_of_path, self._cohort_of_move, self._span, level, hit)
        self._cohort_of_move = np.arange(len(path))
        return path, cohort

    def merge(self, state_of_move: Ints) -> None:
        self._cohort_of_move = state_of_move


@kernel
def _split(
    move_of_path: AnyArray, cohort_of_move: Ints, span: int, level: AnyArray, hit: Ints
) -> tuple[Ints, Ints]:
    seen = np.full((cohort_of_move.max() + 1, span), -1, dtype=np.int32)
    first, cohorts = np.empty(len(level), np.int64), np.empty(len(level), np.int64)
    moves = start = 0
    for place in range(len(hit) + 1):
        stop = hit[place] if place < len(hit) else len(level)
        for path in range(np.uint32(start), np.uint32(stop)):
            cohort = np.uint32(cohort_of_move[move_of_path[path]])
            move = seen[cohort, np.uint32(level[path])]
            if move < 0:
                seen[cohort, level[path]] = move = moves
                first[moves], cohorts[moves] = path, cohort
                moves += 1
            move_of_path[path] = move
        if place < len(hit):
            first[moves], cohorts[moves] = stop, cohort_of_move[move_of_path[stop]]
            move_of_path[stop] = moves
            moves, start = moves + 1, stop + 1
    return first[:moves], cohorts[:moves]
