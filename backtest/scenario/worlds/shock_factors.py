"""This module builds the square-root factors of the common-shock world from its keys."""

import numpy as np

from backtest.arrays import Array
from backtest.errors import InputError
from backtest.models.common_shock.intensities import Factors, Intensities
from backtest.models.square_root import SquareRoot
from backtest.pricing.curves import TODAY
from backtest.scenario.model_schema import CommonShockKeys
from backtest.scenario.names import per_name
from backtest.scenario.worlds.common import Context

_LEAST_LEVEL = 1e-4


def factors_of(
    model: CommonShockKeys, context: Context, intensities: Intensities
) -> Factors | None:
    """Return a factor for each name, then for each group if any moves; None if nothing moves."""
    if not model.moves:
        return None
    names = context.names.pool.names
    size = len(names)
    if size > 1 and model.correlation < -1 / (size - 1):
        raise InputError(
            f"model.correlation: {size} names cannot all be below {-1 / (size - 1):.4g}"
        )
    groups = model.groups if model.groups_move else []
    curves = intensities.own
    if groups:
        curves = curves.with_hazard(np.concatenate([curves.hazard, intensities.shared.hazard]))

    def by_row(key: str) -> Array:
        own = per_name(getattr(model, key) or 0.0, size, f"model.{key}")
        return np.append(own, [getattr(group, key, own[0]) or 0.0 for group in groups])[:, None]

    reversion = by_row("reversion")
    rest = (by_row("volatility"), model.correlation, by_row("jump_rate"), by_row("jump_mean"))
    if model.mean is not None:
        if np.ptp(curves.hazard, axis=1).any():
            raise InputError(
                "model.own_intensity: with a mean it is the start, one number per name"
            )
        start = curves.hazard[:, 0].copy()
        return Factors.unfitted(SquareRoot(start, by_row("mean"), reversion, *rest))
    if (reversion == 0).any():
        raise InputError("model.reversion must be above zero, for a factor to fit a whole curve")

    level = curves.cumulative(TODAY, np.array([[context.horizon]]))[0] / context.horizon
    level = np.maximum(level, _LEAST_LEVEL)
    # The factor reverts to below its level by what the jumps add, so that its clock keeps time.
    from_jumps = by_row("jump_rate") * by_row("jump_mean") / reversion
    for row in np.flatnonzero(from_jumps > level * (1 + 1e-12))[:1].tolist():
        whose = f"the own intensity of {names[row]}" if row < size else f"groups[{row - size + 1}]"
        raise InputError(
            f"model: jumps add {1e4 * from_jumps[row, 0]:.3g} bp (jump_rate × jump_mean / "
            f"reversion) to {whose}, which is only {1e4 * level[row, 0]:.3g} bp; the rest of it "
            "would be negative"
        )
    mean = np.maximum(level - from_jumps, 0.0)
    return Factors.fitted(SquareRoot(level, mean, reversion, *rest), curves)
