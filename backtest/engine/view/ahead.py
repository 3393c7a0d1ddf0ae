"""What a finite chain tells of the time until the next trade, and of all the trades after it."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array, Bools, Ints
from backtest.contracts.schedule import SAME_TIME
from backtest.engine.view.mandate import Mandate
from backtest.engine.view.query import Query
from backtest.errors import StrategyError
from backtest.models.capabilities import Recorded
from backtest.models.exact.interval import Interval, check_size, segments
from backtest.models.exact.policy import Planner, Policy
from backtest.models.exact.spells import ByTime, covariances_back
from backtest.models.exact.tabulated import ChainStates, Tabulated, as_layer
from backtest.runtime.parallel import SolvedOnce

_RIDGE = 1e-9  # of each instrument's own variance, which settles a tie between two
_NO_RISK = 1e-22  # a variance that is rounding
_INSTANT = 1e-5  # years before a date, at which the best position is as near its limit as matters
_NEAR_DATES, _FAR_DATES = 8, 24  # that a refitted model plans for


class _Some(NamedTuple):
    """States that are in one chain, and in one interval between its `dates`."""

    chain: ChainStates
    dates: Array
    interval: int
    states: Ints
    where: tuple[Array, Ints, Ints]  # time, count and level


class Ahead:
    """The best hedges for a hedger's own dates. Positions are (tranches, instruments, states).

    A hedger who trades on defaults holds each position until the next date or the next default.
    For any other, a state between two dates has the answer that it had on the first.
    """

    def __init__(self, query: Query, chains: Sequence[ChainStates]) -> None:
        self._query = query
        self._mandate = query.mandate
        self._chains = chains
        self._count = len(query.snapshot.states)

    def _groups(self) -> Iterator[_Some]:
        mandate = self._mandate
        times = np.broadcast_to(self._query.snapshot.states.time, self._count)
        for chain in self._chains:
            states, count, level = np.broadcast_arrays(chain.states, chain.defaults, chain.level)
            dates = (
                _nominal_dates(mandate, times[states[0]]) if chain.is_refitted else mandate.dates
            )
            intervals = np.searchsorted(dates[1:-1], times[states] + SAME_TIME)
            for interval in np.unique(intervals).tolist():
                chosen = intervals == interval
                where = (times[states[chosen]], count[chosen], level[chosen])
                yield _Some(chain, dates, interval, states[chosen], where)

    def least_variance(self) -> Array:
        """The position that leaves the least variance until the hedger next trades."""
        mandate = self._mandate
        layers = tuple(map(as_layer, mandate.tranches + mandate.instruments))
        position = np.zeros((*mandate.allowed.shape[:2], self._count))
        for some in self._groups():
            model = some.chain.tabulate(layers)
            check_size(model.shape, some.dates, math.comb(len(layers) + 1, 2), "variance-optimal")
            span = some.dates[some.interval : some.interval + 2].tolist()
            solve = _regression.__wrapped__ if some.chain.is_refitted else _regression
            allowed = tuple(map(tuple, mandate.allowed[:, :, 0].tolist()))
            by_state = solve(model, *span, allowed, mandate.on_default).at(*some.where)
            position[:, :, some.states] = by_state.transpose(1, 2, 0)
        return self._query.states.take(mandate.sold * position)

    def band(self, risk_aversion: float) -> tuple[Array, Array]:
        """The lowest and the highest position worth keeping, with one instrument.

        Trading to the nearer one has the least mean cost + `risk_aversion` × variance.
        """
        mandate = self._mandate
        if len(mandate.instruments) > 1:
            raise StrategyError("a cost-optimal band is for one instrument")
        half_spreads = self._half_spreads()
        edges = np.zeros((2, len(mandate.tranches), 1, self._count))
        for some in self._groups():
            for row, tranche in enumerate(mandate.tranches):
                model = some.chain.tabulate((tranche, as_layer(mandate.instruments[0])))
                dates = dates_for(model, some.dates)
                half_spread = float(half_spreads[some.states[0]])
                if some.interval >= len(dates) - 1 or not mandate.allowed[row].all():
                    continue
                if some.chain.is_refitted:
                    planner = Planner(model, _thinned(dates), mandate.on_default)
                    policy = planner.policy(risk_aversion, half_spread, with_totals=False)
                else:
                    policy = kept_policy(
                        model, dates, mandate.on_default, risk_aversion, half_spread
                    )
                edges[:, row, 0, some.states] = policy.edges(some.interval, *some.where).T
        low, high = self._query.states.take(np.sort(mandate.sold * edges, axis=0))
        return low, high

    def _half_spreads(self) -> Array:
        """Return the half spread of the one instrument: (states,)."""
        snapshot = self._query.snapshot
        given = self._mandate.half_spreads[0]
        if not isinstance(given, str):
            return np.full(self._count, given)
        annuity = snapshot.legs.annuity[self._mandate.instrument_rows[0]]
        record = snapshot.world.must(Recorded)
        cost = record.quoted_cost(self._mandate.instruments[0], snapshot.states, annuity)
        return np.divide(cost, annuity, out=np.zeros(self._count), where=annuity > 0)


def dates_for(model: Tabulated, dates: Array) -> Array:
    """Return the `dates`, cut off where the first of the model's layers matures."""
    end = min(dates[-1], *(layer.maturity for layer in model.layers))
    return np.append(dates[dates < end - SAME_TIME], end)


def kept_policy(
    model: Tabulated, dates: Array, on_default: bool, aversion: float, half_spread: float
) -> Policy:
    def solve() -> Policy:
        return Planner(model, dates, on_default).policy(aversion, half_spread)

    return _policies(model).get((dates.tobytes(), on_default, aversion, half_spread), solve)


@lru_cache(maxsize=64)
def _policies(model: Tabulated) -> SolvedOnce[tuple[bytes, bool, float, float], Policy]:
    return SolvedOnce()


def _nominal_dates(mandate: Mandate, now: float) -> Array:
    """A model that sees only the present knows how often it trades, and not on which dates.

    A history closes on its first date from the horizon on, so a default may come in between.
    """
    end = max(min(mandate.maturity, mandate.horizon), now + _INSTANT)
    return np.append(np.arange(now, end - SAME_TIME, 1 / mandate.per_year), end)


def _thinned(dates: Array) -> Array:
    """Today's band depends little on just when the far trades come."""
    if len(dates) <= _NEAR_DATES + _FAR_DATES:
        return dates
    far = np.geomspace(_NEAR_DATES, len(dates) - 1, _FAR_DATES).round().astype(np.int64)
    return dates[np.union1d(np.arange(_NEAR_DATES), far)]


@lru_cache(maxsize=1024)
def _regression(
    model: Tabulated,
    start: float,
    end: float,
    allowed: tuple[tuple[bool, ...], ...],
    on_default: bool,
) -> ByTime:
    """The best positions between two dates: (times, counts, levels, tranches, instruments).

    The model lists the tranches first, and `allowed` is (tranches, instruments).
    """
    mask = np.array(allowed)
    if not on_default:
        covariance = Interval(model, start, end).covariance()
        return ByTime(np.array([start]), _regressed(covariance, mask)[None])
    times = segments(model, start, end)
    times[-1] -= min(_INSTANT, (end - times[-2]) / 2)
    covariances = covariances_back(model, np.append(end, times[::-1]))
    positions = [_regressed(covariance, mask) for covariance in covariances]
    return ByTime(times, np.array(positions[::-1]))


def _regressed(covariance: Array, allowed: Bools) -> Array:
    """Each tranche's gain on the instruments': (counts, levels, tranches, instruments)."""
    tranches, instruments = allowed.shape
    among = covariance[:, :, tranches:, tranches:]
    own = np.diagonal(among, axis1=2, axis2=3)
    usable = allowed[:, None, None] & (own > _NO_RISK)
    scale = usable / np.sqrt(np.maximum(own, _NO_RISK))
    system = among * scale[..., :, None] * scale[..., None, :] + _RIDGE * np.eye(instruments)
    wanted = covariance[:, :, :tranches, tranches:].transpose(2, 0, 1, 3) * scale
    return (scale * np.linalg.solve(system, wanted[..., None])[..., 0]).transpose(1, 2, 0, 3)
