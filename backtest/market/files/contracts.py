"""This reads the date and the contract of each row in a file of index and tranche quotes."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from backtest.contracts.identity import ContractId
from backtest.market import families
from backtest.market.data import CONTRACT
from backtest.market.files import parsing
from backtest.market.files.headings import heading, word
from backtest.market.files.keys import QuotesKeys
from backtest.market.files.labels import identity_of, label_parts, strikes_of
from backtest.market.files.layout import NAME_WORDS
from backtest.market.files.table import Table

LABEL_TERMS = ("series", "family", "version", "tenor", "maturity")


def _numbered(table: Table, column: int, term: str) -> dict[str, list[Any]]:
    """Return the series or the version in each row, with whatever else its label says."""
    known = {}
    for cell in dict.fromkeys(table.texts(column)):
        label = label_parts(cell)
        numbers = [
            number for number in (getattr(label, term), *label.numbers) if number is not None
        ]
        if not parsing.is_missing(cell) and (len(numbers) != 1 or numbers[0] % 1):
            raise table.bad_cell(column, cell, "is not one whole number")
        number = int(numbers[0]) if numbers else None
        if term == "series":
            known[cell] = replace(identity_of(label), series=number)
        else:
            known[cell] = replace(identity_of(label), version=number)
    return _terms([known[cell] for cell in table.cells[column]])


def _terms(labels: list[ContractId]) -> dict[str, list[Any]]:
    """Return a column of values for each term that any of the labels gives."""
    by_term = {term: [getattr(label, term) for label in labels] for term in LABEL_TERMS}
    return {term: values for term, values in by_term.items() if any(values)}


def index_labels(table: Table) -> tuple[int, list[ContractId]] | None:
    """Return a column whose cells all name indices, with the contract that each names."""
    for column in table.unused:
        if word(table.headers[column]) in (*NAME_WORDS, "index", "indexname", "contract", ""):
            known = {}
            for cell in dict.fromkeys(table.cells[column]):
                known[cell] = label_parts(cell)
                if known[cell].family is None or set(known[cell].words) - families.WORDS:
                    break
            else:
                return column, [identity_of(known[cell]) for cell in table.cells[column]]
    return None


def _row_strikes(table: Table) -> dict[str, list[Any]] | None:
    """Return each row's strikes, from two columns of them or from one of labels.

    A row of the index has none. The result is None if no column gives strikes.
    """
    attach, detach = (
        table.find(end, end, end + "ment", end + "mentpoint") for end in ("attach", "detach")
    )
    if attach is not None and detach is not None:
        values, scale = table.numbers([attach, detach])
        values = np.round(
            values / np.where(np.isnan(scale), 100 if (values > 1).any() else 1, scale), 12
        )
        is_tranche = (values[:, 0] >= 0) & (values[:, 0] < values[:, 1]) & (values[:, 1] <= 1)
        for row in np.flatnonzero(~is_tranche):
            raise table.error(
                f"row {table.rows[row]}: attach and detach are not the ends of a tranche"
            )
        return {"attach": values[:, 0].tolist(), "detach": values[:, 1].tolist()}
    column = table.find("tranche", "tranche", "tranches", "strikes")
    if column is None:
        return None
    known = {cell: label_parts(cell) for cell in dict.fromkeys(table.texts(column))}
    for cell, parts in known.items():
        is_index = not parts.numbers and ("index" in parts.words or parts.family is not None)
        if parts.is_mixed or not (is_index or strikes_of(parts)):
            raise table.bad_cell(column, cell, 'is not a tranche like "3-7%", nor the index')
    labels = [identity_of(known[cell]) for cell in table.cells[column]]
    ends = [label.strikes or (None, None) for label in labels]
    return _terms(labels) | {
        "attach": [low for low, _ in ends],
        "detach": [high for _, high in ends],
    }


def row_contracts(table: Table, keys: QuotesKeys) -> tuple[pl.DataFrame, bool]:
    """Return what each row says of its date and contract, and whether rows have strikes."""
    dates = table.dates()
    if dates is not None and keys.date is not None:
        raise table.error(f"{table.section}.date does not apply to a file with dates of its own")
    strikes = _row_strikes(table)
    blank: list[Any] = [None] * len(table.rows)
    said = dict.fromkeys(CONTRACT, blank) | (strikes or {})
    said["date"] = dates or [keys.date] * len(table.rows)
    if (column := table.find("tenor", "tenor", "term")) is not None:
        said["tenor"] = table.tenors(column).tolist()
    if (column := table.find("maturity", "maturity", "maturitydate", "expiry")) is not None:
        if heading(table.cells[column][0]).tenors:
            said["tenor"] = table.tenors(column).tolist()
        else:
            said["maturity"] = table.dates_in(column)
    if (named := index_labels(table)) is not None:
        table.used.add(named[0])
        said |= _terms(named[1])
    for term in ("series", "version"):
        if (column := table.find(term, term, "index" + term)) is not None:
            said |= _numbered(table, column, term)
    said["factor"] = blank
    if (column := table.find("factor", "factor", "indexfactor")) is not None:
        said["factor"] = table.shares(column, "an index factor").tolist()
    frame = pl.DataFrame(said, schema={"date": pl.Date, **CONTRACT, "factor": pl.Float64})
    return frame.with_columns(
        pl.col("factor").fill_nan(None), row=pl.int_range(pl.len())
    ), strikes is not None
