"""Running things side by side: every thread of the package starts here.

Kernels release the GIL, so threads share the cores. Long jobs, such as chunks of paths, have
`workers` of their own. Short tasks within them share one set of helpers.
"""

import os
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Generic, TypeVar

import numba

from backtest.runtime.machine import most_cores

Result = TypeVar("Result")
Key = TypeVar("Key", bound=Hashable)

_quota = cache(most_cores)


def thread_count() -> int:
    """The cores to use: all that a container allows, unless NUMBA_NUM_THREADS says fewer."""
    return int(min(numba.config.NUMBA_NUM_THREADS, _quota()))  # type: ignore[attr-defined]


def workers(name: str, most: int | None = None) -> ThreadPoolExecutor:
    """A thread for each core, or the `most` that are wanted."""
    return ThreadPoolExecutor(min(thread_count(), most or thread_count()), thread_name_prefix=name)


class SolvedOnce(Generic[Key, Result]):
    """Slow results that several threads may want. One solves for each, while the others wait.

    A copy that is sent to another process starts empty, as solving again is quicker than sending.
    """

    def __init__(self) -> None:
        self._results: dict[Key, Result] = {}
        self._locks: dict[Key, threading.Lock] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()

    def get(self, key: Key, solve: Callable[[], Result]) -> Result:
        if key not in self._results:
            with self._locks.setdefault(key, threading.Lock()):
                if key not in self._results:
                    self._results[key] = solve()
        return self._results[key]


_HELPER = "kernel"


@cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """One pool per process, since threads do not survive a fork."""
    return workers(_HELPER)


def _free_threads() -> int:
    """A helper works alone, or all of them might come to wait for one another."""
    return 1 if threading.current_thread().name.startswith(_HELPER) else thread_count()


_TURN = threading.RLock()


def taking_turns() -> AbstractContextManager[bool]:
    """Return the lock that threads take for a stretch of many tiny calls.

    At each call two threads would pass the GIL to and fro. They get on faster if one goes through
    its stretch while the other is in a long kernel.
    """
    return _TURN


@contextmanager
def _out_of_turn() -> Iterator[None]:
    try:
        _TURN.release()
    except RuntimeError:  # it was not this thread's turn
        yield
        return
    try:
        yield
    finally:
        _TURN.acquire()


def across_cores(function: Callable[[int, int], None], tasks: int, least: int) -> None:
    """Call `function(first, stride)` so that threads share the tasks, at `least` so many each."""
    stride = min(_free_threads(), max(tasks // least, 1))
    pool = _helpers(os.getpid())
    with _out_of_turn() if tasks >= least else nullcontext():
        others = [pool.submit(function, first, stride) for first in range(1, stride)]
        function(0, stride)
        for other in others:
            other.result()


def map_across_cores(function: Callable[[int], Result], indices: range) -> list[Result]:
    """Map `function` on several threads, for work that spends its time in kernels."""
    if len(indices) < 2 or _free_threads() < 2:
        return list(map(function, indices))
    return list(_helpers(os.getpid()).map(function, indices))
