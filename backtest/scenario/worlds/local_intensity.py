"""This module builds the local-intensity world, and a hedger's model of that kind."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import polars as pl

from backtest.arrays import Array
from backtest.errors import InputError
from backtest.inputs.values import listed
from backtest.market.quote import Quote
from backtest.models.chain.adjoint import COARSE, MEDIUM, Survivors
from backtest.models.chain.backward import Chain, Factor
from backtest.models.chain.misfit import Misfit, todays_prices
from backtest.models.chain.volatility import coarsened
from backtest.models.chain_world import ChainWorld
from backtest.models.local_intensity.fit import fit, fit_on_few_levels
from backtest.models.local_intensity.surface import LocalIntensity
from backtest.models.refitting.chains import ChainFitter, LocalIntensityFitter
from backtest.models.world import World
from backtest.notes import Note, Topic
from backtest.scenario.model_schema import LocalIntensityKeys
from backtest.scenario.worlds.chains import (
    built_with_factor,
    check_pool,
    factor_of,
    fitter_with_factor,
    index_quotes,
    loss_table,
)
from backtest.scenario.worlds.common import CalibratedWorld, Context, fit_table

_FITS = 0.01  # the largest relative error of a fit that meets its quotes


def build(model: LocalIntensityKeys, context: Context) -> CalibratedWorld:
    check_pool(model, context)
    return built_with_factor(model, context, partial(_build, model))


def _build(
    model: LocalIntensityKeys, factor: Factor, context: Context, earlier: Chain | None
) -> CalibratedWorld:
    conventions = context.conventions
    pool = context.names.pool
    if not model.calibrate:
        surface = LocalIntensity(
            size=pool.size,
            defaults=tuple(model.defaults),
            times=tuple(model.times),
            intensity=tuple(map(tuple, model.table)),
            is_logarithmic=model.interpolation == "log-linear",
            factor=factor,
        )
        return CalibratedWorld(ChainWorld(conventions, pool, surface))

    index = index_quotes(context)
    if not index or not all(quote.level for quote in index):
        raise InputError("calibration needs the index's quote, as pool.spread")
    if model.intensity is not None:
        context.notes.append(Note(Topic.METHOD, "Calibration replaces the given intensity."))
    quotes = context.targets() + index
    survivors = Survivors.at_start(pool)
    prices = todays_prices(conventions, survivors, quotes)

    def true_values(surface: LocalIntensity) -> Array:
        tranches = [price.tranche for price in prices]
        legs = ChainWorld(conventions, pool, surface).opening_legs(tranches)
        return legs.upfront(np.array([[tranche.coupon] for tranche in tranches]))[:, 0]

    if model.spread_reversion is None:
        misfit = Misfit(conventions, survivors, prices, MEDIUM)
        surface = fit(misfit, factor, evens_out=True).surface
    else:
        assert earlier is None or isinstance(earlier, LocalIntensity)
        misfit = Misfit(conventions, survivors, prices, COARSE)
        is_trial = bool(model.spread_volatility) and coarsened(factor) == factor
        surface = fit_on_few_levels(
            misfit, factor, earlier, None if is_trial else true_values
        ).surface
    world = ChainWorld(conventions, pool, surface)
    table = fit_table(quotes, world, notes=[])
    if (worst := float(np.abs(table["relative_error"].to_numpy()).max())) > _FITS:
        context.notes.append(Note(Topic.FIT, _why_it_misses(context, survivors, quotes, worst)))
    fitted = {
        "defaults": list(surface.defaults),
        "times": list(surface.times),
        "intensity": list(map(list, surface.intensity)),
        "interpolation": "log-linear",
    }
    return CalibratedWorld(world, fitted, {"fit": table})


def _why_it_misses(
    context: Context, survivors: Survivors, quotes: Sequence[Quote], worst: float
) -> str:
    from backtest.models.local_intensity.feasibility import least_miss  # slow to import

    least = least_miss(context.conventions, survivors, quotes)
    if least.miss < _FITS / 2:
        return (
            f"The fit misses a quote by {worst:.1%}, although some model meets them all. No smooth "
            "intensity was found that does; the quotes may be near to admitting none."
        )
    labels = listed([quotes[position].contract.label for position in least.conflicting], 20)
    recovery = context.names.pool.recoveries[0]
    return (
        f"These quotes admit no model with {recovery:.0%} recovery: every one misses at least "
        f"one of {labels} by {least.miss:.1%} or more. The worst miss of this fit is {worst:.1%}."
    )


def tables(built: CalibratedWorld, context: Context) -> dict[str, pl.DataFrame]:
    """Return the intensity, at the factor's start, and the loss distribution that it implies."""
    chain = built.world.must(ChainWorld).chain
    assert isinstance(chain, LocalIntensity)
    times = np.repeat(chain.times, chain.size)
    defaults = np.tile(np.arange(chain.size), len(chain.times))
    intensity = chain.local(defaults / chain.size, times)
    return {
        "intensity": pl.DataFrame({"time": times, "defaults": defaults, "intensity": intensity}),
        "losses": loss_table(built, context),
    }


def fitter(model: LocalIntensityKeys, world: World, context: Context) -> ChainFitter:
    if model.intensity is not None:
        raise InputError("intensity does not apply: a hedger's is fitted to the quotes")
    return fitter_with_factor(model, world, LocalIntensityFitter(factor_of(model)))
