"""`price` and `hedge`: today's values and today's positions."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from backtest.contracts.instruments import Book, Cds, Tranche
from backtest.engine.opening import opening_positions
from backtest.engine.strategy import Strategy
from backtest.engine.study import Study
from backtest.models.copula import CopulaWorld
from backtest.models.world import World
from backtest.pricing.copula.implied import compound_roots, gaps
from backtest.pricing.curves import settlement_upfront
from backtest.pricing.estimates import Estimate
from backtest.pricing.legs import Legs
from backtest.scenario.loading import Scenario
from backtest.scenario.model_schema import Copula
from backtest.scenario.setup import Setup
from backtest.scenario.studies import Roster, studies
from backtest.scenario.tables.table import listed
from backtest.scenario.worlds.common import struck
from backtest.workflows.parts import with_dates

Columns = dict[str, list[float | None]]
_QUOTES = ("par_spread", "upfront", "price")


def prices(setup: Setup) -> pl.DataFrame:
    world, context, chosen = setup.world, setup.context, setup.built.price
    own = chosen.legs if isinstance(chosen, Estimate) else chosen
    own = world.opening_legs(context.tranches) if own is None else own
    tranches = struck(context.spec.tranche, context.tranches, own)
    index = Cds("index", context.horizon)
    book = Book(tranches, (replace(index, coupon=float(world.cds_coupons([index])[0])),))
    legs = Legs.stack(own, world.value(Book(cds=book.cds), world.today()).legs)
    table = pl.DataFrame(
        [
            _quote(world, each, legs.rows(slice(at, at + 1)))
            for at, each in enumerate(book.contracts)
        ],
        schema={"instrument": pl.String} | dict.fromkeys(_QUOTES, pl.Float64),
    )
    extra: Columns = {}
    if isinstance(world, CopulaWorld):
        extra |= _correlations(setup, world, tranches, own)
    if isinstance(chosen, Estimate):
        error = chosen.upfront_error(book.coupons[: len(tranches), 0])
        for name, values in zip(_QUOTES, (chosen.spread_error, error, error), strict=True):
            shown = zip(values.tolist(), table[name], strict=False)
            extra[f"{name}_se"] = [None if of is None else value for value, of in shown]
    table = table.with_columns(pl.Series(k, [*v, None], dtype=pl.Float64) for k, v in extra.items())
    return table.with_columns(coupon=pl.Series(book.coupons[:, 0]))


def _quote(world: World, contract: Tranche | Cds, legs: Legs) -> dict[str, Any]:
    """A funded tranche has a price, and anything else a spread and an upfront."""
    conventions, maturity = world.conventions, contract.maturity
    row = {"instrument": contract.label if isinstance(contract, Tranche) else "index"}
    if isinstance(contract, Tranche) and contract.funded:
        left = contract.outstanding(world.today().loss, np.zeros(1))
        return row | {
            "price": (conventions.curve.discount(maturity) * left - legs.protection).item()
        }
    upfront = legs.upfront(contract.coupon)
    if conventions.origin is not None:
        upfront = settlement_upfront(conventions, maturity, legs, contract.coupon)
    return row | {"par_spread": legs.par_spread.item(), "upfront": upfront.item()}


def _correlations(
    setup: Setup, world: CopulaWorld, tranches: tuple[Tranche, ...], legs: Legs
) -> Columns:
    """Compound correlations are the market quote's, or failing one, the model price's."""
    base: list[float | None] = []
    roots, model = [], setup.context.spec.model
    implied = (
        isinstance(model, Copula) and isinstance(model.correlation, str) and not model.is_sampled
    )
    for place, (tranche, quote) in enumerate(zip(tranches, setup.context.quotes, strict=True)):
        ladder = [each for each in tranches if each.maturity == tranche.maturity]
        unknown = bool(world.surface.compound and gaps(ladder))
        base.append(
            None if unknown else float(world.surface.skew(tranche.maturity).at(tranche.detach))
        )
        upfront, coupon = legs.upfront(tranche.coupon)[place, 0], tranche.coupon
        if quote is not None and implied:
            upfront, coupon = quote.as_upfront
        basket = world.basket(world.today(), tranche.maturity)
        roots.append(compound_roots(basket, replace(tranche, coupon=coupon), float(upfront)))
    if none := [each.label for each, found in zip(tranches, roots, strict=True) if not found]:
        setup.notes.append(f"No single compound correlation gives the price of {listed(none)}.")
    return {
        "base_correlation": base,
        "compound_correlation": [found[0] if found else None for found in roots],
        "compound_correlation_high": [found[-1] if len(found) > 1 else None for found in roots],
    }


def position_table(study: Study) -> pl.DataFrame:
    world, today, rows = study.world, study.world.today(), []
    spreads = np.broadcast_to(world.name_spreads(today, study.horizon)[:, 0], world.pool.size)
    index = float(world.index_spread(today, study.horizon)[0])
    for opening in sorted(opening_positions(study), key=lambda each: each[:2]):
        tranche, name = study.tranches[opening.tranche], study.hedgers[opening.hedger].name
        for cds, ratio in opening.bought.items():
            held = [("index", ratio, index)]
            if isinstance(cds.reference, int):
                held = [(world.pool.names[cds.reference], ratio, spreads[cds.reference])]
            elif cds.reference == "names":
                held = list(zip(world.pool.names, ratio * world.pool.weights, spreads, strict=True))
            for reference, size, spread in held:
                trade = (reference, cds.maturity, size, size * tranche.notional, spread)
                rows.append((tranche.label, name, *trade, opening.fell_back))
    columns = ["tranche", "strategy", "reference", "maturity", "ratio", "notional", "spread"]
    table = pl.DataFrame(rows, schema=[*columns, "fallback"], orient="row")
    return with_dates(table, world.conventions, "maturity", "maturity_date")


def hedges(scenario: Scenario, passed: Mapping[str, Strategy]) -> tuple[pl.DataFrame, list[str]]:
    roster = Roster(scenario, passed)
    setup = Setup.of(scenario)
    table = position_table(studies(setup, roster)[0])
    fell_back = table.filter("fallback").select(pl.format("{} on {}", "strategy", "tranche"))
    if named := fell_back.to_series().unique(maintain_order=True).to_list():
        setup.notes.append(f"A fallback rule set the position of {listed(named)}.")
    return table, setup.notes
