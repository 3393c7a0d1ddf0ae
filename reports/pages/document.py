"""What a report holds, whether it becomes a page, a LaTeX fragment or Markdown."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import polars as pl

from backtest.notes import Note, Weight

_FEWEST_UNFOLDED, _MOST_UNFOLDED = 3, 8  # warnings on a page's first screen

Files = Mapping[str, bytes]
"""The content of each figure's files, by their names in the folder."""


@dataclass
class Exhibit:
    """One thing to say, with whatever shows it. It is left out if it has nothing to show."""

    heading: str = ""
    text: str = ""
    table: pl.DataFrame | None = None
    figures: Sequence[str] = ()  # their names in `figures/`, where the run has them
    chart: str = ""  # the name of one that a page draws, in place of the figures
    code: str = ""
    items: Sequence[str] = ()
    is_detail: bool = False  # it folds away on a page, and is not in a fragment

    def drawn(self, files: Files) -> list[str]:
        return [name for name in self.figures if f"figures/{name}.png" in files]

    @property
    def has_table(self) -> bool:
        return self.table is not None and not self.table.is_empty()

    def shows(self, files: Files) -> bool:
        return bool(self.has_table or self.drawn(files) or self.chart or self.code or self.items)


class Section(NamedTuple):
    title: str
    exhibits: Sequence[Exhibit]


class KeyFigure(NamedTuple):
    name: str
    value: str
    remark: str  # its unit and its evidence, or why it is empty


class Bar(NamedTuple):
    """Its lengths are shares of the chart's width."""

    label: str
    colour: str
    text: str
    length: float
    interval: tuple[float, float] | None


class Panel(NamedTuple):
    """The first screen's figures for one tranche or book."""

    tranche: str
    hedge: str  # whose figures they are
    figures: Sequence[KeyFigure]
    caption: str
    bars: Sequence[Bar]


@dataclass
class Report:
    title: str
    headline: str
    setting: str
    findings: Sequence[str]
    warnings: Sequence[Note]  # those that bear on the findings, the weightiest first
    sections: Sequence[Section]
    tranches: Sequence[str] = ()  # to choose among; the page opens on the first
    panels: Sequence[Panel] = ()
    charts: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # by name, then tranche
    figure: str = ""  # for the first screen, where there are no panels

    @property
    def unfolded_warnings(self) -> int:
        """Return how many warnings a page leaves unfolded: all the weightiest, up to a limit."""
        weightiest = sum(note.weight is Weight.ANSWER for note in self.warnings)
        return min(max(weightiest, _FEWEST_UNFOLDED), _MOST_UNFOLDED)

    def shown(self, files: Files) -> list[Section]:
        """The sections, without the exhibits that have nothing to show."""
        sections = (
            Section(title, [exhibit for exhibit in exhibits if exhibit.shows(files)])
            for title, exhibits in self.sections
        )
        return [section for section in sections if section.exhibits]
