"""Building the contagion world."""

from backtest.contracts.instruments import Tranche
from backtest.errors import InputError
from backtest.models.contagion.calibration import calibrate
from backtest.models.contagion.chain import Chain
from backtest.models.contagion.world import ContagionWorld
from backtest.models.quotes import TrancheQuote
from backtest.scenario.model_schema import ContagionKeys
from backtest.scenario.worlds.common import Built, Context, fit_table

_MOST_STATES = 30_000_000  # names × levels × weeks, in each contract's table


def build(model: ContagionKeys, context: Context) -> Built:
    names, conventions, pool = context.names, context.conventions, context.names.pool
    if not pool.is_uniform or (names.curves is not None and len(names.curves.hazard) > 1):
        raise InputError(
            "pool: the contagion model's names are all alike; give a size, one recovery, "
            "and at most one spread"
        )
    if pool.size * len(model.factor_levels) * (52 * context.horizon + 150) > _MOST_STATES:
        raise InputError(
            f"model: names × factor levels × weeks are over the limit of {_MOST_STATES:,}"
        )
    tenor = names.tenors[-1] if names.tenors else context.horizon
    index = None if names.curves is None else float(names.spreads(conventions, tenor)[0])
    threshold = index if model.threshold_spread is None else model.threshold_spread
    if threshold is None:
        raise InputError("model.threshold_spread is missing, and there is no pool.spread to use")
    chain = Chain(
        model.lambda0,
        model.lambda1,
        model.lambda2,
        threshold / (1 - float(pool.recoveries[0])),
        tuple(model.factor_levels),
        model.start,
        model.factor_jump_rate or 0.0,
    )
    if not model.calibrate:
        return Built(ContagionWorld(conventions, pool, chain))
    targets = context.targets()
    if not (index := index or threshold):
        raise InputError("calibration needs the index's quote, as pool.spread")
    if names.curves is None:
        context.notes.append("Took model.threshold_spread as the index's quote; see pool.spread.")
    targets.append(TrancheQuote(Tranche(0.0, 1.0, tenor, name="index"), index, False))
    chain = calibrate(conventions, pool, chain, targets)
    world = ContagionWorld(conventions, pool, chain)
    fitted = {key: getattr(chain, key) for key in ("lambda0", "lambda1", "lambda2")}
    return Built(world, fitted, {"fit": fit_table(targets, world, context.notes)})
