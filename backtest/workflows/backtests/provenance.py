"""What is saved of a run's origins: its input files, and whatever came from Python."""

import hashlib
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from backtest.scenario.document import Document
from backtest.store.manifest import InputFile
from backtest.workflows.backtests.requests import Request


class Origins(NamedTuple):
    """A run's origins are its folder's name, the files that it read and what Python passed it."""

    folder: str
    inputs: tuple[InputFile, ...]
    passed: tuple[str, ...]


def _passed(request: Request) -> list[str]:
    """All that a scenario file cannot hold."""

    def named(code: Any) -> str:
        code = code if hasattr(code, "__qualname__") else type(code)
        return f"{code.__module__}.{code.__qualname__}"

    return [
        f"the {what} {name!r} ({named(code)})"
        for what, given in (("strategy", request.strategies), ("statistic", request.statistics))
        for name, code in given.items()
    ]


def heading(first_line: str, request: Request) -> str:
    """The comment at the top of the saved scenario."""
    lines = [first_line, *(f"From Python it was also given {what}." for what in _passed(request))]
    if len(lines) > 1:
        lines.append("So this file alone cannot repeat it.")
    return "\n# ".join(lines)


def _input(path: Path, folder: Path) -> InputFile:
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    with suppress(ValueError):  # on another drive, it stays absolute
        path = Path(os.path.relpath(path, folder))
    return InputFile(file=path.as_posix(), sha256=digest)


def origins(scenarios: Sequence[Document], request: Request) -> Origins:
    """Return the origins of a run of these scenarios, with checksums of the files."""
    folder = request.destination.folder.resolve()
    files = dict.fromkeys(path for scenario in scenarios for path in scenario.files)
    inputs = tuple(_input(path, folder) for path in files)
    return Origins(folder.name, inputs, tuple(_passed(request)))
