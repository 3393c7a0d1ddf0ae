"""Arguments and options that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from backtest.errors import InputError

if TYPE_CHECKING:
    from backtest.scenario.document import Document


class Format(StrEnum):
    TABLE = "table"
    CSV = "csv"
    JSON = "json"
    MARKDOWN = "markdown"
    LATEX = "latex"


Source = Annotated[
    str, typer.Argument(metavar="SCENARIO", help="A TOML file, or a bundled scenario's name.")
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key, as in simulation.paths=1000."),
]
Shown = Annotated[
    Format,
    typer.Option(
        "--format",
        case_sensitive=False,
        help="csv and json are unrounded; the rest are for people.",
    ),
]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="The folder to write.")]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Delete earlier results, instead of keeping them.")
]
Restart = Annotated[
    bool, typer.Option("--restart", help="Discard an interrupted run in the folder.")
]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")]


def scenario_from(source: str, settings: list[str] | None) -> "Document":
    from backtest.scenario.document import read
    from backtest.scenario.overrides import parse_setting

    changes: dict[str, object] = {}
    for key, value in map(parse_setting, settings or ()):
        if value is None and key in changes and changes[key] is None:
            raise InputError(f"--set removes {key} twice; remove the later entry first, or by name")
        changes[key] = value
    return read(source, changes)


def results_folder(out: Path | None, source: str, suffix: str = "") -> Path:
    return out or Path("results") / (Path(source.replace("\\", "/")).stem + suffix)
