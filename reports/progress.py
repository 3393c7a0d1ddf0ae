"""A progress bar, at a terminal or in a notebook."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from threading import Lock
from typing import Any

_QUIET_SECONDS = 1.0  # of a run in a notebook, before it shows a bar
_REDRAW_SECONDS = 0.5


@contextmanager
def progress(label: str) -> Iterator[Callable[[float], None]]:
    """A bar that is told of each further share of the work."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

    console = Console(stderr=True)
    columns = (label, BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    quiet = not console.is_terminal
    with Progress(
        *columns, console=console, transient=True, disable=quiet, redirect_stdout=False
    ) as bar:
        task = bar.add_task(label, total=1.001)  # the tables and figures come after the paths
        yield lambda share: bar.advance(task, share)


@contextmanager
def in_notebook(label: str) -> Iterator[Callable[[float], None]]:
    """Show a progress bar as HTML that needs no widgets. Outside a notebook it shows nothing."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    if not hasattr(shell, "kernel"):
        yield lambda share: None
        return
    bar = _NotebookBar(label)
    try:
        yield bar.advance
    finally:
        bar.draw("")


class _NotebookBar:
    def __init__(self, label: str) -> None:
        self._label = label
        self._done = 0.0
        self._next_drawing = time.monotonic() + _QUIET_SECONDS
        self._lock = Lock()
        # Made here, since only this thread's output belongs to the cell.
        display = import_module("IPython.display").display
        self._handle: Any = display({"text/html": ""}, raw=True, display_id=True)

    def draw(self, html: str) -> None:
        self._handle.update({"text/html": html}, raw=True)

    def advance(self, share: float) -> None:
        with self._lock:
            self._done += share
            if time.monotonic() > self._next_drawing:
                self._next_drawing = time.monotonic() + _REDRAW_SECONDS
                self.draw(f'{self._label} <progress value="{self._done:.3f}"></progress>')
