"""These sections say where a run or a sweep came from, and how to repeat it."""

import shlex
from collections.abc import Iterable

import polars as pl

from backtest.notes import Note, on_reading, texts
from backtest.reports.pages.document import Exhibit, Section
from backtest.store.manifest import BacktestManifest


def how_files_were_read(notes: Iterable[Note]) -> Exhibit:
    """Return the one detail into which the notes on files' layouts are folded."""
    return Exhibit("How the files were read", items=texts(on_reading(notes)), is_detail=True)


def section(manifest: BacktestManifest) -> Section:
    """Return the section with the versions, the seed, the input files and the command."""
    versions = ", ".join(f"{name} {version}" for name, version in manifest.versions.items())
    facts = [f"It was made with {versions}, in format version {manifest.format_version}."]
    if manifest.seed is not None:
        facts.append(f"Its seed was {manifest.seed}.")
    if manifest.inputs is None:
        facts.append("The release that saved it kept no checksums of its input files.")
    text = "Run this in the run's folder, which holds resolved.toml:"
    if manifest.passed:
        facts += [f"From Python it was also given {what}." for what in manifest.passed]
        text = (
            "The file resolved.toml alone cannot repeat it. Run this in the run's folder to "
            "repeat the rest of it:"
        )
    # The command names no folder, and so still holds once the run has been moved or renamed.
    words = ["backtest", manifest.kind, "resolved.toml", *manifest.options, "--out", "../again"]
    files = pl.DataFrame(
        [{"file": each.file, "SHA-256": each.sha256} for each in manifest.inputs or ()]
    )
    return Section(
        "Provenance",
        [
            Exhibit(items=facts),
            Exhibit("Input files", "Their paths are from the run's folder.", files),
            Exhibit("Run it again", text, code=shlex.join(words)),
        ],
    )
