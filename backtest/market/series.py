"""Which contract each index and tranche quote is for: its series and its maturity.

A tenor is only a label. A maturity in the file, or in the scenario, settles it. So does a series,
once one series is tied to its launch. Failing both, quotes with a tenor are taken to be on the run,
and tranche quotes with none to be of whatever is held.
"""

from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

import polars as pl

from backtest.contracts import calendar
from backtest.errors import InputError
from backtest.market.files.keys import QuotesKeys
from backtest.market.files.names import USUAL_TENOR

_KEY = "model.quotes"
_SEPTEMBER_2007 = date(2007, 9, 20)
_SERIES_OF_SEPTEMBER_2007 = {"cdx": 9, "itraxx": 8}


class Identified(NamedTuple):
    """`quotes` gains the column `launch`, a count of half years that stands for the series."""

    quotes: pl.DataFrame
    held_series: int | None = None
    is_held_throughout: bool = False


def _count(day: date) -> int:
    """Of the series that is on the run on `day`."""
    roll = calendar.index_roll(day)
    return 2 * roll.year + (roll.month == 9)


def _maturity(launch: int, tenor: float) -> date:
    return calendar.maturity_from(date(launch // 2, 9 if launch % 2 else 3, 20), tenor)


def _launch(maturity: date, tenor: float) -> int:
    months = 12 * maturity.year + maturity.month - 3 * max(round(4 * tenor), 1) - 3
    return (months - 3) // 6


def _series_offset(quotes: pl.DataFrame, held: Sequence[date], notes: list[str]) -> int:
    """What to add to a series' number for its launch, judged by the first date alone."""
    known = {
        name: _count(_SEPTEMBER_2007) - number for name, number in _SERIES_OF_SEPTEMBER_2007.items()
    }
    if len(named := quotes["family"].drop_nulls()):
        return known[named[0]]
    first = quotes.filter(pl.col("date") == pl.col("date").min())
    newest = max(first["series"])
    on_the_run = _count(first["date"][0]) - newest
    for offset in (on_the_run, *known.values()):
        maturities = {_maturity(s + offset, t) for s, t in first.select("series", "tenor").rows()}
        if offset <= on_the_run and maturities.intersection(held):
            return offset
    notes.append(
        f"Took series {newest} to be on the run on {first['date'][0]}. If it is older, add a "
        f"Maturity column or set {_KEY}.maturity."
    )
    return on_the_run


def _warn_of_roll(days: Sequence[date], assumed: str, notes: list[str]) -> None:
    if _count(days[-1]) > _count(days[0]):
        notes.append(
            f"The quotes name no series, and the index rolls between {days[0]} and {days[-1]}. "
            f"They are taken to be {assumed}. "
            f'To settle it, set {_KEY}.series = "held" or "on-the-run".'
        )


def identify(
    quotes: pl.DataFrame,
    keys: QuotesKeys,
    held: Sequence[date],
    days: Sequence[date],
    notes: list[str],
) -> Identified:
    """`held` has the tranches' dated maturities, and `days` the dates of the run."""
    has_series = quotes["series"].count() > 0
    has_maturities = quotes["maturity"].count() > 0
    if isinstance(keys.series, str) and (has_series or has_maturities or keys.maturity):
        raise InputError(
            f"{_KEY}.series = {keys.series!r} does not apply where contracts are named"
        )
    if keys.maturity is not None and (has_maturities or quotes["tenor"].n_unique() > 1):
        raise InputError(
            f"{_KEY}.maturity needs quotes of one tenor, with no maturities of their own"
        )
    chosen = keys.series if isinstance(keys.series, int) else None
    if chosen is not None and has_series and chosen not in quotes["series"]:
        raise InputError(f"{_KEY}.series: the file has no series {chosen}")
    if chosen is not None and not has_series:
        quotes = quotes.with_columns(series=pl.lit(chosen, pl.Int64))
        has_series = True
    for name in ("series", "maturity"):
        if quotes[name].drop_nulls().n_unique() > 1 and quotes[name].has_nulls():
            raise InputError(f"{_KEY}.file: some quotes name their {name}, and others do not")
    quotes = quotes.with_columns(pl.col("series", "maturity").fill_null(strategy="max"))

    is_one_contract = quotes["tenor"].count() == 0 and quotes["series"].n_unique() == 1
    is_one_contract &= not (has_maturities or keys.maturity)
    is_held = (
        keys.series == "held"
        or has_series
        or (keys.series is None and quotes["attach"].count() > 0)
    )
    if is_one_contract and is_held:
        if keys.series is None and not has_series:
            _warn_of_roll(days, "of the contracts held", notes)
        return Identified(quotes.with_columns(launch=pl.lit(0, pl.Int64)), None, True)

    if quotes["tenor"].has_nulls() and not (has_maturities or keys.maturity):
        notes.append(f"Some quotes name no tenor, so took 5 years; see {_KEY}.tenor.")
    quotes = quotes.with_columns(pl.col("tenor").fill_null(USUAL_TENOR))
    rows = quotes.select("date", "series", "tenor", "maturity").rows()
    offset = 0
    if has_series and not has_maturities:
        if keys.maturity is None:
            offset = _series_offset(quotes, held, notes)
        else:
            first = quotes.filter(pl.col("date") == pl.col("date").min())
            offset = _launch(keys.maturity, rows[0][2]) - (chosen or max(first["series"]))

    def launch(day: date, series: int | None, tenor: float, maturity: date | None) -> int:
        if series is not None:
            return series + offset
        if maturity := maturity or keys.maturity:
            return _launch(maturity, tenor)
        return _count(days[0] if keys.series == "held" else day)

    launches = [launch(*row) for row in rows]
    stated = None if quotes["series"].n_unique() > 1 else keys.maturity
    maturities = [
        row[3] or stated or _maturity(count, row[2])
        for row, count in zip(rows, launches, strict=True)
    ]
    if not (has_series or has_maturities or keys.given("series", "maturity")):
        _warn_of_roll(days, "on the run", notes)
    quotes = quotes.with_columns(launch=pl.Series(launches), maturity=pl.Series(maturities))
    return Identified(quotes, None if chosen is None else chosen + offset)
