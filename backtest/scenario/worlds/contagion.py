"""This module builds the contagion world, and a hedger's model of that kind."""

from dataclasses import replace
from functools import partial
from typing import Any

from backtest.contracts.instruments import Tranche
from backtest.errors import InputError
from backtest.market.quote import Quote
from backtest.models.chain.adjoint import COARSE, Survivors
from backtest.models.chain.backward import Chain, Contagion, Factor
from backtest.models.chain.misfit import Misfit, todays_prices
from backtest.models.chain_world import ChainWorld
from backtest.models.contagion import calibrate
from backtest.models.refitting.chains import ChainFitter
from backtest.models.refitting.contagion import ContagionFitter
from backtest.models.world import World
from backtest.notes import Note, Topic
from backtest.scenario.model_schema import ContagionKeys
from backtest.scenario.worlds.chains import (
    built_with_factor,
    check_pool,
    factor_of,
    fitter_with_factor,
    index_quotes,
)
from backtest.scenario.worlds.common import CalibratedWorld, Context, fit_table


def _chain(model: ContagionKeys, threshold_hazard: float, factor: Factor) -> Contagion:
    lambdas = (model.lambda0, model.lambda1, model.lambda2)
    return Contagion(*lambdas, threshold_hazard, factor)


def build(model: ContagionKeys, context: Context) -> CalibratedWorld:
    check_pool(model, context)
    return built_with_factor(model, context, partial(_build, model))


def _build(
    model: ContagionKeys, factor: Factor, context: Context, earlier: Chain | None
) -> CalibratedWorld:
    conventions = context.conventions
    pool = context.names.pool
    severity = 1 - float(pool.recoveries[0])
    index = index_quotes(context)
    threshold = model.threshold_spread
    if threshold is None and not index:
        raise InputError("model.threshold_spread is missing, and there is no pool.spread to use")
    threshold = index[-1].level if threshold is None else threshold
    chain = _chain(model, threshold / severity, factor)
    if not model.calibrate:
        return CalibratedWorld(ChainWorld(conventions, pool, chain))

    targets = context.targets()
    if not index:
        context.notes.append(
            Note(
                Topic.ASSUMPTION,
                "Took model.threshold_spread as the index's quote; see pool.spread.",
            )
        )
        index = [Quote(Tranche(0.0, 1.0, context.horizon, name="index"), "spread", threshold)]
    if not index[-1].level:
        raise InputError("calibration needs the index's quote, as pool.spread")
    targets += index
    if model.spread_reversion is None:
        chain = calibrate(conventions, pool, chain, targets, model.fit_threshold)
    else:
        chain = _fitted_by_adjoint(model, context, chain, targets, earlier)
    world = ChainWorld(conventions, pool, chain)
    fitted: dict[str, Any] = {key: getattr(chain, key) for key in ("lambda0", "lambda1", "lambda2")}
    advice = 'The world "local-intensity" fits any quotes that admit a model.'
    if model.fit_threshold:
        fitted |= {"threshold_spread": chain.threshold_hazard * severity, "fit_threshold": None}
    else:
        advice = f"Setting model.fit_threshold = true comes nearer. {advice}"
    if not model.given("factor_levels"):
        fitted["factor_levels"] = model.factor_levels
    return CalibratedWorld(world, fitted, {"fit": fit_table(targets, world, context.notes, advice)})


def _fitted_by_adjoint(
    model: ContagionKeys,
    context: Context,
    start: Contagion,
    targets: list[Quote],
    earlier: Chain | None,
) -> Contagion:
    """Fit as a hedger does, which stays quick on a fine factor, from any `earlier` trial's fit."""
    survivors = Survivors.at_start(context.names.pool)
    prices = todays_prices(context.conventions, survivors, targets)
    misfit = Misfit(context.conventions, survivors, prices, COARSE)
    if isinstance(earlier, Contagion):
        start = replace(earlier, factor=start.factor)
    has_start = earlier is not None or bool(model.given("lambda0", "lambda1", "lambda2"))
    searcher = ContagionFitter(start, has_start, model.fit_threshold)
    refit = searcher.refined(misfit) if has_start else searcher.search(misfit)
    chain: Contagion = refit.parameters.chain
    return chain


def fitter(model: ContagionKeys, world: World, context: Context) -> ChainFitter:
    """Return the fitter of a hedger's model, whose searches start from any given parameters."""
    start = _chain(model, (model.threshold_spread or 0.0) / world.pool.severity, factor_of(model))
    fitter = ContagionFitter(
        start,
        is_given=len(model.given("lambda0", "lambda1", "lambda2")) > 0,
        fits_threshold=model.fit_threshold or model.threshold_spread is None,
    )
    return fitter_with_factor(model, world, fitter)
