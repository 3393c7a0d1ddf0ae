"""A checked scenario, from a file, a bundled name or a dictionary."""

import copy
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import resources
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from backtest.errors import InputError, StrategyError
from backtest.inputs.text import beside, decode, read_bytes
from backtest.inputs.values import nearest, plain
from backtest.limits import MOST_SCENARIO_BYTES
from backtest.scenario.overrides import assign
from backtest.scenario.schema import FORMAT_VERSION, Spec


def bundled() -> dict[str, Path]:
    folder = Path(str(resources.files("backtest.scenarios")))
    return {path.stem: path for path in sorted(folder.glob("*.toml"), key=lambda path: path.stem)}


def explain(error: ValidationError, within: str = "") -> str:
    """The first thing wrong, with its key. Entries of a list are numbered from 1."""
    first = error.errors()[0]
    key = within + "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in first["loc"])
    context = first.get("ctx", {})
    cause = {
        "value_error": str(context.get("error")),
        "missing": "is missing",
        "too_short": "needs at least one entry",
        "too_long": f"over the limit of {context.get('max_length')} entries",
        "bool_type": f"must be true or false, not {first['input']!r}",
        "list_type": "must be a list; a list of tables is written in [[double brackets]]",
    }.get(first["type"], first["msg"].lower())
    return f"{key.lstrip('.')}: {cause}" if key else cause


def file_of(kind: str) -> tuple[str, str] | None:
    """The file and the class in `"file.py:Class"`."""
    file, _, name = kind.rpartition(":")
    return (file, name) if file.casefold().endswith(".py") else None


def _file_keys(data: dict[str, Any]) -> list[tuple[dict[str, Any], str, str]]:
    """Each table and key that names a file, and what follows the file's name there."""
    tables = (data["pool"], data["model"].get("quotes", {}))
    found = [(table, "file", "") for table in tables if "file" in table]
    for strategy in data.get("strategy", ()):
        if (named := file_of(str(strategy["kind"]).strip())) is not None:
            found.append((strategy, "kind", f":{named[1]}"))
    return found


class Document:
    """A scenario as the package works with it. Paths in it are relative to `folder`."""

    def __init__(
        self, data: Mapping[str, Any], folder: str | os.PathLike[str] = ".", name: str = "scenario"
    ) -> None:
        self._data = copy.deepcopy(dict(data))
        self.folder, self.name = Path(folder).resolve(), name
        with self.blamed():
            try:
                self.spec = Spec.model_validate(self._data)
            except ValidationError as error:
                raise InputError(explain(error)) from None

    def to_dict(self) -> dict[str, Any]:
        return copy.deepcopy(self._data)

    def set(self, changes: Mapping[str, Any]) -> "Document":
        """A copy with these dotted keys changed, as by `--set`. None removes a key."""
        return _changed(self.to_dict(), changes, self.folder, self.name)

    @property
    def title(self) -> str:
        return self.spec.title or Path(self.name).stem

    def path(self, written: str) -> Path:
        return beside(self.folder, written)

    def _named_file(self, table: dict[str, Any], key: str, suffix: str) -> Path:
        return self.path(str(table[key]).strip().removesuffix(suffix)).resolve()

    @property
    def files(self) -> list[Path]:
        return [self._named_file(*each) for each in _file_keys(self._data)]

    def portable(self, data: dict[str, Any], folder: Path) -> dict[str, Any]:
        """`data`, a variant of this scenario, as a file in `folder` must say it."""
        for table, key, suffix in _file_keys(data):
            path = self._named_file(table, key, suffix)
            with suppress(ValueError):  # on another drive, it stays absolute
                path = Path(os.path.relpath(path, folder.resolve()))
            table[key] = path.as_posix() + suffix
        return {"format_version": FORMAT_VERSION} | data

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Put the scenario's name before the message of any bad input."""
        try:
            yield
        except StrategyError:
            raise
        except InputError as error:
            if str(error).startswith(f"{self.name}: "):
                raise
            raise InputError(f"{self.name}: {error}") from None


def _changed(data: dict[str, Any], changes: Mapping[str, Any], folder: Path, name: str) -> Document:
    for key, value in changes.items():
        assign(data, key, copy.deepcopy(value))
    return Document(data, folder, name)


def read(source: str | os.PathLike[str], changes: Mapping[str, Any] | None = None) -> Document:
    """Read a scenario file, or the bundled scenario of that name, and apply any `changes`."""
    path, is_bundled = beside(Path(), os.fspath(source)), False
    if not path.is_file():
        examples, word = bundled(), plain(os.fspath(source)).removesuffix(".toml")
        if word in examples and not (path.suffix and path.parent != Path()):
            path, is_bundled = examples[word], True
        elif not path.exists():
            hint = f", and no bundled scenario of that name; {nearest(word, examples)}"
            raise InputError(f"{source}: no such file{'' if path.suffix else hint}")
    text, _ = decode(read_bytes(path, MOST_SCENARIO_BYTES), path)
    try:
        data = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source}: not valid TOML: {error}{_toml_hint(text, error)}") from None
    for table, key, _ in _file_keys(data) if is_bundled else ():
        table[key] = str(path.parent / table[key])  # files that the user adds are where they work
    return _changed(data, changes or {}, Path() if is_bundled else path.parent, os.fspath(source))


def _toml_hint(text: str, error: Exception) -> str:
    found = re.search(r"line (\d+)", str(error))
    line = text.split("\n")[int(found[1]) - 1] if found else ""
    if "\\" in line:
        return "; write a Windows path in 'single quotes', or with forward slashes"
    if re.search("[“”‘’\xa0]", line):
        return "; the line has curly quotes or a non-breaking space"
    if re.search(r"=\s*[-\d.]+\s*(%|bp)", line, re.IGNORECASE):
        return '; a value with a unit needs quotes, as in "36bp"'
    return ""
