"""The morning sheet as one page that needs no other file, no script and no network."""

from typing import NamedTuple

import polars as pl

from backtest.notes import bearing_on_answer, merged, on_reading
from backtest.reports.morning import columns
from backtest.reports.morning.contents import Contents, causes
from backtest.reports.pages.html import template

PAGE = "morning.html"

_GAIN, _LOSS = "0, 114, 178", "213, 94, 0"  # red, green and blue
_DEEPEST = 0.45  # the opacity behind the ladder's largest amount
_CAPTIONS = {
    "positions": "A mark is the clean upfront per unit outstanding. A level is as quoted.",
    "risk": "CS01 is per basis point of each contract's own index, and correlation 01 per point. "
    "Jump to default is the worst name's, and theta is a day's.",
    "pnl": "The change in value plus the cash paid or received, by cause. Funding is apart.",
    "trades": "The trades to do. A side is that of the protection.",
    "limits": "A limit is the largest absolute amount allowed.",
    "ladder": "The P&L if all spreads are multiplied, and all correlations shifted, at once.",
    "strikes": "The gain per point of the base correlation at each strike.",
}


class _Cell(NamedTuple):
    text: str
    colour: str


class _Ladder(NamedTuple):
    """A row for each shift of correlation, and a column for each factor on spreads."""

    factors: list[str]
    rows: list[tuple[str, list[_Cell]]]


def _ladder(table: pl.DataFrame) -> _Ladder:
    moves = table.filter(pl.col("stress").is_null())
    pnl = {
        (shift, factor): gain
        for shift, factor, gain in moves.select("correlation_shift", "spread_factor", "pnl").rows()
        if gain is not None
    }
    largest = max(map(abs, pnl.values()), default=0) or 1
    factors = moves["spread_factor"].unique().sort().to_list()

    def cell(gain: float | None) -> _Cell:
        if gain is None:
            return _Cell("", "none")
        opacity = _DEEPEST * abs(gain) / largest
        colour = f"rgba({_GAIN if gain > 0 else _LOSS}, {opacity:.2f})"
        return _Cell(columns.money_style(largest).text(gain), colour)

    def label(column: str, value: float) -> str:
        return columns.text(column, {column: value})

    return _Ladder(
        [label("spread_factor", factor) for factor in factors],
        [
            (label("correlation_shift", shift), [cell(pnl.get((shift, each))) for each in factors])
            for shift in moves["correlation_shift"].unique().sort()
        ],
    )


def _key_figures(contents: Contents) -> list[tuple[str, str]]:
    """Return the name and the text of each period's P&L, and of the total risks."""
    periods = {"day": "P&L, day", "month": "P&L, month", "all": "P&L, since the start"}
    figures = [
        (periods[row["period"]], columns.text("pnl", row))
        for row in contents.tables["pnl"].iter_rows(named=True)
        if row["period"] in periods
    ]
    for total in contents.tables["risk"].tail(1).iter_rows(named=True):
        figures += [
            (columns.heading(risk), columns.text(risk, total))
            for risk in ("cs01", "jump_to_default", "correlation_01")
        ]
    return figures


def render(contents: Contents) -> bytes:
    """Return the page, in which all text is escaped."""
    tables = dict(contents.tables)
    ladder = _ladder(tables["ladder"])
    tables["ladder"] = tables["ladder"].drop_nulls("stress").select("stress", "pnl")
    tables["pnl"] = causes(tables["pnl"])
    page = template(PAGE).render(
        contents=contents,
        figures=_key_figures(contents),
        grids={name: columns.grid(tables[name]) for name in contents.names},
        captions=_CAPTIONS,
        ladder=ladder,
        warnings=merged(bearing_on_answer(contents.notes)),
        on_reading=on_reading(contents.notes),
    )
    return page.encode(errors="replace")
