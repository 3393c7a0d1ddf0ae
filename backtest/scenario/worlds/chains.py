"""These functions are shared by the builders of the worlds that model the default count."""

from collections.abc import Callable
from dataclasses import replace

import polars as pl

from backtest.contracts.instruments import Tranche
from backtest.errors import InputError
from backtest.market.quote import Quote
from backtest.models.capabilities import Recorded
from backtest.models.chain.backward import Chain, Factor
from backtest.models.chain.volatility import (
    OF_A_WORLD,
    daily_grid,
    with_daily_moves,
    with_volatility,
)
from backtest.models.chain_world import ChainWorld
from backtest.models.refitting.chains import ChainFitter
from backtest.models.refitting.volatile import VolatileFitter
from backtest.models.world import World
from backtest.notes import Note, Topic
from backtest.pricing.curves import TODAY, pool_legs
from backtest.scenario.model_schema import TRAILING, FactorKeys
from backtest.scenario.worlds.common import CalibratedWorld, Context

_MOST_STATES = 30_000_000  # names × levels × weeks, in each contract's table
_NEAR_ENOUGH = 0.05  # as a share of a volatility


def factor_of(model: FactorKeys) -> Factor:
    rates = (model.factor_jump_rate or 0.0, model.spread_reversion or 0.0)
    return Factor(tuple(model.factor_levels), model.start, *rates)


def _centre(model: FactorKeys) -> float:
    """Return the factor's starting level, about which a volatility spreads the other levels."""
    return model.factor_start or model.factor_levels[0]


def built_with_factor(
    model: FactorKeys,
    context: Context,
    build: Callable[[Factor, Context, Chain | None], CalibratedWorld],
) -> CalibratedWorld:
    """Build a world with the factor in the keys, or one that gives their `spread_volatility`.

    The volatility is matched over the first year, or the first quarter if the factor reverts.
    Later it changes, as less of the index's life is left. `build` is also given the last trial's
    chain, from which its search may start.
    """
    wanted = model.spread_volatility
    if wanted is None:
        return build(factor_of(model), context, None)
    if wanted == TRAILING:
        raise InputError(f'spread_volatility = "{TRAILING}" is for a hedger\'s model, on history')
    span = 1.0 if model.spread_reversion is None else 0.25
    horizon = min(context.spec.simulation.horizon or span, context.horizon, span)
    earlier: Chain | None = None

    def fit(factor: Factor) -> tuple[tuple[CalibratedWorld, list[Note]], float]:
        nonlocal earlier
        notes: list[Note] = []
        built = build(factor, replace(context, notes=notes), earlier)
        earlier = built.world.must(ChainWorld).chain
        shown = built.world.must(ChainWorld).spread_volatility(context.horizon, horizon)
        return (built, notes), shown

    asked = (wanted, context.horizon, _centre(model))
    if model.spread_reversion is None:
        (built, notes), shown = with_volatility(*asked, OF_A_WORLD, fit)
    else:
        (built, notes), shown = with_daily_moves(*asked, fit, model.spread_reversion)
    context.notes.extend(notes)
    if abs(shown - wanted) > _NEAR_ENOUGH * wanted:
        context.notes.append(
            Note(
                Topic.FIT,
                f"No factor was found that gives a spread_volatility of {wanted:.0%}; the index "
                f"spread shows {shown:.1%}.",
            )
        )
    factor = built.world.must(ChainWorld).chain.factor
    keys = {
        "spread_volatility": None,
        "factor_levels": list(factor.levels),
        "factor_start": factor.levels[factor.start],
        "factor_jump_rate": factor.jump_rate,
    }
    if wanted == 0:  # a factor that never leaves its start has nothing to revert from
        keys["spread_reversion"] = None
    return replace(built, fitted=built.fitted | keys)


def fitter_with_factor(model: FactorKeys, world: World, fitter: ChainFitter) -> ChainFitter:
    """Return the fitter, wrapped to match `spread_volatility` if the keys give one."""
    volatility = model.spread_volatility
    if volatility is None:
        return fitter
    if volatility == TRAILING and world.can(Recorded) is None:
        raise InputError(f'spread_volatility = "{TRAILING}" needs a history; give a number')
    given = None if volatility == TRAILING else volatility
    return VolatileFitter(fitter, _centre(model), given, model.spread_reversion or 0.0)


def check_pool(model: FactorKeys, context: Context) -> None:
    """Refuse a pool whose names differ, or whose tables of values would be too large."""
    names = context.names
    if not names.pool.is_uniform or (names.curves is not None and len(names.curves.hazard) > 1):
        raise InputError(
            f"pool: the {model.kind} model's names are all alike; give a size, one recovery, "
            "and at most one spread"
        )
    reversion = model.spread_reversion
    grid = OF_A_WORLD if reversion is None else daily_grid(reversion, context.horizon)
    levels = len(model.factor_levels) if model.spread_volatility is None else 2 * grid.half + 1
    if names.pool.size * levels * (52 * context.horizon + 150) > _MOST_STATES:
        raise InputError(
            f"model: names × factor levels × weeks are over the limit of {_MOST_STATES:,}"
        )


def index_quotes(context: Context) -> list[Quote]:
    """Return the index's par spread at each tenor of the pool's spreads, if it has any."""
    names = context.names
    severity = 1 - names.pool.recoveries
    quotes = []
    for tenor in names.tenors:
        label = "index" if len(names.tenors) == 1 else f"index {tenor:g}y"
        by_name = names.each_curve.legs(context.conventions, tenor, TODAY, severity)
        is_alike = names.curves is not None and len(names.curves.hazard) == 1
        legs = by_name if is_alike else pool_legs(by_name, names.pool.weights[:, None])
        spread = float(legs.par_spread[0, 0])
        quotes.append(Quote(Tranche(0.0, 1.0, tenor, name=label), "spread", spread))
    return quotes


def loss_table(built: CalibratedWorld, context: Context) -> pl.DataFrame:
    """Return the distribution of the pool's loss at the horizon."""
    loss, probability = built.world.must(ChainWorld).loss_distribution(context.horizon)
    return pl.DataFrame({"loss": loss, "probability": probability})
