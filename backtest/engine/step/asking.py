"""Calling a strategy, checking its answer, and blaming it by name for whatever goes wrong."""

import copy
import traceback
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array, Bools, dense
from backtest.compiled import kernel
from backtest.engine.plan.study import Hedger
from backtest.engine.view import strategy as protocol
from backtest.engine.view.market import Market
from backtest.engine.view.query import Query
from backtest.engine.view.strategy import Answer, Strategy, Target
from backtest.errors import StrategyError

_LARGEST_POSITION = 1e12


class Order(NamedTuple):
    """A position to trade to. Its rows are tranches at first, and books once netted."""

    position: Array  # (rows, instruments, states)
    fallback: Bools | None = None  # (rows, states); None if there is none


def own_copy(hedger: Hedger) -> Strategy:
    try:
        strategy = copy.deepcopy(hedger.strategy)
    except Exception as error:
        raise StrategyError(f"strategy {hedger.name!r} cannot be copied: {error}") from error
    strategy.rebalance_on_default = hedger.on_default
    return strategy


def ask(
    name: str, query: Query, event: str, call: Callable[[Market], Answer], may_hold: bool
) -> Order | None:
    """What `call` answers for the query's market; None only if it `may_hold`."""
    market = Market(query)
    try:
        answer = call(market)
        if answer is None and may_hold:
            return None
        return _checked(answer, query, market.shape)
    except MemoryError:
        raise
    except Exception as error:
        when = query.snapshot.world.conventions.describe(float(market.time.min()))
        raise StrategyError(
            f"strategy {name!r}, at {when}, on the {event} event: {_cause(error)}"
        ) from error


def _checked(answer: Answer, query: Query, shape: tuple[int, int, int]) -> Order:
    if isinstance(answer, Target):
        if answer.fallback is not None:
            query.fallbacks.append(np.asarray(answer.fallback, dtype=bool))
        answer = answer.position
    position = np.asarray(answer)
    if position.dtype.kind not in "fiub":
        raise StrategyError(f"it answered with {type(answer).__name__}, not with numbers")
    fits = all(n in (1, wanted) for n, wanted in zip(position.shape, shape, strict=False))
    if position.ndim not in (0, 3) or not fits:
        raise StrategyError(
            f"it answered with shape {position.shape}, where (tranches, instruments, states) "
            f"is {shape}"
        )
    position = dense(position, shape)
    if not _is_sane(position):
        raise StrategyError("it answered with NaN, or with an infinite or absurd position")
    if not query.mandate.allows_all:
        position = position * query.mandate.allowed
    if (model_view := query.model_view()) is not None:
        query.note_fallback(model_view.unfitted)
    if not query.fallbacks:
        return Order(position)
    fallback = np.zeros(shape[::2], dtype=bool)
    for flags in query.fallbacks:
        fallback |= flags
    return Order(position, fallback)


def _cause(error: Exception) -> str:
    """Describe the error, with the first line of its traceback that is the strategy's own."""
    if isinstance(error, StrategyError):
        return str(error)
    frames = traceback.extract_tb(error.__traceback__)[2:]  # past `ask` and its `call`
    own = [frame for frame in frames if frame.filename not in (__file__, protocol.__file__)]
    where = f" ({own[0].filename}, line {own[0].lineno})" if own else ""
    return f"it raised {type(error).__name__}: {error}{where}"


@kernel
def _is_sane(position: Array) -> bool:
    sizes = position.ravel()
    sane = 0
    for entry in range(len(sizes)):
        sane += 1 if abs(sizes[entry]) < _LARGEST_POSITION else 0
    return sane == len(sizes)
