"""Whole commands beside those of the last release, in turns, so that none grows slower unseen."""

import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

from measure import line, once

RELEASE = "d09b763"
ROOT = Path(__file__).resolve().parents[2]


def unpack(folder, commit=RELEASE):
    """Write out a commit, in the layout that an installation has."""
    archive = folder / "release.tar"
    subprocess.run(["git", "-C", ROOT, "archive", "--output", archive, commit], check=True)
    shutil.unpack_archive(archive, folder)
    for name in ("reports", "scenarios", "strategies"):
        (folder / "backtest" / name).unlink(missing_ok=True)
        shutil.move(folder / name, folder / "backtest")


def released():
    with tempfile.TemporaryDirectory() as scratch:
        unpack(Path(scratch))
        for name in ("contagion-high", "itraxx", "history", "best-hedge"):
            runs = (
                partial(once, "run", name, environment={"PYTHONPATH": scratch}),
                partial(once, "run", name),
                partial(once, "run", name, "--no-report"),
            )
            _compiling, *warm = ([run() for run in runs] for _ in range(3))
            was, now, undrawn = map(min, *warm)
            is_quick = name != "best-hedge"
            for what, old, new, target in (
                ("until the summary", was.until_printed, now.until_printed, is_quick),
                ("--no-report", was.seconds, undrawn.seconds, is_quick),
                ("whole", was.seconds, now.seconds, not is_quick),
            ):
                text = f"{name}, {what}: {old:.1f} s over {new:.1f} s"
                line(text, old / new, "×", least=2 if target else None)
