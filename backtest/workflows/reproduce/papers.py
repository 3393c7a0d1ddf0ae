"""`reproduce`: each paper's tables, computed now."""

from pathlib import Path

import polars as pl

from backtest.errors import InputError
from backtest.inputs.values import nearest, plain
from backtest.notes import Note, Topic
from backtest.workflows.reproduce import copula, cousin, frey_backhaus, kazemi
from backtest.workflows.reproduce.rows import Row

_NEEDS_NAMES = "needs the 125 CDX 9 curves of 17 December 2007, in bp: pass --names FILE"


def reproduce(paper: str | None, names: Path | None, notes: list[Note]) -> pl.DataFrame:
    sources = {
        "frey-backhaus": frey_backhaus.rows,
        "kazemi": kazemi.rows,
        "copula": copula.rows,
        "cousin": lambda: cousin.rows(names or Path()),
    }
    chosen = list(sources) if paper is None else [plain(paper)]
    if chosen[0] not in sources:
        raise InputError(f"no paper {paper!r}; {nearest(chosen[0], [*sources, 'public'])}")
    if "cousin" not in chosen and names is not None:
        raise InputError("--names applies to cousin alone")
    if "cousin" in chosen and names is None:
        if paper is not None:
            raise InputError(f"cousin {_NEEDS_NAMES}")
        notes.append(Note(Topic.METHOD, f"Left out cousin, which {_NEEDS_NAMES}."))
        chosen.remove("cousin")
    rows = [
        (paper, *row[:3], float(row[3]), *row[4:]) for paper in chosen for row in sources[paper]()
    ]
    return pl.DataFrame(rows, schema=["paper", *Row._fields], orient="row")
