"""`inspect`: how a market file will be read."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
import tomli_w
from pydantic import ValidationError

from backtest.contracts import calendar
from backtest.errors import InputError
from backtest.inputs.text import matching
from backtest.market import families
from backtest.market.cleaning import QUALITY, Cleaner, Rules
from backtest.market.data import CONTRACT, TRAITS, MarketData, identity_in
from backtest.market.dtcc.columns import is_report
from backtest.market.dtcc.quotes import IndexReports
from backtest.market.files.keys import QuotesKeys, TableKeys, TradesKeys
from backtest.market.files.names import read_names
from backtest.market.files.rates import looks_like_rates, read_rates
from backtest.market.files.table import Table, open_tables
from backtest.market.files.trades import looks_like_trades, read_blotter
from backtest.market.files.tranches import looks_like_quotes, read_quotes
from backtest.market.reading import DTCC, from_reports, one_index, read_reports
from backtest.notes import Note, texts
from backtest.scenario.document import explain
from backtest.workflows import blotter_inspection, report_inspection

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SECTIONS = {"names": "pool", "quotes": "model.quotes", "rates": "market", "trades": "trades"}
_KEYS: dict[str, type[TableKeys]] = {"quotes": QuotesKeys, "trades": TradesKeys}
_RATE_FILES = re.compile("rate|zero|ois|sofr|yield", re.IGNORECASE)


@dataclass(frozen=True)
class Inspection:
    """How a market file is read.

    `holds` is "names", "quotes", "rates" or "trades", and `units` goes by header. `contracts` has
    a row for each thing quoted, or for each row of a blotter.
    `faults` is as a run's table `quality`, and `toml` goes into a scenario.
    Trade reports also give the `tables` `sorting`, `trades` and `gaps`.
    """

    holds: str
    layout: str
    units: dict[str, str]
    dates: list[date]
    contracts: pl.DataFrame
    faults: pl.DataFrame
    notes: list[str]
    toml: str
    _warnings: list[Note] = field(default_factory=list, repr=False, compare=False)  # with topics
    tables: dict[str, pl.DataFrame] = field(default_factory=dict, repr=False)

    def figures(self) -> "dict[str, Figure]":
        """Return a figure of the bands of each index's tranche trades, if the file has any."""
        from backtest.reports.figures import bands  # matplotlib is slow to import

        return bands.figures(self.tables)


def _checked(file: str, holds: str, keys: Mapping[str, Any]) -> TableKeys:
    try:
        kind = _KEYS.get(holds, TableKeys)
        return kind.model_validate({"file": file, **keys})
    except ValidationError as error:
        raise InputError(explain(error, _SECTIONS[holds])) from None


def _values(data: MarketData) -> pl.DataFrame:
    """Each quote's contract, kind, date and level."""
    quotes = data.quotes.filter(~pl.col("kind").is_in(TRAITS))
    if data.names:
        quotes = quotes.sort("date", pl.col("name").cast(pl.Enum(data.names)), "tenor")
        labels = [f"{name} {tenor:g}y" for name, tenor in quotes.select("name", "tenor").rows()]
    elif "rate" in quotes["kind"]:
        labels = [f"{tenor:g}y" for tenor in quotes["tenor"]]
    else:
        if data.layout == DTCC:  # whose contracts are known by their maturities
            quotes = quotes.sort("family", "maturity", "attach", "date").with_columns(tenor=None)
        has_several = len(families.distinct(quotes["family"].drop_nulls())) > 1
        labels = [
            f"{row['family']} " * (has_several and bool(row["family"])) + str(identity_in(row))
            for row in quotes.select(list(CONTRACT)).to_dicts()
        ]
    level = pl.when(kind="price").then(1 - pl.col("level")).otherwise("level")
    return quotes.select("kind", "date", contract=pl.Series(labels, dtype=pl.String), level=level)


def _faults(values: pl.DataFrame, days: list[date]) -> pl.DataFrame:
    """Return the faults in each contract's quotes, within the dates on which it is quoted."""
    if not days:
        return pl.DataFrame(schema=QUALITY)
    cleaner = Cleaner(days, 0, Rules())
    every = pl.Series(days).to_numpy()
    for (contract, kind), rows in values.group_by("contract", "kind", maintain_order=True):
        day_indices = np.searchsorted(every, rows["date"].to_numpy())
        levels = np.full(len(days), np.nan)
        levels[day_indices] = rows["level"].to_numpy()
        wanted = (np.arange(len(days)) >= day_indices.min()) & (
            np.arange(len(days)) <= day_indices.max()
        )
        cleaner.clean(contract, levels, wanted, positive=kind == "spread")
    return cleaner.table()


def _toml(holds: str, lines: Mapping[str, Any], data: MarketData) -> str:
    """`lines` has the keys given, and those that pin what was inferred."""
    text = f"[{_SECTIONS[holds]}]\n"
    for key, value in lines.items():
        if isinstance(value, dict):
            pairs = ", ".join(tomli_w.dumps({name: entry}).strip() for name, entry in value.items())
            text += f"{key} = {{ {pairs} }}\n"
        else:
            text += tomli_w.dumps({key: value})
    days = data.dates
    if holds != "quotes":
        return text + (f"# date = {days[-1]}  # outside history\n" if len(days) > 1 else "")
    if len(named := families.distinct(data.quotes["family"].drop_nulls())) > 1:
        text += f'index = "{named[-1] if families.IG not in named else families.IG}"'
        text += f"  # one of {', '.join(named)}\n"
    crosses_roll = len(days) > 1 and calendar.index_roll(days[-1]) > days[0]
    is_named = data.quotes["series"].count() or data.quotes["maturity"].count()
    if crosses_roll and "series" not in lines and not is_named:
        text += '# series = "on-the-run"  # or "held": the dates cross a roll\n'
    return text


def _holds(path: Path, keys: Mapping[str, Any]) -> str:
    common = {key: value for key, value in keys.items() if key in TableKeys.model_fields}
    if keys.keys() & (TradesKeys.model_fields.keys() - TableKeys.model_fields.keys()):
        return "trades"
    if len(common) < len(keys) or is_report(path):
        return "quotes"
    of_trades = TradesKeys.model_construct(**dict(_checked(str(path), "names", common)))
    if looks_like_trades(open_tables(path, of_trades, "pool", [])[0]):
        return "trades"
    table = open_tables(path, _checked(str(path), "names", common), "pool", [])[0]
    if looks_like_rates(table):
        return "rates"
    if looks_like_quotes(table):
        return "quotes"
    is_by_tenor = all(parts.tenors and not parts.words for parts in table.headings[1:])
    is_of_rates = is_by_tenor and _RATE_FILES.search(path.stem) and table.dates() is not None
    return "rates" if is_of_rates else "names"


def _read(
    paths: list[Path], holds: str, keys: TableKeys, notes: list[Note]
) -> tuple[MarketData, list[Table], dict[str, IndexReports]]:
    tables: list[Table] = []
    by_family = {}
    if isinstance(keys, QuotesKeys) and any(map(is_report, paths)):
        by_family = read_reports(paths, keys, notes)
        data = from_reports(by_family, keys)
    else:
        tables = [t for path in paths for t in open_tables(path, keys, _SECTIONS[holds], notes)]
        if not isinstance(keys, QuotesKeys):
            return (read_names if holds == "names" else read_rates)(tables), tables, {}
        data = read_quotes(tables, keys)
    return (data if keys.index is None else one_index(data, keys)), tables, by_family


def _of_blotter(files: Sequence[str], paths: list[Path], keys: Mapping[str, Any]) -> Inspection:
    notes: list[Note] = []
    checked = _checked(files[0], "trades", keys)
    tables = [table for path in paths for table in open_tables(path, checked, "trades", notes)]
    blotter = read_blotter(tables)
    written = [Path(file).as_posix() for file in files]
    lines = {"file": written if len(written) > 1 else written[0], **tables[0].inferred, **keys}
    return Inspection(
        holds="trades",
        layout="a row per trade",
        units={header: unit for table in tables for header, unit in table.units.items()},
        dates=blotter.trades["date"].unique().sort().to_list(),
        contracts=blotter_inspection.bookings(blotter),
        faults=pl.DataFrame(schema=QUALITY),
        notes=texts(notes),
        _warnings=notes,
        toml='[[book]]\nname = "desk"\n\n' + tomli_w.dumps({"book": {"trades": lines}}),
    )


def inspect(files: Sequence[str], holds: str | None, keys: Mapping[str, Any]) -> Inspection:
    """The `files` may be patterns."""
    if holds not in (None, *_SECTIONS):
        raise InputError(f'holds must be "names", "quotes", "rates" or "trades", not {holds!r}')
    paths = matching(Path(), list(files))
    holds = holds or _holds(paths[0], keys)
    if holds == "trades":
        return _of_blotter(files, paths, keys)
    notes: list[Note] = []
    data, tables, by_family = _read(paths, holds, _checked(files[0], holds, keys), notes)
    values = _values(data)
    days = values["date"].drop_nulls().unique().sort().to_list()
    written = [Path(file).as_posix() for file in files]
    inferred = tables[0].inferred if tables else {}
    lines = {"file": written if len(written) > 1 else written[0], **inferred, **keys}
    contracts = values.group_by("contract", quoted_as="kind", maintain_order=True).agg(
        quotes=pl.len().cast(pl.Int64),
        first=pl.col("date").min(),
        last=pl.col("date").max(),
        lowest=pl.col("level").min(),
        highest=pl.col("level").max(),
    )
    of_reports = {}
    if len(trades := report_inspection.tranche_trades(by_family)):
        sorting, gaps = report_inspection.sorting(by_family)
        of_reports = {"sorting": sorting, "trades": trades, "gaps": gaps}
    return Inspection(
        tables=of_reports,
        holds=holds,
        layout=data.layout,
        units={header: unit for table in tables for header, unit in table.units.items()},
        dates=days,
        contracts=contracts,
        faults=pl.concat([report_inspection.misprints(by_family), _faults(values, days)]),
        notes=texts(notes),
        _warnings=notes,
        toml=_toml(holds, lines, data),
    )
