"""What was quoted on each date, series by series."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from backtest.arrays import Array
from backtest.caching import cached_property
from backtest.contracts.pool import Pool
from backtest.contracts.schedule import SAME_TIME, Conventions
from backtest.market.quote import Quote
from backtest.market.timeline import Assumptions
from backtest.pricing.curves import Curves


class Pillar(NamedTuple):
    """One maturity of an index's curve: its quote, and the spread that this stands for."""

    quote: Quote
    tenor: float  # what it goes by
    spread: float
    is_par: bool  # whether that is a par spread, and does not stand for an upfront
    half_spread: float  # as a spread; NaN if there is none
    own_curve: Curves | None = None  # a flat one, where no curve through all maturities meets it

    @property
    def maturity(self) -> float:
        return self.quote.contract.maturity


Ladder = Sequence[Quote]
"""The tranches of one series and maturity."""


@dataclass(eq=False)
class SeriesDay:
    """One series on one date."""

    index: Sequence[Pillar] = ()
    curve: Curves | None = None  # through the index's quotes
    ladders: dict[float | None, Ladder] = field(default_factory=dict)  # by maturity; None for any


@dataclass(frozen=True, eq=False)
class Day:
    """One date's market. Series go by a number that rises from each to the next."""

    names: Curves | None  # where the pool has quotes of its own
    name_half_spreads: Array | None  # (names, tenors)
    series: Mapping[int, SeriesDay]
    assumptions: Assumptions


@dataclass(frozen=True, eq=False)
class Record:
    times: Array
    days: Sequence[Day]
    default_times: Array  # (names,): inf for a survivor
    realised: Pool  # with the recoveries that were paid
    name_tenors: tuple[float, ...]
    held_series: int | None  # if the scenario says which
    conventions: Conventions  # whose curve is the money account, by which gains are discounted
    series_by_maturity: Mapping[float, int]  # of the maturities that are quoted
    is_held_throughout: bool  # whether the index's quotes are taken to be of whatever is held

    @cached_property
    def has_tranches(self) -> bool:
        return any(series.ladders for day in self.days for series in day.series.values())

    def series_of(self, maturity: float) -> int | None:
        """Return the series whose contracts have this maturity, if any is ever quoted."""
        known = self.series_by_maturity.items()
        return next((series for end, series in known if abs(end - maturity) < SAME_TIME), None)

    def launch_row(self, series: int | None) -> int:
        """Return the row on which a series comes, or zero if it is no newer than the first's."""
        if series is None or series <= max(self.days[0].series, default=series):
            return 0
        return next((row for row, day in enumerate(self.days) if series in day.series), 0)
