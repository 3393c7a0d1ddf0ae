"""Which paths can share their arithmetic.

A cohort is the paths that are in one market state and hold one position. In a step it splits into
moves: one for each factor level reached, and one for each path that meets a default. Each move is
then a cohort. Once all have traded to a target that depends on the state alone, those in one state
merge again.
"""

from typing import NamedTuple

import numpy as np

from backtest.arrays import AnyArray, CohortIndex, Lookup, PathIndex, identity
from backtest.compiled import kernel


class Split(NamedTuple):
    """A split gives, for each move, one of its paths and the cohort that it came from."""

    path: Lookup
    cohort: Lookup


class SinglePaths:
    """Every path is a cohort of its own, and so never splits."""

    def __init__(self, paths: int) -> None:
        self.opening = identity(paths)  # a path of each cohort, on the first date
        self.move_of_path = self.opening.places

    def split(self, date: int, hit: PathIndex) -> Split:
        return Split(self.opening, self.opening)


class Cohorts:
    """Cohorts group the paths of a factor that has a few `levels`: (dates, paths).

    All paths start as one cohort.
    """

    def __init__(self, levels: AnyArray) -> None:
        self.opening = Lookup(np.zeros(1, np.int64))
        self.move_of_path = np.zeros(levels.shape[1], dtype=np.uint32)
        self._levels = levels
        self._level_count = int(levels.max()) + 1
        self._cohort_of_move: CohortIndex = np.zeros(1, np.int64)

    def split(self, date: int, hit: PathIndex) -> Split:
        """Move on to `date`. The paths that are `hit`, in increasing order, meet a default."""
        known_move = np.full((self._cohort_of_move.max() + 1, self._level_count), -1, np.int32)
        path, cohort = _split(
            self.move_of_path, self._cohort_of_move, known_move, self._levels[date], hit
        )
        self._cohort_of_move = np.arange(len(path))
        return Split(Lookup(path), Lookup(cohort))

    def merge(self, state_of_move: Lookup) -> Lookup:
        """Make each state a cohort. Gives a move of each."""
        self._cohort_of_move = state_of_move.places
        move_of_state = np.empty(state_of_move.places.max() + 1, dtype=np.int64)
        move_of_state[state_of_move.places] = np.arange(len(state_of_move))
        return Lookup(move_of_state)


@kernel
def _split(
    move_of_path: AnyArray,
    cohort_of_move: CohortIndex,
    known_move: AnyArray,
    level_of_path: AnyArray,
    hit: PathIndex,
) -> tuple[PathIndex, CohortIndex]:
    """Renumber `move_of_path` in place. `known_move` (cohorts, levels) comes in as −1.

    Unsigned indices spare numba a check for negative ones.
    """
    paths = len(move_of_path)
    first_path = np.empty(paths, np.int64)
    came_from = np.empty(paths, np.int64)
    moves = 0
    start = 0
    for hit_index in range(len(hit) + 1):
        next_hit = hit[hit_index] if hit_index < len(hit) else paths
        for path in range(np.uint32(start), np.uint32(next_hit)):
            cohort = np.uint32(cohort_of_move[move_of_path[path]])
            level = np.uint32(level_of_path[path])
            move = known_move[cohort, level]
            if move < 0:
                move = moves
                known_move[cohort, level] = move
                first_path[move] = path
                came_from[move] = cohort
                moves += 1
            move_of_path[path] = move
        if next_hit < paths:
            first_path[moves] = next_hit
            came_from[moves] = cohort_of_move[move_of_path[next_hit]]
            move_of_path[next_hit] = moves
            moves += 1
            start = next_hit + 1
    return first_path[:moves], came_from[:moves]
