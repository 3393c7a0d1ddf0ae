"""This module lists the tranches of a scenario that has a blotter and no `[[tranche]]`."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from typing import Any

import polars as pl

from backtest.contracts.identity import Strikes, strikes_label
from backtest.errors import InputError
from backtest.inputs.values import listed
from backtest.market.files.names import USUAL_TENOR
from backtest.market.series import SeriesQuotes
from backtest.notes import Note, Topic
from backtest.scenario.blotter_terms import BlotterRow, QuotedTerms
from backtest.scenario.document import Document
from backtest.scenario.model_schema import HistoryKeys
from backtest.scenario.worlds.common import conventions_of

_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


def dated_label(strikes: Strikes, maturity: date) -> str:
    """Return a label that tells two series' tranches apart, such as "0-3% Dec29"."""
    return f"{strikes_label(strikes)} {_MONTHS[maturity.month - 1]}{maturity:%y}"


def with_traded_tranches(
    scenario: Document,
    rows: Sequence[BlotterRow],
    index: SeriesQuotes,
    terms: QuotedTerms,
    dates: Sequence[date],
    notes: list[Note],
) -> Document:
    """Return the scenario with a `[[tranche]]` for each that is traded within its `dates`.

    Unless it has a start of its own, it starts with its first trade.
    """
    model = scenario.spec.model
    assert isinstance(model, HistoryKeys)
    start = model.start or max(day for day in dates if day <= max(rows[0].day, dates[0]))
    end = min(model.end or date.max, dates[-1])
    traded = [row for row in rows if row.terms.strikes and row.day <= end]
    if not traded and model.end is None:  # the book's first trades are this morning's
        traded = [row for row in rows if row.terms.strikes]
    by_contract: dict[tuple[Strikes, date], list[BlotterRow]] = {}
    for row in sorted(traded, key=lambda row: not (row.terms.maturity or row.terms.tenor)):
        strikes = row.terms.strikes
        assert strikes is not None
        is_bare = not (row.terms.maturity or row.terms.tenor)
        if is_bare and any(strikes == known for known, _ in by_contract):
            continue
        maturity = row.terms.maturity or _maturity(scenario, row, index)
        if maturity > start:
            by_contract.setdefault((strikes, maturity), []).append(row)
    if not by_contract:
        raise InputError(
            f"tranche: is missing, and by {end} no trade is in a tranche such as 0-3% that is "
            f"still running on {start}"
        )
    has_several = len({maturity for _, maturity in by_contract}) > 1
    tranches = []
    assumed = []
    for (strikes, maturity), own in sorted(by_contract.items(), key=lambda item: item[0][::-1]):
        table: dict[str, Any] = {"attach": strikes[0], "detach": strikes[1], "maturity": maturity}
        if has_several:
            table["name"] = dated_label(strikes, maturity)
        coupon = next((row.terms.coupon for row in own if row.terms.coupon is not None), None)
        if coupon is None:
            coupon = _usual_coupon(model, own[0], maturity, index, terms)
        if coupon is not None:
            table["coupon"] = coupon
        tranches.append(table)
        running = "its traded spread" if coupon is None else f"{1e4 * coupon:g} bp"
        if any(row.terms.maturity is None or row.terms.coupon is None for row in own):
            assumed.append(f"{strikes_label(strikes)} to {maturity} at {running}")
    if assumed:
        text = f"Took the trades to be in {listed(assumed)}; a Maturity and a Coupon settle it."
        notes.append(Note(Topic.ASSUMPTION, text))
    data = scenario.to_dict()
    data["tranche"] = tranches
    if model.start is None and start > dates[0]:
        data["model"]["start"] = start
        notes.append(Note(Topic.METHOD, f"The run starts on {start}, with the first trade."))
    completed = Document(data, scenario.folder, scenario.name)
    completed.notes = scenario.notes
    return completed


def _quotes_of(index: SeriesQuotes, strikes: Strikes | None) -> pl.DataFrame:
    assert strikes is not None
    if index.quotes.is_empty():
        return pl.DataFrame(schema={"maturity": pl.Date, "kind": pl.String})
    ends = zip(("attach", "detach"), strikes, strict=True)
    return index.quotes.filter((pl.col(name) - end).abs() < 1e-9 for name, end in ends)


def _maturity(scenario: Document, row: BlotterRow, index: SeriesQuotes) -> date:
    """Return the only maturity that is quoted, or else the one on the run on the row's date."""
    model = scenario.spec.model
    assert isinstance(model, HistoryKeys)
    quoted: list[date] = _quotes_of(index, row.terms.strikes)["maturity"].unique().to_list()
    if row.terms.tenor is None and len(quoted) == 1 and quoted[0] is not None:
        return quoted[0]
    conventions = replace(
        conventions_of(scenario.spec.market),
        origin=row.day,
        late_rolls=index.late_rolls,
        has_yearly_tranches=index.has_yearly_tranches,
    )
    tenor = row.terms.tenor or USUAL_TENOR
    return conventions.date_of(conventions.tranche_maturity(0.0, tenor, model.quotes is not None))


def _usual_coupon(
    model: HistoryKeys, row: BlotterRow, maturity: date, index: SeriesQuotes, terms: QuotedTerms
) -> float | None:
    """Return the quotes' coupon, or the family's. With neither, a trade runs at its spread."""
    coupon = terms.coupon(row.terms.strikes, maturity)
    kinds = set(_quotes_of(index, row.terms.strikes)["kind"])
    if coupon is None and model.quotes is not None and kinds & {"upfront", "price"}:
        coupon = model.quotes.upfront_coupon
    if coupon is None:
        coupon = terms.standard_coupon
    if coupon is None and row.cells["spread"] is None:
        raise InputError(f"{row.where}: nothing gives this tranche's coupon, so it needs a Coupon")
    return coupon
