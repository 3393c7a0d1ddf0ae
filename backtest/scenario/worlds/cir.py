"""This module builds Kazemi's two-name world."""

from typing import Any

from backtest.errors import InputError
from backtest.models.cir.calibration import fit_correlation, fit_starts
from backtest.models.cir.monte_carlo import monte_carlo
from backtest.models.cir.world import CirWorld
from backtest.models.square_root import SquareRoot
from backtest.notes import Note, Topic
from backtest.scenario.model_schema import CirKeys
from backtest.scenario.names import per_name
from backtest.scenario.worlds.common import CalibratedWorld, Context, fit_table


def build(model: CirKeys, context: Context) -> CalibratedWorld:
    conventions, pool = context.conventions, context.names.pool
    if pool.size != 2:
        raise InputError(
            f"pool: the cir world has two names, not {pool.size}; for more, use "
            'kind = "common-shock" with a volatility and no groups'
        )
    given = {"start": model.mean if model.start is None else model.start}
    given |= {key: getattr(model, key) for key in ("mean", "reversion", "volatility")}
    start, *rest = (per_name(value, 2, f"model.{key}")[:, None] for key, value in given.items())
    process = SquareRoot(start, rest[0], rest[1], rest[2], model.correlation)
    fitted: dict[str, Any] = {}
    if context.names.curves is not None and (model.calibrate or model.start is None):
        process = _fit_starts(process, context)
        fitted["start"] = process.start[:, 0].tolist()
    elif context.names.curves is not None:
        context.notes.append(
            Note(
                Topic.ASSUMPTION,
                "model.start overrules the pool's spreads, unless calibrate = true.",
            )
        )
    quoted = model.calibrate and (any(context.quotes) or not fitted)
    if quoted:
        process = fit_correlation(conventions, pool, process, context.horizon, context.targets())
        fitted["correlation"] = process.correlation
    world = CirWorld(conventions, pool, process, context.horizon)
    if world.joint is not None and _is_rough(process):
        context.notes.append(
            Note(
                Topic.DOUBT,
                "Intensities this volatile spend most of their time at zero, where their "
                "correlation is poorly resolved: joint survival, in marks and on paths, may be "
                "off by up to 0.01.",
            )
        )
    tables = {"fit": fit_table(context.targets(), world, context.notes)} if quoted else {}
    if model.method == "exact":
        return CalibratedWorld(world, fitted, tables)
    sampled = monte_carlo(
        conventions,
        pool,
        process,
        context.tranches,
        model.pricing_paths,
        context.pricing_rng,
        False,
    )
    return CalibratedWorld(world, fitted, tables, sampled.price)


def _is_rough(process: SquareRoot) -> bool:
    """Return whether 4κθ/σ² is so low that joint survival has a cusp at zero intensities."""
    least = 0.5 if process.correlation > 0.9 else 0.1
    return bool((4 * process.reversion * process.mean < least * process.volatility**2).all())


def _fit_starts(process: SquareRoot, context: Context) -> SquareRoot:
    spreads = context.names.spreads(context.conventions, context.horizon)
    fitted = fit_starts(context.conventions, context.names.pool, process, context.horizon, spreads)
    if fitted is None:
        raise InputError(
            "model.mean alone gives wider spreads than the pool's, from a start of zero"
        )
    return fitted
