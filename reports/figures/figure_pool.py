"""Processes that draw a report's figures side by side, since matplotlib holds the GIL.

They start with the command, and so have their libraries loaded by the time that there are results.
"""

import gc
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from queue import SimpleQueue
from typing import TYPE_CHECKING, Any

from backtest.runtime.forking import die_with_parent, start_helper
from backtest.runtime.machine import free_memory, most_cores

if TYPE_CHECKING:
    from backtest.store.run import SavedRun

_MOST_WORKERS = 4
_BYTES_PER_WORKER = 2**30  # which leaves most of it for the run

Files = list[tuple[str, bytes]]


class _FigureWorker:
    def __init__(self) -> None:
        pipe = subprocess.PIPE
        self.process = start_helper(__name__, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)

    def answer(self, order: object = None) -> Any:
        """None if the process has failed."""
        assert self.process.stdin is not None
        assert self.process.stdout is not None
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            if order is not None:
                pickle.dump(order, self.process.stdin)
                self.process.stdin.flush()
            return pickle.load(self.process.stdout)
        return None


class FigurePool:
    def __init__(self, count: int) -> None:
        self._started: list[_FigureWorker] = []
        self._idle = SimpleQueue[_FigureWorker]()
        self._is_closed = False
        self._starting = threading.Lock()
        self._comes_late = Future[dict[str, bool] | None]()  # by the name of each figure
        self._drawings: dict[str, Future[Files | None]] = {}
        self._waiters = ThreadPoolExecutor(count + 1, thread_name_prefix="worker")
        self._start_next(count)

    def _start_next(self, left: int) -> None:
        """One after another, which leaves a core to the command's own start."""

        def await_ready(worker: _FigureWorker) -> None:
            figures = worker.answer()
            if not self._comes_late.done():
                self._comes_late.set_result(figures)
            self._idle.put(worker)
            self._start_next(left - 1)

        with self._starting:
            if left and not self._is_closed:
                self._started.append(_FigureWorker())
                self._waiters.submit(await_ready, self._started[-1])

    def _draw(self, run: "SavedRun", name: str) -> Files | None:
        worker = self._idle.get()
        try:
            files: Files | None = worker.answer((run.folder.resolve(), run.manifest, name))
        finally:
            self._idle.put(worker)
        return files

    def begin(self, run: "SavedRun", is_whole: bool) -> None:
        """Set about the figures for which the run has the tables so far."""
        for name, comes_late in (self._comes_late.result() or {}).items():
            if name not in self._drawings and (is_whole or not comes_late):
                self._drawings[name] = self._waiters.submit(self._draw, run, name)

    def finish(self, run: "SavedRun") -> Files | None:
        """None if any failed. Drawing the figures here then shows why."""
        self.begin(run, is_whole=True)
        drawn = [drawing.result() for drawing in self._drawings.values()]
        if not drawn or None in drawn:
            return None
        return [file for files in drawn for file in files or ()]

    def close(self) -> None:
        with self._starting:
            self._is_closed = True
        for worker in self._started:
            worker.process.kill()
        self._waiters.shutdown()
        for worker in self._started:
            with suppress(BrokenPipeError):
                worker.process.communicate()


@contextmanager
def drawing_aside() -> Iterator[FigurePool | None]:
    """None where there is no second core, or little memory."""
    cores = min(most_cores(), int(os.environ.get("NUMBA_NUM_THREADS") or os.cpu_count() or 1))
    count = int(min(cores, _MOST_WORKERS, free_memory() // _BYTES_PER_WORKER))
    if cores < 2 or count < 1:
        yield None
        return
    started = FigurePool(count)
    try:
        yield started
    finally:
        started.close()


def _serve() -> None:
    die_with_parent()
    gc.disable()  # the libraries hold a million objects for good, and this process is brief
    from backtest.reports.figures import run_figures, style
    from backtest.store.run import SavedRun

    style.rehearse()
    answer: object = {name: name in run_figures.FROM_LATE_TABLES for name in run_figures.NAMES}
    while True:
        pickle.dump(answer, sys.stdout.buffer)
        sys.stdout.flush()
        folder, manifest, name = pickle.load(sys.stdin.buffer)
        answer = run_figures.rendered(SavedRun(folder, manifest), [name])


if __name__ == "__main__":
    _serve()
