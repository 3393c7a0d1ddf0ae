"""Warnings, as data. Each has a topic, and each topic a weight, by which warnings are ordered.

Nothing here imports numpy or polars, so the command line can use it before they have loaded.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import IntEnum, StrEnum


class Weight(IntEnum):
    """A weight says how much a warning bears on the answer. The greatest is shown first."""

    READING = 0  # a file's layout was worked out, and no figure depends on a guess
    METHOD = 1  # the answer is right, and this is how it was reached
    ASSUMPTION = 2  # the inputs left something open, and the answer rests on a guess
    ANSWER = 3  # a figure may be wrong, or may not mean what it seems to


class Topic(StrEnum):
    """A topic says what a warning is about. Saved runs hold these values, so none may change."""

    DOUBT = "doubt"  # a figure of the results is less sure than it looks
    SUSPECT_QUOTE = "suspect_quote"  # a quote, or the level of a trade, looks wrong
    BOOKING = "booking"  # what is held differs from what was listed
    MODELLED_MARK = "modelled_mark"  # a mark comes from a model, and not from a quote
    FIT = "fit"  # a model misses its quotes, or allows arbitrage
    ASSUMPTION = "assumption"  # a unit, a tenor, a date or a series was guessed
    UNSORTED = "unsorted"  # an earlier release saved the warning without a topic
    METHOD = "method"
    FILE_LAYOUT = "file_layout"

    @property
    def weight(self) -> Weight:
        """Return how much a warning on this topic bears on the answer."""
        return _WEIGHTS[self]


_WEIGHTS = {
    Topic.DOUBT: Weight.ANSWER,
    Topic.SUSPECT_QUOTE: Weight.ANSWER,
    Topic.BOOKING: Weight.ANSWER,
    Topic.MODELLED_MARK: Weight.ANSWER,
    Topic.FIT: Weight.ANSWER,
    Topic.ASSUMPTION: Weight.ASSUMPTION,
    Topic.UNSORTED: Weight.ASSUMPTION,
    Topic.METHOD: Weight.METHOD,
    Topic.FILE_LAYOUT: Weight.READING,
}


@dataclass(frozen=True)
class Note:
    """A note is one warning. Its `source` is the name of the file that it is about, if any.

    Notes that say the same of different things have one `gist`, and each has its own `item`.
    """

    topic: Topic
    text: str
    source: str | None = None
    gist: str | None = field(default=None, compare=False)
    item: str | None = field(default=None, compare=False)

    @property
    def weight(self) -> Weight:
        """Return how much this warning bears on the answer."""
        return self.topic.weight


def weightiest_first(notes: Iterable[Note]) -> list[Note]:
    """Return each note once, by weight, then in the order of `Topic`, then as they were raised."""
    topics = list(Topic)
    return sorted(dict.fromkeys(notes), key=lambda note: (-note.weight, topics.index(note.topic)))


def on_reading(notes: Iterable[Note]) -> list[Note]:
    """Return the notes that only say how a file was read, which are shown folded together."""
    return [note for note in weightiest_first(notes) if note.weight is Weight.READING]


def bearing_on_answer(notes: Iterable[Note]) -> list[Note]:
    """Return all other notes, each sentence once, with the weightiest first.

    Topics of one weight take turns. A sweep's cells all say much the same, and would otherwise
    push the only note on another topic out of sight.
    """
    by_text: dict[str, Note] = {}
    for note in weightiest_first(notes):
        if note.weight is not Weight.READING:
            by_text.setdefault(note.text, note)
    counts: Counter[Topic] = Counter()
    turns: dict[Note, int] = {}
    for note in by_text.values():
        turns[note] = counts[note.topic]
        counts[note.topic] += 1
    return sorted(turns, key=lambda note: (-note.weight, turns[note]))


def merged(notes: Iterable[Note]) -> list[Note]:
    """Return the notes, with those of one gist made into one in the place of the first."""
    groups: dict[str | Note, list[Note]] = {}
    for note in notes:
        groups.setdefault(note.gist or note, []).append(note)
    together = []
    for first, *others in groups.values():
        items = "; ".join(dict.fromkeys(str(note.item) for note in (first, *others)))
        together.append(Note(first.topic, f"{first.gist}: {items}.") if others else first)
    return together


def texts(notes: Iterable[Note]) -> list[str]:
    """Return the notes' sentences, each once, with the weightiest first."""
    return list(dict.fromkeys(note.text for note in weightiest_first(notes)))
