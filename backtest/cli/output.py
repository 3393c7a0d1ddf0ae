"""Standard output holds the result alone. Progress, warnings and errors go to standard error."""

import os
import shutil
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from backtest.cli.options import Format
from backtest.inputs.printing import printable
from backtest.notes import Note, texts

if TYPE_CHECKING:
    import polars as pl


def tell(text: str) -> None:
    """Control characters in a user's names must not reach the terminal."""
    print(printable(text), file=sys.stderr)


def warn(notes: Iterable[Note]) -> None:
    for text in texts(notes):
        line = printable(f"warning: {text}")
        if sys.stderr.isatty():  # a log keeps each warning on one line
            width = shutil.get_terminal_size().columns
            line = textwrap.fill(line, width, subsequent_indent="  ", break_on_hyphens=False)
        print(line, file=sys.stderr)


@contextmanager
def even_if_unread() -> Iterator[None]:
    """Print at once. A reader such as `head` may leave, and the results must still be saved."""
    try:
        yield
        sys.stdout.flush()
    except (BrokenPipeError, SystemExit):  # rich turns the first into the second
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def show(
    table: "pl.DataFrame",
    shown: Format,
    for_people: Callable[[], None],
    for_papers: "Callable[[pl.DataFrame], pl.DataFrame] | None" = None,
) -> None:
    """`for_papers` picks from a table too wide for a page."""
    from backtest.reports.tables import typeset
    from backtest.store import formats

    if shown == Format.TABLE:
        for_people()
        return
    if shown in (Format.MARKDOWN, Format.LATEX) and for_papers is not None:
        table = for_papers(table)
    as_text = {
        Format.CSV: formats.as_csv,
        Format.JSON: formats.as_json,
        Format.MARKDOWN: typeset.markdown,
        Format.LATEX: typeset.latex,
    }[shown]
    write(as_text(table))


def write(content: str) -> None:
    """As a file would hold it, whatever the console is."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8")
    sys.stdout.write(content)
