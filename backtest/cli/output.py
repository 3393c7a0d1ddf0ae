"""Standard output holds the result alone. Progress, warnings and errors go to standard error."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from backtest.cli.options import Format

if TYPE_CHECKING:
    import polars as pl


def tell(text: str) -> None:
    """Control characters in a user's names must not reach the terminal."""
    print("".join(each if each.isprintable() else " " for each in text), file=sys.stderr)


def warn(notes: Iterable[str]) -> None:
    for note in dict.fromkeys(notes):
        tell(f"warning: {note}")


def show(table: "pl.DataFrame", shown: Format, for_people: Callable[[], None]) -> None:
    from backtest.store import formats

    if shown == Format.TABLE:
        for_people()
    else:
        sys.stdout.write(formats.as_csv(table) if shown == Format.CSV else formats.as_json(table))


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
