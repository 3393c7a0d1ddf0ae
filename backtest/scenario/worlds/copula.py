"""Building the Gaussian and Student copula worlds."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from backtest.arrays import Array
from backtest.contracts.instruments import Contracts, Tranche
from backtest.errors import InputError
from backtest.inputs.values import listed
from backtest.market.quote import Quote
from backtest.models.copula import CopulaWorld
from backtest.notes import Note, Topic
from backtest.pricing.copula.basket import Basket, Copula
from backtest.pricing.copula.correlations import ImpliedSkew
from backtest.pricing.copula.implied import compound_roots, gaps, index_slices
from backtest.pricing.copula.large_pool import large_pool_legs
from backtest.pricing.copula.sampling import Dependence, monte_carlo_legs
from backtest.pricing.copula.skew import Skew, Surface, arbitrage, implied_tail
from backtest.pricing.estimates import Estimate
from backtest.pricing.legs import Legs
from backtest.scenario import model_schema
from backtest.scenario.names import Names
from backtest.scenario.worlds.common import CalibratedWorld, Columns, Context, fit_table, struck

BasketAt = Callable[[float], Basket]


def copula_of(names: Names, model: model_schema.CopulaKeys | model_schema.HistoryKeys) -> Copula:
    floor = model.recovery_floor
    if floor is not None and floor > names.pool.recoveries.min():
        raise InputError("model.recovery_floor must not lie above any name's recovery")
    return Copula(names.loading, floor, model.mapping, model.extrapolation)


def build(model: model_schema.CopulaKeys, context: Context) -> CalibratedWorld:
    conventions, names, notes = context.conventions, context.names, context.notes
    curves, copula = names.curves or names.each_curve, copula_of(names, model)
    if model.correlation_matrix is not None:
        curves = names.each_curve

    def basket(maturity: float) -> Basket:
        return Basket.today(conventions, names.pool, curves, maturity, copula)

    given, price = model.correlation, None
    given = "base" if model.calibrate and not isinstance(given, str) else given
    if model.is_sampled or model.method == "large-pool":
        surface, price = _from_method(model, context, basket)
    elif isinstance(given, str):
        surface = _from_quotes(context, basket, compound=given == "compound")
    else:
        pairs = given if isinstance(given, list) else [(1.0, given)]
        surface = Surface({context.horizon: Skew(*zip(*pairs, strict=True))})
    if not surface.compound and price is None:
        for maturity, skew in surface.skews.items():
            warn_of_arbitrage(basket(maturity), skew, notes)
    has_line = any(len(skew.strikes) > 1 for skew in surface.skews.values())
    if model.extrapolation == "linear" and not has_line:
        text = "model.extrapolation changes nothing: a line needs correlations at two strikes."
        notes.append(Note(Topic.ASSUMPTION, text))
    lowest = min(surface.compound.items(), default=(None, None))[1]
    lowest = surface.skew(context.horizon).correlations[0] if lowest is None else lowest
    drawn = given if isinstance(given, float) else model.default_correlation
    dependence = _dependence(model, names, lowest if drawn is None else drawn)
    by_name = any(act.given("name_factors", "correlation_shift") for act in context.spec.script)
    curves = names.each_curve if by_name else curves
    world = CopulaWorld(conventions, names.pool, curves, copula, surface, dependence, by_name)
    price = _with_bespokes(price, world, context.tranches)
    is_implied = isinstance(model.correlation, str) and not model.is_sampled
    columns = partial(_correlation_columns, world, context, is_implied)
    if not model.calibrate:
        return CalibratedWorld(world, price=price, price_columns=columns)
    fitted: dict[str, Any] = {"correlation": given}
    if given == "base" and len(surface.skews) == 1:
        skew = surface.skew(context.horizon)
        strikes = [f"{100 * strike:.10g}%" for strike in skew.strikes]
        fitted["correlation"] = dict(zip(strikes, skew.correlations, strict=True))
    return CalibratedWorld(
        world, fitted, {"fit": fit_table(context.targets(), world, notes)}, price_columns=columns
    )


def _with_bespokes(
    price: Estimate | Legs | None, world: CopulaWorld, tranches: Sequence[Tranche]
) -> Estimate | Legs | None:
    """A bespoke is priced by mapping, whatever method priced the index."""
    is_bespoke = np.array([[bool(tranche.portfolio)] for tranche in tranches])
    if price is None or not is_bespoke.any():
        return price
    mapped = world.opening_legs(tranches)
    own = price.legs if isinstance(price, Estimate) else price
    legs = Legs(
        np.where(is_bespoke, mapped.protection, own.protection),
        np.where(is_bespoke, mapped.annuity, own.annuity),
    )
    if isinstance(price, Legs):
        return legs
    return Estimate(legs, np.where(is_bespoke[:, :, None], np.nan, price.covariance))


def _correlation_columns(
    world: CopulaWorld, context: Context, is_implied: bool, tranches: Sequence[Tranche], legs: Legs
) -> Columns:
    """Compound correlations are the market quote's, or failing one, the model price's."""
    base: list[float | None] = []
    roots = []
    for row, (tranche, quote) in enumerate(zip(tranches, context.quotes, strict=True)):
        ladder = index_slices([held for held in tranches if held.maturity == tranche.maturity])
        skew = world.surface.skew(tranche.maturity)
        at_detach = float(skew.at(tranche.detach, world.copula.extrapolation))
        base.append(None if world.surface.compound and gaps(ladder) else at_detach)
        upfront = float(legs.upfront(tranche.coupon)[row, 0])
        coupon = tranche.coupon
        if quote is not None and is_implied:
            upfront, coupon = quote.as_upfront
        basket = world.copula_market(world.today(), tranche.maturity).basket_of(tranche.portfolio)
        roots.append(compound_roots(basket, replace(tranche, coupon=coupon), upfront))
    if none := [
        own_roots.label for own_roots, root in zip(tranches, roots, strict=True) if not root
    ]:
        context.notes.append(
            Note(Topic.FIT, f"No single compound correlation gives the price of {listed(none)}.")
        )
    return {
        "base_correlation": base,
        "compound_correlation": [root[0] if root else None for root in roots],
        "compound_correlation_high": [root[-1] if len(root) > 1 else None for root in roots],
    }


def _dependence(model: model_schema.CopulaKeys, names: Names, correlation: float) -> Dependence:
    size = names.pool.size
    if model.correlation_matrix is None:
        loading = np.ones(size) if names.loading is None else names.loading
        return Dependence(loading * np.sqrt(correlation), model.degrees)
    if [len(row) for row in model.correlation_matrix] != [size] * size:
        raise InputError(f"model.correlation_matrix must have {size} rows of {size} numbers")
    matrix = np.array(model.correlation_matrix)
    if not (np.allclose(matrix, matrix.T) and (matrix.diagonal() == 1).all()):
        raise InputError("model.correlation_matrix must be symmetric, with ones on its diagonal")
    if (least := np.linalg.eigvalsh(matrix)[0]) < -1e-10:
        raise InputError(f"model.correlation_matrix has a negative eigenvalue, {least:.3g}")
    return Dependence(matrix, model.degrees)


def _implied(basket: Basket, targets: Sequence[Quote], compound: bool) -> ImpliedSkew:
    """Imply correlations from quotes, which for base correlations must have no gaps."""
    upfronts, coupons = zip(*(target.as_upfront for target in targets), strict=True)
    tranches = tuple(replace(t.contract, coupon=c) for t, c in zip(targets, coupons, strict=True))
    return ImpliedSkew(basket, tranches, lambda _: np.array(upfronts)[:, None], compound)


def warn_of_unfitted(implied: ImpliedSkew, notes: list[Note]) -> None:
    kind = "compound" if implied.is_compound else "base"
    for row in np.flatnonzero(~implied.solved.fitted[:, 0]).tolist():
        notes.append(
            Note(
                Topic.FIT,
                f"No {kind} correlation gives the quote of {implied.ladder[row].label}; it is "
                f"marked at {implied.solved.detach[row, 0]:.3f}, which comes nearest.",
            )
        )


def base_skew(basket: Basket, targets: Sequence[Quote], notes: list[Note]) -> Skew:
    implied = _implied(basket, targets, compound=False)
    warn_of_unfitted(implied, notes)
    return implied.first_skew


def warn_of_arbitrage(basket: Basket, skew: Skew, notes: list[Note]) -> None:
    if len(set(skew.correlations)) > 1 and (slices := arbitrage(*implied_tail(basket, skew))):
        named = ", ".join(f"{100 * low:.3g}-{100 * high:.3g}%" for low, high in slices)
        notes.append(
            Note(
                Topic.FIT,
                f"The base-correlation curve allows arbitrage in {named}: a thin tranche there "
                "has a negative expected loss, or more than the one below it.",
            )
        )


def _from_quotes(context: Context, basket: BasketAt, compound: bool) -> Surface:
    quotes, skews, own = context.index_quotes, {}, {}
    pairs = zip(context.tranches, quotes, strict=True)
    is_unquoted = any(quote is None and not tranche.portfolio for tranche, quote in pairs)
    if not any(quotes) or (compound and is_unquoted):
        raise InputError(
            f"model.correlation: implying it needs a quoted upfront or spread on "
            f"{'every' if compound else 'some'} tranche"
            + " of the pool" * bool(context.spec.portfolio)
            + "; or give a number"
        )
    for maturity, rows in Contracts(context.tranches).tranches_by_maturity.items():
        targets = [target for row in rows if (target := quotes[row])]
        if not targets:
            context.notes.append(
                Note(
                    Topic.ASSUMPTION,
                    f"No {maturity:g}y quotes: took the nearest maturity's correlations.",
                )
            )
            continue
        missing = gaps([target.contract for target in targets])
        if compound:
            implied = _implied(basket(maturity), targets, compound=True)
            warn_of_unfitted(implied, context.notes)
            found = implied.solved.detach[:, 0].tolist()
            for target, correlation in zip(targets, found, strict=True):
                own[target.contract.attach, target.contract.detach, maturity] = correlation
            flat = Skew((1.0,), (found[0],))
            skews[maturity] = flat if missing else base_skew(basket(maturity), targets, [])
        elif missing:
            raise InputError(
                "model.correlation: base correlation needs quotes from 0% up with no gap, and "
                f'{missing[0].label} has none; quote it, or use "compound" or a number'
            )
        else:
            skews[maturity] = base_skew(basket(maturity), targets, context.notes)
    return Surface(skews, own)


def with_fillers(tranches: Sequence[Tranche]) -> tuple[Tranche, ...]:
    """The tranches, then the slices that make each maturity's ladder unbroken."""
    ladders = Contracts(tuple(tranches)).tranches_by_maturity.values()
    return (*tranches, *(gap for rows in ladders for gap in gaps([tranches[row] for row in rows])))


def surface_of_prices(
    basket: BasketAt, tranches: Sequence[Tranche], upfronts: Array, notes: list[Note]
) -> Surface:
    """Base correlations for ladders with no gaps, from each tranche's upfront at its coupon."""
    skews = {}
    for maturity, rows in Contracts(tuple(tranches)).tranches_by_maturity.items():
        targets = [Quote(tranches[row], "upfront", float(upfronts[row])) for row in rows]
        skews[maturity] = base_skew(basket(maturity), targets, notes)
    return Surface(skews)


def _from_method(
    model: model_schema.CopulaKeys, context: Context, basket: BasketAt
) -> tuple[Surface, Estimate | Legs]:
    """Price by the chosen method, and mark by the base correlations that those prices imply."""
    names, count = context.names, len(context.tranches)
    on_index = [replace(tranche, portfolio="") for tranche in context.tranches]
    tranches = with_fillers(on_index)
    price: Estimate | Legs
    if model.method == "large-pool":
        if names.loading is not None:
            raise InputError("the large-pool form takes no loadings")
        rho = model.correlation
        legs = Legs.stack(*(large_pool_legs(basket(t.maturity), t, rho, rho) for t in tranches))
        price = legs.rows(slice(count))
    else:
        market = (context.conventions, names.pool, names.each_curve)
        dependence = _dependence(model, names, model.correlation)
        estimate = monte_carlo_legs(
            *market, dependence, tranches, model.pricing_paths, context.pricing_rng
        )
        legs, price = (
            estimate.legs,
            Estimate(estimate.legs.rows(slice(count)), estimate.covariance[:count]),
        )
        if model.degrees is None and model.correlation_matrix is None:
            return Surface({context.horizon: Skew((1.0,), (model.correlation,))}), price
    tranches = struck(context.spec.tranche, on_index, legs.rows(slice(count))) + tranches[count:]
    upfronts = legs.upfront(Contracts(tranches).coupons)[:, 0]
    return surface_of_prices(basket, tranches, upfronts, context.notes), price
