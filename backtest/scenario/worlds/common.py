"""What the builder of each world is given, and what it gives back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from backtest.contracts.instruments import Tranche
from backtest.contracts.pool import CreditStates, Pool
from backtest.contracts.rates import DiscountCurve
from backtest.contracts.schedule import Conventions
from backtest.errors import InputError
from backtest.market.data import MarketData
from backtest.market.files.rates import read_rates
from backtest.market.files.table import open_tables
from backtest.market.quote import Quote
from backtest.market.rate_history import zero_curve
from backtest.models.quote_errors import model_quotes, relative_errors
from backtest.models.world import World
from backtest.notes import Note, Topic
from backtest.pricing.estimates import Estimate
from backtest.pricing.legs import Legs
from backtest.scenario import schema
from backtest.scenario.document import Document
from backtest.scenario.names import Names
from backtest.scenario.portfolios import build_names

_POOR_FIT = 0.05


@dataclass(frozen=True, eq=False)
class Context:
    spec: schema.Spec
    conventions: Conventions
    names: Names
    tranches: tuple[Tranche, ...]  # a coupon left to the model is still zero
    notes: list[Note]
    folder: Path  # in which the scenario's paths start

    def completed(self, scenario: Document) -> Document:
        """Return the scenario with whatever its files have added to it."""
        return scenario

    @property
    def horizon(self) -> float:
        return max(tranche.maturity for tranche in self.tranches)

    @property
    def quotes(self) -> list[Quote | None]:
        """Return each tranche's quote, as the scenario gives it."""
        quotes: list[Quote | None] = []
        for tranche, keys in zip(self.tranches, self.spec.tranche, strict=True):
            left = outstanding(tranche, self.names.pool)
            if keys.upfront is not None:
                quotes.append(Quote(tranche, "upfront", keys.upfront, left))
            elif keys.spread is not None:
                quotes.append(Quote(tranche, "spread", keys.spread, left))
            else:
                quotes.append(None)
        return quotes

    @property
    def index_quotes(self) -> list[Quote | None]:
        """Return `quotes` with None for the bespokes', to which no model is fitted."""
        return [None if quote and quote.contract.portfolio else quote for quote in self.quotes]

    def targets(self) -> list[Quote]:
        if not (quoted := [quote for quote in self.index_quotes if quote]):
            on_what = " of the pool" * bool(self.spec.portfolio)
            raise InputError(
                f"calibration needs a tranche{on_what} with a quoted upfront or spread"
            )
        return quoted

    @property
    def pricing_rng(self) -> np.random.Generator:
        return np.random.default_rng([self.spec.simulation.seed, 1])


Columns = dict[str, list[float | None]]


class Windows(NamedTuple):
    """Stretches of one record, in each of which the tranches are entered anew."""

    each: list[tuple[World, tuple[Tranche, ...]]]
    fresh_share: float  # of a window that the one before does not overlap


@dataclass(frozen=True, eq=False)
class CalibratedWorld:
    world: World
    fitted: dict[str, Any] = field(default_factory=dict)  # keys of [model]; None removes one
    tables: dict[str, pl.DataFrame] = field(default_factory=dict)
    price: Estimate | Legs | None = None  # today's, where another method than the marks' was chosen
    price_columns: Callable[[Sequence[Tranche], Legs], Columns] | None = None  # a value per tranche
    windows: Callable[[], Windows] | None = None
    days: Sequence[date] = ()  # of a recorded world
    span: tuple[date, date] = (date.min, date.max)  # of its data, whatever the start and the end


def conventions_of(market: schema.MarketKeys) -> Conventions:
    curve = DiscountCurve.flat(market.rate)
    if market.zero_rates is not None:
        curve = DiscountCurve.from_zero_rates(*zip(*market.zero_rates, strict=True))
    return Conventions(curve, continuous=market.premium == "continuous")


def open_rates(scenario: Document, notes: list[Note]) -> MarketData | None:
    keys = scenario.spec.market
    if keys.file is None:
        return None
    paths = scenario.paths(keys.file)
    return read_rates(
        [table for path in paths for table in open_tables(path, keys, "market", notes)]
    )


def _todays_curve(rates: MarketData, day: date | None) -> DiscountCurve:
    span = f"{len(rates.dates)} date(s), from {rates.dates[0]} to {rates.dates[-1]}"
    if day is None and len(rates.dates) > 1:
        raise InputError(f"market.file holds {span}; choose one with market.date")
    todays = rates.quotes.filter(date=day or rates.dates[0])
    if todays.is_empty():
        raise InputError(f"market.file has no rates on {day or rates.dates[0]}; it holds {span}")
    return zero_curve(todays)


def todays_context(scenario: Document) -> Context:
    """Return the context of a world that starts from one day's quotes and counts time in years."""
    spec = scenario.spec
    notes = list(scenario.notes)
    conventions = conventions_of(spec.market)
    if (rates := open_rates(scenario, notes)) is not None:
        curve = _todays_curve(rates, spec.market.date or spec.pool.date)
        conventions = replace(conventions, curve=curve)
    tranches = tuple(terms(keys, float(keys.maturity)) for keys in spec.tranche)  # type: ignore[arg-type]
    names = build_names(scenario, conventions, max(tranche.maturity for tranche in tranches), notes)
    for number, tranche in enumerate(tranches, 1):
        if outstanding(tranche, names.pool) == 0:
            table = "portfolio" if tranche.portfolio else "pool"
            raise InputError(
                f"tranche[{number}]: {table}.defaulted leaves nothing of {tranche.label}"
            )
    return Context(spec, conventions, names, tranches, notes, scenario.folder)


def outstanding(tranche: Tranche, pool: Pool) -> float:
    """What a seasoned pool has left of a tranche."""
    pool = pool.of(tranche.portfolio)
    if pool.past_loss == pool.past_recovered == 0:
        return 1.0
    credit = CreditStates.intact(pool)
    return tranche.outstanding(credit.loss, credit.recovered).item()


def terms(spec: schema.TrancheKeys, maturity: float) -> Tranche:
    coupon = (spec.spread or 0.0) if spec.coupon is None else spec.coupon
    ends = (spec.attach, spec.detach, maturity)
    names = (spec.name or "", spec.portfolio or "")
    return Tranche(*ends, coupon, spec.side, spec.notional, spec.funded, *names)


def struck(
    specs: Sequence[schema.TrancheKeys], tranches: Sequence[Tranche], legs: Legs
) -> tuple[Tranche, ...]:
    """The tranches, with the par spread as the coupon of each that was left without."""
    return tuple(
        tranche if spec.given("coupon", "spread") or spec.funded else replace(tranche, coupon=par)
        for spec, tranche, par in zip(specs, tranches, legs.par_spread[:, 0].tolist(), strict=True)
    )


def fit_table(
    targets: Sequence[Quote], world: World, notes: list[Note], advice: str = ""
) -> pl.DataFrame:
    legs = world.opening_legs([target.contract for target in targets])
    table = pl.DataFrame(
        {
            "instrument": [target.contract.label for target in targets],
            "quote": [target.convention for target in targets],
            "market": [target.level for target in targets],
            "model": model_quotes(targets, legs),
            "relative_error": relative_errors(targets, legs),
        }
    )
    if len(poor := table.filter(pl.col("relative_error").abs() > _POOR_FIT)):
        misses = ", ".join(f"{row[0]} by {row[-1]:+.1%}" for row in poor.iter_rows())
        text = f"The model cannot reach every quote: its best fit misses {misses}. {advice}"
        notes.append(Note(Topic.FIT, text.strip()))
    return table
