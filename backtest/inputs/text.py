"""Reading a user's file as text, however it was saved."""

import codecs
import glob
import os
import re
from pathlib import Path

from backtest.errors import InputError
from backtest.inputs.limits import MOST_FILES

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_bytes(path: Path, most: int) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(most + 1) if path.stat().st_size <= most else None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or str(error)
        raise InputError(f"cannot read {path}: {reason.lower()}") from None
    if content is None or len(content) > most:
        raise InputError(f"{path} is over the limit of {most // 2**20} MB")
    if not content.strip():
        raise InputError(f"{path} is empty")
    return content


def decode(content: bytes, path: Path, encoding: str | None = None) -> tuple[str, str | None]:
    """The text with plain line ends, and the encoding if it had to be guessed."""
    guessed = None
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and (head := content[:4000]).count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"{path}: {encoding!r} is not an encoding") from None
    except UnicodeError:
        if encoding is not None:
            raise InputError(f"{path} is not valid {encoding} text") from None
        guessed = _guess(content, path)
        text = content.decode(guessed)
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a"), guessed


def _guess(content: bytes, path: Path) -> str:
    from charset_normalizer import from_bytes

    # A few accents say too little to tell code pages apart, and Windows's Western is the usual one.
    candidates = from_bytes(content)
    sparse = sum(byte > 127 for byte in content[:100_000]) < min(len(content), 100_000) / 12
    if sparse and not set(content) & {0x81, 0x8D, 0x8F, 0x90, 0x9D}:
        return "cp1252"
    if (best := candidates.best()) is None:
        raise InputError(f"{path} is not text in any known encoding; save it as UTF-8")
    return best.encoding


def beside(folder: Path, written: str) -> Path:
    """A path from a scenario, which may have been written on Windows."""
    path = folder / Path(written).expanduser() if "\0" not in written else folder / written
    return path if "\\" not in written or path.exists() else folder / written.replace("\\", "/")


def matching(folder: Path, written: str | list[str]) -> list[Path]:
    """The files that a key names: one, a list, or those that match patterns."""
    paths: list[Path] = []
    for entry in written if isinstance(written, list) else [written]:
        path = beside(folder, str(entry).strip())
        if "\0" in str(entry) or path.exists() or not re.search(r"[*?\[]", str(entry)):
            paths.append(path)
            continue
        pattern = os.path.expanduser(str(entry).strip().replace("\\", "/"))  # noqa: PTH111
        matches = glob.glob(pattern, root_dir=folder)  # noqa: PTH207 (it may be absolute)
        if not matches:
            raise InputError(f"no file matches {entry!r}")
        paths += [folder / match for match in sorted(matches)]
    if len(paths) > MOST_FILES:
        raise InputError(f"{len(paths):,} files are over the limit of {MOST_FILES:,}")
    return list(dict.fromkeys(paths))
