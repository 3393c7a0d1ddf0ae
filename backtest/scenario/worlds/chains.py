"""What the worlds on the default count have in common."""

import polars as pl

from backtest.contracts.instruments import Tranche
from backtest.errors import InputError
from backtest.market.quote import Quote
from backtest.models.chain.backward import Factor
from backtest.models.chain_world import ChainWorld
from backtest.pricing.curves import TODAY, pool_legs
from backtest.scenario.model_schema import FactorKeys
from backtest.scenario.worlds.common import Built, Context

_MOST_STATES = 30_000_000  # names × levels × weeks, in each contract's table


def factor_of(model: FactorKeys) -> Factor:
    return Factor(tuple(model.factor_levels), model.start, model.factor_jump_rate or 0.0)


def check_pool(model: FactorKeys, context: Context) -> None:
    names = context.names
    if not names.pool.is_uniform or (names.curves is not None and len(names.curves.hazard) > 1):
        raise InputError(
            f"pool: the {model.kind} model's names are all alike; give a size, one recovery, "
            "and at most one spread"
        )
    if names.pool.size * len(model.factor_levels) * (52 * context.horizon + 150) > _MOST_STATES:
        raise InputError(
            f"model: names × factor levels × weeks are over the limit of {_MOST_STATES:,}"
        )


def index_quotes(context: Context) -> list[Quote]:
    """At each tenor of the pool's spreads, if it has any."""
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


def loss_table(built: Built, context: Context) -> pl.DataFrame:
    loss, probability = built.world.must(ChainWorld).loss_distribution(context.horizon)
    return pl.DataFrame({"loss": loss, "probability": probability})
