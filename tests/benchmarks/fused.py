"""The yardstick: one numba loop that does a contagion run's path work, and nothing else.

It simulates the chain with exact event times, and adds up the hedge error of every strategy on
every tranche from ready-made tables. It assumes no discounting and a continuous premium.
"""

import numba
import numpy as np

from backtest.contracts.instruments import Cds, Contracts
from backtest.contracts.pool import CreditStates
from backtest.models.states import States

STRATEGIES, TRANCHES = 4, 5


def tables(world, tranches, dates):
    """By date and state: the buyer's values (index last), and the four strategies' ratios."""
    index = Cds("index", dates[-1])
    book = Contracts(tranches, (Cds("index", dates[-1], float(world.cds_coupons([index])[0])),))
    credit, levels = CreditStates.by_count(world.pool), len(world.chain.factor.levels)
    count, level = np.divmod(np.arange((world.pool.size + 1) * levels), levels)
    values, ratios = [], []
    for time in dates:
        states = States(np.array([time]), level[None].astype(np.int16), credit, count)
        found = world.value(book, states, shocks=True)
        rate, tranche, cds = (
            found.shocks.rate[:, None],
            found.shocks.tranche,
            found.shocks.cds[:, None],
        )
        weights = (
            0 * rate,
            np.array([0, 1, 0])[:, None, None],
            np.array([1, 0, 0])[:, None, None],
            rate,
        )
        hedges = [(w * tranche * cds).sum(0) / ((w * cds * cds).sum(0) + 1e-18) for w in weights]
        values.append(found.legs.upfront(book.coupons).T)
        ratios.append(np.concatenate(hedges).T)
    loss, outstanding = book.exposure(credit)
    return np.array(values), np.array(ratios), loss.T.copy(), (book.coupons * outstanding).T.copy()


@numba.njit(parallel=True, fastmath=True, error_model="numpy")
def errors(paths, dates, base, contagion, jump, start, values, ratios, loss, premium):
    """`contagion` is each survivor's extra intensity by step and number of defaults."""
    levels, size, out = len(base), len(loss) - 1, np.zeros((paths, STRATEGIES * TRANCHES))
    for path in numba.prange(paths):
        gain, total = np.empty(TRANCHES + 1), np.zeros(STRATEGIES * TRANCHES)
        count, level, clock = 0, start, np.random.exponential()
        for step in range(len(dates) - 1):
            was, left = np.uint32(count * levels + level), dates[step + 1] - dates[step]
            for each in range(TRANCHES + 1):
                gain[each] = -values[step, was, each] - premium[np.uint32(count), each] * left
            rate = (size - count) * (base[level] + contagion[step, count])
            while clock < left * (rate + 2 * jump):
                left -= clock / (rate + 2 * jump)
                clock, pick = np.random.exponential(), np.random.random() * (rate + 2 * jump)
                if pick < rate:
                    for each in range(TRANCHES + 1):
                        gain[each] += loss[count + 1, each] - loss[count, each]
                        gain[each] += (premium[count, each] - premium[count + 1, each]) * left
                    count += 1
                else:
                    level = min(max(level + (1 if pick < rate + jump else -1), 0), levels - 1)
                rate = (size - count) * (base[level] + contagion[step, count])
            clock -= left * (rate + 2 * jump)
            state = np.uint32(count * levels + level)
            index = gain[TRANCHES] + values[step + 1, state, TRANCHES]
            for each in range(TRANCHES):
                own = gain[each] + values[step + 1, state, each]
                for hedge in range(STRATEGIES):
                    place = np.uint32(hedge * TRANCHES + each)
                    total[place] += ratios[step, was, place] * index - own
        out[path] = total
    return out


def prepared(world, tranches, dates):
    chain, size = world.chain, world.pool.size
    middles = (dates[1:] + dates[:-1])[:, None] / 2
    contagion = chain.local(np.arange(size + 1) / size, middles)
    ready = tables(world, tranches, dates)
    return lambda paths: errors(
        paths,
        dates,
        chain.base_rates,
        contagion,
        chain.factor.jump_rate,
        chain.factor.start,
        *ready,
    )
