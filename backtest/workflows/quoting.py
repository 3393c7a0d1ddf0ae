"""`price` and `hedge`: today's values and today's positions."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from backtest.contracts.book import Book
from backtest.contracts.instruments import Cds, Contracts, Tranche
from backtest.engine.plan.study import Study
from backtest.engine.step.opening import opening_positions
from backtest.engine.step.trace import reference_of
from backtest.engine.view.strategy import Strategy
from backtest.inputs.values import listed
from backtest.models.world import World
from backtest.pricing.estimates import Estimate
from backtest.pricing.legs import Legs
from backtest.pricing.upfronts import settlement_upfront
from backtest.scenario.document import Document
from backtest.scenario.hedgers import Strategies
from backtest.scenario.setup import Setup
from backtest.scenario.studies import studies
from backtest.scenario.worlds.common import Columns, struck
from backtest.workflows.parts import with_dates

Row = dict[str, Any]

_QUOTES = ("par_spread", "upfront", "price")
_AS_QUOTED = {"quoted_as": pl.String, "market_quote": pl.Float64, "quoted_coupon": pl.Float64}


def prices(setup: Setup) -> pl.DataFrame:
    """A row for each tranche, then for each book, then for the index."""
    world = setup.world
    context = setup.context
    chosen = setup.built.price
    legs = chosen.legs if isinstance(chosen, Estimate) else chosen
    legs = world.opening_legs(context.tranches) if legs is None else legs
    tranches = struck(setup.spec.tranche, context.tranches, legs)
    by_tranche = [legs.rows(slice(place, place + 1)) for place in range(len(tranches))]
    rows = [_quote(world, *pair) for pair in zip(tranches, by_tranche, strict=True)]

    extra: Columns = {}
    if setup.built.price_columns is not None:
        extra |= setup.built.price_columns(tranches, legs)
    if isinstance(chosen, Estimate):
        error = chosen.upfront_error(np.array([tranche.coupon for tranche in tranches]))
        for name, errors in zip(_QUOTES, (chosen.spread_error, error, error), strict=True):
            pairs = zip(errors.tolist(), rows, strict=True)
            extra[f"{name}_se"] = [value if name in row else None for value, row in pairs]
    for name, values in extra.items():
        for row, value in zip(rows, values, strict=True):
            row[name] = value

    rows += [_book_quote(world, book, tranches, by_tranche) for book in setup.books]
    index = Cds("index", context.horizon)
    index = replace(index, coupon=float(world.cds_coupons([index])[0]))
    rows.append(_quote(world, index, world.value(Contracts(cds=(index,)), world.today()).legs))
    numbers = dict.fromkeys([*_QUOTES, *extra, "coupon"], pl.Float64)
    schema = {"instrument": pl.String, **numbers}
    quotes = setup.built.market_quotes or [*context.quotes, None]
    for row, quote in zip([*rows[: len(tranches)], rows[-1]], quotes, strict=True):
        if quote is not None:
            coupon = quote.contract.coupon if quote.is_upfront else None
            row.update(zip(_AS_QUOTED, (quote.convention, quote.value, coupon), strict=True))
            schema |= _AS_QUOTED
    return pl.DataFrame(rows, schema=schema)


def _upfront(world: World, contract: Tranche | Cds, legs: Legs) -> float:
    conventions = world.assumptions(world.today()).conventions
    return settlement_upfront(conventions, contract.maturity, legs, contract.coupon).item()


def _quote(world: World, contract: Tranche | Cds, legs: Legs) -> Row:
    """A funded tranche has a price, and anything else a spread and an upfront."""
    row = {"instrument": reference_of(contract, world.pool.names), "coupon": contract.coupon}
    if isinstance(contract, Tranche) and contract.funded:
        left = 1 - contract.loss(world.today().loss)
        repaid = world.conventions.curve.discount(contract.maturity) * left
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


def position_table(study: Study) -> pl.DataFrame:
    world = study.world
    today = world.today()
    names = np.broadcast_to(world.name_spreads(today, study.horizon)[:, 0], world.pool.size)
    index = float(world.index_spread(today, study.horizon)[0])

    def legs(contract: Cds | Tranche, ratio: float) -> Iterator[tuple[str, float, float]]:
        """Each one's reference, ratio and spread."""
        if isinstance(contract, Tranche):
            yield (
                contract.label,
                ratio,
                world.value(Contracts((contract,)), today).legs.par_spread.item(),
            )
        elif contract.reference == "names":
            yield from zip(world.pool.names, ratio * world.pool.weights, names, strict=True)
        elif contract.reference == "index":
            yield "index", ratio, index
        else:
            yield world.pool.names[contract.reference], ratio, names[contract.reference]

    rows = []
    for opening in sorted(
        opening_positions(study), key=lambda opening: (opening.book, opening.hedger)
    ):
        book = study.books[opening.book]
        for contract, bought in opening.bought.items():
            for reference, ratio, spread in legs(contract, bought):
                rows.append(
                    {
                        "tranche": book.name,
                        "strategy": study.hedgers[opening.hedger].name,
                        "reference": reference,
                        "maturity": contract.maturity,
                        "ratio": ratio,
                        "notional": ratio * book.notional,
                        "spread": spread,
                        "fallback": opening.fell_back,
                    }
                )
    return with_dates(pl.DataFrame(rows), world.conventions, "maturity", "maturity_date")


def hedges(scenario: Document, passed: Mapping[str, Strategy]) -> tuple[pl.DataFrame, list[str]]:
    strategies = Strategies(scenario, passed)
    setup = Setup.of(scenario)
    table = position_table(studies(setup, strategies).each[0])
    fell_back = table.filter("fallback").select(pl.format("{} on {}", "strategy", "tranche"))
    if named := fell_back.to_series().unique(maintain_order=True).to_list():
        setup.notes.append(f"A fallback rule set the position of {listed(named)}.")
    return table, setup.notes
