"""Read the trades to try. Their file is a blotter, or the sheet's own ticket."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from pathlib import Path

from backtest.contracts.book import Trade
from backtest.contracts.instruments import Cds, Tranche
from backtest.inputs.text import matching
from backtest.market.files.cells import read_cells
from backtest.market.files.keys import TradesKeys
from backtest.notes import Note
from backtest.scenario.blotter_terms import (
    BlotterRow,
    check_one_series_a_maturity,
    one_family,
    own_labels,
    read_rows,
)
from backtest.scenario.wanted import wanted_by
from backtest.scenario.worlds.history import HistorySource

KEY = "--add"
_TICKET_TERMS = ("contract", "maturity_date", "side", "notional", "coupon")


def rows_to_try(
    source: HistorySource, file: str | os.PathLike[str], day: date, notes: list[Note]
) -> list[BlotterRow]:
    """Return the file's trades, all as of the `day`. It needs no dates of its own."""
    spec = source.scenario.spec
    labels = [*own_labels(spec), *(source.files.names.names if source.files.names else ())]
    rows = []
    for path in matching(Path(), os.fspath(file)):
        if (keys := _keys_for(path)) is not None:
            rows += read_rows(Path(), keys, KEY, labels, notes, undated=day)
    one_family(rows, source.terms.family, spec)
    rows = [source.terms.dated(row._replace(cells={**row.cells, "date": day})) for row in rows]
    check_one_series_a_maturity(rows)
    return rows


def _keys_for(path: Path) -> TradesKeys | None:
    """Return the keys that read a file, or None if it is a ticket with nothing to trade.

    A ticket is in decimals, and its other columns are figures that follow from its terms.
    """
    keys = TradesKeys.model_validate({"file": os.fspath(path)})
    lines = [line for line in read_cells(path, keys, KEY, []).rows if any(line)]
    headers = list(lines[0]) if lines else []
    if not {*_TICKET_TERMS[:-1], "level"} <= set(headers) or "date" in headers:
        return keys
    if not {"cost", "cs01_after"} & set(headers):
        return keys
    if len(lines) == 1:
        return None
    figures = [header for header in headers if header not in _TICKET_TERMS]
    in_decimals = {"unit": "decimal"} if "coupon" in headers else {}
    return TradesKeys.model_validate({"file": keys.file, "ignore_columns": figures} | in_decimals)


def with_contracts_of(source: HistorySource, rows: Sequence[BlotterRow]) -> HistorySource:
    """Return the source with the quotes of these trades' maturities among those that it keeps."""
    more = wanted_by(source.scenario.spec, rows)
    wanted = source.wanted
    traded = {**more.traded, **wanted.traded}
    traded = {
        end: day for end, day in traded.items() if end in wanted.traded or end not in wanted.listed
    }
    return replace(
        source, wanted=replace(wanted, traded=traded, tenors=wanted.tenors | more.tenors)
    )


def netted(
    trades: Sequence[Trade], held: Mapping[Cds | Tranche, float]
) -> dict[Cds | Tranche, float]:
    """Return the protection that the trades buy, in the very contracts that are `held` if alike."""
    known = {_terms(contract): contract for contract in held}
    bought: dict[Cds | Tranche, float] = {}
    for trade in trades:
        contract = known.setdefault(_terms(trade.contract), trade.contract)
        bought[contract] = bought.get(contract, 0.0) + trade.bought
    return bought


def _terms(contract: Cds | Tranche) -> Cds | Tranche:
    rounded = replace(contract, coupon=round(contract.coupon, 10))
    return replace(rounded, since=0.0) if isinstance(rounded, Cds) else rounded
