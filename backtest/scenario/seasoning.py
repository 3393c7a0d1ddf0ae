"""This module builds pools that have lost names before the start."""

from collections.abc import Sequence

from backtest.arrays import Array
from backtest.contracts.pool import Pool
from backtest.errors import InputError
from backtest.scenario.pool_schema import DefaultedKeys


def dead_count(defaulted: Sequence[DefaultedKeys]) -> int:
    return sum(keys.count for keys in defaulted)


def dead_names(defaulted: Sequence[DefaultedKeys]) -> set[str]:
    """Return the case-folded names of those that have defaulted."""
    names = [keys.name.casefold() for keys in defaulted if keys.name is not None]
    if len(set(names)) < len(names):
        raise InputError("pool.defaulted: a name is listed twice")
    return set(names)


def seasoned(
    names: Sequence[str], notional: Array, recoveries: Array, defaulted: Sequence[DefaultedKeys]
) -> Pool:
    """Return the pool of these survivors.

    A dead name's notional is their mean, unless it is given.
    """
    dead = [keys.count * (keys.notional or float(notional.mean())) for keys in defaulted]
    launched = notional.sum() + sum(dead)
    recovered = sum(size * keys.recovery for size, keys in zip(dead, defaulted, strict=True))
    return Pool(
        names=tuple(names),
        weights=notional / launched,
        recoveries=recoveries,
        past_loss=float((sum(dead) - recovered) / launched),
        past_recovered=float(recovered / launched),
    )
