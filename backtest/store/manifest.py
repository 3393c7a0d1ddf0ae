"""The file that says what a folder of results holds."""

import json
from dataclasses import asdict
from pathlib import Path, PurePosixPath
from typing import Any

from backtest.errors import InputError
from backtest.notes import Note, Topic, texts, weightiest_first
from backtest.store import formats

RESOLVED = "resolved.toml"
FORMAT_VERSION = 1
MANIFEST = "run.json"


def read_manifest(folder: Path) -> dict[str, Any]:
    file = folder / MANIFEST
    if not file.is_file():
        raise InputError(f"{folder} holds no finished run: there is no {MANIFEST}")
    try:
        about = json.loads(file.read_bytes())
        version, names = int(about["format_version"]), [PurePosixPath(n) for n in about["files"]]
        if any(name.is_absolute() or ".." in name.parts for name in names) or not about["kind"]:
            raise ValueError
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{file} was not written by backtest, or is damaged") from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{folder} has format version {version}; this release reads up to {FORMAT_VERSION}"
        )
    return about


def manifest(kind: str, title: str, notes: list[Note]) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "kind": kind,
        "title": title,
        "versions": formats.versions(),
        "warnings": texts(notes),
        "notes": note_records(notes),
    }


def note_records(notes: list[Note]) -> list[dict[str, Any]]:
    """Return the notes as JSON holds them, with the weightiest first."""
    return [asdict(note) for note in weightiest_first(notes)]


def notes_from(records: list[dict[str, Any]]) -> list[Note]:
    """Return the notes that `note_records` wrote."""
    return [Note(Topic(record["topic"]), record["text"], record["source"]) for record in records]
