"""This module reads what a blotter's columns say of each row's contract."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from backtest.contracts.identity import ContractId, strikes_label
from backtest.inputs.values import tenor_years
from backtest.market.files import parsing
from backtest.market.files.labels import read_label
from backtest.market.files.table import Table
from backtest.market.files.trades import columns

_INDICES = ("index", "indexname", "indexfamily", "family", "underlyingindex", "referenceindex")
_MATURITIES = (
    *("maturity", "maturitydate", "matdate", "mat", "expiry", "expirydate", "expirationdate"),
    *("enddate", "scheduledterminationdate", "scheduledtermination", "terminationdate"),
)
_ATTACH = ("attach", "attachment", "attachmentpoint", "attachpoint", "ap", "lowerstrike")
_DETACH = ("detach", "detachment", "detachmentpoint", "detachpoint", "dp", "upperstrike")
_WHOLE = (0.0, 1.0)

Stated = tuple[int, list[ContractId]]  # a column, and what it says of each row


def read_terms(table: Table) -> tuple[list[str], list[ContractId]]:
    """Return each row's label as written, and the terms that its other columns give."""
    label = _label_column(table)
    labels = columns.filled(table, label)
    stated = [*_described(table, labels), *_numbered(table), *_strikes(table), *_maturities(table)]
    terms = [ContractId()] * len(table.rows)
    for column, identities in stated:
        for row, identity in enumerate(identities):
            for term in terms[row].disagreements(identity):
                cause = f"disagrees with another column about the {term}"
                raise table.bad_cell(column, table.cells[column][row], cause)
            terms[row] = terms[row].completed_by(identity)
    is_of_tranches = label is not None and columns.name_of(table.headers[label]) == "tranche"
    for row, own in enumerate(terms):
        if own.strikes == _WHOLE:  # as exports write the index itself
            terms[row] = own = replace(own, strikes=None)
        if labels[row]:
            continue
        if own.strikes or own.family or own.series or (label is None or is_of_tranches):
            if label is None and not any(one.strikes or one.family for one in terms):
                raise columns.missing(table, "contract")
            if own == ContractId() and not stated:
                raise table.error(f"row {table.rows[row]} names no contract")
            labels[row] = strikes_label(own.strikes) if own.strikes else "index"
        else:
            raise table.error(f"row {table.rows[row]} names no contract")
    return labels, terms


def _are_numbers(table: Table, column: int) -> bool:
    return all(parsing.split_number(cell) for cell in set(columns.filled(table, column)) if cell)


def _label_column(table: Table) -> int | None:
    """Return the column of labels. Where there is an Index, a Description is only a remark."""
    if (named := columns.find(table, "contract", *columns.LABELS[:2])) is not None:
        return named
    has_index = bool(columns.headed(table, _INDICES))
    others = columns.OTHER_LABELS[:-2] if has_index else columns.OTHER_LABELS
    for column in columns.headed(table, (*columns.LABELS, *others)):
        name = columns.name_of(table.headers[column])
        if name == "reference" and (has_index or columns.headed(table, ("name", *others))):
            continue
        return columns.take(table, column)
    return None


def _described(table: Table, labels: list[str]) -> Iterator[Stated]:
    """Yield what is said by an Index, a Tranche, or any second column of labels."""
    read = cache(read_label)
    named = [column for role in ("index", "tranche") if (column := table.find(role)) is not None]
    strict = [*named, *columns.headed(table, (*_INDICES, "tranche", "strikes"))]
    has_strikes = bool(columns.headed(table, _ATTACH))
    for column in [*strict, *columns.headed(table, (*columns.LABELS, *columns.OTHER_LABELS))]:
        cells = columns.filled(table, column)
        if column not in table.unused + named + list(table.chosen_by) or _are_numbers(
            table, column
        ):
            continue
        is_of_tranches = columns.name_of(table.headers[column]) == "tranche"
        for cell, label in zip(cells, labels, strict=True):
            if column in strict and cell and cell != label and read(cell) is None:
                own = read(label)
                is_bare_index = not has_strikes and own is not None and own.strikes is None
                if is_bare_index or not is_of_tranches:  # else it is a nickname, as "Equity" is
                    cause = "is no index or tranche that is known"
                    raise columns.not_understood(table, column, cell, cause)
        if column in strict or any(map(read, cells)):
            yield columns.take(table, column), [read(cell) or ContractId() for cell in cells]


def _numbered(table: Table) -> Iterator[Stated]:
    """Yield the series and the versions, from cells such as "42", "S42" and "V2"."""
    for term in ("series", "version"):
        column = columns.find(table, term, term, f"index{term}", f"{term}no", f"{term}number")
        if column is None:
            continue
        known = {"": ContractId()}
        for cell in filter(None, dict.fromkeys(columns.filled(table, column))):
            match = re.fullmatch(rf"(?:{term[0]}|{term})? ?([1-9]\d?)(?:[.,]0+)?", cell.casefold())
            if match is not None:
                number = int(match[1])
                own = ContractId(series=number) if term == "series" else ContractId(version=number)
            elif (label := read_label(f"index {cell}")) is not None and getattr(label, term):
                own = label
            else:
                raise columns.not_understood(table, column, cell, f"is not an index's {term}")
            known[cell] = own
        yield column, [known[cell] for cell in columns.filled(table, column)]


def _strikes(table: Table) -> Iterator[Stated]:
    """Yield the strikes, which are in percent if any of them is over one."""
    attach = columns.find(table, "attach", *_ATTACH)
    detach = columns.find(table, "detach", *_DETACH)
    if attach is None and detach is None:
        return
    if attach is None or detach is None:
        raise columns.missing(table, "attach" if attach is None else "detach")
    values, scale = table.numbers([attach, detach])
    usual = 100.0 if (values[np.isnan(scale)] > 1).any() else 1.0
    shares = np.round(values / np.where(np.isnan(scale), usual, scale), 12)
    identities = []
    for row, (low, high) in zip(table.rows, shares.tolist(), strict=True):
        if not np.nan_to_num([low, high]).any():
            identities.append(ContractId())
        elif 0 <= low < high <= 1:
            identities.append(ContractId(strikes=(low, high)))
        else:
            raise table.error(f"row {row} needs an Attach below its Detach, both within 100%")
    yield detach, identities


def _maturities(table: Table) -> Iterator[Stated]:
    """Yield the maturities and the tenors. Either column may hold either."""
    found = (
        columns.find(table, "maturity", *_MATURITIES),
        columns.find(table, "tenor", "tenor", "term"),
    )
    for column in (column for column in found if column is not None):
        cells = columns.filled(table, column)
        known = {cell: _maturity_in_words(cell) for cell in dict.fromkeys(cells)}
        days = table.days_of(table.part_of(column, [known[cell] is None for cell in cells]))
        yield column, [known[cell] or ContractId(maturity=days[cell]) for cell in cells]


def _maturity_in_words(cell: str) -> ContractId | None:
    """Read "5Y", "5" or "Dec-29". Return None for what must be a full date."""
    if not cell:
        return ContractId()
    is_number = re.fullmatch(r"\d\d?(\.\d+)?", cell)
    if tenor := tenor_years(cell + "y" if is_number else cell):
        return ContractId(tenor=tenor)
    label = None if parsing.readings(cell) else read_label(f"index {cell}")
    return label if label is not None and label.maturity else None
