"""Standard output holds the result alone. Progress, warnings and errors go to standard error."""

import os
import shutil
import sys
import textwrap
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from backtest.cli.options import Format
from backtest.inputs.printing import printable
from backtest.notes import Note, Topic, bearing_on_answer, merged, on_reading, texts

if TYPE_CHECKING:
    import polars as pl

_MOST_ON_READING = 2  # of the notes on how files were read, so many are spelt out


def tell(text: str) -> None:
    """Control characters in a user's names must not reach the terminal."""
    print(printable(text), file=sys.stderr)


def warn(notes: Sequence[Note], saved_in: Path | None = None) -> None:
    """Print what bears on the answer, and then one line on how the files were read.

    `saved_in` is a file that lists every note, if the command writes one.
    """
    for note in merged(bearing_on_answer(notes)):
        _print_warning(note.text)
    if sentences := texts(on_reading(notes)):
        _print_warning(_folded(sentences, saved_in))


def warn_in_brief(notes: Sequence[Note], page: Path) -> None:
    """Print the warnings, but leave the notes on method to a `page` that has them all."""
    on_method = [note for note in notes if note.topic is Topic.METHOD]
    warn([note for note in notes if note.topic is not Topic.METHOD], page)
    if count := len(merged(bearing_on_answer(on_method))):
        tell(f"The report has {count} {'note' if count == 1 else 'notes'} on method.")


def warn_in_full(notes: Sequence[Note]) -> None:
    """Print each note on a line of its own, with the weightiest first."""
    for text in texts(notes):
        _print_warning(text)


def _folded(sentences: Sequence[str], saved_in: Path | None) -> str:
    """Return the first sentences as one line, which says where to find any others."""
    line = " ".join(sentences[:_MOST_ON_READING])
    if len(sentences) <= _MOST_ON_READING:
        return line
    where = "`backtest inspect FILE`" if saved_in is None else saved_in
    return f"{line} For all {len(sentences):,} notes on how files were read, see {where}."


def _print_warning(text: str) -> None:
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
    """Write to standard output in UTF-8, as a file would hold it, whatever the console is."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8")
    sys.stdout.write(content)
