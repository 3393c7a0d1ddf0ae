"""`price`: the values on one date."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np
import polars as pl

from backtest.contracts.book import Book
from backtest.contracts.instruments import Cds, Contracts, Tranche
from backtest.engine.step.by_contract import reference_of
from backtest.models.history.marks import market_quotes
from backtest.models.history.world import HistoryWorld
from backtest.models.world import World
from backtest.pricing.estimates import Estimate
from backtest.pricing.legs import Legs
from backtest.pricing.upfronts import settlement_upfront
from backtest.scenario.setup import Setup
from backtest.scenario.worlds.common import Columns, struck
from backtest.workflows.today.bespokes import MAPPED, mapped_strikes

Row = dict[str, Any]

_QUOTES = ("par_spread", "upfront", "price")
_AS_QUOTED = {"quoted_as": pl.String, "market_quote": pl.Float64, "quoted_coupon": pl.Float64}


def prices(setup: Setup, asked: date | str | None = None) -> pl.DataFrame:
    """A row for each tranche, then for each book, then for the index."""
    context = setup.context
    with setup.scenario.errors_prefixed():
        today = setup.desk.on(asked)
    world = today.world
    chosen = setup.built.price
    legs = chosen.legs if isinstance(chosen, Estimate) else chosen
    every = today.tranches if legs is None else struck(setup.spec.tranche, context.tranches, legs)
    legs = world.opening_legs(every) if legs is None else legs
    by_tranche = [
        legs.rows(slice(tranche_index, tranche_index + 1)) for tranche_index in range(len(every))
    ]
    lone = [book.holdings[0].tranche for book in today.books if book.is_lone]
    tranches = [every[tranche_index] for tranche_index in lone]
    rows = [
        _quote(world, every[tranche_index], by_tranche[tranche_index]) for tranche_index in lone
    ]

    extra: Columns = {}
    if setup.built.price_columns is not None:
        extra |= setup.built.price_columns(tranches, legs)
    if isinstance(chosen, Estimate):
        error = chosen.upfront_error(np.array([tranche.coupon for tranche in tranches]))
        for name, errors in zip(_QUOTES, (chosen.spread_error, error, error), strict=True):
            pairs = zip(errors.tolist(), rows, strict=True)
            extra[f"{name}_se"] = [se if name in row and se >= 0 else None for se, row in pairs]
    for name, values in extra.items():
        for row, value in zip(rows, values, strict=True):
            row[name] = value
    mapped = mapped_strikes(world, tranches, setup.notes)
    for tranche_index, columns in mapped.items():
        rows[tranche_index] |= columns

    rows += [
        _book_quote(world, book, every, by_tranche) for book in today.books if not book.is_lone
    ]
    index = Cds("index", max(every[tranche_index].maturity for tranche_index in today.held))
    index = replace(index, coupon=float(setup.desk.world.cds_coupons([index])[0]))
    rows.append(_quote(world, index, world.value(Contracts(cds=(index,)), world.today()).legs))
    numbers = dict.fromkeys([*_QUOTES, *extra, "coupon", *MAPPED * bool(mapped)], pl.Float64)
    schema = {"instrument": pl.String, **numbers}
    if world.pool.portfolios:
        schema["portfolio"] = pl.String
        for row, tranche in zip(rows, tranches, strict=False):
            row["portfolio"] = tranche.portfolio or None
    quotes = [*context.quotes, None]
    if history := world.can(HistoryWorld):
        quotes = market_quotes(history, tranches, index.maturity)
    for row, quote in zip([*rows[: len(tranches)], rows[-1]], quotes, strict=True):
        if quote is not None:
            coupon = quote.contract.coupon if quote.is_upfront else None
            row.update(zip(_AS_QUOTED, (quote.convention, quote.value, coupon), strict=True))
            schema |= _AS_QUOTED
    table = pl.DataFrame(rows, schema=schema)
    return table if today.date is None else table.with_columns(date=today.date)


def _upfront(world: World, contract: Tranche | Cds, legs: Legs) -> float:
    today = world.today()
    conventions = world.assumptions(today).conventions
    return settlement_upfront(
        conventions, contract.maturity, legs, contract.coupon, today.time
    ).item()


def _quote(world: World, contract: Tranche | Cds, legs: Legs) -> Row:
    """A funded tranche has a price, and anything else a spread and an upfront."""
    row = {"instrument": reference_of(contract, world.pool.names), "coupon": contract.coupon}
    if isinstance(contract, Tranche) and contract.funded:
        left = 1 - contract.loss(
            world.today().of(contract.portfolio).borne_by(contract.maturity).loss
        )
        discount = world.conventions.curve.discount
        repaid = discount(contract.maturity) / discount(world.today().time) * left
        return row | {"price": (repaid - legs.protection).item()}
    return row | {"par_spread": legs.par_spread.item(), "upfront": _upfront(world, contract, legs)}


def _book_quote(world: World, book: Book, tranches: Sequence[Tranche], legs: Sequence[Legs]) -> Row:
    """The net upfront and the net running coupon that its holder receives."""
    return {
        "instrument": book.name,
        "upfront": sum(
            sold * _upfront(world, tranches[at], legs[at]) for at, sold in book.holdings
        ),
        "coupon": sum(sold * tranches[at].coupon for at, sold in book.holdings),
    }
