"""Paths of the contagion chain, with exact event times.

Each default has an exponential clock that counts down the pool's integrated intensity. One clock
a default, and a separate stream for the factor, keep paths aligned when parameters change.
"""

from functools import lru_cache

import numpy as np

from backtest.arrays import AnyArray, Array
from backtest.compiled import kernel
from backtest.models.contagion.chain import Chain
from backtest.models.paths import Block, Draw

_CELLS_A_YEAR = 730  # the threshold moves the intensity by about 0.03% in a cell

BOOSTS = (1.0, 1.8, 2.4, 3.0)
"""The mixture of intensity multiples that importance sampling draws from."""

_RUNAWAY = 30.0  # defaults a year beyond which a cascade needs no help


@lru_cache(maxsize=8)
def _integrated_contagion(chain: Chain, size: int, horizon: float) -> Array:
    """∫ contagion dt for each number of defaults, at the edges of equal cells."""
    cells = int(np.ceil(horizon * _CELLS_A_YEAR))
    middles = (np.arange(cells) + 0.5) / _CELLS_A_YEAR
    rates = chain.contagion(np.arange(size)[:, None] / size, middles)
    return np.hstack([np.zeros((size, 1)), np.cumsum(rates, axis=1) / _CELLS_A_YEAR])


def draw(chain: Chain, size: int, block: Block, dates: Array) -> Draw:
    integral = _integrated_contagion(chain, size, block.horizon)
    # Boost a count's clock only until contagion has taken over, or the weights decay for nothing.
    calm = (size - np.arange(size))[:, None] * np.diff(integral[:, -2:]) * _CELLS_A_YEAR < _RUNAWAY
    levels = np.empty((block.size, len(dates)), dtype=np.int16)
    times = block.stream(0).standard_exponential((block.size, size)) * block.sampling.risk_premium
    level_then = np.empty(times.shape, dtype=np.int16)
    count, arrivals, exposure = _simulate(
        block.stream(1),
        chain.base_rates,
        integral,
        chain.start,
        float(chain.jump_rate) * (len(chain.levels) > 1),
        block.boosts(BOOSTS),
        calm[:, 0].copy(),
        float(block.horizon),
        dates,
        levels,
        times,
        level_then,
    )
    path = np.repeat(np.arange(block.size), count)
    name = np.arange(len(path)) - np.repeat(np.cumsum(count) - count, count)
    weight = block.weights(BOOSTS, arrivals, exposure / block.sampling.risk_premium)
    factor = np.ascontiguousarray(levels.T)[:, None]
    return Draw(factor, path, times[path, name], name, level_then[path, name][None], weight)


@kernel
def _hazard(integral: Array, count: int, base: float, time: float) -> float:
    """One survivor's intensity, integrated from zero to `time` as if nothing ever changed."""
    cell = min(int(time * _CELLS_A_YEAR), integral.shape[1] - 2)
    rise = integral[count, cell + 1] - integral[count, cell]
    return base * time + integral[count, cell] + rise * (time * _CELLS_A_YEAR - cell)


@kernel
def _crossing(
    integral: Array, count: int, base: float, now: float, end: float, need: float
) -> float:
    """When, between `now` and `end`, `_hazard` has risen by `need`."""
    goal = _hazard(integral, count, base, now) + need
    low, high = int(now * _CELLS_A_YEAR), int(end * _CELLS_A_YEAR)
    cell = low
    while cell < high:  # the last cell whose left edge is short of the goal
        middle = (cell + high + 1) // 2
        if _hazard(integral, count, base, middle / _CELLS_A_YEAR) < goal:
            cell = middle
        else:
            high = middle - 1
    if cell > low:
        now = cell / _CELLS_A_YEAR
        need = goal - _hazard(integral, count, base, now)
    cell = min(cell, integral.shape[1] - 2)
    rate = base + (integral[count, cell + 1] - integral[count, cell]) * _CELLS_A_YEAR
    return min(now + need / rate, end)


@kernel
def _simulate(
    rng: np.random.Generator,
    base: Array,
    integral: Array,
    start: int,
    jump: float,
    boost: Array,
    boosted: np.ndarray,
    horizon: float,
    dates: Array,
    levels: AnyArray,
    times: Array,
    level_then: AnyArray,
) -> tuple[np.ndarray, Array, Array]:
    """Fill `levels`, and turn the clocks in `times` into default times."""
    paths, size = times.shape
    counts, arrivals, exposure = np.zeros(paths, np.int64), np.zeros(paths), np.zeros(paths)
    for path in range(paths):
        now, level, count, date, used = 0.0, start, 0, 0, 0.0
        while now < horizon:
            # Moves are proposed at twice the rate, and one past either end is declined.
            move = now + rng.standard_exponential() / (2 * jump) if jump > 0 else np.inf
            end = min(move, horizon)
            while count < size:
                speed = (size - count) * (boost[path] if boosted[count] else 1.0)
                need = times[path, count] / speed - used
                room = _hazard(integral, count, base[level], end)
                room -= _hazard(integral, count, base[level], now)
                if boosted[count]:
                    exposure[path] += (size - count) * min(need, room)
                if room <= need:
                    used += room
                    break
                now = _crossing(integral, count, base[level], now, end, need)
                times[path, count], level_then[path, count] = now, level
                arrivals[path] += boosted[count]
                count, used = count + 1, 0.0
            while date < len(dates) and dates[date] < move:
                levels[path, date] = level
                date += 1
            now = move
            level = min(max(level + (1 if rng.random() < 0.5 else -1), 0), len(base) - 1)
        counts[path] = count
    return counts, arrivals, exposure
