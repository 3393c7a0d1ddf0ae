"""One self-contained page from sections of text, figures and tables. All text is escaped."""

import base64
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
import polars as pl

from . import cells

_MOST_ROWS = 300


@dataclass
class Section:
    title: str
    text: str = ""
    images: list[bytes] = field(default_factory=list)
    table: pl.DataFrame | None = None
    folded: bool = False  # the table opens on a click
    items: list[str] = field(default_factory=list)
    code: str = ""

    @property
    def grid(self) -> cells.Grid | None:
        return (
            None
            if self.table is None or self.table.is_empty()
            else cells.grid(self.table[:_MOST_ROWS])
        )

    @property
    def rows_left_out(self) -> int:
        return 0 if self.table is None else max(len(self.table) - _MOST_ROWS, 0)


def render(sections: list[Section], **top: Any) -> bytes:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    return environment.get_template("page.html").render(sections=sections, **top).encode()
