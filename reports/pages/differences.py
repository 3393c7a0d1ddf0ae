"""What differs between the settings of several runs, and what that changed."""

from collections.abc import Iterator, Mapping
from typing import Any

import polars as pl

from backtest.inputs import toml
from backtest.inputs.values import listed
from backtest.reports.tables import cells, money
from backtest.store.manifest import RESOLVED
from backtest.store.run import SavedRun

_UNSET = "not set"
_MOST_SPELT_OUT = 4  # settings in the opening sentence
_NO_SETTINGS = ("title", "format_version")


def _flattened(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield each value with its dotted key. Entries of a list of tables are numbered from 1."""
    if isinstance(value, dict):
        for name, entry in value.items():
            yield from _flattened(f"{key}.{name}" if key else name, entry)
    elif isinstance(value, list) and value and isinstance(value[0], dict):
        for number, entry in enumerate(value, 1):
            yield from _flattened(f"{key}.{number}", entry)
    else:
        yield key, value


def _settings(run: SavedRun) -> dict[str, str] | None:
    """Return the run's settings as text, or None if its scenario cannot be read.

    A file is known by its name and its checksum, since its path depends on where the run was saved.
    """
    try:
        scenario = toml.parse((run.folder / RESOLVED).read_text("utf-8"))
    except (OSError, ValueError):
        return None
    checksums = {file.file: file.sha256[:8] for file in run.manifest.inputs or ()}

    def text(value: Any) -> str:
        if isinstance(value, list):
            return "[" + ", ".join(map(text, value)) + "]"
        if isinstance(value, bool):
            return str(value).lower()
        if isinstance(value, float):
            return f"{value:.10g}"
        for path, checksum in checksums.items():
            if value == path or str(value).startswith(f"{path}:"):
                return f"{value.rpartition('/')[2]} (checksum {checksum})"
        return str(value)

    settings = {key: text(value) for key, value in _flattened("", scenario)}
    if run.manifest.passed:
        settings["passed from Python"] = "; ".join(run.manifest.passed)
    return {key: value for key, value in settings.items() if key not in _NO_SETTINGS}


def settings(runs: Mapping[str, SavedRun]) -> tuple[str, pl.DataFrame | None]:
    """Return a sentence on the settings that differ, and a table of them with a column per run."""
    read = {label: _settings(run) for label, run in runs.items()}
    known = {label: keys for label, keys in read.items() if keys is not None}
    if lacking := [label for label in read if label not in known]:
        return f"The settings cannot be compared: {listed(lacking)} has no {RESOLVED}.", None
    rows = {
        key: values
        for key in dict.fromkeys(key for keys in known.values() for key in keys)
        if len(set(values := [keys.get(key, _UNSET) for keys in known.values()])) > 1
    }
    if not rows:
        return "The runs have the same settings.", None
    clauses = [
        f"{key} is "
        + " and ".join(f"{value} in {label}" for label, value in zip(known, values, strict=True))
        for key, values in list(rows.items())[:_MOST_SPELT_OUT]
    ]
    if len(rows) > _MOST_SPELT_OUT:
        clauses.append(f"the table below has the other {len(rows) - _MOST_SPELT_OUT}")
    count = "one setting" if len(rows) == 1 else f"{len(rows)} settings"
    table = pl.DataFrame(
        [[key, *values] for key, values in rows.items()], [" setting", *known], orient="row"
    )
    return f"The runs differ in {count}: {'; '.join(clauses)}.", table


def _figures(run: SavedRun) -> dict[tuple[str, str], dict[str, Any]]:
    in_money = money.with_notional(run)
    rows = cells.as_ranked(run.summary).sort(
        ~pl.col("tranche").is_in(in_money), maintain_order=True
    )
    return {
        (row["tranche"], row["strategy"]): row | {"has_money": row["tranche"] in in_money}
        for row in rows.iter_rows(named=True)
    }


def changes(runs: Mapping[str, SavedRun]) -> pl.DataFrame:
    """Return each figure of the later runs beside the first's, for the hedges that both have.

    Amounts are money where both runs have a notional in one currency, and otherwise shares of it.
    """
    (_, first), *later = runs.items()
    before = _figures(first)
    rows = []
    for label, run in later:
        names = {"mean": "P&L" if run.manifest.paths == 1 else "mean P&L", "cost": "cost"}
        if cells.measure(run.summary) == cells.measure(first.summary):
            names = {"rmse": cells.measure(run.summary)} | names
        currency = run.manifest.currency
        for hedge, now in _figures(run).items():
            if (was := before.get(hedge)) is None:
                continue
            in_money = was["has_money"] and now["has_money"] and currency == first.manifest.currency
            for column, name in names.items():
                if None in (was[column], now[column]) or not (was[column] or now[column]):
                    continue
                old, new = (
                    row[column] * (row["notional"] if in_money else 1) for row in (was, now)
                )
                texts = [
                    money.amount(value, currency) if in_money else cells.percent(value)
                    for value in (old, new, new - old)
                ]
                size = abs(new - old) if texts[0] != texts[1] else 0.0
                rows.append([*hedge, label, name, *texts, size])
    columns = dict.fromkeys(("tranche", "strategy", "run", "figure", "from", "to", "change"), str)
    return pl.DataFrame(rows, {**columns, "size": float}, orient="row")


def effects(table: pl.DataFrame, first: str) -> list[str]:
    """Return a sentence for each later run, on its `changes` to the first book that changed."""
    sentences = []
    for (label,), rows in table.group_by("run", maintain_order=True):
        moved = rows.filter(pl.col("size") > 0)
        if moved.is_empty():
            sentences.append(f"From {first} to {label}, no shared hedge changes in risk or P&L.")
            continue
        moved = moved.filter(tranche=moved["tranche"][0])
        strategy = moved.sort("size", descending=True, maintain_order=True)["strategy"][0]
        clauses = [
            f"{row['figure']} goes from {row['from']} to {row['to']}"
            for row in moved.filter(strategy=strategy).iter_rows(named=True)
        ]
        sentences.append(
            f"From {first} to {label}, the largest change on {moved['tranche'][0]} is that of "
            f"{strategy}: its {'; its '.join(clauses)}."
        )
    return sentences
