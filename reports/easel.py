"""A second process that draws half of a report's figures, since matplotlib holds the GIL.

It starts with the command, and so has its libraries loaded by the time that there are results.
"""

import gc
import json
import os
import pickle
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from backtest.machine import free_memory, most_cores

if TYPE_CHECKING:
    from backtest.store.run import SavedRun

_ROOM = 2**30
Files = list[tuple[str, bytes]]


class Easel:
    def __init__(self) -> None:
        words = [sys.executable, "-P", "-m", __name__]
        pipe = subprocess.PIPE
        self.process = subprocess.Popen(words, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)

    def start(self, run: "SavedRun", names: list[str]) -> None:
        assert self.process.stdin is not None
        order = json.dumps([str(run.folder.resolve()), run.about, names])
        with suppress(BrokenPipeError):
            self.process.stdin.write(order.encode() + b"\n")
            self.process.stdin.flush()

    def finish(self) -> Files | None:
        """None if it failed. Drawing the figures here then shows why."""
        assert self.process.stdout is not None
        drawn = self.process.stdout.read()
        return pickle.loads(drawn) if self.process.wait() == 0 else None


@contextmanager
def easel() -> Iterator[Easel | None]:
    """None where there is no second core, or little memory."""
    cores = min(most_cores(), int(os.environ.get("NUMBA_NUM_THREADS") or os.cpu_count() or 1))
    if cores < 2 or free_memory() < _ROOM:
        yield None
        return
    helper = Easel()
    try:
        yield helper
    finally:
        helper.process.kill()
        with suppress(BrokenPipeError):
            helper.process.communicate()


def _serve() -> None:
    gc.disable()  # the libraries hold a million objects for good, and this process is brief
    from backtest.store.run import SavedRun

    from . import figures

    folder, about, names = json.loads(sys.stdin.readline())
    files = figures.rendered(SavedRun(Path(folder), about), names)
    sys.stdout.buffer.write(pickle.dumps(files))
    sys.stdout.flush()
    os._exit(0)


if __name__ == "__main__":
    _serve()
