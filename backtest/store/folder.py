"""Output folders, where results appear whole or not at all.

Work goes on in `.partial`. When all is written, the files move into place by renaming, the manifest
last. Only files that an earlier manifest lists are ever moved aside, into `.previous`.
"""

import itertools
import shutil
import signal
import threading
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import polars as pl
from filelock import FileLock, Timeout

from backtest.errors import InputError
from backtest.store import formats
from backtest.store.manifest import MANIFEST, Manifest, listed_files

_FINGERPRINT = "fingerprint"


@dataclass(frozen=True)
class Destination:
    folder: Path
    overwrite: bool = False  # delete earlier results instead of keeping them
    restart: bool = False  # discard an interrupted run


@contextmanager
def whole(path: Path) -> Iterator[BinaryIO]:
    """A file to write, which takes its name only once it is complete."""
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_name(f".{path.name}.unfinished")
    try:
        with unfinished.open("wb") as file:
            yield file
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def write_whole(path: Path, content: bytes) -> None:
    with whole(path) as file:
        file.write(content)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    lock = FileLock(folder / ".lock")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(
            f"another run is writing to {folder}; wait, or choose another --out"
        ) from None
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"cannot use {folder} as the output folder: {error.strerror}") from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def _uninterrupted() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


def _move(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    source.rename(target)


def _move_all(names: Iterable[str], source: Path, target: Path) -> None:
    """Those that are still there. A folder that this empties goes too."""
    for name in names:
        if (source / name).exists():
            _move(source / name, target / name)
            if Path(name).parent.name:
                with suppress(OSError):  # not empty yet
                    (source / name).parent.rmdir()


class Stage:
    """`out` becomes the folder's content; `work` holds what only a resumed run needs."""

    def __init__(self, destination: Destination) -> None:
        self.folder, self._overwrite = destination.folder, destination.overwrite
        self.partial = self.folder / ".partial"
        self.out, self.work = self.partial / "out", self.partial / "work"
        self._aside = self.partial / "earlier"

    def _earlier(self) -> list[str]:
        if not (self.folder / MANIFEST).exists():
            return []
        return [*listed_files(self.folder), MANIFEST]

    def check_free(self, names: Iterable[str]) -> None:
        ours = set(self._earlier())
        for name in names:
            path = self.folder / name
            blocked = path.parent.exists() and not path.parent.is_dir()
            if blocked or ((path.exists() or path.is_symlink()) and name not in ours):
                raise InputError(
                    f"{path.parent if blocked else path} is in the way, and backtest did not write "
                    "it; move it, or choose another --out"
                )

    def write(self, name: str, content: bytes) -> None:
        write_whole(self.out / name, content)

    def write_tables(self, tables: Mapping[str, pl.DataFrame], as_csv: Collection[str]) -> None:
        """All as Parquet, and those named `as_csv` in that form too."""
        for name, table in tables.items():
            if table.width:
                self.write(f"{name}.parquet", formats.as_parquet(table))
                if name in as_csv:
                    self.write(f"{name}.csv", formats.as_csv(table).encode())

    def commit(self, manifest: Manifest) -> None:
        files = [path for path in self.out.rglob("[!.]*") if path.is_file()]
        names = sorted({path.relative_to(self.out).as_posix() for path in files} - {MANIFEST})
        self.check_free(names)
        self.write(MANIFEST, manifest.with_files(names).encoded())
        with _uninterrupted():
            self._aside.mkdir()  # from here on the move is finished, by the next run if need be
            self.finish()

    @property
    def is_committed(self) -> bool:
        return self._aside.exists()

    def finish(self) -> None:
        """Each step can be repeated, so a kill at any point loses nothing."""
        if (self.out / MANIFEST).exists():
            try:
                self._swap()
            except OSError:
                self._put_back()
                raise
        if not self._overwrite and any(self._aside.iterdir()):
            kept = (self.folder / ".previous" / str(number) for number in itertools.count(1))
            _move(self._aside, next(path for path in kept if not path.exists()))
        shutil.rmtree(self.partial)

    @property
    def _is_cleared(self) -> Path:
        """It exists once all the earlier files are aside."""
        return self.partial / "moved-aside"

    def _swap(self) -> None:
        if not self._is_cleared.exists():
            if (self.folder / MANIFEST).exists():
                _move(self.folder / MANIFEST, self._aside / MANIFEST)
            earlier = (self._aside / MANIFEST).exists()
            _move_all(listed_files(self._aside) if earlier else [], self.folder, self._aside)
            self._is_cleared.touch()
        _move_all([*listed_files(self.out), MANIFEST], self.out, self.folder)

    def _put_back(self) -> None:
        """Undo a swap that met a file it could not move. The new results wait for a rerun."""
        if self._is_cleared.exists():
            _move_all(listed_files(self.out), self.folder, self.out)
            self._is_cleared.unlink()
        if (self._aside / MANIFEST).exists():
            _move_all([*listed_files(self._aside), MANIFEST], self._aside, self.folder)
        shutil.rmtree(self._aside)


@contextmanager
def staged(
    destination: Destination, names: Iterable[str], fingerprint: str = ""
) -> Iterator[Stage]:
    """Lock the folder and take up any work left there under the same `fingerprint`.

    `names` are checked at once, so that a clash does not show only after the work.
    """
    with locked(destination.folder):
        stage = Stage(destination)
        if stage.is_committed:
            stage.finish()
        stage.check_free(names)
        mark = stage.partial / _FINGERPRINT
        if mark.exists():
            changed = mark.read_text() != fingerprint
            if changed and any(stage.work.rglob("*.parquet")) and not destination.restart:
                raise InputError(
                    f"{destination.folder} holds an interrupted run, and the scenario, its data or "
                    "the release of backtest have changed since; pass --restart to discard it, "
                    "or choose another --out"
                )
            if changed or destination.restart or not fingerprint:
                shutil.rmtree(stage.partial)
        elif stage.partial.exists() and any(stage.partial.glob("[!.]*")):
            raise InputError(f"{stage.partial} is in the way, and backtest did not write it")
        write_whole(mark, fingerprint.encode())
        stage.work.mkdir(exist_ok=True)
        try:
            yield stage
        except InputError:
            if not any(stage.work.rglob("*.parquet")):
                shutil.rmtree(stage.partial)
            raise
