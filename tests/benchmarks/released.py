"""Each whole command of the first release beside today's, in turns, warm and on its first run."""

import shutil
import subprocess
import tempfile
from pathlib import Path

from measure import SHARED, line, once, settings

RELEASE = "a45af8e"
ROOT = Path(__file__).resolve().parents[2]
COMMANDS = {
    "itraxx": ["itraxx"],
    "contagion-high": ["contagion-high", *settings(simulation__paths=100_000)],
    "cir": ["cir", *settings(simulation__paths=100_000)],
}
if SHARED.exists():
    COMMANDS["common shocks"] = [SHARED / "common-shock-cdx9.toml"]
    COMMANDS["history"] = [SHARED / "history-cdx9.toml"]


def _unpack(folder):
    """In the layout that an installation has."""
    archive = folder / "release.tar"
    subprocess.run(["git", "-C", ROOT, "archive", "--output", archive, RELEASE], check=True)
    shutil.unpack_archive(archive, folder)
    for name in ("reports", "scenarios", "strategies"):
        shutil.move(folder / name, folder / "backtest")


def released():
    with tempfile.TemporaryDirectory() as scratch:
        _unpack(Path(scratch))
        for name, words in COMMANDS.items():
            old = {"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=scratch), "PYTHONPATH": scratch}
            new = {"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=scratch)}
            first, *warm = (
                [once("run", *words, environment=each).seconds for each in (old, new)]
                for _ in range(3)
            )
            for when, (was, now) in (("first run", first), ("warm", map(min, *warm))):
                line(f"{name}, {when}: {was:.1f} s over {now:.1f} s", was / now, "×", least=2)
