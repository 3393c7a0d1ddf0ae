"""A manifest says what a folder of results holds. It is saved there as run.json."""

import json
from collections.abc import Iterable
from pathlib import Path, PurePosixPath
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, computed_field

from backtest.errors import InputError
from backtest.notes import Note, Topic, texts, weightiest_first
from backtest.store import formats
from backtest.store.upgrades import upgraded

RESOLVED = "resolved.toml"
FORMAT_VERSION = 1
MANIFEST = "run.json"


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)


class InputFile(_Record):
    """An input file is known by its path from the results' folder, and by its checksum."""

    file: str
    sha256: str


class SavedTranche(_Record):
    """These are the terms of a tranche that was studied alone."""

    label: str
    side: str
    coupon: float | None
    funded: bool
    portfolio: str | None


class SavedBook(_Record):
    """A book holds so much protection sold on each tranche, by the tranche's label."""

    label: str
    holds: dict[str, float]


Role = Literal["unhedged", "recorded", "market-delta", "hedge"]
"""A role is what a report takes a strategy for, whatever its kind is called."""


class SavedStrategy(_Record):
    """These are the terms on which a strategy traded."""

    label: str
    kind: str
    role: Role
    instruments: str  # with commas between them
    references: int  # how many indices, names or tranches it could trade
    rebalance: float  # times per year
    rebalance_on_default: bool
    no_trade_band: float | None  # None if the release that saved it did not say


class Story(_Record):
    """A story is the path on which a tranche's leading strategy did worst."""

    tranche: str
    strategy: str
    path: int


class Manifest(_Record):
    """Every command that saves a folder says this much of it."""

    format_version: int = FORMAT_VERSION
    kind: str  # the command that saved it
    title: str
    versions: dict[str, str] = Field(default_factory=formats.versions)
    notes: tuple[Note, ...] = ()
    files: tuple[str, ...] = ()

    @computed_field  # type: ignore[prop-decorator]
    @property
    def warnings(self) -> list[str]:
        """Return the notes' sentences, with the weightiest first."""
        return texts(self.notes)

    def with_notes(self, notes: Iterable[Note]) -> Self:
        """Return a copy that also has those of the `notes` whose sentences are new to it."""
        known = set(self.warnings)
        new = [note for note in notes if note.text not in known]
        return self.model_copy(update={"notes": tuple(weightiest_first([*self.notes, *new]))})

    def with_files(self, files: Iterable[str]) -> Self:
        """Return a copy that lists these files, and no others."""
        return self.model_copy(update={"files": tuple(files)})

    def encoded(self) -> bytes:
        """Return the content of run.json."""
        return json.dumps(self.model_dump(), indent=1).encode()


class BacktestManifest(Manifest):
    """A run or a sweep also says where it came from, so that it can be repeated."""

    folder: str  # the name that its folder had
    inputs: tuple[InputFile, ...] | None  # None if the release that saved it kept no checksums
    passed: tuple[str, ...]  # the strategies and statistics that came from Python, in words
    seed: int | None  # None if nothing was random, or if a sweep's cells had several
    options: tuple[str, ...] = ()  # the words that its command needs after the scenario


class SweepManifest(BacktestManifest):
    """A sweep also names the keys that it varied."""

    kind: str = "sweep"
    keys: tuple[str, ...]


class RunManifest(BacktestManifest):
    """A run also says what was run, which is all that its report knows of that."""

    kind: str = "run"
    model: str
    recorded: bool  # whether its paths are history's
    names: int
    paths: int
    horizon: float | None
    sampling: str | None
    currency: str | None
    tranches: tuple[SavedTranche, ...]
    books: tuple[SavedBook, ...]
    modelled: tuple[str, ...]  # the tranches and books that hold something never quoted
    bespokes: tuple[str, ...]  # the tranches and books that hold something on a portfolio
    strategies: tuple[SavedStrategy, ...]
    stories: tuple[Story, ...]
    statistics: tuple[str, ...]  # the names of the user's own

    @computed_field  # type: ignore[prop-decorator]
    @property
    def cautions(self) -> list[str]:
        """Return the warnings that cast doubt on a figure of the results."""
        return texts(note for note in self.notes if note.topic is Topic.DOUBT)


class ForwardManifest(BacktestManifest):
    """A run forward from a date also says which book it took, from when, and how far."""

    kind: str = "forward"
    book: str
    date: str  # as in 2026-03-20
    horizon: float  # in years
    currency: str | None
    kept: str | None  # the strategy that keeps what is held


_BY_KIND: dict[str, type[Manifest]] = {
    "run": RunManifest,
    "sweep": SweepManifest,
    "forward": ForwardManifest,
}


def _damaged(folder: Path, cause: str = "") -> InputError:
    return InputError(f"{folder / MANIFEST} was not written by backtest, or is damaged{cause}")


def _read_json(folder: Path) -> dict[str, Any]:
    """Return run.json as it was saved, if its format is known and its files lie in the folder."""
    file = folder / MANIFEST
    if not file.is_file():
        raise InputError(f"{folder} holds no finished run: there is no {MANIFEST}")
    try:
        saved: dict[str, Any] = json.loads(file.read_bytes())
        version = int(saved["format_version"])
        names = [PurePosixPath(name) for name in saved["files"]]
        if any(name.is_absolute() or ".." in name.parts for name in names) or not saved["kind"]:
            raise ValueError
    except (ValueError, KeyError, TypeError):
        raise _damaged(folder) from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{folder} has format version {version}; this release reads up to {FORMAT_VERSION}"
        )
    return saved


def listed_files(folder: Path) -> list[str]:
    """Return the files that the folder's manifest lists, whatever else it says."""
    return list(_read_json(folder)["files"])


def read_manifest(folder: Path) -> Manifest:
    """Return the folder's manifest in today's form, whichever release saved it."""
    saved = _read_json(folder)
    try:
        return _BY_KIND.get(saved["kind"], Manifest).model_validate(upgraded(saved))
    except ValidationError as error:
        fault = error.errors()[0]
        key = ".".join(map(str, fault["loc"]))
        raise _damaged(folder, f": {key}: {fault['msg']}") from None
    except KeyError as error:
        raise _damaged(folder, f": it has no {error}") from None
    except TypeError:
        raise _damaged(folder) from None
