"""This module shows how each row of a blotter is read."""

from dataclasses import replace
from typing import Any

import polars as pl

from backtest.contracts.identity import ContractId
from backtest.market.files.labels import read_label
from backtest.market.files.trades import Blotter

_SCHEMA = {
    "row": pl.String,
    "date": pl.Date,
    "contract": pl.String,
    "side": pl.String,
    "notional": pl.Float64,
    "currency": pl.String,
    "level": pl.String,
    "booked": pl.String,
}


def bookings(blotter: Blotter) -> pl.DataFrame:
    """Return a row for each of the blotter's, in the files' order, with what is made of it."""
    rows = [_booking(trade) for trade in blotter.trades.iter_rows(named=True)]
    rows += [{"row": source, "booked": f"no: {why}"} for source, why in blotter.left_out.items()]
    file = pl.col("row").str.extract(r"(.*), row \d+$")
    number = pl.col("row").str.extract(r"(\d+)$")
    table = pl.DataFrame(rows, schema=_SCHEMA).sort(file, number.cast(pl.Int64))
    if table.select(file.n_unique()).item() > 1:
        return table
    prefix = f"{table.select(file.first()).item()}, row "
    return table.with_columns(
        row=number, booked=pl.col("booked").str.replace(prefix, "row ", literal=True)
    )


def _booking(trade: dict[str, Any]) -> dict[str, Any]:
    strikes = None if trade["attach"] is None else (trade["attach"], trade["detach"])
    terms = ("family", "series", "tenor", "maturity", "version")
    stated = ContractId(strikes=strikes, **{term: trade[term] for term in terms})
    label = read_label(trade["contract"])
    booked = "yes" if label else "if the scenario has this name or label"
    label = label or ContractId(name=trade["contract"])
    if disputed := label.disagreements(stated):
        booked = f"no: its label and its columns disagree about the {disputed[0]}"
    own = label.completed_by(stated)
    words = (
        own.family,
        replace(own, maturity=None),
        own.version and f"v{own.version}",
        own.maturity,
    )
    return {
        "row": trade["source"],
        "date": trade["date"],
        "contract": " ".join(str(word) for word in words if word),
        "side": "buy protection" if trade["bought"] > 0 else "sell protection",
        "notional": abs(trade["bought"]),
        "currency": trade["currency"],
        "level": _level(trade),
        "booked": booked,
    }


def _level(trade: dict[str, Any]) -> str:
    parts = []
    if trade["upfront"] is not None:
        parts.append(f"{100 * trade['upfront']:g}% upfront")
    if trade["spread"] is not None:
        parts.append(f"{1e4 * trade['spread']:g} bp")
    if trade["cash"] is not None:
        way = {1: "paid", -1: "received", None: "in cash"}[trade["cash_sign"]]
        parts.append(f"{trade['cash']:,.2f} {way}")
    parts = parts or ["at the mark"]
    if trade["coupon"] is not None:
        parts.append(f"coupon {1e4 * trade['coupon']:g} bp")
    parts += [f"{term} {trade[term]:g}" for term in ("factor", "reference") if trade[term]]
    return ", ".join(parts)
