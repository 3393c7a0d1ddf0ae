"""The memory and the cores that this process may use, within any container's limits."""

import math
from collections.abc import Iterator
from pathlib import Path

import psutil

_ROOT = Path("/")
_LARGEST_REUSED = 16 * 2**20


def _words(file: Path) -> list[str]:
    try:
        return file.read_text().split()
    except OSError:  # not Linux, or not this version of cgroups
        return []


def _number(file: Path, word_index: int = 0) -> float:
    """Infinite where there is no limit, which is written as "max" or as −1."""
    word = _words(file)[word_index : word_index + 1]
    return float(word[0]) if word and word[0].isdigit() else math.inf


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of all above it, in versions 2 and 1."""
    lines = (line.split(":", 2) for line in _words(_ROOT / "proc/self/cgroup"))
    own = {name: line[-1] for line in lines if len(line) == 3 for name in line[1].split(",")}
    for name in ("", controller):
        inside = Path(own.get(name, "/").lstrip("/"))
        yield from (_ROOT / "sys/fs/cgroup" / name / folder for folder in (inside, *inside.parents))


def free_memory() -> int:
    """Bytes that can still be had. A group's files in the page cache can be dropped."""
    free = float(psutil.virtual_memory().available)
    ours = psutil.Process().memory_info().rss
    for group in _groups("memory"):
        limit = min(_number(group / "memory.max"), _number(group / "memory.limit_in_bytes"))
        words = _words(group / "memory.stat")
        used = dict(zip(words[::2], words[1::2], strict=False))
        free = min(free, limit - max(ours, int(used.get("anon", used.get("total_rss", 0)))))
    return max(int(free), 0)


def keep_freed_memory() -> None:
    """Have glibc reuse the room of large temporary arrays, and not fetch new pages for each.

    It maps every block afresh that is larger than any freed so far, so this frees a large one.
    """
    bytes(_LARGEST_REUSED)


def most_cores() -> float:
    """Return the most cores that the container's quota allows; infinite without one."""
    shares = [math.inf]
    for group in _groups("cpu"):
        for quota, period in (
            (_number(group / "cpu.max"), _number(group / "cpu.max", 1)),
            (_number(group / "cpu.cfs_quota_us"), _number(group / "cpu.cfs_period_us")),
        ):
            if quota < math.inf:
                shares.append(max(math.ceil(quota / period), 1))
    return min(shares)
