"""Where a run or a sweep came from, and how to repeat it."""

import re
import shlex
from collections.abc import Mapping
from typing import Any

import polars as pl

from backtest.reports.pages.document import Exhibit, Section

_OPENING = 50  # characters, which tell one kind of warning from another
_ON_READING = re.compile(r"[^:]+\.(csv|tsv|txt|xlsx?|parquet|zip)\b[^:]*: ", re.IGNORECASE)


def bearing_on_findings(about: Mapping[str, Any]) -> list[str]:
    """Its warnings but those on how files were read. Doubts about its figures come first."""
    notes = [note for note in about["warnings"] if not _ON_READING.match(note)]
    # A sweep's cells say much the same, so one of each kind comes before the rest.
    firsts = {note[:_OPENING]: note for note in reversed(notes)}.values()
    return sorted(
        notes, key=lambda note: (note not in about.get("cautions", ()), note not in firsts)
    )


def on_reading(about: Mapping[str, Any]) -> Exhibit:
    notes = [note for note in about["warnings"] if _ON_READING.match(note)]
    return Exhibit("How the files were read", items=notes, is_detail=True)


def section(about: Mapping[str, Any]) -> Section:
    """An earlier release kept less."""
    versions = ", ".join(f"{name} {version}" for name, version in about["versions"].items())
    facts = [f"It was made with {versions}, in format version {about['format_version']}."]
    if about.get("seed") is not None:
        facts.append(f"Its seed was {about['seed']}.")
    if "inputs" not in about:
        facts.append("The release that saved it kept no checksums of its input files.")
    text = "Run this from the folder above the report's:"
    if passed := about.get("passed"):
        facts += [f"From Python it was also given {what}." for what in passed]
        text = "The file resolved.toml alone cannot repeat it. This repeats the rest of it:"
    words = ["backtest", about["kind"], f"{about.get('folder', '.')}/resolved.toml"]
    words += [*about.get("options", ()), "--out", "again"]
    files = pl.DataFrame(about.get("inputs", [])).rename({"sha256": "SHA-256"}, strict=False)
    return Section(
        "Provenance",
        [
            Exhibit(items=facts),
            Exhibit("Input files", "Their paths are from the report's folder.", files),
            Exhibit("Run it again", text, code=shlex.join(words)),
        ],
    )
