"""Calling a user's world, checking its answers, and blaming it by name for whatever is wrong."""

import traceback
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from backtest.arrays import AnyArray, Array, Bools
from backtest.errors import InputError
from backtest.models.custom.protocol import CustomWorld, LossLaw, Shock, WorldPaths, WorldState

Answer = TypeVar("Answer")

_SLACK = 1e-8  # in a chance, or in a share of the pool


class AfterShock(NamedTuple):
    rate: Array  # (states,)
    factor: AnyArray
    alive: Bools
    is_default: bool
    recovery: Array | None  # (states,)


class WrongAnswerError(Exception):
    pass


def _numbers(values: ArrayLike | None, what: str, axes: str, shape: tuple[int, ...]) -> AnyArray:
    """Check the `values`, and return them in the full `shape`. Any axis may have length one."""
    array = np.asarray(values)
    if array.dtype.kind not in "fiub":
        raise WrongAnswerError(f"{what} is {type(values).__name__}, not numbers")
    fits = all(length in (1, wanted) for length, wanted in zip(array.shape, shape, strict=False))
    if array.ndim not in (0, len(shape)) or not fits:
        raise WrongAnswerError(f"{what} has shape {array.shape}, where ({axes}) is {shape}")
    if np.isnan(array).any():
        raise WrongAnswerError(f"{what} holds NaN")
    return np.broadcast_to(array, shape)


def _check(holds: Bools | np.bool_ | bool, complaint: str) -> None:
    if not np.all(holds):
        raise WrongAnswerError(complaint)


def _recoveries(values: ArrayLike, what: str, axes: str, shape: tuple[int, ...]) -> Array:
    recoveries = _numbers(values, what, axes, shape)
    _check((recoveries >= 0) & (recoveries <= 1), "a recovery is outside 0 to 1")
    return recoveries.astype(float)


def _record(answer: object, kind: type[Answer]) -> Answer:
    if not isinstance(answer, kind):
        raise WrongAnswerError(f"it gave {type(answer).__name__}, not backtest.{kind.__name__}")
    return answer


class CheckedWorld:
    """Its methods are the user's, and give arrays of the full shapes."""

    def __init__(self, own: CustomWorld) -> None:
        self.own = own
        self.start = self._asked("start", self._start)

    def _asked(self, method: str, call: Callable[[], Answer]) -> Answer:
        where = f"world {type(self.own).__name__!r}, in {method}"
        try:
            return call()
        except MemoryError:
            raise
        except WrongAnswerError as error:
            raise InputError(f"{where}: {error}") from None
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            frame = next((frame for frame in frames if frame.filename != __file__), frames[-1])
            raise InputError(
                f"{where}: it raised {type(error).__name__}: {error} "
                f"({frame.filename}, line {frame.lineno})"
            ) from error

    def _start(self) -> AnyArray:
        """Return the factor's start: (factors, 1).

        One small whole number stays whole, so that paths can share states.
        """
        given = np.ravel(self.own.start)
        start = _numbers(given, "it", "factors", (max(len(given), 1),))[:, None]
        is_level = start.dtype.kind != "f" and len(start) == 1
        return start.astype(np.int16 if is_level else float)

    def _factor(self, values: ArrayLike | None, axes: str, shape: tuple[int, ...]) -> AnyArray:
        factor = _numbers(values, "the factor", axes, shape)
        _check(np.isfinite(factor), "the factor is infinite")
        if self.start.dtype.kind != "f":
            is_level = (factor % 1 == 0) & (factor >= 0) & (factor < 1000)
            _check(is_level, "start is a whole number, so the factor must be one from 0 to 999")
        return factor.astype(self.start.dtype)

    def draw(
        self, rng: np.random.Generator, dates: Array, paths: int
    ) -> tuple[AnyArray, Array, AnyArray | None, Array | None]:
        """Return the fields of `WorldPaths`."""

        def call() -> tuple[AnyArray, Array, AnyArray | None, Array | None]:
            drawn = _record(self.own.draw(rng, dates.copy(), paths), WorldPaths)
            factors = len(self.start)
            names = self.own.pool.size
            shape = (len(dates), factors, paths)
            factor = self._factor(drawn.factor, "dates, factors, paths", shape)
            _check(factor[0] == self.start, "the factor on the first date is not its start")
            times = _numbers(drawn.default_times, "default_times", "names, paths", (names, paths))
            _check(times > 0, "a default time is not after zero")
            then = None
            if drawn.factor_at_default is not None:
                shape = (factors, names, paths)
                then = self._factor(drawn.factor_at_default, "factors, names, paths", shape)
            recoveries = None
            if drawn.recoveries is not None:
                axes = "names, paths"
                recoveries = _recoveries(drawn.recoveries, "recoveries", axes, times.shape)
            return factor, times.astype(float), then, recoveries

        return self._asked("draw", call)

    def losses(self, state: WorldState, times: Array) -> tuple[Array, Array, Array]:
        """Return the fields of `LossLaw`."""

        def call() -> tuple[Array, Array, Array]:
            law = _record(self.own.losses(state, times), LossLaw)
            shape = (len(np.atleast_1d(law.loss)), times.shape[1])
            loss, recovered = (
                _numbers(np.c_[amounts], what, "cases, states", shape)
                for what, amounts in (("loss", law.loss), ("recovered", law.recovered))
            )
            axes = "times, cases, states"
            chance = _numbers(law.probability, "probability", axes, (len(times), *shape))
            _check(chance > -_SLACK, "a probability is below zero")
            _check(np.abs(chance.sum(axis=1) - 1) < 1e-6, "the probabilities do not sum to one")
            _check((loss >= 0) & (recovered >= 0), "a loss or a recovery is below zero")
            is_beyond = loss + recovered > self.own.pool.weights @ state.alive + _SLACK
            _check((chance * is_beyond) < _SLACK, "more can default than is left of the pool")
            _check(chance[0] * loss < _SLACK, "something can be lost in no time")
            return loss, recovered, chance

        return self._asked("losses", call)

    def survival(self, state: WorldState, times: Array) -> Array:
        def call() -> Array:
            answer = self.own.survival(state, times)
            _check(answer is not None, "its names are not alike, so it needs this method")
            shape = (len(times), *state.alive.shape)
            chance = _numbers(answer, "it", "times, names, states", shape)
            _check((chance > -_SLACK) & (chance < 1 + _SLACK), "a chance is outside 0 to 1")
            return chance

        return self._asked("survival", call)

    def shocks(self, state: WorldState) -> list[AfterShock] | None:
        def call() -> list[AfterShock] | None:
            shocks = self.own.shocks(state)
            if shocks is None:
                return None
            _check(len(shocks) > 0, "it lists none")
            return [self._after(_record(shock, Shock), state) for shock in shocks]

        return self._asked("shocks", call)

    def _after(self, shock: Shock, state: WorldState) -> AfterShock:
        rate = _numbers(shock.rate, "a rate", "states", state.time.shape)
        _check(np.isfinite(rate) & (rate >= 0), "a rate is below zero, or infinite")
        factor = state.factor
        if shock.factor is not None:
            factor = self._factor(shock.factor, "factors, states", factor.shape)
        alive = state.alive.copy()
        defaults = np.asarray(shock.defaults, dtype=np.int64)
        if defaults.size and self.own.names_alike:
            cause = "names are alike, so defaults is a number of them, the same in every state"
            _check(defaults.ndim == 0, cause)
            alive &= state.alive.cumsum(axis=0) > defaults
        elif defaults.size:
            is_in_pool = defaults.ndim == 1 and defaults.min() >= 0 and defaults.max() < len(alive)
            _check(is_in_pool, "names are not alike, so defaults is a list of places in the pool")
            alive[defaults] = False
        is_default = bool(defaults.size) and (defaults.ndim == 1 or bool(defaults > 0))
        recovery = None
        if shock.recovery is not None:
            _check(is_default, "a shock has a recovery, and no defaults")
            recovery = _recoveries(shock.recovery, "a recovery", "states", state.time.shape)
        return AfterShock(rate.astype(float), factor, alive, is_default, recovery)
