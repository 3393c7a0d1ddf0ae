"""Paths of the contagion chain, with exact event times.

Each default has an exponential clock that counts down the pool's integrated intensity. One clock
a default, and a separate stream for the factor, keep paths aligned when parameters change.
"""

from functools import lru_cache

import numpy as np

from backtest.arrays import AnyArray, Array
from backtest.compiled import inner, kernel
from backtest.models.chain.backward import Chain
from backtest.models.chain.tilt import Tilt, tilted, untilted
from backtest.models.paths import Block, Draw

_CELLS_PER_YEAR = 730  # the threshold moves the intensity by about 0.03% in a cell

Terms = tuple[float, float]
"""The base rate and the scale at one level of the factor."""


@lru_cache(maxsize=8)
def _integrated_local(chain: Chain, size: int, horizon: float) -> Array:
    """Return ∫ local dt for each number of defaults, at the edges of equal cells."""
    cells = int(np.ceil(horizon * _CELLS_PER_YEAR))
    middles = (np.arange(cells) + 0.5) / _CELLS_PER_YEAR
    rates = chain.local(np.arange(size)[:, None] / size, middles)
    return np.hstack([np.zeros((size, 1)), np.cumsum(rates, axis=1) / _CELLS_PER_YEAR])


def draw(chain: Chain, size: int, block: Block, dates: Array) -> Draw:
    premium, horizon = block.sampling.risk_premium, block.horizon
    weighted = block.sampling.importance
    levels = np.empty((len(dates), block.size), dtype=np.int16)
    times = block.stream(0).standard_exponential((block.size, size))
    level_then = np.empty(times.shape, dtype=np.int16)
    count, log_weight = _simulate(
        block.stream(1),
        chain.base_rates,
        chain.scales,
        _integrated_local(chain, size, horizon),
        chain.factor.start,
        float(chain.factor.jump_rate) * (len(chain.factor.levels) > 1),
        chain.factor.lean,
        float(premium),
        tilted(chain, size, horizon, premium) if weighted else untilted(chain, size, horizon),
        dates,
        levels,
        times,
        level_then,
    )
    path = np.repeat(np.arange(block.size), count)
    name = np.arange(len(path)) - np.repeat(np.cumsum(count) - count, count)
    factor, then = levels[:, None], level_then[path, name][None]
    return Draw(factor, path, times[path, name], name, then, np.exp(log_weight))


@inner
def _hazard(integral: Array, count: int, terms: Terms, time: float) -> float:
    """Return one survivor's intensity, integrated up to `time` as if nothing ever changed."""
    cell = min(int(time * _CELLS_PER_YEAR), integral.shape[1] - 2)
    rise = integral[count, cell + 1] - integral[count, cell]
    base, scale = terms
    return (
        base * time + scale * integral[count, cell] + scale * rise * (time * _CELLS_PER_YEAR - cell)
    )


@inner
def _crossing(
    integral: Array, count: int, terms: Terms, now: float, end: float, need: float
) -> float:
    """Return the time between `now` and `end` at which `_hazard` has risen by `need`."""
    goal = _hazard(integral, count, terms, now) + need
    low, high = int(now * _CELLS_PER_YEAR), int(end * _CELLS_PER_YEAR)
    cell = low
    while cell < high:  # the last cell whose left edge is short of the goal
        middle = (cell + high + 1) // 2
        if _hazard(integral, count, terms, middle / _CELLS_PER_YEAR) < goal:
            cell = middle
        else:
            high = middle - 1
    if cell > low:
        now = cell / _CELLS_PER_YEAR
        need = goal - _hazard(integral, count, terms, now)
    cell = min(cell, integral.shape[1] - 2)
    base, scale = terms
    rate = base + scale * (integral[count, cell + 1] - integral[count, cell]) * _CELLS_PER_YEAR
    return min(now + need / rate, end)


@kernel
def _simulate(
    rng: np.random.Generator,
    base: Array,
    scales: Array,
    integral: Array,
    start: int,
    jump: float,
    lean: float,
    premium: float,
    tilt: Tilt,
    dates: Array,
    levels: AnyArray,
    times: Array,
    level_then: AnyArray,
) -> tuple[np.ndarray, Array]:
    """Fill `levels`, and turn the clocks in `times` into default times.

    Gives each path's number of defaults, and the logarithm of its weight.
    """
    (paths, size), top, (ends, h) = times.shape, len(base) - 1, tilt
    counts, log_weight = np.zeros(paths, np.int64), np.zeros(paths)
    for path in range(paths):
        now, level, count, date, step = 0.0, start, 0, 0, 0
        to_move = rng.standard_exponential()
        while step < len(ends):
            # A move past either end is proposed like any other, and changes nothing.
            above, below, up, down, boost = min(level + 1, top), max(level - 1, 0), 1.0, 1.0, 1.0
            if len(ends) > 1:
                here = 1 / h[step, count, level]
                up, down = h[step, count, above] * here, h[step, count, below] * here
                boost = h[step, min(count + 1, size), level] * here
            back = lean * (level - start)
            upward, downward = (1 - back) * up, (1 + back) * down
            pace = jump * (upward + downward)
            moves = to_move < pace * (ends[step] - now)
            end = now + to_move / pace if moves else ends[step]
            defaults = False
            if count < size:
                terms = (base[level], scales[level])
                speed = (size - count) / premium
                room = _hazard(integral, count, terms, end)
                room -= _hazard(integral, count, terms, now)
                defaults = times[path, count] < boost * speed * room
                if defaults:
                    room = times[path, count] / (boost * speed)
                    end = _crossing(integral, count, terms, now, end, room)
                    times[path, count], level_then[path, count] = end, level
                    log_weight[path] -= np.log(boost)
                else:
                    times[path, count] -= boost * speed * room
                log_weight[path] += (boost - 1) * speed * room
            if len(ends) > 1:
                log_weight[path] += (pace - 2 * jump) * (end - now)
            to_move, now = max(to_move - pace * (end - now), 0.0), end
            if defaults:
                count += 1
            elif moves:
                while date < len(dates) and dates[date] < now:
                    levels[date, path] = level
                    date += 1
                rises = rng.random() * (upward + downward) < upward
                if len(ends) > 1:
                    log_weight[path] -= np.log(up if rises else down)
                level = below + rises * (above - below)  # a branch here would be a coin toss
                to_move = rng.standard_exponential()
            else:
                step += 1
        counts[path] = count
        for rest in range(date, len(dates)):
            levels[rest, path] = level
    return counts, log_weight
