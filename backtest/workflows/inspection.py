"""`inspect`: how a market file will be read."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import tomli_w
from pydantic import ValidationError

from backtest.contracts import calendar
from backtest.errors import InputError
from backtest.market.cleaning import QUALITY, Cleaner, Rules
from backtest.market.data import CONTRACT, TRAITS
from backtest.market.files.keys import QuotesKeys, TableKeys
from backtest.market.files.names import read_names
from backtest.market.files.table import Table, open_tables
from backtest.market.files.tranches import describe, looks_like_quotes, read_quotes
from backtest.scenario.document import explain

_SECTIONS = {"names": "pool", "quotes": "model.quotes"}


@dataclass(frozen=True)
class Inspection:
    """How a market file is read.

    `holds` is "names" or "quotes", and `units` goes by header. `contracts` has a row for each
    thing quoted, `faults` is as a run's table `quality`, and `toml` goes into a scenario.
    """

    holds: str
    layout: str
    units: dict[str, str]
    dates: list[date]
    contracts: pl.DataFrame
    faults: pl.DataFrame
    notes: list[str]
    toml: str


def _open(path: Path, holds: str, keys: Mapping[str, Any], notes: list[str]) -> list[Table]:
    try:
        checked = (TableKeys if holds == "names" else QuotesKeys).model_validate(
            {"file": str(path), **keys}
        )
    except ValidationError as error:
        raise InputError(explain(error, _SECTIONS[holds])) from None
    return open_tables(path, checked, _SECTIONS[holds], notes)


def _values(tables: list[Table]) -> tuple[str, pl.DataFrame]:
    """The layout, and each quote's contract, kind, date and level."""
    if isinstance(keys := tables[0].keys, QuotesKeys):
        data = read_quotes(tables, keys)
        quotes = data.quotes
        labels = [describe(row) for row in quotes.select(list(CONTRACT)).to_dicts()]
        level = pl.when(kind="price").then(1 - pl.col("level")).otherwise("level")
        return data.layout, quotes.select("kind", "date", contract=pl.Series(labels), level=level)
    data = read_names(tables)
    quotes = data.quotes.filter(~pl.col("kind").is_in(TRAITS))
    quotes = quotes.sort("date", pl.col("name").cast(pl.Enum(data.names)), "tenor")
    labels = [f"{name} {tenor:g}y" for name, tenor in quotes.select("name", "tenor").rows()]
    return data.layout, quotes.select("kind", "date", "level", contract=pl.Series(labels))


def _faults(values: pl.DataFrame, days: list[date]) -> pl.DataFrame:
    """Within the dates on which each contract is quoted."""
    if not days:
        return pl.DataFrame(schema=QUALITY)
    cleaner = Cleaner(days, 0, Rules())
    every = pl.Series(days).to_numpy()
    for (contract, kind), rows in values.group_by("contract", "kind", maintain_order=True):
        places = np.searchsorted(every, rows["date"].to_numpy())
        levels = np.full(len(days), np.nan)
        levels[places] = rows["level"].to_numpy()
        wanted = (np.arange(len(days)) >= places.min()) & (np.arange(len(days)) <= places.max())
        cleaner.clean(contract, levels, wanted, positive=kind == "spread")
    return cleaner.table()


def _toml(
    tables: list[Table], values: pl.DataFrame, days: list[date], keys: Mapping[str, Any]
) -> str:
    """The keys given, and those that pin what was inferred."""
    table = tables[0]
    lines = {"file": table.path.as_posix(), **table.inferred, **keys}
    text = f"[{table.section}]\n"
    for key, value in lines.items():
        if isinstance(value, dict):
            pairs = ", ".join(tomli_w.dumps({name: entry}).strip() for name, entry in value.items())
            text += f"{key} = {{ {pairs} }}\n"
        else:
            text += tomli_w.dumps({key: value})
    if table.section == "pool":
        return text + (f"# date = {days[-1]}  # outside history\n" if len(days) > 1 else "")
    crosses_roll = len(days) > 1 and calendar.index_roll(days[-1]) > days[0]
    if (
        crosses_roll
        and "series" not in keys
        and not values["contract"].str.contains("series").any()
    ):
        text += '# series = "on-the-run"  # or "held": the dates cross a roll\n'
    return text


def inspect(path: Path, holds: str | None, keys: Mapping[str, Any]) -> Inspection:
    if holds not in (None, *_SECTIONS):
        raise InputError(f'holds must be "names" or "quotes", not {holds!r}')
    if holds is None:
        common = {key: value for key, value in keys.items() if key in TableKeys.model_fields}
        is_quotes = len(common) < len(keys) or looks_like_quotes(
            _open(path, "names", common, [])[0]
        )
        holds = "quotes" if is_quotes else "names"
    notes: list[str] = []
    tables = _open(path, holds, keys, notes)
    layout, values = _values(tables)
    days = values["date"].drop_nulls().unique().sort().to_list()
    contracts = values.group_by("contract", quoted_as="kind", maintain_order=True).agg(
        quotes=pl.len().cast(pl.Int64),
        first=pl.col("date").min(),
        last=pl.col("date").max(),
        lowest=pl.col("level").min(),
        highest=pl.col("level").max(),
    )
    return Inspection(
        holds=holds,
        layout=layout,
        units={header: unit for table in tables for header, unit in table.units.items()},
        dates=days,
        contracts=contracts,
        faults=_faults(values, days),
        notes=list(dict.fromkeys(notes)),
        toml=_toml(tables, values, days, keys),
    )
