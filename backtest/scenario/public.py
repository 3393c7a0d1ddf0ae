"""This module defines the scenario that users hold."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from backtest.scenario.document import Document, read


class Scenario:
    """A scenario holds the checked keys of a scenario file. Its paths are relative to `folder`."""

    def __init__(
        self, data: Mapping[str, Any], folder: str | os.PathLike[str] = ".", name: str = "scenario"
    ) -> None:
        self._document = Document(data, folder, name)
        self.folder: Path = self._document.folder
        self.name = name

    def __repr__(self) -> str:
        return f"<Scenario {self.name}: {self._document.title}>"

    def to_dict(self) -> dict[str, Any]:
        """Return a copy of the keys."""
        return self._document.to_dict()

    def set(self, changes: Mapping[str, Any]) -> "Scenario":
        """Return a copy with these dotted keys changed, as by `--set`. None removes a key."""
        return _published(self._document.set(changes))


Source = Scenario | str | os.PathLike[str]


def _published(document: Document) -> Scenario:
    scenario = Scenario(document.to_dict(), document.folder, document.name)
    scenario._document = document
    return scenario


def load(source: str | os.PathLike[str], changes: Mapping[str, Any] | None = None) -> Scenario:
    """Read a scenario file, or the bundled scenario of that name, and apply any `changes`."""
    return _published(read(source, changes))


def document_of(source: Source) -> Document:
    return source._document if isinstance(source, Scenario) else read(source)
