"""Helper processes, and working in a process that was forked.

polars' threads do not survive a fork, and a child that then asks it for any work waits for ever.
So in such a child, each call of the public interface is handed to a fresh interpreter.
"""

import os
import pickle
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import ParamSpec, TypeVar, cast

Parameters = ParamSpec("Parameters")
Answer = TypeVar("Answer")

_PARENT = "BACKTEST_PARENT"
_LOOK_SECONDS = 0.2
_POLARS_THREADS = ("polars-0", "async-executor", "tokio")

_polars_has_threads = False  # as of the last fork
_polars_is_stuck = False


def start_helper(module: str, *arguments: str, **streams: int) -> "subprocess.Popen[bytes]":
    """Its main function should call `die_with_parent` first."""
    words = [sys.executable, "-P", "-m", module, *arguments]
    variables = os.environ | {_PARENT: str(os.getpid())}
    return subprocess.Popen(words, env=variables, **streams)  # type: ignore[call-overload]


def die_with_parent() -> None:
    """End this process with its parent, even if that is killed and so cannot end its helpers."""
    import psutil

    def watch() -> None:
        with suppress(psutil.Error):
            parent = psutil.Process(int(os.environ[_PARENT]))
            while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
                time.sleep(_LOOK_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _before_fork() -> None:
    """Note whether polars has started its threads.

    Where the threads' names cannot be read, having imported polars counts as having used it.
    """
    global _polars_has_threads
    _polars_has_threads = "polars" in sys.modules
    with suppress(OSError):
        if _polars_has_threads and not _polars_is_stuck:
            names = [(task / "comm").read_text() for task in Path("/proc/self/task").iterdir()]
            _polars_has_threads = any(name.startswith(_POLARS_THREADS) for name in names)


def _after_fork() -> None:
    global _polars_is_stuck
    _polars_is_stuck = _polars_has_threads


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_after_fork)


def fork_safe(function: Callable[Parameters, Answer]) -> Callable[Parameters, Answer]:
    """Its arguments and its answer must be fit to pickle."""

    @wraps(function)
    def call(*arguments: Parameters.args, **options: Parameters.kwargs) -> Answer:
        if not _polars_is_stuck:
            return function(*arguments, **options)
        import cloudpickle

        order = pickle.dumps(sys.path) + cloudpickle.dumps((call, arguments, options))
        helper = start_helper(
            f"{__package__}.stand_in", stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )
        try:
            reply, _ = helper.communicate(order)
        finally:
            helper.kill()
        if not reply:
            raise OSError(
                f"the process that worked for this forked one ended with {helper.returncode}"
            )
        answer, error, warned = pickle.loads(reply)
        for warning in warned:
            warnings.warn(warning, stacklevel=2)
        if error is not None:
            raise error
        return cast(Answer, answer)

    return call
