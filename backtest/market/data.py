"""Dated quotes, as every reader gives them. A snapshot is a history of one date."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from itertools import compress
from typing import Any, Self

import numpy as np
import polars as pl

from backtest.arrays import Array, Bools
from backtest.caching import cached_property
from backtest.contracts.identity import ContractId

CONTRACT = {
    "series": pl.Int64,
    "family": pl.String,
    "version": pl.Int64,
    "tenor": pl.Float64,
    "maturity": pl.Date,
    "attach": pl.Float64,  # null for the index and for single names, as is the next
    "detach": pl.Float64,
}
"""The columns that say which contract a quote is for; null where the file does not say."""

COLUMNS = {
    "date": pl.Date,  # null if the file has none
    "name": pl.String,  # null for the index and its tranches
    **CONTRACT,
    "kind": pl.String,  # a `Convention`, or one of `TRAITS`
    "level": pl.Float64,  # a price is held as its upfront
    "half": pl.Float64,  # of the bid-ask spread
    "coupon": pl.Float64,
    "usual_coupon": pl.Float64,  # to assume, where even the form of a quote had to be inferred
    "reference": pl.Float64,  # the index spread at which it was struck
    "reference_is_price": pl.Boolean,  # in which case it is held as its upfront
    "factor": pl.Float64,  # the share of the index that its version has left
    "is_inferred": pl.Boolean,  # whether its strikes were told from its price
    # A reported payment is per unit of initial notional, and was made clean with these two.
    "accrued": pl.Float64,  # the accrued coupon, per unit outstanding
    "outstanding": pl.Float64,  # what was taken to be left of the tranche, at the usual recovery
    "source": pl.String,  # the file and the row
}

TRAITS = ("recovery", "coupon", "notional", "loading")
"""What a file may say of a name on a date, beside its quotes."""


def identity_in(row: Mapping[str, Any]) -> ContractId:
    """Return the contract that a row of quotes is for. The row needs the `CONTRACT` columns."""
    strikes = None if row["attach"] is None else (row["attach"], row["detach"])
    terms = {term: row[term] for term in ("family", "series", "version", "tenor", "maturity")}
    return ContractId(strikes=strikes, coupon=row.get("coupon"), name=row.get("name"), **terms)


@dataclass(frozen=True, eq=False)
class MarketData:
    """`quotes` has the `COLUMNS`. Names and dates are listed even where they have no quote.

    Single names can also be had as arrays (dates, names, tenors), with NaN where there is no quote.
    An undated file has one row in those.
    """

    layout: str
    quotes: pl.DataFrame
    names: tuple[str, ...] = ()
    dates: tuple[date, ...] = ()
    tenors: tuple[float, ...] = ()

    @classmethod
    def of(cls, layout: str, quotes: pl.DataFrame, names: Sequence[str] = ()) -> Self:
        """Build it from a frame with some of the `COLUMNS`.

        A level that is NaN stands for a blank cell.
        """
        whole = quotes.select(
            pl.col(name).cast(kind) if name in quotes.columns else pl.lit(None, kind).alias(name)
            for name, kind in COLUMNS.items()
        )
        dates = whole["date"].drop_nulls().unique().sort()
        given = whole.filter(pl.col("level").is_not_nan())
        of_names = given.filter(pl.col("name").is_not_null(), ~pl.col("kind").is_in(TRAITS))
        tenors = of_names["tenor"].unique().sort()
        return cls(layout, given, tuple(names), tuple(dates), tuple(tenors))

    def only(self, kept: Bools) -> Self:
        """Some of its names."""
        if kept.all():
            return self
        names = tuple(compress(self.names, kept))
        return replace(self, names=names, quotes=self.quotes.filter(pl.col("name").is_in(names)))

    def on(self, row: int) -> Self:
        """One of its dates."""
        if not self.dates:
            return self
        day = self.dates[row]
        return replace(self, dates=(day,), quotes=self.quotes.filter(date=day))

    @cached_property
    def levels(self) -> Array:
        return self._by_tenor(pl.col("level"))

    @cached_property
    def is_upfront(self) -> Bools:
        """Flag the quotes that are upfronts; the others are spreads."""
        return self._by_tenor(pl.col("kind") == "upfront") == 1

    @cached_property
    def half_spreads(self) -> Array:
        """Return the half spreads, in the same terms as the level."""
        return self._by_tenor(pl.col("half"))

    @cached_property
    def traits(self) -> dict[str, Array]:
        """Those of `TRAITS` that are given: (dates, names)."""
        by_trait = {}
        for trait in TRAITS:
            if len(rows := self.quotes.filter(kind=trait)):
                values = np.full((max(len(self.dates), 1), len(self.names)), np.nan)
                values[self._places(rows)] = rows["level"].to_numpy()
                by_trait[trait] = values
        return by_trait

    def _by_tenor(self, value: pl.Expr) -> Array:
        rows = self.quotes.filter(~pl.col("kind").is_in(TRAITS))
        pillar = np.searchsorted(self.tenors, rows["tenor"].to_numpy())
        values = np.full((max(len(self.dates), 1), len(self.names), len(self.tenors)), np.nan)
        values[*self._places(rows), pillar] = rows.select(value).to_series().to_numpy()
        return values

    def _places(self, rows: pl.DataFrame) -> tuple[np.ndarray | int, np.ndarray]:
        """Return the indices of each row's date and name."""
        name = rows["name"].cast(pl.Enum(self.names)).to_physical().to_numpy()
        if not self.dates:
            return 0, name
        return np.searchsorted(pl.Series(self.dates).to_numpy(), rows["date"].to_numpy()), name
