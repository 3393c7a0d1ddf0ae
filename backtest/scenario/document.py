"""This module reads and checks a scenario, from a file, a bundled name or a dictionary."""

import copy
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import resources
from itertools import chain
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from backtest.errors import InputError, StrategyError
from backtest.inputs import toml
from backtest.inputs.limits import MOST_SCENARIO_BYTES
from backtest.inputs.text import beside, decode, matching, read_bytes
from backtest.inputs.values import file_of, nearest, plain
from backtest.notes import Note, Topic
from backtest.scenario.overrides import assign
from backtest.scenario.schema import FORMAT_VERSION, Spec


def bundled() -> dict[str, Path]:
    """Return the file of each bundled scenario, by its name."""
    folder = Path(str(resources.files("backtest.scenarios")))
    return {path.stem: path for path in sorted(folder.glob("*.toml"), key=lambda path: path.stem)}


def explain(error: ValidationError, within: str = "") -> str:
    """Describe the first thing wrong, with its key. Entries of a list are numbered from 1."""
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


def _market_tables(data: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the tables that name files of quotes or trades.

    A bare path of trades is turned into a table, within `data` itself.
    """
    tables: tuple[dict[str, Any], ...] = (
        data.get("market", {}),
        data["pool"],
        data["model"].get("quotes", {}),
    )
    tables += tuple(data.get("portfolio", ()))
    traders = [
        table for table in (*data.get("book", ()), *data.get("strategy", ())) if "trades" in table
    ]
    for table in traders:
        if not isinstance(table["trades"], dict):
            table["trades"] = {"file": table["trades"]}
    trades = (table["trades"] for table in traders)
    return [table for table in (*tables, *trades) if "file" in table]


def _users_code(data: dict[str, Any]) -> list[tuple[dict[str, Any], str, str]]:
    """Return each table whose kind is in a file, with that file and the name within it."""
    tables = [data["model"], *data.get("strategy", ()), *data.get("statistic", ())]
    tables += [table["model"] for table in data.get("strategy", ()) if "model" in table]
    tables += data.get("forward", {}).get("world", ())
    named = ((table, file_of(str(table.get("kind")).strip())) for table in tables)
    return [(table, *where) for table, where in named if where is not None]


class Document:
    """This class holds a checked scenario. Paths in it are relative to `folder`."""

    def __init__(
        self, data: Mapping[str, Any], folder: str | os.PathLike[str] = ".", name: str = "scenario"
    ) -> None:
        self._data = copy.deepcopy(dict(data))
        self.notes: list[Note] = []  # on how its file was read
        self.folder, self.name = Path(folder).resolve(), name
        with self.errors_prefixed():
            try:
                self.spec = Spec.model_validate(self._data)
            except ValidationError as error:
                raise InputError(explain(error)) from None

    def to_dict(self) -> dict[str, Any]:
        return copy.deepcopy(self._data)

    def set(self, changes: Mapping[str, Any]) -> "Document":
        """Return a copy with these dotted keys changed, as by `--set`. None removes a key."""
        changed = _changed(self.to_dict(), changes, self.folder, self.name)
        changed.notes = self.notes
        return changed

    @property
    def title(self) -> str:
        return self.spec.title or Path(self.name).stem

    def path(self, written: str) -> Path:
        return beside(self.folder, written)

    def paths(self, written: str | list[str]) -> list[Path]:
        return matching(self.folder, written)

    @property
    def files(self) -> list[Path]:
        """Return every file that the scenario reads."""
        written = [table["file"] for table in _market_tables(self.to_dict())]
        own = [self.path(file) for _, file, _ in _users_code(self._data)]
        return [path.resolve() for path in (*chain(*map(self.paths, written)), *own)]

    def portable(self, data: dict[str, Any], folder: Path) -> dict[str, Any]:
        """Rewrite the paths in `data`, a variant of this scenario, for a file in `folder`."""

        def seen_from_there(path: Path) -> str:
            path = path.resolve()
            with suppress(ValueError):  # on another drive, it stays absolute
                path = Path(os.path.relpath(path, folder.resolve()))
            return path.as_posix()

        for table in _market_tables(data):
            files = [seen_from_there(path) for path in self.paths(table["file"])]
            table["file"] = files[0] if len(files) == 1 else files
        for table, file, name in _users_code(data):
            table["kind"] = f"{seen_from_there(self.path(file))}:{name}"
        return {"format_version": FORMAT_VERSION} | data

    @contextmanager
    def errors_prefixed(self) -> Iterator[None]:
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
    text, guessed = decode(read_bytes(path, MOST_SCENARIO_BYTES), path)
    try:
        data = toml.parse(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source}: not valid TOML: {error}{_toml_hint(text, error)}") from None
    for table in _market_tables(data) if is_bundled else ():
        table["file"] = str(path.parent / table["file"])  # files that users add are where they work
    folder = Path() if is_bundled else path.parent
    document = _changed(data, changes or {}, folder, os.fspath(source))
    if guessed:
        document.notes.append(
            Note(
                Topic.FILE_LAYOUT, f"{path.name} is not UTF-8 and was read as {guessed}.", path.name
            )
        )
    return document


def _toml_hint(text: str, error: Exception) -> str:
    match = re.search(r"line (\d+)", str(error))
    line = text.split("\n")[int(match[1]) - 1] if match else ""
    if "\\" in line:
        return "; write a Windows path in 'single quotes', or with forward slashes"
    if re.search("[“”‘’\xa0]", line):
        return "; the line has curly quotes or a non-breaking space"
    if re.search(r"=\s*[-\d.]+\s*(%|bp)", line, re.IGNORECASE):
        return '; a value with a unit needs quotes, as in "36bp"'
    return ""
