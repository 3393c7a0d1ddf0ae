"""How kernels are compiled, cached and spread over the cores."""

import os
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar, cast

import numba

Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function, **more: Any) -> Function:
    """Compile with numba, releasing the GIL so that chunks of paths can run on threads.

    numba caches beside the source, or in the user's cache folder where that is read-only.
    """
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
    } | more
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        warnings.warn(
            "no folder is writable for compiled code, so every run compiles it again; "
            "set NUMBA_CACHE_DIR to one",
            stacklevel=1,
        )
        return cast(Function, numba.njit(**options)(function))


def contracted(function: Function) -> Function:
    """A kernel that may fuse a product with a sum. Nothing is reordered, so results never vary."""
    return kernel(function, fastmath={"contract"})


def inlined(function: Function) -> Function:
    """A thin layer between kernels.

    numba optimises a kernel's callees again in every caller, so each layer above a large kernel
    would add seconds to the first run.
    """
    return cast(Function, numba.njit(inline="always", error_model="numpy")(function))


def thread_count() -> int:
    """The cores to use: all of them, unless NUMBA_NUM_THREADS says otherwise."""
    return int(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]


@cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """One pool a process, since threads do not survive a fork."""
    return ThreadPoolExecutor(thread_count(), thread_name_prefix="kernel")


def across_cores(function: Callable[..., None], states: int, *arguments: object) -> None:
    """Call `function(first, stride, *arguments)` so that the threads share the states."""
    stride = min(thread_count(), max(states // 8, 1))
    pool = _helpers(os.getpid())
    others = [pool.submit(function, first, stride, *arguments) for first in range(1, stride)]
    function(0, stride, *arguments)
    for other in others:
        other.result()


def map_across_cores(function: Callable[[int], Result], places: range) -> list[Result]:
    """For work that spends its time in kernels, and calls on no further threads."""
    if len(places) < 2 or thread_count() < 2:
        return list(map(function, places))
    return list(_helpers(os.getpid()).map(function, places))
