"""Which contract each index and tranche quote is for: its series and its maturity.

A tenor is only a label. A maturity in the file, or in the scenario, settles it. So does a series,
once one series is tied to its launch. Failing both, quotes with a tenor are taken to be on the run,
and tranche quotes with none to be of whatever is held.
"""

from collections.abc import Sequence
from datetime import date, timedelta
from typing import NamedTuple

import polars as pl

from backtest.errors import InputError
from backtest.market import families
from backtest.market.files.keys import QuotesKeys
from backtest.market.files.names import USUAL_TENOR
from backtest.notes import Note, Topic

_KEY = "model.quotes"
_LATEST_ROLL = timedelta(days=22)  # after its date, by when a series that has not come is overdue
_IS_OF_SPRING = pl.col("attach").is_not_null() & (pl.col("half_year") % 2 == 0)  # of a tranche


class SeriesQuotes(NamedTuple):
    """`quotes` gains the column `series_key`, a count of half years that stands for the series."""

    quotes: pl.DataFrame
    held_series: int | None = None
    is_held_throughout: bool = False
    late_rolls: tuple[tuple[date, date], ...] = ()  # as `Conventions` has them
    has_yearly_tranches: bool = False  # whether tranches of a tenor roll in the autumn alone
    is_on_the_run: bool = False  # whether the quotes name no series, and are taken as the newest's


def _series_offset(quotes: pl.DataFrame, held: Sequence[date], notes: list[Note]) -> int:
    """Return what to add to a series' number for its key, judged by the first date alone."""
    if (family := quotes["family"][0]) is not None:
        return families.series_offset(family)
    known = map(families.series_offset, (families.CDX, families.ITRAXX))
    first = quotes.filter(pl.col("date") == pl.col("date").min())
    newest = max(first["series"])
    on_the_run = families.usual_series_key(first["date"][0]) - newest
    for offset in (on_the_run, *known):
        maturities = {
            families.maturity_of(s + offset, t) for s, t in first.select("series", "tenor").rows()
        }
        if offset <= on_the_run and maturities.intersection(held):
            return offset
    notes.append(
        Note(
            Topic.ASSUMPTION,
            f"Took series {newest} to be on the run on {first['date'][0]}. If it is older, add a "
            f"Maturity column or set {_KEY}.maturity.",
        )
    )
    return on_the_run


def _warn_of_roll(
    days: Sequence[date], family: str | None, assumed: str, notes: list[Note]
) -> None:
    if families.on_the_run(days[-1], family) > families.on_the_run(days[0], family):
        notes.append(
            Note(
                Topic.ASSUMPTION,
                f"The quotes name no series, and the index rolls between {days[0]} and {days[-1]}. "
                f"They are taken to be {assumed}. "
                f'To settle it, set {_KEY}.series = "held" or "on-the-run".',
            )
        )


def identify(
    quotes: pl.DataFrame,
    keys: QuotesKeys,
    held: Sequence[date],
    days: Sequence[date],
    notes: list[Note],
) -> SeriesQuotes:
    """`held` has the tranches' dated maturities, and `days` the dates of the run."""
    family = quotes["family"][0]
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
            _warn_of_roll(days, family, "of the contracts held", notes)
        for key in keys.given("tranche_roll_lag", "tranche_rolls"):
            raise InputError(f"{_KEY}.{key} does not apply to the quotes of one contract")
        quotes = quotes.with_columns(series_key=pl.lit(0, pl.Int64))
        return SeriesQuotes(quotes, None, True, _late_rolls(days, family, {}))

    if quotes["tenor"].has_nulls() and not (has_maturities or keys.maturity):
        notes.append(
            Note(Topic.ASSUMPTION, f"Some quotes name no tenor, so took 5 years; see {_KEY}.tenor.")
        )
    quotes = quotes.with_columns(pl.col("tenor").fill_null(USUAL_TENOR))
    rows = quotes.select("date", "series", "tenor", "maturity").rows()
    offset = 0
    if has_series and not has_maturities:
        if keys.maturity is None:
            offset = _series_offset(quotes, held, notes)
        else:
            first = quotes.filter(pl.col("date") == pl.col("date").min())
            offset = families.series_key_of(keys.maturity, rows[0][2]) - (
                chosen or max(first["series"])
            )

    def series_key(day: date, series: int | None, tenor: float, maturity: date | None) -> int:
        if series is not None:
            return series + offset
        if maturity := maturity or keys.maturity:
            return families.series_key_of(maturity, tenor)
        return families.on_the_run(days[0] if keys.series == "held" else day, family)

    series_keys = [series_key(*row) for row in rows]
    stated = None if quotes["series"].n_unique() > 1 else keys.maturity
    maturities = [
        row[3] or stated or families.maturity_of(count, row[2])
        for row, count in zip(rows, series_keys, strict=True)
    ]
    if not (has_series or has_maturities or keys.given("series", "maturity")):
        _warn_of_roll(days, family, "on the run", notes)
    quotes = quotes.with_columns(series_key=pl.Series(series_keys), maturity=pl.Series(maturities))
    # A file with both series and maturities may number its series from anywhere.
    by_maturity = [
        families.series_key_of(end, row[2]) for end, row in zip(maturities, rows, strict=True)
    ]
    quotes = quotes.with_columns(half_year=pl.Series(by_maturity))
    index = quotes.filter(pl.col("attach").is_null())
    first_quoted = dict(index.group_by("half_year").agg(pl.col("date").min()).rows())
    late_rolls = _late_rolls(days, family, first_quoted if has_series or has_maturities else {})
    is_on_the_run = not (has_series or has_maturities or keys.maturity or keys.series == "held")
    is_yearly = _is_yearly(quotes, keys, is_on_the_run, held, days)
    if is_yearly:
        quotes = _with_yearly_tranches(quotes, keys, notes)
    quotes = _with_tranche_rolls(quotes, keys, days, notes, is_yearly)
    held_series = None if chosen is None else chosen + offset
    # Trade reports name their maturities, and have hardly a tranche of a spring series.
    is_yearly |= quotes["is_inferred"].any() and days[0] >= families.YEARLY_TRANCHES_FROM
    return SeriesQuotes(quotes, held_series, False, late_rolls, is_yearly, is_on_the_run)


def _is_yearly(
    quotes: pl.DataFrame,
    keys: QuotesKeys,
    is_on_the_run: bool,
    held: Sequence[date],
    days: Sequence[date],
) -> bool:
    """Return whether tranches that name only a tenor are taken to roll in the autumn alone.

    Whoever holds a tranche of a recent spring series has tranches that roll in the spring too.
    """
    applies = is_on_the_run and quotes["attach"].count() > 0
    if keys.tranche_rolls is None:
        is_recent = pl.col("date") >= families.YEARLY_TRANCHES_FROM
        holds_spring = any(quotes.filter(_IS_OF_SPRING, is_recent)["maturity"].is_in(list(held)))
        return applies and days[-1] >= families.YEARLY_TRANCHES_FROM and not holds_spring
    if not applies:
        raise InputError(f"{_KEY}.tranche_rolls applies only to tranches that name just a tenor")
    return keys.tranche_rolls == "yearly"


def _moved_back(quotes: pl.DataFrame, half_years: pl.Expr) -> pl.DataFrame:
    """Give each quote to the series that is so many `half_years` older."""
    step = half_years.cast(pl.Int64)
    return quotes.with_columns(
        pl.col("series_key", "series", "half_year") - step,
        maturity=pl.col("maturity").dt.offset_by(pl.format("-{}mo", 6 * step)),
    )


def _with_yearly_tranches(
    quotes: pl.DataFrame, keys: QuotesKeys, notes: list[Note]
) -> pl.DataFrame:
    """Give the tranche quotes of a spring series to that of the autumn before."""
    is_of_spring = _IS_OF_SPRING
    if keys.tranche_rolls is None:
        is_of_spring &= pl.col("date") >= families.YEARLY_TRANCHES_FROM
        if quotes.select(is_of_spring.any()).item():
            text = (
                "Took the tranches to roll in the autumn alone, as they have since 2015, and so to "
                f"mature in December. If yours roll in March too, set {_KEY}.tranche_rolls = "
                '"half-yearly".'
            )
            notes.append(Note(Topic.ASSUMPTION, text))
    return _moved_back(quotes, is_of_spring)


def _late_rolls(
    days: Sequence[date], family: str | None, first_quoted: dict[int, date]
) -> tuple[tuple[date, date], ...]:
    """Return the date on which each late roll was due, and the date on which it came.

    The data tell, where they name their series and have the one before; else the calendar does.
    """
    rolls = []
    for series_key in range(
        families.usual_series_key(days[0]), families.usual_series_key(days[-1]) + 1
    ):
        due = families.usual_roll(series_key)
        came = families.roll_date(series_key, family)
        if series_key - 1 in first_quoted or first_quoted.get(series_key, came) < came:
            came = min(first_quoted.get(series_key, date.max), due + _LATEST_ROLL)
        if came > due:
            rolls.append((due, came))
    return tuple(rolls)


def _with_tranche_rolls(
    quotes: pl.DataFrame, keys: QuotesKeys, days: Sequence[date], notes: list[Note], is_yearly: bool
) -> pl.DataFrame:
    """Tranches may roll after their index, and be filed meanwhile under its new series."""
    is_tranche = pl.col("attach").is_not_null()
    family = quotes["family"][0]
    if keys.tranche_roll_lag is None:
        firsts = quotes.group_by("series_key", is_tranche).agg(pl.col("date").min())
        together = firsts.filter(pl.struct("series_key", "date").is_duplicated())["date"]
        rolled = together.filter(together.is_between(days[0], days[-1], "right")).unique().sort()
        if len(rolled) and not quotes["is_inferred"].any():
            notes.append(
                Note(
                    Topic.ASSUMPTION,
                    f"Took the tranches to roll with the index, first on {rolled[0]}. They often "
                    "roll about a week later, and that roll would show as P&L; set "
                    f"{_KEY}.tranche_roll_lag to the days between, or to 0.",
                )
            )
        return quotes
    if not quotes["attach"].count():
        raise InputError(f"{_KEY}.tranche_roll_lag does not apply: no tranche is quoted")
    lag = timedelta(days=keys.tranche_roll_lag)
    rolls = pl.Series([families.roll_date(count, family) + lag for count in quotes["half_year"]])
    is_early = is_tranche & (pl.col("date") < rolls) & bool(lag)
    since = date.min if keys.tranche_rolls else families.YEARLY_TRANCHES_FROM + timedelta(days=90)
    half_years = pl.when(is_yearly & (pl.col("date") >= since)).then(2).otherwise(1)
    return _moved_back(quotes, is_early * half_years)
